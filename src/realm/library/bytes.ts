import { invalidArgument } from './errors.js';
import { native } from './system.js';

export function isBinary(value: unknown): value is ArrayBuffer | ArrayBufferView {
  return ArrayBuffer.isView(value) || value instanceof ArrayBuffer;
}

/** The same memory, as bytes. */
export function viewOf(value: unknown, name: string): Uint8Array {
  if (!isBinary(value)) throw invalidArgument(name, 'an ArrayBuffer, a typed array or a DataView', value);
  return ArrayBuffer.isView(value)
    ? new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
    : new Uint8Array(value);
}

/** A copy of the parts, end to end. */
export function joinBytes(parts: readonly Uint8Array[]): Uint8Array<ArrayBuffer> {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

export function toUtf8(text: string): Uint8Array {
  return native('encodeUtf8', text);
}

/** Keeps a byte-order mark. */
export function fromUtf8(bytes: Uint8Array): string {
  return native('decodeText', 'utf-8', bytes, false);
}

/** One character for each byte. */
export function fromLatin1(bytes: Uint8Array): string {
  let text = '';
  for (let at = 0; at < bytes.length; at += 4096)
    text += String.fromCharCode(...bytes.subarray(at, at + 4096));
  return text;
}

export function toLatin1(text: string): Uint8Array {
  return new Uint8Array(text.length).map((_, at) => text.charCodeAt(at));
}

/** Converts as the web's functions do: a symbol throws. */
export function textOf(value: unknown): string {
  return ''.concat(value as string);
}
