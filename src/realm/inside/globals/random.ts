/** `Math.random` and the web's `crypto`, both on the group's random stream. */
import { host } from '../host.js';
import { disguiseAll, replaceMethods } from './define.js';

const MAX_RANDOM_BYTES = 65_536;
const DIGITS = '0123456789abcdef';
const INTEGER_ARRAY = /^(?:Big)?(?:Int|Uint)\d+(?:Clamped)?Array$/;

/** `DOMException` is library code, so this is an error that looks like one. */
function webError(name: string, code: number, message: string): Error {
  return Object.assign(new Error(message), { name, code });
}

function getRandomValues(array: unknown): unknown {
  if (!ArrayBuffer.isView(array) || !INTEGER_ARRAY.test(String(Reflect.get(array, Symbol.toStringTag))))
    throw webError('TypeMismatchError', 17, 'The data argument must be an integer-type TypedArray');
  if (array.byteLength > MAX_RANDOM_BYTES)
    throw webError('QuotaExceededError', 22, 'The requested length exceeds 65,536 bytes');
  host.fillRandom(new Uint8Array(array.buffer, array.byteOffset, array.byteLength));
  return array;
}

function randomUUID(): string {
  const bytes = new Uint8Array(16);
  host.fillRandom(bytes);
  let text = '';
  for (let at = 0; at < 16; at++) {
    const random = bytes[at] ?? 0;
    const byte = at === 6 ? (random & 0x0f) | 0x40 : at === 8 ? (random & 0x3f) | 0x80 : random;
    if (at === 4 || at === 6 || at === 8 || at === 10) text += '-';
    text += DIGITS.charAt(byte >> 4) + DIGITS.charAt(byte & 15);
  }
  return text;
}

/** Returns `crypto`. */
export function installRandom(): object {
  replaceMethods(Math, { random: () => host.random() });
  const crypto = disguiseAll({ getRandomValues, randomUUID });
  return Object.defineProperty(crypto, Symbol.toStringTag, { value: 'Crypto', configurable: true });
}
