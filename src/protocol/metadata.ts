import { CallError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { fieldsOf, type Trace } from '../base/tracing.js';

/** What goes with a call for interceptors to read, such as a token or a trace id. It never enters the log. */
export type Metadata = Readonly<Record<string, string>>;

const MAX_METADATA_ENTRIES = 32;
/** Names and values together. Escaped, that fits in the 16 KiB that Node allows for a request's headers. */
const MAX_METADATA_LENGTH = 4096;
/** With each character escaped, and two separators an entry. */
const MAX_TEXT_LENGTH = 3 * MAX_METADATA_LENGTH + 2 * MAX_METADATA_ENTRIES;
const TRACE_NAMES = ['traceparent', 'tracestate'];

function tooLarge(): CallError {
  const limits = `${MAX_METADATA_ENTRIES} entries, of ${MAX_METADATA_LENGTH} characters together`;
  return new CallError('too-large', `A call's metadata has at most ${limits}.`);
}

function fits(entries: readonly [string, unknown][]): boolean {
  const texts = entries.flat().filter((text) => typeof text === 'string');
  return entries.length <= MAX_METADATA_ENTRIES && texts.join('').length <= MAX_METADATA_LENGTH;
}

function fromEntries(entries: readonly [string, unknown][]): Metadata | undefined {
  if (entries.length > MAX_METADATA_ENTRIES) throw tooLarge();
  const metadata: Record<string, string> = {};
  let length = 0;
  for (const [name, value] of entries) {
    if (!/^[a-z\d][a-z\d_.-]*$/.test(name)) {
      const rule = 'Use lower-case letters and digits, and after the first also "_", "." and "-".';
      throw new CallError('bad-request', `${quote(name)} can't be a name in metadata. ${rule}`);
    }
    // The value may be a secret, so it is not shown.
    if (typeof value !== 'string' || !/^[\x20-\x7e]*$/.test(value))
      throw new CallError('bad-request', `The metadata ${quote(name)} must be a string of printable ASCII.`);
    if (Object.hasOwn(metadata, name))
      throw new CallError('bad-request', `The metadata ${quote(name)} is given twice.`);
    if ((length += name.length + value.length) > MAX_METADATA_LENGTH) throw tooLarge();
    metadata[name] = value;
  }
  return entries.length === 0 ? undefined : metadata;
}

/** A copy, or undefined if it is empty. Throws a `CallError`. */
export function checkedMetadata(given: unknown): Metadata | undefined {
  if (given === undefined || given === null) return undefined;
  if (Object.prototype.toString.call(given) !== '[object Object]')
    throw new CallError('bad-request', 'Metadata must be a plain object of strings.');
  const entries = Object.entries(given);
  // A trace joins the metadata unasked, so it gives way to what an interceptor adds afterwards.
  const isCrowded = Object.hasOwn(given, 'traceparent') && !fits(entries);
  return fromEntries(isCrowded ? entries.filter(([name]) => !TRACE_NAMES.includes(name)) : entries);
}

/** A trace that the metadata has stays. One that does not fit is left out, since it must not fail the call. */
export function withTrace(metadata: Metadata | undefined, trace: Trace | undefined): Metadata | undefined {
  if (!trace || metadata?.traceparent !== undefined) return metadata;
  const joined = { ...metadata, ...fieldsOf(trace) };
  return fits(Object.entries(joined)) ? joined : metadata;
}

/** As a URL's query. */
export function encodeMetadata(metadata: Metadata): string {
  return new URLSearchParams(metadata).toString();
}

/** Throws a `CallError`. */
export function decodeMetadata(text: string): Metadata | undefined {
  if (text.length > MAX_TEXT_LENGTH) throw tooLarge();
  return fromEntries([...new URLSearchParams(text)]);
}
