import { joinBytes, toUtf8, viewOf } from '../bytes.js';
import { HASHES } from '../contract.js';
import { checkInteger, coded } from '../errors.js';
import { native } from '../system.js';
import { asBuffer, Buffer } from './buffer-class.js';

const MAX_INTEGER = 2 ** 31 - 1;

/** Only secret keys: a service has no others. */
export class KeyObject {
  readonly #secret: Uint8Array;

  constructor(secret: Uint8Array) {
    this.#secret = secret;
  }

  get type(): string {
    return 'secret';
  }

  get symmetricKeySize(): number {
    return this.#secret.length;
  }

  export(options?: { format?: string }): Buffer | object {
    const bytes = Buffer.from(this.#secret);
    return options?.format === 'jwk' ? { kty: 'oct', k: bytes.toString('base64url') } : bytes;
  }

  equals(other: KeyObject): boolean {
    return Buffer.compare(this.#secret, other.#secret) === 0;
  }
}

export function createSecretKey(key: unknown, encoding?: BufferEncoding): KeyObject {
  return new KeyObject(bytesOf(key, 'key', encoding));
}

function keyBytesOf(key: unknown): Uint8Array {
  return bytesOf(key instanceof KeyObject ? key.export() : key, 'key');
}

function bytesOf(data: unknown, name: string, encoding?: BufferEncoding): Uint8Array {
  if (typeof data !== 'string') return viewOf(data, name).slice();
  return encoding === undefined ? toUtf8(data) : Buffer.from(data, encoding);
}

function output(bytes: Uint8Array, encoding: string | undefined): Buffer | string {
  return encoding !== undefined && Buffer.isEncoding(encoding)
    ? asBuffer(bytes).toString(encoding)
    : asBuffer(bytes);
}

/** Only digests that every build of Node has. */
function algorithmOf(name: string): string {
  const algorithm = name.toLowerCase().replace(/^rsa-/, '').replace(/^sha-/, 'sha').replace('/', '-');
  if (HASHES.includes(algorithm)) return algorithm;
  throw new Error(`Digest method not supported: ${name}. A service has ${HASHES.join(', ')}.`);
}

/** Keeps its input until `digest`, so that a checkpoint can hold a hash that is under way. */
class Digester {
  #chunks: Uint8Array[] | undefined = [];
  readonly #algorithm: string;
  readonly #key: Uint8Array | undefined;

  constructor(algorithm: string, key?: unknown) {
    this.#algorithm = algorithmOf(algorithm);
    this.#key = this instanceof Hmac ? keyBytesOf(key) : undefined;
  }

  update(data: unknown, encoding?: BufferEncoding): this {
    this.#input().push(bytesOf(data, 'data', encoding));
    return this;
  }

  copy(): Digester {
    const copy = this.#key === undefined ? new Hash(this.#algorithm) : new Hmac(this.#algorithm, this.#key);
    copy.#chunks = [...this.#input()];
    return copy;
  }

  digest(encoding?: string): Buffer | string {
    const [data, key] = [joinBytes(this.#input()), this.#key];
    this.#chunks = undefined;
    return output(
      key === undefined ? native('hash', this.#algorithm, data) : native('hmac', this.#algorithm, key, data),
      encoding,
    );
  }

  #input(): Uint8Array[] {
    if (this.#chunks === undefined) throw coded(Error, 'ERR_CRYPTO_HASH_FINALIZED', 'Digest already called');
    return this.#chunks;
  }
}

export class Hash extends Digester {}
export class Hmac extends Digester {}

export function createHash(algorithm: string): Hash {
  return new Hash(algorithm);
}

export function createHmac(algorithm: string, key: unknown): Hmac {
  return new Hmac(algorithm, key);
}

export function hash(algorithm: string, data: unknown, encoding = 'hex'): Buffer | string {
  return createHash(algorithm).update(data).digest(encoding);
}

export function getHashes(): string[] {
  return [...HASHES];
}

export function timingSafeEqual(left: unknown, right: unknown): boolean {
  return native('equalBytes', viewOf(left, 'buf1'), viewOf(right, 'buf2'));
}

export function pbkdf2Sync(
  password: unknown,
  salt: unknown,
  rounds: unknown,
  length: unknown,
  algorithm: string,
): Buffer {
  const sizes = [
    checkInteger('iterations', rounds, 1, MAX_INTEGER),
    checkInteger('keylen', length, 0, MAX_INTEGER),
  ] as const;
  return asBuffer(
    native('pbkdf2', algorithmOf(algorithm), bytesOf(password, 'password'), bytesOf(salt, 'salt'), ...sizes),
  );
}

export function scryptSync(password: unknown, salt: unknown, length: unknown, costs: object = {}): Buffer {
  const size = checkInteger('keylen', length, 0, MAX_INTEGER);
  return asBuffer(
    native('scrypt', bytesOf(password, 'password'), bytesOf(salt, 'salt'), size, JSON.stringify(costs)),
  );
}
