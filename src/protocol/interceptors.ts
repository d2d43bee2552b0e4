import { badOption } from '../base/bad-option.js';
import type { Cancel } from '../base/environment.js';
import { CallError, isCallErrorCode, messageOf, outcomeOf } from '../base/errors.js';
import type { Identity } from '../base/identity.js';
import { errorOf, failure, isFailure, type Reply, resultOf } from '../base/reply.js';
import { decodeValue } from '../base/value.js';
import { deferred, type Deferred } from '../base/waiting.js';
import type { Call, OnReply } from './backend.js';
import { checkedMetadata, type Metadata } from './metadata.js';
import type { Endpoint } from './protocol.js';

/** One attempt at a call. A retry is another, with the same identity. */
export interface InterceptedCall {
  readonly group: string;
  /** A name that begins with `:` is one of Lockstep's own requests, such as `:open-session`. */
  readonly method: string;
  /** A copy, decoded when it is first read. */
  readonly args: readonly unknown[];
  readonly identity: Identity;
  /** Changes that are made before `next()` go with the call. */
  readonly metadata: Record<string, string>;
  /** At a node, the scheme that the call came by, or `in-process`. Undefined at a client. */
  readonly via: string | undefined;
  /** Only for a call from a group of another domain: the name that the group gives as its own. */
  readonly caller?: string;
}

/** Each is a copy, decoded when it is read. */
export interface Answer {
  readonly result: unknown;
  /** Undefined if the call succeeded. */
  readonly error: CallError | undefined;
}

/**
 * Passes a call on with `next()`, which never rejects, or refuses it by throwing. The caller gets the reply once the
 * interceptor has ended. It can't change the call or the reply, so a retry still equals its first attempt.
 */
export type Interceptor = (call: InterceptedCall, next: () => Promise<Answer>) => unknown;

export interface Station {
  /** Undefined at a client. */
  readonly via: string | undefined;
  readonly caller?: string;
  /** At a node: takes what an interceptor threw by mistake, which is not for the caller to read. */
  readonly report?: (error: unknown) => void;
}

const GIVEN_UP = failure('aborted', 'The caller has stopped waiting.');
const TOO_LATE = failure('forbidden', 'next() was called after its interceptor had ended.');

export function interceptorsOf(given: unknown = []): readonly Interceptor[] {
  if (Array.isArray(given) && given.every((each) => typeof each === 'function'))
    return [...(given as Interceptor[])];
  throw badOption('interceptors must be a list of functions like (call, next) => next().');
}

/** The reply that each `error` of an answer was made from. */
const sources = new WeakMap<object, Reply>();

function answerOf(reply: Reply): Answer {
  return {
    get result() {
      return isFailure(reply) ? undefined : resultOf(reply);
    },
    get error() {
      const error = isFailure(reply) ? errorOf(reply) : undefined;
      if (error) sources.set(error, reply);
      return error;
    },
  };
}

function viewOf(
  { group, method, args, identity, metadata }: Call,
  { via, caller }: Station,
): InterceptedCall {
  let decoded: unknown[] | undefined;
  return {
    group,
    method,
    get args() {
      return (decoded ??= decodeValue(args) as unknown[]);
    },
    identity: { ...identity },
    metadata: { ...metadata },
    via,
    ...(caller !== undefined && { caller }),
  };
}

/** One call's way through one interceptor. */
class Passage {
  /** From the moment that the call has been passed on. */
  #answer: Deferred<Answer> | undefined;
  #reply: Reply | undefined;
  #cancelInner: Cancel | undefined;
  #hasReturned = false;
  #isOver = false;

  constructor(
    private readonly inner: Endpoint,
    private readonly station: Station,
    private readonly call: Call,
    private readonly onReply: OnReply,
  ) {}

  start(interceptor: Interceptor): void {
    const view = viewOf(this.call, this.station);
    new Promise((resolve) => resolve(interceptor(view, () => this.#next(view)))).then(
      () => this.#returned(),
      (error: unknown) => this.#threw(error),
    );
  }

  cancel(): void {
    this.#isOver = true;
    if (this.#reply !== undefined) return;
    this.#reply = GIVEN_UP;
    this.#cancelInner?.();
    this.#answer?.resolve(answerOf(GIVEN_UP));
  }

  #next(view: InterceptedCall): Promise<Answer> {
    if (this.#answer) return this.#answer.promise;
    // Its caller may have been told that it was not executed.
    if (this.#isOver) return Promise.resolve(answerOf(this.#reply ?? TOO_LATE));
    const answer = (this.#answer = deferred<Answer>());
    const onReply: OnReply = (reply) => {
      this.#reply ??= reply;
      answer.resolve(answerOf(reply));
      if (this.#hasReturned) this.#end(reply);
    };
    let metadata: Metadata | undefined;
    try {
      metadata = checkedMetadata(view.metadata);
    } catch (error) {
      onReply(failure(error instanceof CallError ? error.code : 'bad-request', messageOf(error)));
      return answer.promise;
    }
    this.#cancelInner = this.inner.call({ ...this.call, metadata }, onReply);
    return answer.promise;
  }

  #returned(): void {
    this.#hasReturned = true;
    if (this.#answer === undefined)
      this.#end(failure('forbidden', 'An interceptor ended without passing the call on.'));
    else if (this.#reply !== undefined) this.#end(this.#reply);
  }

  #threw(error: unknown): void {
    const isPassedOn = this.#answer !== undefined;
    if (this.#reply !== undefined && sources.get(error as object) === this.#reply)
      return this.#end(this.#reply);
    // By its name, since a plugin may have a copy of Lockstep of its own.
    const { name, code } = Object(error) as { name?: unknown; code?: unknown };
    if (!isPassedOn && name === 'CallError' && isCallErrorCode(code) && outcomeOf(code) === 'not-executed')
      return this.#end(failure(code, messageOf(error)));
    const { report } = this.station;
    report?.(error);
    const what = report
      ? "An interceptor threw; the node's output has the error"
      : `An interceptor threw: ${messageOf(error)}`;
    // A node's failure is worth a retry, which gets the call's own reply. A client would only repeat its own.
    if (isPassedOn)
      this.#end(failure(report ? 'interrupted' : 'aborted', `${what}. The call had been passed on.`));
    else this.#end(failure('forbidden', `${what}. The call was not passed on.`));
    this.cancel();
  }

  #end(reply: Reply): void {
    if (this.#isOver) return;
    this.#isOver = true;
    this.onReply(reply);
  }
}

/** The first interceptor is the outermost. With none, this is the endpoint itself. */
export function intercepted(
  endpoint: Endpoint,
  interceptors: readonly Interceptor[],
  station: Station,
): Endpoint {
  return interceptors.reduceRight<Endpoint>(
    (inner, interceptor) => ({
      call(call, onReply) {
        const passage = new Passage(inner, station, call, onReply);
        passage.start(interceptor);
        return () => passage.cancel();
      },
    }),
    endpoint,
  );
}
