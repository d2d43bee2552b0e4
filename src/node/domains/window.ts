import type { Cancel, Clock } from '../../base/environment.js';

const SIZE = 64;
const STALL_MS = 100;
const FIRST_STEP = 4;
/** Well below what a listener queues, since a connection that it drops is tried again only after a second. */
const MAX_STEP = 128;

/**
 * Paces the calls from one group to another, since over HTTP each takes a connection. A call may wait for a later one,
 * so it leaves the window once a later one is answered, and the window grows for as long as no reply comes.
 */
export class Window {
  /** In the order in which they were sent. */
  readonly #calls = new Set<object>();
  #size = SIZE;
  #step = FIRST_STEP;
  #cancelTimer: Cancel | undefined;

  constructor(
    private readonly clock: Pick<Clock, 'after'>,
    private readonly opened: () => void,
  ) {}

  /** If it has no room, `opened` is called when it has grown. */
  hasRoom(): boolean {
    if (this.#calls.size < this.#size) return true;
    this.#cancelTimer ??= this.clock.after(STALL_MS, () => {
      this.#size += this.#step;
      [this.#step, this.#cancelTimer] = [Math.min(2 * this.#step, MAX_STEP), undefined];
      this.opened();
    });
    return false;
  }

  sent(call: object): void {
    this.#calls.add(call);
  }

  answered(call: object): void {
    if (!this.#calls.has(call)) return;
    for (const each of this.#calls) {
      this.#calls.delete(each);
      if (each === call) break;
    }
    this.#restart(SIZE);
  }

  /** One call goes ahead, since the rest would share its fate. */
  setBack(): void {
    this.#calls.clear();
    this.#restart(1);
  }

  /** No call is under way. */
  rest(): void {
    this.#calls.clear();
    this.#restart(Math.min(this.#size, SIZE));
  }

  #restart(size: number): void {
    this.#cancelTimer?.();
    [this.#size, this.#step, this.#cancelTimer] = [size, FIRST_STEP, undefined];
  }
}
