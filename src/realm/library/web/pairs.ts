/** What URLSearchParams, Headers and FormData share: an ordered list of names and values. */
import { isObject } from '../kind.js';

export type Pair<Value = string> = [name: string, value: Value];

/** The list with the first pair of this name changed and the others gone, or with the pair added. */
export function withPair<Value>(pairs: Pair<Value>[], pair: Pair<Value>): Pair<Value>[] {
  const first = pairs.findIndex(([name]) => name === pair[0]);
  if (first < 0) return [...pairs, pair];
  return pairs.with(first, pair).filter(([name], at) => name !== pair[0] || at === first);
}

export function valuesOf<Value>(pairs: Pair<Value>[], wanted: string): Value[] {
  return pairs.filter(([name]) => name === wanted).map(([, value]) => value);
}

export function byName([left]: Pair, [right]: Pair): number {
  return left < right ? -1 : left > right ? 1 : 0;
}

/** The pairs in a list of pairs, or the properties of an object. */
export function pairsFrom(init: object): unknown[][] {
  if (!(Symbol.iterator in init)) return Object.entries(init);
  return Array.from(init as Iterable<unknown>, (entry) => {
    const pair = isObject(entry) ? [...(entry as unknown[])] : [];
    if (pair.length !== 2) throw new TypeError('Each pair must be an iterable [name, value] tuple');
    return pair;
  });
}

/** Gives a class the web's methods of iteration. They see changes that are made to the list meanwhile. */
export function addIteration<Owner extends object, Value>(
  prototype: Owner,
  pairsOf: (owner: Owner) => Pair<Value>[],
): void {
  function* each<Item>(owner: Owner, pick: (pair: Pair<Value>) => Item): Generator<Item> {
    for (let at = 0, pair = pairsOf(owner)[0]; pair !== undefined; pair = pairsOf(owner)[++at])
      yield pick(pair);
  }
  function entries(this: Owner): Generator<Pair<Value>> {
    return each(this, (pair) => [...pair]);
  }
  Object.assign(prototype, {
    entries,
    keys(this: Owner): Generator<string> {
      return each(this, ([name]) => name);
    },
    values(this: Owner): Generator<Value> {
      return each(this, ([, value]) => value);
    },
    forEach(
      this: Owner,
      visit: (value: Value, name: string, owner: Owner) => void,
      receiver?: unknown,
    ): void {
      for (const [name, value] of entries.call(this)) visit.call(receiver, value, name, this);
    },
  });
  Object.defineProperty(prototype, Symbol.iterator, { value: entries, writable: true, configurable: true });
}
