import { type Abortable, abortable, AbortError } from './abortable.js';
import EventEmitter, { SPEND } from './emitter.js';

export { captureRejectionSymbol, errorMonitor } from './emitter.js';

type Emitter = InstanceType<typeof EventEmitter>;
type Source = Emitter | EventTarget;
type Listener = (...args: unknown[]) => void;

/** Returns what stops the listening. Only an emitter has an "error" event that means failure. */
function listen(
  source: Source,
  name: string,
  listener: Listener,
  onError: (error: Error) => void,
): () => void {
  if (!('on' in source)) {
    source.addEventListener(name, listener);
    return () => source.removeEventListener(name, listener);
  }
  source.on(name, listener);
  if (name !== 'error') source.on('error', onError);
  return () => source.off(name, listener).off('error', onError);
}

export function once(source: Source, name: string, options: Abortable = {}): Promise<unknown[]> {
  return abortable(options.signal, (resolve, reject) => {
    const listener = (...args: unknown[]): void => resolve(args);
    return Object.assign(listener, { [SPEND]: listen(source, name, listener, reject) })[SPEND];
  });
}

export function on(
  source: Source,
  name: string,
  options: Abortable & { close?: string[] } = {},
): AsyncIterableIterator<unknown[]> {
  const { signal, close = [] } = options;
  if (signal?.aborted) throw new AbortError(signal);
  const events: unknown[][] = [];
  const readers: ((result: Promise<IteratorResult<unknown[]>>) => void)[] = [];
  let failure: Error | undefined;
  let ended = false;

  const next = (): Promise<IteratorResult<unknown[]>> => {
    const [value, error] = [events.shift(), failure];
    if (value !== undefined) return Promise.resolve({ value, done: false });
    failure = undefined;
    if (error !== undefined) return Promise.reject(error);
    return ended
      ? Promise.resolve({ value: undefined, done: true })
      : new Promise((resolve) => readers.push(resolve));
  };
  const end = (error?: Error): void => {
    [ended, failure] = [true, error];
    for (const stop of stops) stop();
    for (const reader of readers.splice(0)) reader(next());
  };
  const receive = (...args: unknown[]): void => {
    events.push(args);
    readers.shift()?.(next());
  };
  const stops = [
    listen(source, name, receive, end),
    ...close.map((each) =>
      listen(
        source,
        each,
        () => end(),
        () => undefined,
      ),
    ),
    ...(signal ? [listen(signal, 'abort', () => end(new AbortError(signal)), end)] : []),
  ];
  return {
    next,
    return(): Promise<IteratorResult<unknown[]>> {
      end();
      return Promise.resolve({ value: undefined, done: true });
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

export function setMaxListeners(count: number, ...sources: Source[]): void {
  if (sources.length === 0) EventEmitter.defaultMaxListeners = count;
  for (const source of sources) if ('setMaxListeners' in source) source.setMaxListeners(count);
}

export function getMaxListeners(source: Source): number {
  return 'getMaxListeners' in source ? source.getMaxListeners() : EventEmitter.defaultMaxListeners;
}

export function addAbortListener(signal: AbortSignal, listener: Listener): Disposable {
  if (signal.aborted) queueMicrotask(listener);
  else signal.addEventListener('abort', listener, { once: true });
  return { [Symbol.dispose]: () => signal.removeEventListener('abort', listener) };
}

export function getEventListeners(emitter: Emitter, name: string): unknown[] {
  return emitter.listeners(name);
}

export function listenerCount(emitter: Emitter, name: string): number {
  return emitter.listenerCount(name);
}

export const { defaultMaxListeners } = EventEmitter;
export { EventEmitter };
export default Object.assign(EventEmitter, {
  once,
  on,
  setMaxListeners,
  getMaxListeners,
  addAbortListener,
  getEventListeners,
});
