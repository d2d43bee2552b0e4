/** A group's spans. The node that gives out the group's output makes them, so a replay and a second member make none. */
import { ABORT, EFFECTS } from '../base/effects.js';
import type { Cancel } from '../base/environment.js';
import { groupNameOf } from '../base/identity.js';
import { failure, type Reply } from '../base/reply.js';
import type { Span, Trace, Tracer } from '../base/tracing.js';
import type { Entry } from '../logging/entries.js';
import type { Output } from '../replica/outputs.js';
import type { OnReply } from './context.js';

type CallEntry = Extract<Entry, { kind: 'call' }>;
type Send = Extract<Output, { kind: 'send' }>;

/** The traces of at least this many of the latest calls are kept, and of at most twice as many. */
const KEPT_TRACES = 65_536;
const LEFT = failure('aborted', 'The caller has stopped waiting.');

/** The spans of the calls that a group serves. */
export class Traces {
  /** By their own trace. */
  readonly #open = new Map<Trace, Span>();

  constructor(
    readonly group: string,
    readonly tracer: Tracer,
    /** A name that a caller has made up must not become the name of a span. */
    private readonly isMethod: (name: string) => boolean,
  ) {}

  /** Has `serve` do its work within a span. */
  serve(
    entry: CallEntry,
    onReply: OnReply,
    serve: (entry: Entry, onReply: OnReply) => Cancel | undefined,
  ): Cancel {
    const { identity } = entry;
    const method = this.isMethod(entry.method) ? entry.method : '_OTHER';
    const caller = identity.kind === 'group' ? groupNameOf(identity.group) : undefined;
    const span = this.tracer.start({ kind: 'served', group: this.group, method, caller }, entry.trace);
    let isOpen = true;
    const end = (reply: Reply): void => {
      if (!isOpen) return;
      isOpen = false;
      this.#open.delete(span.trace);
      span.end(reply);
    };
    this.#open.set(span.trace, span);
    const cancel = serve({ ...entry, trace: span.trace }, (reply) => {
      end(reply);
      onReply(reply);
    });
    return () => {
      end(LEFT);
      cancel?.();
    };
  }

  stored(trace: Trace, position: number): void {
    this.#open.get(trace)?.stored(position);
  }
}

/** Follows one sequence of entries, and puts each call that the group makes under the call that led to it. */
export class Trail {
  #newer = new Map<number, Trace>();
  #older = new Map<number, Trace>();
  /** By the number of the call. The outbox bounds them. */
  readonly #awaited = new Map<number, Span>();

  constructor(
    private readonly traces: Traces,
    /** False if the positions are not those of the log. */
    private readonly isLog: boolean,
  ) {}

  stored(entry: Entry, position: number): void {
    if (entry.kind === 'reply') {
      this.#awaited.get(entry.call)?.end(entry.reply);
      this.#awaited.delete(entry.call);
    }
    if (entry.kind !== 'call' || entry.trace === undefined) return;
    if (this.isLog) this.traces.stored(entry.trace, position);
    if (this.#newer.size >= KEPT_TRACES) [this.#older, this.#newer] = [this.#newer, new Map<number, Trace>()];
    this.#newer.set(position, entry.trace);
  }

  /** The same call, with its trace. */
  sent(send: Send): Send {
    const { entry, call, cause = 0 } = send;
    const isEffect = send.group === EFFECTS;
    if (entry.kind !== 'call' || (isEffect && entry.method === ABORT)) return send;
    const { group, tracer } = this.traces;
    const span =
      this.#awaited.get(call) ??
      tracer.start(
        isEffect
          ? { kind: 'effect', group, method: entry.method }
          : { kind: 'call', group: send.group, method: entry.method, caller: group },
        this.#newer.get(cause) ?? this.#older.get(cause),
      );
    this.#awaited.set(call, span);
    return { ...send, entry: { ...entry, trace: span.trace } };
  }

  /** No more replies will be stored. */
  end(reply: Reply): void {
    for (const span of this.#awaited.values()) span.end(reply);
    this.#awaited.clear();
  }
}
