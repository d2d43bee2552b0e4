/** Turns what an effect returned or threw into a reply for the log. */
import { messageOf } from '../../base/errors.js';
import { MAX_RESULT_LENGTH } from '../../base/limits.js';
import type { Ending } from '../../base/performer.js';
import { failure, threw } from '../../base/reply.js';
import { listOf } from '../../base/text.js';
import { decodeValue, encodeValue } from '../../base/value.js';
import { Redactor, type Secrets } from './secrets.js';

/** An HTTP client's error may hold its whole request and response. */
const MAX_FIELD_LENGTH = 256 * 1024;
const MAX_CAUSES = 8;

/** A copy as the service would get it, in a list of one; or an empty list if there can be none. */
function copyOf(get: () => unknown, maxLength: number): unknown[] {
  try {
    return [decodeValue(encodeValue(get(), 'error', maxLength))];
  } catch {
    // A field that can't be sent must not keep the error itself from the service.
    return [];
  }
}

/** The error with all its fields that can be sent. */
function sendable(thrown: unknown, depth = 0): unknown {
  const whole = copyOf(() => thrown, MAX_FIELD_LENGTH);
  if (whole.length > 0) return whole[0];
  const error = new Error(messageOf(thrown));
  if (!(thrown instanceof Error)) return error;
  for (const key of new Set(['name', 'stack', ...Object.keys(thrown)]))
    for (const value of copyOf(() => Reflect.get(thrown, key), MAX_FIELD_LENGTH))
      Object.defineProperty(error, key, { value, enumerable: true, writable: true, configurable: true });
  if (thrown.cause !== undefined && depth < MAX_CAUSES) error.cause = sendable(thrown.cause, depth + 1);
  return error;
}

export function endingOfThrown(thrown: unknown, secrets?: Secrets): Ending {
  const copy = sendable(thrown);
  const isFinal = (copy as { retryable?: unknown } | null | undefined)?.retryable === false;
  const reply = threw(secrets ? new Redactor(secrets.inErrors()).redact(copy) : copy);
  return isFinal ? { reply } : { reply, retry: 'again' };
}

export function endingOfResult(result: unknown, maxBytes: number, secrets?: Secrets): Ending {
  const encode = (value: unknown): string => {
    const text = encodeValue(value, 'result', MAX_RESULT_LENGTH);
    if (Buffer.byteLength(text) > maxBytes)
      throw new RangeError(`result is over the limit of ${maxBytes} bytes`);
    return text;
  };
  try {
    const text = encode(result);
    const hidden = secrets?.inResults();
    if (hidden === undefined || hidden.size === 0) return { reply: `=${text}` };
    const redactor = new Redactor(hidden);
    const redacted = redactor.redact(decodeValue(text));
    if (redactor.found.size === 0) return { reply: `=${text}` };
    const warning = `Its result held the value of ${listOf([...redactor.found])}, which was taken out to keep it from the log.`;
    return { reply: `=${encode(redacted)}`, warning };
  } catch (error) {
    const message = `The effect ran, but its ${messageOf(error)}.`;
    return {
      reply: failure('service-error', secrets ? new Redactor(secrets.inErrors()).text(message) : message),
    };
  }
}
