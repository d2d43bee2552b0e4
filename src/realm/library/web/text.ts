import { fromLatin1, joinBytes, textOf, toUtf8, viewOf } from '../bytes.js';
import { coded } from '../errors.js';
import { native, provideInterfaces } from '../system.js';

const LABELS = {
  'utf-8': /^(?:utf-?8|unicode-1-1-utf-8)$/,
  'utf-16le': /^(?:utf-16(?:le)?|ucs-2|unicode)$/,
  'utf-16be': /^utf-16be$/,
  'windows-1252': /^(?:windows-1252|cp1252|latin1|l1|iso-?8859-?1|(?:us-)?ascii)$/,
};
type Encoding = keyof typeof LABELS;

/** Where Windows-1252 differs from Latin-1: its characters for the bytes from 0x80. */
const WINDOWS = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

/** How many bytes at the end begin a character that more bytes could complete. */
function unfinished(bytes: Uint8Array, encoding: Encoding): number {
  if (encoding === 'windows-1252') return 0;
  if (encoding !== 'utf-8') {
    const odd = bytes.length % 2;
    const high = bytes[bytes.length - odd - (encoding === 'utf-16le' ? 1 : 2)] ?? 0;
    return odd + (high >> 2 === 0x36 ? 2 : 0);
  }
  for (let count = 1; count <= Math.min(3, bytes.length); count++) {
    const byte = bytes[bytes.length - count] ?? 0;
    if (byte >> 6 === 2) continue;
    const length = byte < 0xc2 || byte > 0xf4 ? 1 : byte < 0xe0 ? 2 : byte < 0xf0 ? 3 : 4;
    return count < length ? count : 0;
  }
  return 0;
}

export class TextEncoder {
  readonly #encoding = 'utf-8';

  get encoding(): string {
    return this.#encoding;
  }

  encode(input: unknown = ''): Uint8Array {
    return toUtf8(textOf(input));
  }

  encodeInto(input: string, target: Uint8Array): { read: number; written: number } {
    const bytes = toUtf8(input.slice(0, target.length + 1));
    let written = Math.min(bytes.length, target.length);
    while ((bytes[written] ?? 0) >> 6 === 2) written--;
    const fitting = bytes.subarray(0, written);
    target.set(fitting);
    return { read: native('decodeText', 'utf-8', fitting, false).length, written };
  }
}

export class TextDecoder {
  readonly #encoding: Encoding;
  readonly #fatal: boolean;
  readonly #ignoreBOM: boolean;
  #carried: Uint8Array | undefined;
  #started = false;

  constructor(label: unknown = 'utf-8', options: { fatal?: unknown; ignoreBOM?: unknown } | null = {}) {
    const name = textOf(label).trim().toLowerCase();
    const encoding = (Object.keys(LABELS) as Encoding[]).find((each) => LABELS[each].test(name));
    if (encoding === undefined) {
      const message = `The "${name}" encoding is not supported in a service, only ${Object.keys(LABELS).join(', ')}`;
      throw coded(RangeError, 'ERR_ENCODING_NOT_SUPPORTED', message);
    }
    this.#encoding = encoding;
    this.#fatal = Boolean(options?.fatal);
    this.#ignoreBOM = Boolean(options?.ignoreBOM);
  }

  get encoding(): string {
    return this.#encoding;
  }

  get fatal(): boolean {
    return this.#fatal;
  }

  get ignoreBOM(): boolean {
    return this.#ignoreBOM;
  }

  decode(input: unknown = new Uint8Array(), options: { stream?: unknown } | null = {}): string {
    const given = viewOf(input, 'input');
    const bytes = this.#carried === undefined ? given : joinBytes([this.#carried, given]);
    if (this.#encoding === 'windows-1252')
      return fromLatin1(bytes).replace(/[\x80-\x9f]/g, (byte) => WINDOWS.charAt(byte.charCodeAt(0) - 0x80));

    const streams = Boolean(options?.stream);
    const end = bytes.length - (streams ? unfinished(bytes, this.#encoding) : 0);
    const mayHaveMark = !this.#started && !this.#ignoreBOM;
    this.#carried = end < bytes.length ? bytes.slice(end) : undefined;
    this.#started = streams && (this.#started || end > 0);
    const text = native('decodeText', this.#encoding, bytes.subarray(0, end), this.#fatal);
    return mayHaveMark && text.startsWith('\ufeff') ? text.slice(1) : text;
  }
}

provideInterfaces({ TextEncoder, TextDecoder });
