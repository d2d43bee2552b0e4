/** A set of small numbers, 32 to a word. Words past the end are empty. */
export type Bits = number[];

export function has(bits: Readonly<Bits>, bit: number): boolean {
  const word = bit >> 5;
  return word < bits.length && ((bits[word] ?? 0) & (1 << bit)) !== 0;
}

export function add(bits: Bits, bit: number): void {
  while (bits.length <= bit >> 5) bits.push(0);
  bits[bit >> 5] = (bits[bit >> 5] ?? 0) | (1 << bit);
}

export function remove(bits: Bits, bit: number): void {
  if (bit >> 5 < bits.length) bits[bit >> 5] = (bits[bit >> 5] ?? 0) & ~(1 << bit);
}

export function isSubset(small: Readonly<Bits>, large: Readonly<Bits>): boolean {
  if (small === large) return true;
  for (let word = 0; word < small.length; word++) {
    if (((small[word] ?? 0) & ~(word < large.length ? (large[word] ?? 0) : 0)) !== 0) return false;
  }
  return true;
}

/** Leaves in `bits` only what `other` has too. True if that changed it. */
export function intersect(bits: Bits, other: Readonly<Bits>): boolean {
  if (isSubset(bits, other)) return false;
  for (let word = 0; word < bits.length; word++) bits[word] = (bits[word] ?? 0) & (other[word] ?? 0);
  return true;
}
