/**
 * Runs a realm's microtasks until there are none. The only way is to run a script there, which takes a third of a
 * replica's time for a short call. So calls share one where the promise hooks show that no microtask is left between them.
 */
import vm from 'node:vm';
import { assert } from '../../base/assert.js';
import { promiseEvents, whenLast } from './threads.js';

const EMPTY = new vm.Script('');
/** With these, a microtask may be queued and run without any hook. A built-in that a new engine adds may belong here. */
const UNHOOKED = /\b(?:species|fromAsync|AsyncDisposableStack|await using)\b/;

/** Whether the hooks see all the microtasks of this code. */
export function canShareDrains(code: string): boolean {
  return !UNHOOKED.test(code);
}

export class Drain {
  /** The count of promise events when the queue was last known to be empty. */
  #emptyAt = -1;
  /** Set while a drain is shared. */
  #onEmpty: (() => void) | undefined;
  #thrown: { readonly error: unknown } | undefined;

  constructor(private readonly context: vm.Context) {}

  /** Only for a drain that is shared. */
  get isEmpty(): boolean {
    return this.#emptyAt === promiseEvents();
  }

  run(): void {
    assert(this.#onEmpty === undefined, 'a shared drain holds no event that needs one of its own');
    EMPTY.runInContext(this.context);
  }

  /**
   * Delivers an event, which returns the promise that it made last with `then`, if it did. If it queued no microtask, or
   * that promise's reaction proves to be the only one, `onEmpty` is called. That may call this method again while
   * `isEmpty` holds. Such an inner call returns before its microtasks have run, and the outer one after all have.
   */
  share(deliver: () => object | undefined, onEmpty: () => void): void {
    if (this.#onEmpty) return whenLast(deliver(), this.#emptied);
    this.#onEmpty = onEmpty;
    this.#emptyAt = promiseEvents();
    try {
      whenLast(deliver(), this.#emptied);
      if (this.isEmpty) this.#emptied();
      EMPTY.runInContext(this.context);
    } finally {
      this.#onEmpty = undefined;
    }
    const thrown = this.#thrown;
    this.#thrown = undefined;
    if (thrown) throw thrown.error;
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
