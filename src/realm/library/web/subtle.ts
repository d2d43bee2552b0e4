/** The part of `crypto.subtle` that is a pure function of its input: digests, HMAC and PBKDF2. */
import { textOf, viewOf } from '../bytes.js';
import { isObject } from '../kind.js';
import { native, provide, provideInterfaces } from '../system.js';
import { DOMException } from './exception.js';

const DIGESTS = ['SHA-1', 'SHA-256', 'SHA-384', 'SHA-512'];
const INTERNAL = Symbol('internal');

interface Algorithm {
  name: string;
  hash?: unknown;
  salt?: unknown;
  iterations?: number;
  length?: number;
}

let secretOf: (key: CryptoKey) => Uint8Array;

function unsupported(what: string): DOMException {
  const message = `${what} is not supported in a service, which has digests, and HMAC and PBKDF2 with raw keys.`;
  return new DOMException(message, 'NotSupportedError');
}

function algorithmOf(given: unknown, names: string[]): Algorithm {
  const algorithm = (isObject(given) ? given : { name: given }) as Algorithm;
  const name = textOf(algorithm.name).toUpperCase();
  if (!names.includes(name)) throw unsupported(`The algorithm ${name}`);
  return { ...algorithm, name };
}

function hashOf(given: unknown): string {
  return algorithmOf(given, DIGESTS).name.replace('SHA-', 'sha');
}

class CryptoKey {
  static {
    secretOf = (key) => key.#secret;
  }

  readonly type = 'secret';
  readonly #secret: Uint8Array;

  constructor(
    key: symbol,
    secret: Uint8Array,
    readonly algorithm: Algorithm,
    readonly extractable: boolean,
    readonly usages: string[],
  ) {
    if (key !== INTERNAL) throw new TypeError('Illegal constructor');
    this.#secret = secret;
  }
}

function secretFor(key: CryptoKey, algorithm: Algorithm, usage: string): Uint8Array {
  if (key.algorithm.name === algorithm.name && key.usages.includes(usage)) return secretOf(key);
  throw new DOMException(`Unable to use this key to ${usage}`, 'InvalidAccessError');
}

function mac(algorithm: unknown, key: CryptoKey, data: unknown, usage: string): Uint8Array {
  const secret = secretFor(key, algorithmOf(algorithm, ['HMAC']), usage);
  return native('hmac', hashOf(key.algorithm.hash), secret, viewOf(data, 'data'));
}

function importKey(
  format: string,
  data: unknown,
  given: unknown,
  extractable: boolean,
  usages: string[],
): CryptoKey {
  const { name, hash } = algorithmOf(given, ['HMAC', 'PBKDF2']);
  if (format !== 'raw') throw unsupported(`The key format ${format}`);
  const secret = viewOf(data, 'keyData').slice();
  if (name === 'HMAC' && secret.length === 0)
    throw new DOMException('Zero-length key is not supported', 'DataError');
  const details =
    name === 'HMAC' ? { hash: { name: algorithmOf(hash, DIGESTS).name }, length: secret.length * 8 } : {};
  return new CryptoKey(INTERNAL, secret, { name, ...details }, extractable, [...usages]);
}

const OPERATIONS = {
  importKey,
  digest: (algorithm: unknown, data: unknown) =>
    native('hash', hashOf(algorithm), viewOf(data, 'data')).buffer,
  sign: (algorithm: unknown, key: CryptoKey, data: unknown) => mac(algorithm, key, data, 'sign').buffer,
  verify(algorithm: unknown, key: CryptoKey, signature: unknown, data: unknown): boolean {
    const [expected, given] = [mac(algorithm, key, data, 'verify'), viewOf(signature, 'signature')];
    return expected.length === given.length && native('equalBytes', expected, given);
  },
  generateKey(given: unknown, extractable: boolean, usages: string[]): CryptoKey {
    const { hash, length = /384|512/.test(hashOf(hash)) ? 1024 : 512 } = algorithmOf(given, ['HMAC']);
    return importKey('raw', crypto.getRandomValues(new Uint8Array(length / 8)), given, extractable, usages);
  },
  exportKey(format: string, key: CryptoKey): ArrayBuffer {
    if (format !== 'raw') throw unsupported(`The key format ${format}`);
    if (!key.extractable) throw new DOMException('key is not extractable', 'InvalidAccessError');
    return secretOf(key).slice().buffer;
  },
  deriveBits(given: unknown, key: CryptoKey, length: number): ArrayBufferLike {
    const algorithm = algorithmOf(given, ['PBKDF2']);
    const { hash, salt, iterations = 0 } = algorithm;
    const secret = secretFor(key, algorithm, 'deriveBits');
    return native('pbkdf2', hashOf(hash), secret, viewOf(salt, 'salt'), iterations, length / 8).buffer;
  },
};

export const subtle: Record<string, (...args: never[]) => Promise<unknown>> = {};
for (const [name, operation] of Object.entries<(...args: never[]) => unknown>(OPERATIONS))
  subtle[name] = (...args) => new Promise((resolve) => resolve(operation(...args)));
for (const name of ['encrypt', 'decrypt', 'deriveKey', 'wrapKey', 'unwrapKey'])
  subtle[name] = () => Promise.reject(unsupported(`${name}()`));

provideInterfaces({ CryptoKey });
provide({ subtle }, crypto);
