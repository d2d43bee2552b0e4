import type { Key } from './format.js';

const MAX_INDEX = 2 ** 32 - 2;

export function isIndex(key: Key): boolean {
  if (typeof key !== 'string' || !(key.charCodeAt(0) <= 57)) return false;
  const index = Number(key) >>> 0;
  return String(index) === key && index <= MAX_INDEX;
}

/**
 * Deletes from `present` what has to go so that defining `wanted`, in order, leaves just those keys in that order.
 * Names and symbols each keep the order in which they were added; indexes sort themselves.
 */
export function removeMisplaced(object: object, present: readonly Key[], wanted: readonly Key[]): void {
  const indexes = new Set(wanted.filter(isIndex));
  const names = wanted.filter((key) => typeof key === 'string' && !indexes.has(key)).reverse();
  const symbols = wanted.filter((key) => typeof key === 'symbol').reverse();
  for (const key of present) {
    const queue = typeof key === 'symbol' ? symbols : names;
    if (queue.at(-1) === key) queue.pop();
    else if (!indexes.has(key)) Reflect.deleteProperty(object, key);
  }
}
