// Written out because it runs in the realm and in browsers, which have no `Buffer`.
const DIGITS = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/';
const VALUES = new Int8Array(128).fill(-1);
for (let value = 0; value < 64; value++) VALUES[DIGITS.charCodeAt(value)] = value;

/** Characters made at once. A string that grows by a few at a time is many times slower. */
const RUN = 4096;

export function toBase64(bytes: Uint8Array): string {
  let text = '';
  let codes: number[] = [];
  for (let at = 0; at < bytes.length; at += 3) {
    const bits = ((bytes[at] ?? 0) << 16) | ((bytes[at + 1] ?? 0) << 8) | (bytes[at + 2] ?? 0);
    codes.push(
      DIGITS.charCodeAt(bits >> 18),
      DIGITS.charCodeAt((bits >> 12) & 63),
      at + 1 < bytes.length ? DIGITS.charCodeAt((bits >> 6) & 63) : 61,
      at + 2 < bytes.length ? DIGITS.charCodeAt(bits & 63) : 61,
    );
    if (codes.length < RUN) continue;
    text += String.fromCharCode.apply(undefined, codes);
    codes = [];
  }
  return text + String.fromCharCode.apply(undefined, codes);
}

/** Reads what `toBase64` writes, and throws on anything else. */
export function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  if (text.length % 4 !== 0) throw new TypeError('broken base64');
  const digits = text.length - (text.endsWith('==') ? 2 : text.endsWith('=') ? 1 : 0);
  const bytes = new Uint8Array((digits * 3) >> 2);
  let bits = 0;
  for (let at = 0, written = 0; at < digits; at++) {
    const value = VALUES[text.charCodeAt(at)] ?? -1;
    if (value < 0) throw new TypeError('broken base64');
    bits = (bits << 6) | value;
    if (at % 4 !== 0) bytes[written++] = bits >> (6 - 2 * (at % 4));
  }
  return bytes;
}
