/** Subscriptions. Each is a chain of polls, and each poll names where the last ended, so any may be sent again. */
import { badOption } from '../../base/bad-option.js';
import type { Cancel, Clock } from '../../base/environment.js';
import { CallError, messageOf } from '../../base/errors.js';
import { FIRST_RETRY_MS, isPassingFailure, MAX_TIMEOUT_MS, nextRetryMs } from '../../base/retrying.js';
import { faultInTopic, type Page, sequenceOf, STARTS } from '../../base/streams.js';
import { quote } from '../../base/text.js';
import { decodeValue } from '../../base/value.js';
import { deferred } from '../../base/waiting.js';
import type { Transport } from '../backend.js';
import { poll } from '../poll.js';

const POLL_MS = 20_000;
/** A poll whose answer is this late is taken to be lost, whether or not its protocol has noticed. */
const LATE_MS = 10_000;
const START_TIMEOUT_MS = 30_000;

export interface StreamOptions {
  /** The id of the last event that has been dealt with. The stream begins with the next. */
  readonly after?: string;
  /** Where to begin without `after`: `now`, the default, or at the `oldest` event in the backlog. */
  readonly from?: (typeof STARTS)[number];
  /** How long it may take to reach the group at first. The default is 30,000. After that it never gives up. */
  readonly timeoutMs?: number;
  /** Ends the stream, as `close()` does. */
  readonly signal?: AbortSignal;
}

export interface StreamEvent<Data = unknown> {
  /** Pass it as `after` to resume behind this event. */
  readonly id: string;
  readonly data: Data;
}

/** It throws a `CallError` with the code `events-missed` where it would otherwise leave a gap. */
export interface EventStream<Data = unknown> extends AsyncIterableIterator<StreamEvent<Data>, undefined> {
  /** Resolves once the starting point is fixed, to an id that stands for it. No later event is left out. */
  readonly ready: Promise<string>;
  /** Ends the iteration without an error. Leaving a `for await` does so too. */
  close(): void;
}

function faultIn(group: unknown, topic: unknown, options: StreamOptions): string | undefined {
  const { after, from = 'now', timeoutMs = 1 } = options;
  if (typeof group !== 'string' || group === '') return 'stream() takes the name of a group, and a topic.';
  if (after !== undefined && (typeof after !== 'string' || sequenceOf(after) === undefined))
    return `after must be the id of an event, not ${quote(messageOf(after))}.`;
  if (!STARTS.includes(from)) return `from must be now or oldest, not ${quote(messageOf(from))}.`;
  if (timeoutMs !== Infinity && !(timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS))
    return `timeoutMs must be from 1 to ${MAX_TIMEOUT_MS}, or Infinity, not ${String(timeoutMs)}.`;
  return faultInTopic(topic);
}

/** It polls only when its reader has had every event so far, so it never holds more than one page. */
class Subscription<Data> implements EventStream<Data> {
  readonly ready: Promise<string>;
  readonly #events: AsyncGenerator<StreamEvent<Data>, undefined>;
  #ending: CallError | undefined;
  /** Whether it has ended on request, which is no error. */
  #isClosed = false;
  #lastError: CallError | undefined;
  #interrupt: Cancel | undefined;
  readonly #unlisten: Cancel;

  constructor(
    private readonly streams: Streams,
    private readonly group: string,
    private readonly topic: string,
    { after, from = 'now', timeoutMs = START_TIMEOUT_MS, signal }: StreamOptions,
    private readonly ended: () => void,
  ) {
    const abort = (): void => this.close();
    signal?.addEventListener('abort', abort);
    this.#unlisten = () => signal?.removeEventListener('abort', abort);
    if (signal?.aborted) this.close();
    const first = this.#start(after ?? from, timeoutMs);
    this.ready = first.then(({ next, events: [event] }) => after ?? (event ? idBefore(event[0]) : next));
    // The iteration throws the same error, so nobody has to await this.
    this.ready.catch(() => undefined);
    this.#events = this.#iterate(first);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<StreamEvent<Data>, undefined>> {
    return this.#events.next();
  }

  return(): Promise<IteratorResult<StreamEvent<Data>, undefined>> {
    this.close();
    return this.#events.return(undefined);
  }

  close(): void {
    this.#isClosed ||= this.#ending === undefined;
    this.#end(new CallError('aborted', `${this.#name} was closed.`, { outcome: 'not-executed' }));
  }

  get #name(): string {
    return `The stream ${quote(this.topic)} of ${this.group}`;
  }

  #end(error: CallError): void {
    if (this.#ending !== undefined) return;
    this.#ending = error;
    this.#unlisten();
    this.#interrupt?.();
    this.ended();
  }

  #start(cursor: string, timeoutMs: number): Promise<Page> {
    const giveUp = (): void => {
      const last = this.#lastError ? ` The last attempt: ${this.#lastError.message}` : '';
      const message = `${this.#name} was not reached within ${timeoutMs} ms.${last}`;
      this.#end(new CallError('timeout', message, { outcome: 'not-executed', cause: this.#lastError }));
    };
    const cancel = timeoutMs === Infinity ? undefined : this.streams.clock.after(timeoutMs, giveUp);
    return this.#fetch(cursor, 0).finally(cancel);
  }

  async *#iterate(first: Promise<Page>): AsyncGenerator<StreamEvent<Data>, undefined> {
    try {
      for (let page = await first; ; page = await this.#fetch(page.next, POLL_MS)) {
        for (const [id, data] of page.events) {
          if (this.#ending !== undefined) throw this.#ending;
          yield { id, data: decodeValue(data) as Data };
        }
      }
    } catch (error) {
      if (this.#isClosed) return undefined;
      throw error;
    } finally {
      this.close();
    }
  }

  /** Tries until it has a page, or the stream has ended. */
  async #fetch(cursor: string, waitMs: number): Promise<Page> {
    const { transport, clock, isRemote } = this.streams;
    for (let retryMs = FIRST_RETRY_MS; ; retryMs = nextRetryMs(retryMs)) {
      const result = await this.#step<Page | CallError>((done) => {
        const cancel = poll(transport, this.group, [this.topic, cursor, waitMs], done);
        const giveUp = (): void => {
          cancel?.();
          done(new CallError('interrupted', 'A poll had no answer.'));
        };
        return [cancel, isRemote ? clock.after(waitMs + LATE_MS, giveUp) : undefined];
      });
      if (!(result instanceof CallError)) return result;
      this.#lastError = result;
      if (!isPassingFailure(result)) this.#end(result);
      await this.#step((done) => [undefined, clock.after(retryMs, () => done(undefined))]);
    }
  }

  /** Throws if the stream has ended, or ends meanwhile. */
  async #step<Result>(
    begin: (done: (result: Result) => void) => [request: Cancel | undefined, timer: Cancel | undefined],
  ): Promise<Result> {
    const { promise, resolve } = deferred<Result | undefined>();
    if (this.#ending === undefined) {
      const [cancelRequest, cancelTimer] = begin(resolve);
      this.#interrupt = () => {
        cancelRequest?.();
        resolve(undefined);
      };
      await promise;
      this.#interrupt = undefined;
      cancelTimer?.();
    }
    if (this.#ending !== undefined) throw this.#ending;
    return (await promise) as Result;
  }
}

function idBefore(id: string): string {
  return id.replace(/-(\d+)/, (_, sequence) => `-${Number(sequence) - 1}`);
}

/** One client's subscriptions. */
export class Streams {
  readonly #open = new Set<Pick<EventStream, 'close'>>();
  #isClosed = false;

  constructor(
    readonly transport: Pick<Transport, 'call'>,
    readonly clock: Pick<Clock, 'after'>,
    /** Whether an answer can be lost on its way. */
    readonly isRemote = true,
  ) {}

  open<Data>(group: string, topic: string, options: StreamOptions = {}): EventStream<Data> {
    const fault = faultIn(group, topic, options);
    if (fault !== undefined) throw badOption(fault);
    if (this.#isClosed) throw new CallError('unavailable', 'The client has been closed.');
    // A stream whose signal has fired ends while it is being made.
    const handle = { close: () => stream.close() };
    this.#open.add(handle);
    const stream = new Subscription<Data>(this, group, topic, options, () => this.#open.delete(handle));
    return stream;
  }

  /** Ends every subscription. */
  close(): void {
    this.#isClosed = true;
    for (const stream of [...this.#open]) stream.close();
  }
}
