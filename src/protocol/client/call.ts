import type { Cancel, Clock } from '../../base/environment.js';
import { CallError, type CallErrorCode, messageOf } from '../../base/errors.js';
import type { Identity, Replies, Wishes } from '../../base/identity.js';
import { errorOf, isFailure, type Reply, resultOf } from '../../base/reply.js';
import { FIRST_RETRY_MS, isPassingFailure, nextRetryMs } from '../../base/retrying.js';
import type { Transport } from '../backend.js';
import type { Metadata } from '../metadata.js';
import type { Session, SessionSource } from './session.js';

export interface CallOptions {
  /** How long a call may take, retries included. The default is 30,000; Infinity waits for ever. */
  readonly timeoutMs?: number;
  /** Stops the waiting. A call that was sent may still take effect. */
  readonly signal?: AbortSignal;
  /** Identifies the call in place of the client's session, so that another process can retry it too. */
  readonly idempotencyKey?: string;
  /** Waits for a reply that most members gave; or for every member's, and gives them all. The default is `first`. */
  readonly replies?: Replies;
  /** Lets a method that is declared a read be answered from a state that is behind. */
  readonly stale?: boolean;
  /** Goes with each call for interceptors to read, and never enters the log. */
  readonly metadata?: Metadata;
}

export interface CallContext {
  readonly transport: Transport;
  readonly clock: Pick<Clock, 'after'>;
  readonly sessions: SessionSource;
  readonly key: string | undefined;
  readonly wishes?: Wishes;
  readonly metadata?: Metadata;
  readonly ended: (call: PendingCall) => void;
}

/** One call, sent under one identity until it is answered or its caller gives up. */
export class PendingCall {
  #session: Session | undefined;
  #sequence = 0;
  /** Whether an attempt that has ended may have been executed. */
  #mayHaveRun = false;
  #isSending = false;
  #isOver = false;
  #steps = 0;
  #retryMs = FIRST_RETRY_MS;
  #lastError: CallError | undefined;
  #cancelStep: Cancel | undefined;
  #cancelDeadline: Cancel | undefined;

  constructor(
    /** Among its client's calls. */
    readonly number: number,
    private readonly context: CallContext,
    private readonly method: string,
    private readonly args: string,
    private readonly resolve: (result: unknown) => void,
    private readonly reject: (error: CallError) => void,
  ) {}

  start(timeoutMs: number): void {
    if (timeoutMs !== Infinity) {
      this.#cancelDeadline = this.context.clock.after(timeoutMs, () =>
        this.giveUp('timeout', `had no reply within ${timeoutMs} ms`),
      );
    }
    this.#attempt();
  }

  giveUp(code: CallErrorCode, what: string, cause?: unknown): void {
    // Under the caller's own key, this may be the retry of a call that ran.
    const isInDoubt = this.#mayHaveRun || this.#isSending || this.context.key !== undefined;
    const outcome = isInDoubt ? 'unknown' : 'not-executed';
    const effect = outcome === 'unknown' ? 'It may or may not take effect.' : 'It was not executed.';
    const last = this.#lastError ? ` The last attempt: ${this.#lastError.message}` : '';
    const message = `${this.context.sessions.group}.${this.method}() ${what}. ${effect}${last}`;
    this.#cancelStep?.();
    this.#fail(new CallError(code, message, { outcome, cause: cause ?? this.#lastError }));
  }

  #attempt(): void {
    const { sessions, key, metadata } = this.context;
    if (key !== undefined) return this.#send({ kind: 'key', key });
    if (this.#session) return this.#send(this.#session.identity(this.#sequence));
    if (sessions.current?.isPinned === false) return this.#join(sessions.current);
    this.#step(() =>
      sessions.open(
        (session) =>
          typeof session === 'string' ? this.#retryOrFail(errorOf(session)) : this.#join(session),
        metadata,
      ),
    );
  }

  #join(session: Session): void {
    if (this.#isOver) return;
    this.#session = session;
    this.#sequence = session.begin();
    this.#attempt();
  }

  #send(identity: Identity): void {
    const { transport, sessions, wishes, metadata } = this.context;
    this.#isSending = true;
    const call = { group: sessions.group, method: this.method, args: this.args, identity, wishes, metadata };
    this.#step(() => transport.call(call, (reply) => this.#onReply(reply)));
  }

  /** A step may end, and the next begin, before it returns. */
  #step(begin: () => Cancel | undefined): void {
    const step = ++this.#steps;
    this.#cancelStep = undefined;
    const cancel = begin();
    if (step === this.#steps) this.#cancelStep = cancel;
  }

  #onReply(reply: Reply): void {
    if (this.#isOver) return;
    this.#isSending = false;
    let error: CallError;
    try {
      if (!isFailure(reply)) {
        this.resolve(resultOf(reply));
        return this.#end();
      }
      error = errorOf(reply);
    } catch (cause) {
      error = new CallError('interrupted', `The reply can't be read: ${messageOf(cause)}.`);
    }
    if (error.code === 'session-expired') {
      const { sessions } = this.context;
      if (sessions.current === this.#session) sessions.current = undefined;
      // Only a call that has certainly not run may start again under a new identity.
      if (this.#mayHaveRun) return this.#fail(error);
      this.#session = undefined;
      return this.#retry(error);
    }
    this.#mayHaveRun ||= error.code === 'interrupted';
    this.#retryOrFail(error);
  }

  #retryOrFail(error: CallError): void {
    if (this.#isOver) return;
    if (isPassingFailure(error)) return this.#retry(error);
    // A refusal of this attempt says nothing of the earlier one.
    const isInDoubt = this.#mayHaveRun && error.outcome === 'not-executed';
    this.#fail(isInDoubt ? new CallError(error.code, error.message, { outcome: 'unknown' }) : error);
  }

  #retry(error: CallError): void {
    this.#lastError = error;
    this.#step(() => this.context.clock.after(this.#retryMs, () => this.#attempt()));
    this.#retryMs = nextRetryMs(this.#retryMs);
  }

  #fail(error: CallError): void {
    if (this.#isOver) return;
    this.reject(error);
    this.#end();
  }

  #end(): void {
    this.#isOver = true;
    this.#cancelDeadline?.();
    this.#session?.finish(this.#sequence);
    this.context.ended(this);
  }
}
