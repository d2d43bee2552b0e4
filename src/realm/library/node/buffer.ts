import { fromUtf8, toUtf8, viewOf } from '../bytes.js';
import { linked } from '../system.js';

export { Buffer } from './buffer-class.js';

export const [Blob, File, atob, btoa] = ['Blob', 'File', 'atob', 'btoa'].map((name) => linked(name));
export const kMaxLength = 2 ** 31 - 1;
export const kStringMaxLength = 2 ** 29 - 24;
export const constants = { MAX_LENGTH: kMaxLength, MAX_STRING_LENGTH: kStringMaxLength };
export const INSPECT_MAX_BYTES = 50;

export function isAscii(input: unknown): boolean {
  return viewOf(input, 'input').every((byte) => byte < 0x80);
}

export function isUtf8(input: unknown): boolean {
  const bytes = viewOf(input, 'input');
  const rewritten = toUtf8(fromUtf8(bytes));
  return rewritten.length === bytes.length && rewritten.every((byte, at) => byte === bytes[at]);
}
