import { toBase64 } from '../../base/base64.js';
import { type CallErrorCode, outcomeOf } from '../../base/errors.js';
import type { HttpRequest, HttpResponse, TextResponse } from '../../base/network.js';
import { type Failure, failureOf, isFailure, type Reply } from '../../base/reply.js';
import { withSuggestion } from '../../base/suggest.js';
import { decodeValue, isPlainJson } from '../../base/value.js';
import { KEY_HEADER, SESSION_HEADER, VALUE_TYPE } from './wire.js';

const PROBLEMS: Record<CallErrorCode, readonly [status: number, title: string]> = {
  'bad-request': [400, 'Bad request'],
  forbidden: [403, 'Forbidden'],
  'unknown-group': [404, 'No such group'],
  'unknown-method': [404, 'No such method'],
  'unknown-member': [404, 'No such member'],
  deadlock: [409, 'Deadlock'],
  'checkpoint-failed': [409, 'No checkpoint was taken'],
  'upgrade-failed': [409, 'The old code goes on'],
  conflict: [409, 'The group is not in a state for this'],
  isolated: [422, 'The call was left out'],
  'session-expired': [410, 'The session has expired'],
  'reply-expired': [410, 'The reply has expired'],
  'events-missed': [410, 'Events have been missed'],
  'too-large': [413, 'Too large'],
  'key-reused': [422, 'The idempotency key belongs to another call'],
  'service-error': [500, 'The service threw an error'],
  stalled: [500, 'The operation was given up'],
  overloaded: [503, 'Overloaded'],
  unavailable: [503, 'Unavailable'],
  interrupted: [503, 'Interrupted'],
  aborted: [503, 'Aborted'],
  timeout: [504, 'Timed out'],
};

export function headersFor(type: string): Record<string, string> {
  return { 'content-type': type, 'x-content-type-options': 'nosniff' };
}

const JSON_HEADERS = headersFor('application/json');
const VALUE_HEADERS = headersFor(VALUE_TYPE);
const PROBLEM_HEADERS = headersFor('application/problem+json');

/** The nearest JSON for what JSON lacks. */
function toJson(_: string, value: unknown): unknown {
  if (typeof value === 'bigint' || value instanceof RegExp) return String(value);
  if (typeof value === 'number' && !Number.isFinite(value)) return String(value);
  if (value instanceof Map || value instanceof Set) return [...value];
  if (value instanceof ArrayBuffer) return toBase64(new Uint8Array(value));
  if (value instanceof Uint8Array || value instanceof DataView) return toBase64(new Uint8Array(value.buffer));
  if (ArrayBuffer.isView(value)) return [...(value as Float64Array)];
  if (value instanceof Error) {
    const { name, message, stack, cause } = value;
    return { name, message, ...(value as object), stack, cause };
  }
  return value;
}

export function jsonOf(value: unknown): string {
  return JSON.stringify(value ?? null, toJson);
}

export function json(value: unknown): HttpResponse {
  return { status: 200, headers: JSON_HEADERS, body: jsonOf(value) };
}

/** RFC 9457, with `code` and `outcome`. A typed client gets what was thrown as it was encoded. */
export function problemOf(
  { code, message, thrown }: Failure,
  isTyped = false,
  status = PROBLEMS[code][0],
): object {
  const extra = thrown === undefined ? {} : isTyped ? { thrown } : { error: decodeValue(thrown) };
  const type = `urn:lockstep:${code}`;
  return {
    type,
    title: PROBLEMS[code][1],
    status,
    detail: !isTyped && code.startsWith('unknown-') ? withSuggestion(message) : message,
    code,
    outcome: outcomeOf(code),
    ...extra,
  };
}

export function problem(failure: Failure, isTyped = false, status = PROBLEMS[failure.code][0]): TextResponse {
  const headers = status === 503 ? { ...PROBLEM_HEADERS, 'retry-after': '1' } : PROBLEM_HEADERS;
  return { status, headers, body: jsonOf(problemOf(failure, isTyped, status)) };
}

/** Clients retry a 503 by themselves, which must not happen to a call that may have run and has no identity. */
function failureResponse(failure: Failure, isTyped: boolean, canRetry: boolean): HttpResponse {
  if (canRetry || failure.code !== 'interrupted') return problem(failure, isTyped);
  const message = `${failure.message} It has no Idempotency-Key, so sending it again may run it twice.`;
  return problem({ ...failure, message }, isTyped, 500);
}

export function responseTo(reply: Reply, headers: HttpRequest['headers']): HttpResponse {
  const isTyped = headers.accept === VALUE_TYPE;
  if (isFailure(reply))
    return failureResponse(failureOf(reply), isTyped, KEY_HEADER in headers || SESSION_HEADER in headers);
  const body = reply.slice(1);
  if (isTyped) return { status: 200, headers: VALUE_HEADERS, body };
  return isPlainJson(body) ? { status: 200, headers: JSON_HEADERS, body } : json(decodeValue(body));
}
