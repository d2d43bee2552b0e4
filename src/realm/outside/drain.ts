/**
 * Runs a realm's microtasks until there are none. The only way is to run a script there, which takes a third of a
 * replica's time for a short call. So this goes without where the promise hooks prove that no microtask is left.
 */
import vm from 'node:vm';
import { assert } from '../../base/assert.js';
import { promiseEvents, whenLast } from './threads.js';

const EMPTY = new vm.Script('');

export class Drain {
  /** The count of promise events when the queue was last known to be empty. */
  #emptyAt = -1;
  #isRunning = false;
  #thrown: { readonly error: unknown } | undefined;
  #onEmpty: (() => void) | undefined;

  constructor(private readonly context: vm.Context) {}

  /** No microtask is queued without a promise being made or resolved. */
  get isEmpty(): boolean {
    return this.#emptyAt === promiseEvents();
  }

  run(): void {
    assert(!this.#isRunning, 'a drain holds no event that needs one of its own');
    this.#isRunning = true;
    try {
      EMPTY.runInContext(this.context);
    } finally {
      this.#isRunning = false;
      this.#onEmpty = undefined;
    }
    this.#emptyAt = promiseEvents();
    const thrown = this.#thrown;
    this.#thrown = undefined;
    if (thrown) throw thrown.error;
  }

  /**
   * As `run`, after an event that has just made the promise `last` with `then`. If that one's reaction proves to be the
   * only microtask, `onEmpty` is called as it ends. It may deliver more events, each followed by this method, but none
   * while `isEmpty` is false. Their microtasks run once it has returned, in the same drain.
   */
  runOn(last: object | undefined, onEmpty: () => void): void {
    if (this.isEmpty) return;
    this.#onEmpty = onEmpty;
    whenLast(last, this.#emptied);
    if (!this.#isRunning) this.run();
  }

  /** What a promise hook throws would end the thread, and not reach the one who asked for the drain. */
  readonly #emptied = (): void => {
    this.#emptyAt = promiseEvents();
    try {
      this.#onEmpty?.();
    } catch (error) {
      this.#thrown = { error };
    }
  };
}
