import type { Clock } from './environment.js';

export interface Deferred<Value> {
  readonly promise: Promise<Value>;
  readonly resolve: (value: Value) => void;
}

export function deferred<Value = void>(): Deferred<Value> {
  let resolve!: (value: Value) => void;
  return { promise: new Promise<Value>((settle) => (resolve = settle)), resolve };
}

/** The promise's value, or undefined if it takes longer than this. */
export function within<Value>(
  clock: Pick<Clock, 'after'>,
  timeoutMs: number,
  promise: Promise<Value>,
): Promise<Value | undefined> {
  const { promise: timeout, resolve } = deferred<undefined>();
  return Promise.race([promise, timeout]).finally(clock.after(timeoutMs, () => resolve(undefined)));
}

/** Lets code wait for a condition that other code changes. */
export class Changes {
  #waiting: { readonly isMet: () => boolean; readonly resolve: () => void }[] = [];

  until(isMet: () => boolean): Promise<void> {
    return isMet() ? Promise.resolve() : new Promise((resolve) => this.#waiting.push({ isMet, resolve }));
  }

  notify(): void {
    if (this.#waiting.length === 0) return;
    this.#waiting = this.#waiting.filter(({ isMet, resolve }) => {
      if (!isMet()) return true;
      resolve();
      return false;
    });
  }
}

export function sleep(clock: Pick<Clock, 'after'>, delayMs: number): Promise<void> {
  return new Promise((resolve) => void clock.after(delayMs, resolve));
}

/** Gives each caller the result of a run that began after its call. Those that wait together share one. */
export function sharing<Result>(work: () => Promise<Result>): () => Promise<Result> {
  let running: Promise<Result> | undefined;
  let next: Promise<Result> | undefined;
  const again = (): Promise<Result> => {
    next = undefined;
    return ask();
  };
  const ask = (): Promise<Result> =>
    running ? (next ??= running.then(again, again)) : (running = work().finally(() => (running = undefined)));
  return ask;
}
