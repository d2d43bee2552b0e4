/** So many gaps are borne, however few the entries. */
const SPARE_SLOTS = 32;
/** Longer arrays are let go of when the map is empty. */
const KEPT_SLOTS = 4096;

/**
 * A map for numbers that mostly come in rising order and soon go again, such as positions. It keeps the order of insertion.
 *
 * A `Map` that is used so builds a new table every few deletions, and once it is old, does that in the old generation.
 * This one keeps two sorted arrays, and turns to a `Map` only from a key that comes out of order until it is next empty.
 */
export class NumberMap<Value extends object | string | number> {
  size = 0;
  #keys: number[] = [];
  /** Undefined for a key that was deleted. */
  #values: (Value | undefined)[] = [];
  #head = 0;
  #end = 0;
  #unsorted: Map<number, Value> | undefined;

  constructor(entries?: Iterable<readonly [number, Value]>) {
    if (entries) for (const [key, value] of entries) this.set(key, value);
  }

  get(key: number): Value | undefined {
    if (this.#unsorted) return this.#unsorted.get(key);
    const slot = this.#slotOf(key);
    return slot < 0 ? undefined : this.#values[slot];
  }

  set(key: number, value: Value): void {
    if (this.#unsorted === undefined) {
      if (this.size === 0 || key > (this.#keys[this.#end - 1] as number)) return this.#append(key, value);
      const slot = this.#slotOf(key);
      if (slot >= 0 && this.#values[slot] !== undefined) return void (this.#values[slot] = value);
      const unsorted = new Map(this);
      this.clear();
      this.#unsorted = unsorted;
    }
    this.size = this.#unsorted.set(key, value).size;
  }

  /** Deletes the key, and returns the value that it had. */
  take(key: number): Value | undefined {
    if (this.#unsorted) return this.#takeUnsorted(this.#unsorted, key);
    const slot = this.#slotOf(key);
    const values = this.#values;
    const value = slot < 0 ? undefined : values[slot];
    if (value === undefined) return undefined;
    values[slot] = undefined;
    if (--this.size > 0) while (values[this.#head] === undefined) this.#head++;
    else if (values.length > KEPT_SLOTS) this.clear();
    else this.#head = this.#end = 0;
    return value;
  }

  clear(): void {
    [this.#keys, this.#values, this.#unsorted] = [[], [], undefined];
    this.size = this.#head = this.#end = 0;
  }

  /** Entries may be taken meanwhile, but none may be set. */
  *[Symbol.iterator](): Generator<[number, Value]> {
    if (this.#unsorted) return yield* this.#unsorted;
    for (let slot = this.#head; slot < this.#end; slot++) {
      const value = this.#values[slot];
      if (value !== undefined) yield [this.#keys[slot] as number, value];
    }
  }

  *keys(): Generator<number> {
    for (const [key] of this) yield key;
  }

  *values(): Generator<Value> {
    for (const [, value] of this) yield value;
  }

  #takeUnsorted(unsorted: Map<number, Value>, key: number): Value | undefined {
    const value = unsorted.get(key);
    if (unsorted.delete(key) && --this.size === 0) this.#unsorted = undefined;
    return value;
  }

  #append(key: number, value: Value): void {
    if (this.#end > 2 * this.size + SPARE_SLOTS) this.#closeGaps();
    this.#keys[this.#end] = key;
    this.#values[this.#end++] = value;
    this.size++;
  }

  #closeGaps(): void {
    const keys = this.#keys;
    const values = this.#values;
    let end = 0;
    for (let slot = this.#head; slot < this.#end; slot++) {
      const value = values[slot];
      if (value === undefined) continue;
      values[slot] = undefined;
      keys[end] = keys[slot] as number;
      values[end++] = value;
    }
    this.#head = 0;
    this.#end = end;
  }

  /** -1 if it has none. */
  #slotOf(key: number): number {
    const keys = this.#keys;
    let low = this.#head;
    let high = this.#end - 1;
    if (low > high) return -1;
    if (keys[low] === key) return low;
    if (key >= (keys[high] as number)) return keys[high] === key ? high : -1;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((keys[middle] as number) < key) low = middle + 1;
      else high = middle;
    }
    return keys[low] === key ? low : -1;
  }
}

export type ReadonlyNumberMap<Value extends object> = Pick<NumberMap<Value>, 'size' | 'get'> & {
  values(): Iterable<Value>;
};
