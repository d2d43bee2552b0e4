/** A small, quick generator. Its sequence is part of what a seed means. */
export class Random {
  #state: number;

  /** Each `stream` of a seed is a sequence of its own, so that one part of a run doesn't shift another's draws. */
  constructor(seed: number, stream = '') {
    this.#state = mix(seed) ^ mix(Math.floor(seed / 2 ** 32) + 1);
    for (const character of stream) this.#state = mix(this.#state + character.charCodeAt(0));
  }

  /** 32 bits. */
  next(): number {
    this.#state = (this.#state + 0x9e3779b9) | 0;
    return mix(this.#state);
  }

  /** In [0, 1). */
  float(): number {
    return (this.next() * 2 ** 21 + (this.next() >>> 11)) / 2 ** 53;
  }

  below(bound: number): number {
    return Math.floor(this.float() * bound);
  }

  between(least: number, most: number): number {
    return least + this.below(most - least + 1);
  }

  /** A whole number that is as likely to be in any one order of magnitude as in another. */
  magnitude(least: number, most: number): number {
    // No `**` with a fraction, whose last digit depends on the engine.
    let low = least;
    for (let doublings = this.below(32 - Math.clz32(most / least)); doublings > 0; doublings--) low *= 2;
    return this.between(low, Math.min(2 * low - 1, most));
  }

  chance(probability: number): boolean {
    return this.float() < probability;
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.below(items.length)] as Item;
  }

  bytes(count: number): Uint8Array {
    return Uint8Array.from({ length: count }, () => this.next());
  }
}

function mix(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x21f0aaad);
  value = Math.imul(value ^ (value >>> 15), 0x735a2d97);
  return (value ^ (value >>> 15)) >>> 0;
}
