/** The `events` package's emitter, with what Node has added since: `errorMonitor` and `captureRejections`. */
import Ported from 'events/events.js';
import { coded } from '../errors.js';
import { inspect } from '../format/inspect.js';

type Name = string | symbol;
type Listener = (...args: unknown[]) => unknown;
type Emitter = InstanceType<typeof Ported> & {
  [CAPTURES]?: boolean;
  _events?: Record<Name, Listener | Listener[]>;
};

export const errorMonitor = Symbol('events.errorMonitor');
export const captureRejectionSymbol = Symbol.for('nodejs.rejection');
/** On a listener that is to be called only once: what takes it off again. */
export const SPEND = Symbol('spend');
const CAPTURES = Symbol('kCapture');

function reportRejection(emitter: Emitter, error: unknown, name: Name, args: unknown[]): void {
  const handler: unknown = Reflect.get(emitter, captureRejectionSymbol);
  if (typeof handler === 'function') {
    handler.call(emitter, error, name, ...args);
    return;
  }
  // An "error" listener that rejects must not be called again for it.
  emitter[CAPTURES] = false;
  try {
    emitter.emit('error', error);
  } finally {
    emitter[CAPTURES] = true;
  }
}

function unhandled(error: unknown): Error {
  if (error instanceof Error) return error;
  const message = `Unhandled error. (${inspect(error)})`;
  return Object.assign(coded(Error, 'ERR_UNHANDLED_ERROR', message), { context: error });
}

Object.assign(Ported.prototype, {
  emit(this: Emitter, name: Name, ...args: unknown[]): boolean {
    if (name === 'error' && this._events?.[errorMonitor] !== undefined) this.emit(errorMonitor, ...args);
    const listeners = this._events?.[name];
    if (listeners === undefined) {
      if (name === 'error') throw unhandled(args[0]);
      return false;
    }
    for (const listener of typeof listeners === 'function' ? [listeners] : [...listeners]) {
      const result = listener.apply(this, args) as Partial<Promise<unknown>> | undefined;
      if (this[CAPTURES] === true && typeof result?.then === 'function')
        void result.then(undefined, (error: unknown) =>
          process.nextTick(reportRejection, this, error, name, args),
        );
    }
    return true;
  },
  listenerCount(this: Emitter, name: Name, listener?: unknown): number {
    const listeners = this._events?.[name] ?? [];
    if (listener === undefined || listener === null)
      return typeof listeners === 'function' ? 1 : listeners.length;
    return [listeners]
      .flat()
      .filter((each) => each === listener || Reflect.get(each, 'listener') === listener).length;
  },
});

/** A plain function, since older code calls it on an object of its own. The package's takes no options. */
function EventEmitter(this: Emitter, options?: { captureRejections?: boolean } | null): void {
  Reflect.apply(Ported, this, []);
  if (options?.captureRejections ?? Reflect.get(EventEmitter, 'captureRejections')) this[CAPTURES] = true;
}

Object.defineProperties(EventEmitter, Object.getOwnPropertyDescriptors(Ported));
Object.defineProperty(Ported.prototype, 'constructor', { value: EventEmitter });
Object.assign(EventEmitter, { EventEmitter, errorMonitor, captureRejectionSymbol, captureRejections: false });

export default EventEmitter as unknown as typeof Ported;
