/** Counts the operations whose cost grows with a size, so that a test of growth needs no clock. */

/**
 * Runs synchronous work, and says how often it added a key to a map from which it had deleted it, and how large a
 * map became. The engine keeps deleted entries in their bucket, so each such return of a key is slower than the last.
 */
export function watchMaps(work: () => void): { returns: number; largest: number } {
  const { set, delete: remove } = Map.prototype;
  const deleted = new WeakMap<object, Set<unknown>>();
  const counts = { returns: 0, largest: 0 };
  Map.prototype.delete = function (key) {
    if (this.has(key)) deleted.set(this, (deleted.get(this) ?? new Set()).add(key));
    return remove.call(this, key);
  };
  Map.prototype.set = function (key, value) {
    if (deleted.get(this)?.delete(key)) counts.returns++;
    counts.largest = Math.max(counts.largest, set.call(this, key, value).size);
    return this;
  };
  try {
    work();
  } finally {
    Object.assign(Map.prototype, { set, delete: remove });
  }
  return counts;
}

/** Runs synchronous work, and says how many items it took from the iterators of maps and sets. */
export function countVisits(work: () => void): number {
  const prototypes = [new Map().keys(), new Set().keys()].map((each) => Object.getPrototypeOf(each));
  const originals = prototypes.map(({ next }) => next);
  let visits = 0;
  prototypes.forEach((prototype, index) => {
    prototype.next = function () {
      visits++;
      return originals[index].call(this);
    };
  });
  try {
    work();
  } finally {
    prototypes.forEach((prototype, index) => (prototype.next = originals[index]));
  }
  return visits;
}

export function repeat(times: number, work: (index: number) => unknown): void {
  for (let index = 0; index < times; index++) work(index);
}
