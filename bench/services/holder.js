import { schedule } from 'lockstep/service';

const HOUR_MS = 3_600_000;

/** Holds any number of objects or timers. */
export default class Holder {
  #count = 0;
  #records = new Map();
  #timers = [];
  #fired = 0;
  #idle = setTimeout(() => undefined, HOUR_MS);

  add() {
    return ++this.#count;
  }

  fill(count) {
    for (let left = count; left > 0; left--) this.put(this.#records.size);
  }

  put(id) {
    const record = { id, name: `name ${id}`.padEnd(40), amount: id / 7, open: true, at: Date.now() };
    this.#records.set(`record-${id}`, record);
  }

  empty() {
    this.#records.clear();
  }

  /** Their delays lie between `delayMs` and twice that, in no order. */
  startTimers(count, isDurable, delayMs = HOUR_MS) {
    for (let left = count; left > 0; left--) {
      const ms = delayMs * (1 + Math.random());
      this.#timers.push(isDurable ? schedule(ms)._fire() : setTimeout(() => this._fire(), ms));
    }
  }

  stopTimers(isDurable) {
    for (const timer of this.#timers.splice(0)) {
      if (isDurable) timer.cancel();
      else clearTimeout(timer);
    }
    this.#fired = 0;
  }

  /** What a call commonly does with timers: it guards itself with one, and puts off another. */
  useTimers(isDurable) {
    if (isDurable) schedule(HOUR_MS)._fire().cancel();
    else clearTimeout(setTimeout(() => this._fire(), HOUR_MS));
    this.#idle.refresh();
  }

  fired() {
    return this.#fired;
  }

  _fire() {
    this.#fired++;
  }
}
