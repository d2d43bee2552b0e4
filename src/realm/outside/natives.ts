import {
  createHash,
  createHmac,
  pbkdf2Sync,
  type ScryptOptions,
  scryptSync,
  timingSafeEqual,
} from 'node:crypto';
import { types } from 'node:util';
import type { Bundle } from '../bundle/bundle.js';
import { type Natives, URL_PARTS } from '../library/contract.js';
import { locate } from './locate.js';

function partsOf(url: URL): string {
  return JSON.stringify(Object.fromEntries(URL_PARTS.map((part) => [part, url[part]])));
}

const PURE: Omit<Natives, 'locate'> = {
  hash: (algorithm, data) => createHash(algorithm).update(data).digest(),
  hmac: (algorithm, key, data) => createHmac(algorithm, key).update(data).digest(),
  pbkdf2: (algorithm, password, salt, rounds, length) =>
    pbkdf2Sync(password, salt, rounds, length, algorithm),
  scrypt(password, salt, length, costs) {
    try {
      return scryptSync(password, salt, length, JSON.parse(costs) as ScryptOptions);
    } catch (cause) {
      // The original's text comes from OpenSSL, and differs between builds of Node.
      const error = new RangeError('Invalid scrypt params', { cause });
      throw Object.assign(error, { code: 'ERR_CRYPTO_INVALID_SCRYPT_PARAMS' });
    }
  },
  equalBytes: (left, right) => timingSafeEqual(left, right),
  encodeUtf8: (text) => Buffer.from(text),
  decodeText: (encoding, bytes, fatal) => new TextDecoder(encoding, { fatal, ignoreBOM: true }).decode(bytes),
  // Not URL.canParse: in Node 20 its answer for Latin-1 text changes once the caller is optimised.
  parseUrl(input, base) {
    const url = URL.parse(input, base);
    return url === null ? undefined : partsOf(url);
  },
  changeUrl: (href, part, value) => partsOf(Object.assign(new URL(href), { [part]: value })),
  detach: (buffer) => void structuredClone(buffer, { transfer: [buffer] }),
  isType: (test, value) => (Reflect.get(types, test) as (value: unknown) => boolean)(value),
};

/** The realm calls these through a guard, which copies their bytes and their errors. */
export function createNatives(bundle: Bundle): Natives {
  return { ...PURE, locate: (line, column) => locate(bundle, line, column) };
}
