import { createCipheriv } from 'node:crypto';

export const SEED_BYTES = 32;
const CHUNK_BYTES = 4096;
const ZEROS = new Uint8Array(CHUNK_BYTES);

/** The AES-256-CTR key stream of a secret seed. Its whole state is how far it has been read. */
export class RandomStream {
  offset = 0;
  readonly #seed: Uint8Array;
  #chunkIndex = -1;
  #chunk = Buffer.alloc(0);

  constructor(seed: Uint8Array) {
    this.#seed = seed;
  }

  fill(target: Uint8Array): void {
    for (let index = 0; index < target.length; index++) target[index] = this.#byte();
  }

  /** 53 random bits, as a number in [0, 1). */
  float(): number {
    let value = this.#byte() >> 3;
    for (let count = 0; count < 6; count++) value = value * 256 + this.#byte();
    return value / 2 ** 53;
  }

  #byte(): number {
    const index = Math.floor(this.offset / CHUNK_BYTES);
    if (index !== this.#chunkIndex) {
      const counter = Buffer.alloc(16);
      counter.writeBigUInt64BE(BigInt(index) * BigInt(CHUNK_BYTES / 16), 8);
      this.#chunk = createCipheriv('aes-256-ctr', this.#seed, counter).update(ZEROS);
      this.#chunkIndex = index;
    }
    return this.#chunk[this.offset++ - index * CHUNK_BYTES] ?? 0;
  }
}
