const MIN_CAPACITY = 256;
/** Two words of hash, and the time in seconds. */
const WORDS = 3;
const IS_BIG_ENDIAN = new Uint8Array(Uint16Array.of(1).buffer)[0] === 0;

/**
 * The keys that have been answered, oldest first, at about 20 bytes each. It holds 64-bit hashes: a collision with a key
 * whose reply is gone refuses a new key, about once in 10¹³ calls when it is full, and can never let a call run twice.
 */
export class KeyHistory {
  size = 0;
  #ring = new Uint32Array(MIN_CAPACITY * WORDS);
  #capacity = MIN_CAPACITY;
  #head = 0;
  /** Open addressing with linear probing, at most half full. Holds a slot of the ring plus one, or 0. */
  #index = new Uint32Array(2 * MIN_CAPACITY);
  /** A key is mostly added straight after it is looked for. */
  #hashedKey: string | undefined;
  readonly #hashed = new Uint32Array(2);

  /** When the oldest key was answered, rounded up to a second. Infinity if there is none. */
  get oldestAt(): number {
    return this.size === 0 ? Infinity : this.#word(this.#head, 2) * 1000;
  }

  /** Where keys with its hash stand, counted from the oldest. Undefined if there are none. */
  placesOf(key: string): number[] | undefined {
    const low = this.#hash(key)[0] as number;
    const high = this.#hashed[1];
    let places: number[] | undefined;
    const mask = this.#index.length - 1;
    for (let at = low & mask, held; (held = this.#index[at]); at = (at + 1) & mask) {
      if (this.#word(held - 1, 0) === low && this.#word(held - 1, 1) === high)
        (places ??= []).push((held - 1 - this.#head + this.#capacity) % this.#capacity);
    }
    return places;
  }

  add(key: string, time: number): void {
    if (this.size === this.#capacity) this.#rebuild(this.#oldest(this.size), 2 * this.#capacity);
    const slot = (this.#head + this.size++) % this.#capacity;
    const hashed = this.#hash(key);
    this.#ring[slot * WORDS] = hashed[0] as number;
    this.#ring[slot * WORDS + 1] = hashed[1] as number;
    this.#ring[slot * WORDS + 2] = Math.ceil(time / 1000);
    this.#link(slot);
  }

  dropOldest(): void {
    this.#unlink(this.#head);
    this.#head = (this.#head + 1) % this.#capacity;
    this.size--;
    if (this.#capacity > MIN_CAPACITY && this.size < this.#capacity / 4)
      this.#rebuild(this.#oldest(this.size), this.#capacity / 2);
  }

  /** So many of the oldest keys, as little-endian words. */
  toPieces(count: number): Uint8Array[] {
    return this.#oldest(count).map(({ buffer, byteOffset, byteLength }) => {
      const bytes = Buffer.from(buffer, byteOffset, byteLength);
      return IS_BIG_ENDIAN ? Buffer.from(bytes).swap32() : bytes;
    });
  }

  static fromBytes(bytes: Uint8Array): KeyHistory {
    const { buffer } = new Uint8Array(bytes);
    if (IS_BIG_ENDIAN) Buffer.from(buffer).swap32();
    const words = new Uint32Array(buffer);
    const history = new KeyHistory();
    let capacity = MIN_CAPACITY;
    while (capacity * WORDS < words.length) capacity *= 2;
    history.#rebuild([words], capacity);
    return history;
  }

  #word(slot: number, word: number): number {
    return this.#ring[slot * WORDS + word] ?? 0;
  }

  #hash(key: string): Uint32Array {
    if (key !== this.#hashedKey) hashInto(this.#hashed, (this.#hashedKey = key));
    return this.#hashed;
  }

  /** Views of the ring: up to its end, and from its start. */
  #oldest(count: number): Uint32Array[] {
    const untilEnd = this.#ring.subarray(this.#head * WORDS, (this.#head + count) * WORDS);
    return [untilEnd, this.#ring.subarray(0, count * WORDS - untilEnd.length)];
  }

  #rebuild(runs: readonly Uint32Array[], capacity: number): void {
    this.#ring = new Uint32Array(capacity * WORDS);
    let words = 0;
    for (const run of runs) this.#ring.set(run, (words += run.length) - run.length);
    this.#index = new Uint32Array(2 * capacity);
    this.#capacity = capacity;
    this.#head = 0;
    this.size = words / WORDS;
    for (let slot = 0; slot < this.size; slot++) this.#link(slot);
  }

  #link(slot: number): void {
    const mask = this.#index.length - 1;
    let at = this.#word(slot, 0) & mask;
    while (this.#index[at]) at = (at + 1) & mask;
    this.#index[at] = slot + 1;
  }

  /** Moves later entries back into the gap, so that no search stops short. */
  #unlink(slot: number): void {
    const index = this.#index;
    const mask = index.length - 1;
    let gap = this.#word(slot, 0) & mask;
    while (index[gap] !== slot + 1) gap = (gap + 1) & mask;
    for (let at = (gap + 1) & mask, held; (held = index[at]); at = (at + 1) & mask) {
      const home = this.#word(held - 1, 0) & mask;
      if (((at - home) & mask) < ((at - gap) & mask)) continue;
      index[gap] = held;
      gap = at;
    }
    index[gap] = 0;
  }
}

/** Each step is a bijection of the two words that mixes each into the other, so neither collides alone. */
function hashInto(words: Uint32Array, key: string): void {
  let low = 0x9e3779b9 ^ key.length;
  let high = 0x7f4a7c15;
  for (let index = 0; index < key.length + 3; index++) {
    low = Math.imul(low ^ (index < key.length ? key.charCodeAt(index) : 0), 0x85ebca6b);
    high = Math.imul(high + (low ^ (low >>> 15)), 0xc2b2ae35);
    high ^= high >>> 13;
    low = (low + high) | 0;
  }
  words[0] = low;
  words[1] = high;
}
