import { checkInteger, coded } from '../errors.js';
import { provideInterfaces } from '../system.js';
import { Event, EventTarget } from './events.js';
import { DOMException } from './exception.js';

const INTERNAL = Symbol('internal');
let abort: (signal: AbortSignal, reason: unknown) => void;

/** A function of the bootstrap, so that its timer holds up no checkpoint. */
function abortOnTimeout(signal: AbortSignal): void {
  abort(signal, new DOMException('The operation was aborted due to timeout', 'TimeoutError'));
}

export class AbortSignal extends EventTarget {
  static {
    abort = (signal, reason) => signal.#abort(reason);
  }

  #aborted = false;
  #reason: unknown;
  #handler: unknown = null;
  /** The signals that `any` made from this one, and those that it made this one from. */
  readonly #followers = new Set<AbortSignal>();
  readonly #leaders = new Set<AbortSignal>();

  constructor(key?: symbol) {
    if (key !== INTERNAL) throw coded(TypeError, 'ERR_ILLEGAL_CONSTRUCTOR', 'Illegal constructor');
    super();
  }

  static abort(reason?: unknown): AbortSignal {
    const signal = new AbortSignal(INTERNAL);
    signal.#abort(reason);
    return signal;
  }

  static timeout(delay: unknown): AbortSignal {
    const signal = new AbortSignal(INTERNAL);
    setTimeout(abortOnTimeout, checkInteger('delay', delay, 0, 2 ** 32 - 1), signal);
    return signal;
  }

  static any(signals: Iterable<AbortSignal>): AbortSignal {
    const given = [...signals];
    const aborted = given.find((each) => each.#aborted);
    if (aborted !== undefined) return AbortSignal.abort(aborted.#reason);
    const signal = new AbortSignal(INTERNAL);
    for (const leader of given.flatMap((each) => (each.#leaders.size === 0 ? [each] : [...each.#leaders]))) {
      leader.#followers.add(signal);
      signal.#leaders.add(leader);
    }
    return signal;
  }

  get aborted(): boolean {
    return this.#aborted;
  }

  get reason(): unknown {
    return this.#reason;
  }

  get onabort(): unknown {
    return this.#handler;
  }

  set onabort(handler: unknown) {
    this.#handler = typeof handler === 'function' ? handler : null;
    this.addEventListener('abort', this.#callHandler);
  }

  throwIfAborted(): void {
    if (this.#aborted) throw this.#reason;
  }

  #callHandler(event: Event): void {
    if (typeof this.#handler === 'function') this.#handler.call(this, event);
  }

  #abort(reason: unknown = new DOMException('This operation was aborted', 'AbortError')): void {
    if (this.#aborted) return;
    const signals = [this, ...this.#followers];
    for (const signal of signals) {
      signal.#aborted = true;
      signal.#reason = reason;
      for (const leader of signal.#leaders) leader.#followers.delete(signal);
      signal.#leaders.clear();
    }
    for (const signal of signals) signal.dispatchEvent(new Event('abort'));
  }
}

export class AbortController {
  readonly #signal = new AbortSignal(INTERNAL);

  get signal(): AbortSignal {
    return this.#signal;
  }

  abort(reason?: unknown): void {
    abort(this.#signal, reason);
  }
}

provideInterfaces({ AbortController, AbortSignal });
