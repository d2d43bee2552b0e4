/** Files and bodies as people save them. */

export type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be' | 'utf-32';

/** By the byte-order mark, or else by the zeros round the first character, which in code and in JSON is ASCII. */
export function encodingOf(bytes: Uint8Array): Encoding {
  const first = bytes[0];
  const second = bytes[1];
  if (first === 0 && second === 0) return 'utf-32';
  if (second === 0 || (first === 0xff && second === 0xfe))
    return bytes[2] === 0 && bytes[3] === 0 ? 'utf-32' : 'utf-16le';
  return first === 0 || (first === 0xfe && second === 0xff) ? 'utf-16be' : 'utf-8';
}

/** The line on which a lenient decoding first has a replacement character that the bytes don't. */
function firstBadLine(bytes: Uint8Array): number {
  const rewritten = new TextEncoder().encode(new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes));
  let line = 1;
  for (let at = 0; at < bytes.length && bytes[at] === rewritten[at]; at++) if (bytes[at] === 0x0a) line++;
  return line;
}

/** Its message follows a subject, such as "The file". */
export class EncodingError extends Error {
  constructor(
    message: string,
    readonly line = 1,
  ) {
    super(message);
  }
}

const STRICT_UTF8 = new TextDecoder('utf-8', { fatal: true });

/** UTF-8 or UTF-16, without its byte-order mark. A code page is never guessed. Throws an `EncodingError`. */
export function decodeText(bytes: Uint8Array, isLenient = false): string {
  const encoding = encodingOf(bytes);
  if (encoding === 'utf-32') throw new EncodingError('is UTF-32, or not text');
  try {
    const isUsual = encoding === 'utf-8' && !isLenient;
    return (isUsual ? STRICT_UTF8 : new TextDecoder(encoding, { fatal: !isLenient })).decode(bytes);
  } catch {
    if (encoding !== 'utf-8') throw new EncodingError('begins as UTF-16, but does not go on so');
    throw new EncodingError('is not valid UTF-8; it may be Latin-1 or Windows-1252', firstBadLine(bytes));
  }
}

/** Text in the code page that its sender has named. Undefined if there is no such page, or the bytes don't fit it. */
export function decodeAs(bytes: Uint8Array, charset: string): string | undefined {
  try {
    const decoder = new TextDecoder(charset, { fatal: true });
    // Unless it streams, Node reads Windows-1252 as Latin-1, which has no euro sign.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    return undefined;
  }
}
