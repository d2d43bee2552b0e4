import { fromBase64, toBase64 } from '../../../base/base64.js';
import { fromLatin1, textOf, toLatin1 } from '../bytes.js';
import { provide } from '../system.js';
import { DOMException } from './exception.js';

export function btoa(data: unknown): string {
  const text = textOf(data);
  if (/[^\0-\xff]/.test(text)) throw new DOMException('Invalid character', 'InvalidCharacterError');
  return toBase64(toLatin1(text));
}

export function atob(data: unknown): string {
  const packed = textOf(data).replace(/[\t\n\f\r ]/g, '');
  const digits = packed.length % 4 === 0 ? packed.replace(/==?$/, '') : packed;
  if (/[^A-Za-z0-9+/]/.test(digits)) throw new DOMException('Invalid character', 'InvalidCharacterError');
  if (digits.length % 4 === 1)
    throw new DOMException('The string to be decoded is not correctly encoded.', 'InvalidCharacterError');
  return fromLatin1(fromBase64(digits.padEnd(Math.ceil(digits.length / 4) * 4, '=')));
}

provide({ atob, btoa });
