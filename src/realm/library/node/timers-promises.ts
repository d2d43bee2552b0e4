import { type Abortable, abortable, AbortError } from './abortable.js';

const {
  clearImmediate,
  clearInterval,
  clearTimeout,
  setImmediate: immediate,
  setInterval: interval,
  setTimeout: timeout,
} = globalThis;

export function setTimeout<Value>(
  delayMs?: number,
  value?: Value,
  options: Abortable = {},
): Promise<Value | undefined> {
  return abortable(options.signal, (resolve) => {
    const timer = timeout(() => resolve(value), delayMs);
    return () => clearTimeout(timer);
  });
}

export function setImmediate<Value>(value?: Value, options: Abortable = {}): Promise<Value | undefined> {
  return abortable(options.signal, (resolve) => {
    const timer = immediate(() => resolve(value));
    return () => clearImmediate(timer);
  });
}

export async function* setInterval<Value>(
  delayMs?: number,
  value?: Value,
  { signal }: Abortable = {},
): AsyncGenerator<Value | undefined> {
  if (signal?.aborted) throw new AbortError(signal);
  let due = 0;
  let wake: ((value: undefined) => void) | undefined;
  const timer = interval(() => {
    due++;
    wake?.(undefined);
  }, delayMs);
  const sleep = (resolve: (value: undefined) => void): (() => void) => {
    wake = resolve;
    return () => (wake = undefined);
  };
  try {
    for (; ; due--) {
      if (due === 0) await abortable(signal, sleep);
      yield value;
    }
  } finally {
    clearInterval(timer);
  }
}

export const scheduler = {
  wait: (delayMs: number, options?: Abortable) => setTimeout(delayMs, undefined, options),
  yield: () => setImmediate(),
};
