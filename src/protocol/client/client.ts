import { badOption } from '../../base/bad-option.js';
import type { Cancel, Clock } from '../../base/environment.js';
import { CallError, messageOf } from '../../base/errors.js';
import { faultInKey, REPLIES } from '../../base/identity.js';
import { NumberMap } from '../../base/number-map.js';
import {
  encodeArguments,
  isImplicitName,
  type Remote,
  type RemoteAll,
  type Untyped,
} from '../../base/remote.js';
import { MAX_TIMEOUT_MS } from '../../base/retrying.js';
import { listOf, quote } from '../../base/text.js';
import type { Trace } from '../../base/tracing.js';
import type { Transport } from '../backend.js';
import { checkedMetadata, type Metadata, withTrace } from '../metadata.js';
import { type CallContext, type CallOptions, PendingCall } from './call.js';
import { type Session, SessionSource } from './session.js';
import { type EventStream, type StreamOptions, Streams } from './stream.js';

const DEFAULT_TIMEOUT_MS = 30_000;
const CLOSE_TIMEOUT_MS = 1000;

export interface Client {
  /** The group's methods, typed from its class: `await client.group<Bank>('bank').deposit('ann', 5)`. */
  group<Service = Untyped>(name: string, options: CallOptions & { replies: 'all' }): RemoteAll<Service>;
  group<Service = Untyped>(name: string, options?: CallOptions): Remote<Service>;
  /** The events that the group publishes to a topic, each once and in order. */
  stream<Data = unknown>(group: string, topic: string, options?: StreamOptions): EventStream<Data>;
  /** Gives up the calls under way, and frees what the node keeps for this client. */
  close(): Promise<void>;
}

function checkOptions(
  name: unknown,
  { timeoutMs = 1, idempotencyKey, replies = 'first' }: CallOptions,
): void {
  if (!REPLIES.includes(replies))
    throw badOption(`replies must be one of ${listOf(REPLIES)}, not ${quote(replies)}.`);
  const fault = idempotencyKey === undefined ? undefined : faultInKey(idempotencyKey);
  if (fault !== undefined) throw badOption(fault);
  if (typeof name !== 'string' || name === '') throw badOption('group() takes the name of a group.');
  if (
    timeoutMs !== Infinity &&
    !(typeof timeoutMs === 'number' && timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS)
  ) {
    throw badOption(`timeoutMs must be from 1 to ${MAX_TIMEOUT_MS}, or Infinity, not ${String(timeoutMs)}.`);
  }
}

function metadataOf({ metadata }: CallOptions): Metadata | undefined {
  try {
    return checkedMetadata(metadata);
  } catch (error) {
    throw badOption(messageOf(error));
  }
}

/** A typed client over any transport. */
export class TransportClient implements Client {
  readonly #sessions = new Map<string, SessionSource>();
  /** The calls under way, by their signal. One listener serves all that share it. */
  readonly #pending = new Map<
    AbortSignal | undefined,
    { readonly calls: NumberMap<PendingCall>; readonly unlisten: Cancel }
  >();
  readonly #streams: Streams;
  #calls = 0;
  #isClosed = false;

  constructor(
    private readonly transport: Transport,
    private readonly clock: Pick<Clock, 'after'>,
    private readonly defaults: Pick<CallOptions, 'timeoutMs'> = {},
    /** That of the span in which the caller runs. */
    private readonly activeTrace?: () => Trace | undefined,
  ) {
    this.#streams = new Streams(transport, clock);
  }

  stream<Data = unknown>(group: string, topic: string, options: StreamOptions = {}): EventStream<Data> {
    return this.#streams.open(group, topic, options);
  }

  group<Service = Untyped>(name: string, options: CallOptions & { replies: 'all' }): RemoteAll<Service>;
  group<Service = Untyped>(name: string, options?: CallOptions): Remote<Service>;
  group(name: string, options: CallOptions = {}): unknown {
    const {
      timeoutMs = this.defaults.timeoutMs ?? DEFAULT_TIMEOUT_MS,
      signal,
      idempotencyKey,
      replies,
      stale,
    } = options;
    checkOptions(name, { ...options, timeoutMs });
    const sessions = this.#sessions.get(name) ?? new SessionSource(this.transport, name);
    this.#sessions.set(name, sessions);
    const ended = (call: PendingCall): void => this.#untrack(call, signal);
    const context: CallContext = {
      transport: this.transport,
      clock: this.clock,
      sessions,
      key: idempotencyKey,
      wishes: replies === undefined && stale === undefined ? undefined : { replies, stale },
      metadata: metadataOf(options),
      ended,
    };

    const invoke = (method: string, args: unknown[]): Promise<unknown> =>
      new Promise((resolve, reject) => {
        if (this.#isClosed) throw new CallError('unavailable', 'The client has been closed.');
        const trace = this.activeTrace?.();
        const own = trace ? { ...context, metadata: withTrace(context.metadata, trace) } : context;
        const call = new PendingCall(++this.#calls, own, method, encodeArguments(args), resolve, reject);
        if (signal?.aborted) return call.giveUp('aborted', 'was aborted', signal.reason);
        this.#track(call, signal);
        call.start(timeoutMs);
      });
    const get = (target: object, method: string | symbol): unknown =>
      typeof method === 'symbol' || isImplicitName(method)
        ? Reflect.get(target, method)
        : (...args: unknown[]) => invoke(method, args);
    return new Proxy({}, { get });
  }

  /** Takes no more calls, and resolves once those that wait for a session have been sent. */
  async flush(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([...this.#sessions.values()].map((sessions) => sessions.settled()));
  }

  /** Gives up the calls under way, and takes no more. */
  abandon(why: string): void {
    this.#isClosed = true;
    this.#streams.close();
    for (const { calls } of [...this.#pending.values()])
      for (const call of [...calls.values()]) call.giveUp('aborted', why);
  }

  async close(): Promise<void> {
    this.abandon('was given up when its client closed');
    const open = [...this.#sessions.values()];
    this.#sessions.clear();
    await Promise.all(
      open.map(({ group, current }) => (current ? this.#closeSession(group, current) : Promise.resolve())),
    );
  }

  /** A courtesy: a session that is not closed expires. */
  #closeSession(group: string, { id, metadata }: Session): Promise<void> {
    return new Promise((resolve) => {
      const cancelTimeout = this.clock.after(CLOSE_TIMEOUT_MS, () => {
        cancelRequest?.();
        resolve();
      });
      const done = (): void => {
        cancelTimeout();
        resolve();
      };
      const cancelRequest = this.transport.closeSession(group, id, done, metadata);
    });
  }

  #track(call: PendingCall, signal: AbortSignal | undefined): void {
    const known = this.#pending.get(signal);
    if (known) return known.calls.set(call.number, call);
    const calls = new NumberMap([[call.number, call]]);
    const abort = (): void =>
      [...calls.values()].forEach((each) => each.giveUp('aborted', 'was aborted', signal?.reason));
    signal?.addEventListener('abort', abort);
    this.#pending.set(signal, { calls, unlisten: () => signal?.removeEventListener('abort', abort) });
  }

  #untrack(call: PendingCall, signal: AbortSignal | undefined): void {
    const known = this.#pending.get(signal);
    if (!known?.calls.take(call.number) || known.calls.size > 0 || signal === undefined) return;
    known.unlisten();
    this.#pending.delete(signal);
  }
}
