import { CallError, type CallErrorCode, DeadlockError, messageOf } from './errors.js';
import { MAX_RESULT_LENGTH } from './limits.js';
import { decodeValue, encodeValue } from './value.js';

/**
 * The answer to a call, as one string, so that it is cheap to retain, digest and send:
 * `=` and an encoded result, or `!` and a `Failure` as JSON.
 */
export type Reply = `=${string}` | `!${string}`;

export interface Failure {
  readonly code: CallErrorCode;
  readonly message: string;
  /** What the service threw, encoded. */
  readonly thrown?: string;
}

const MAX_MESSAGE_LENGTH = 64 * 1024;
const STACK_OVERFLOW = 'Maximum call stack size exceeded';

export function failure(code: CallErrorCode, message: string, thrown?: string): Reply {
  return `!${JSON.stringify({ code, message, thrown } satisfies Failure)}`;
}

/** A result that can't be sent becomes the error that says so. */
export function returned(result: unknown): Reply {
  try {
    return `=${encodeValue(result, 'result', MAX_RESULT_LENGTH)}`;
  } catch (error) {
    return failure('service-error', `The method ran, but its ${messageOf(error)}.`);
  }
}

export function threw(thrown: unknown): Reply {
  const message = messageOf(thrown).slice(0, MAX_MESSAGE_LENGTH);
  // Where a stack overflows differs from run to run, and so would the frames of its error.
  if (message === STACK_OVERFLOW)
    thrown = Object.assign(new RangeError(message), { stack: `RangeError: ${message}` });
  // An error with a field that can't be sent still has to reach its caller: first whole, then its basics.
  for (const part of [() => thrown, () => basicsOf(thrown as Error & { code?: unknown }, message)]) {
    try {
      return failure('service-error', message, encodeValue(part(), 'error', MAX_RESULT_LENGTH));
    } catch {
      continue;
    }
  }
  return failure('service-error', message);
}

function basicsOf({ name, stack, code }: Error & { code?: unknown }, message: string): Error {
  const error = Object.assign(new Error(message), { name, stack });
  return typeof code === 'string' || typeof code === 'number' ? Object.assign(error, { code }) : error;
}

export function isFailure(reply: Reply): boolean {
  return reply.startsWith('!');
}

export function failureOf(reply: Reply): Failure {
  return JSON.parse(reply.slice(1)) as Failure;
}

export function errorOf(reply: Reply): CallError {
  const { code, message, thrown } = failureOf(reply);
  if (code === 'deadlock') return new DeadlockError(message);
  return new CallError(code, message, thrown === undefined ? {} : { cause: decodeValue(thrown) });
}

/** The result in a reply, or its failure thrown as a `CallError`. */
export function resultOf(reply: Reply): unknown {
  if (isFailure(reply)) throw errorOf(reply);
  return decodeValue(reply.slice(1));
}

/** A failure in words, with the service's own stack if it has one. It builds none of what was thrown, so it can't fail. */
export function explainFailure(reply: Reply): string {
  const { message, thrown = '' } = failureOf(reply);
  const fields = thrown.startsWith('~{"$":"Error"')
    ? (JSON.parse(thrown.slice(1)) as { v: { stack?: unknown } }).v
    : {};
  return typeof fields.stack === 'string' ? fields.stack : message;
}
