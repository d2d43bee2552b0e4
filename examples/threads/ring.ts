// A bounded queue in shared memory, with a lock and a condition made of Atomics. It knows nothing of Lockstep.
const [LOCK, CHANGES, HEAD, TAIL, SLOTS] = [0, 1, 2, 3, 4];

export class Ring {
  readonly #cells: Int32Array;
  readonly #capacity: number;

  static allocate(capacity: number) {
    return new SharedArrayBuffer(4 * (SLOTS + capacity));
  }

  constructor(memory: SharedArrayBuffer) {
    this.#cells = new Int32Array(memory);
    this.#capacity = this.#cells.length - SLOTS;
  }

  put(item: number) {
    this.#when(
      (size) => size < this.#capacity,
      (cells) => (cells[SLOTS + (cells[TAIL]++ % this.#capacity)] = item),
    );
  }

  take() {
    return this.#when(
      (size) => size > 0,
      (cells) => cells[SLOTS + (cells[HEAD]++ % this.#capacity)],
    );
  }

  #when(isReady: (size: number) => boolean, change: (cells: Int32Array) => number) {
    const cells = this.#cells;
    for (;;) {
      while (Atomics.compareExchange(cells, LOCK, 0, 1) !== 0) Atomics.wait(cells, LOCK, 1);
      const seen = cells[CHANGES];
      const result = isReady(cells[TAIL] - cells[HEAD]) ? change(cells) : undefined;
      if (result !== undefined) cells[CHANGES]++;
      Atomics.store(cells, LOCK, 0);
      Atomics.notify(cells, LOCK, 1);
      if (result === undefined) Atomics.wait(cells, CHANGES, seen);
      else {
        Atomics.notify(cells, CHANGES);
        return result;
      }
    }
  }
}
