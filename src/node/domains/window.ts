import type { Cancel, Clock } from '../../base/environment.js';

const SIZE = 256;
const STALL_MS = 100;

/**
 * Paces the calls from one group to another, since over HTTP each takes a connection. A call may wait for a later one,
 * so it leaves the window once a later one is answered, or no reply has come for a while.
 */
export class Window {
  /** In the order in which they were sent. */
  readonly #calls = new Set<object>();
  /** After a setback one call goes ahead, since the rest would share its fate. */
  #size = SIZE;
  #cancelTimer: Cancel | undefined;

  constructor(
    private readonly clock: Pick<Clock, 'after'>,
    private readonly opened: () => void,
  ) {}

  get isFull(): boolean {
    return this.#calls.size >= this.#size;
  }

  sent(call: object): void {
    this.#calls.add(call);
    this.#watch();
  }

  answered(call: object): void {
    if (!this.#calls.has(call)) return;
    for (const each of this.#calls) {
      this.#calls.delete(each);
      if (each === call) break;
    }
    this.#size = SIZE;
    this.#stop();
    this.#watch();
  }

  setBack(): void {
    this.#size = 1;
    this.rest();
  }

  /** No call in it counts any longer. */
  rest(): void {
    this.#calls.clear();
    this.#stop();
  }

  #stop(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  #watch(): void {
    if (!this.isFull) return;
    this.#cancelTimer ??= this.clock.after(STALL_MS, () => {
      this.#calls.clear();
      [this.#size, this.#cancelTimer] = [SIZE, undefined];
      this.opened();
    });
  }
}
