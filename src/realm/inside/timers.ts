import { MAX_TIMERS } from '../../base/limits.js';
import type { Reply } from '../../base/reply.js';
import type { TimerRole } from '../../base/timer-role.js';
import { host } from './host.js';
import { isCapturableFunction } from './state/index.js';
import { reportUncaught } from './uncaught.js';

type Callback = (...args: unknown[]) => unknown;

export const MAX_DELAY_MS = 2 ** 31 - 1;
const DONE: Reply = '=null';
export const TOO_MANY_TIMERS = `A service may have ${MAX_TIMERS} pending timers.`;

/** The timers that are pending. A checkpoint holds this map, so it is replaced at a restore. */
export const timerState = { pending: new Map<number, Timeout>() };

const roles = new Map<unknown, TimerRole>();
const roleOf = roles.get.bind(roles);

/** For every timer with this callback. */
export function giveRole(callback: unknown, role: TimerRole): void {
  roles.set(callback, role);
}

/** Node's timer handle. Its fields are ordinary ones, so that a checkpoint can hold it. */
export class Timeout {
  readonly _id = host.newId();
  _hasRef = true;
  _cleared = false;

  constructor(
    public _callback: Callback | undefined,
    public _args: unknown[],
    readonly _delayMs: number,
    readonly _repeats: boolean,
    readonly _label: string,
  ) {}

  ref(): this {
    this._hasRef = true;
    return this;
  }

  unref(): this {
    this._hasRef = false;
    return this;
  }

  hasRef(): boolean {
    return this._hasRef;
  }

  refresh(): this {
    if (this._cleared) return this;
    if (this._callback === undefined) {
      throw new Error(
        'This timer has fired and let go of its callback. Call setTimeout again instead of refresh().',
      );
    }
    const isData =
      isCapturableFunction(this._callback) && this._args.every((arg) => typeof arg !== 'function');
    if (!host.startTimer(this._id, this._delayMs, this._repeats, isData, this._label, roleOf(this._callback)))
      throw new RangeError(`${TOO_MANY_TIMERS} Clear those that it no longer needs.`);
    timerState.pending.set(this._id, this);
    return this;
  }

  close(): this {
    if (timerState.pending.delete(this._id)) host.stopTimer(this._id);
    Reflect.set(this, '_cleared', true);
    forgetCallback(this);
    return this;
  }

  [Symbol.toPrimitive](): number {
    return this._id;
  }
}

/** Services keep spent handles in their state, where a closure would stop every later checkpoint. */
function forgetCallback(timer: Timeout): void {
  // These do nothing to a handle that was frozen along with the record that holds it.
  Reflect.set(timer, '_callback', undefined);
  Reflect.set(timer, '_args', []);
}

function start(name: string, callback: unknown, delayMs: number, args: unknown[]): Timeout {
  if (typeof callback !== 'function') {
    const error = new TypeError(`The callback of ${name} must be a function, not ${typeof callback}`);
    throw Object.assign(error, { code: 'ERR_INVALID_ARG_TYPE' });
  }
  const label = `${name}(${callback.name || 'callback'}${delayMs === 0 ? '' : `, ${delayMs}`})`;
  return new Timeout(callback as Callback, args, delayMs, name === 'setInterval', label).refresh();
}

/** As in Node, a delay outside 1 to 2³¹-1 means 1. */
function delayOf(delay: unknown): number {
  const delayMs = Number(delay);
  if (delayMs > MAX_DELAY_MS) {
    const what = `A delay of ${delayMs} ms is over the limit of ${MAX_DELAY_MS} ms, so the timer fires after 1 ms`;
    host.print('warn', `${what}, as in Node. For a long wait, use schedule() from lockstep/service.`);
  }
  return delayMs >= 1 && delayMs <= MAX_DELAY_MS ? Math.trunc(delayMs) : 1;
}

function clear(handle: unknown): void {
  if (handle instanceof Timeout) handle.close();
  else if (typeof handle === 'number' || typeof handle === 'string')
    timerState.pending.get(Number(handle))?.close();
}

export const timerGlobals = {
  setTimeout: (callback: unknown, delay?: unknown, ...args: unknown[]): Timeout =>
    start('setTimeout', callback, delayOf(delay), args),
  setInterval: (callback: unknown, delay?: unknown, ...args: unknown[]): Timeout =>
    start('setInterval', callback, delayOf(delay), args),
  setImmediate: (callback: unknown, ...args: unknown[]): Timeout => start('setImmediate', callback, 0, args),
  clearTimeout: (handle: unknown): void => clear(handle),
  clearInterval: (handle: unknown): void => clear(handle),
  clearImmediate: (handle: unknown): void => clear(handle),
};

/** If `operation` is a thread, the callback is an operation of its own, which lasts until its promise settles. */
export function fireTimer(id: number, operation: number | undefined): void {
  const timer = timerState.pending.get(id);
  const callback = timer?._callback;
  const finish = (): void => {
    if (operation !== undefined) host.finish(operation, DONE);
  };
  if (timer === undefined || callback === undefined) {
    finish();
    return;
  }
  const onError = (error: unknown): void => {
    reportUncaught(timer._label, error);
    finish();
  };
  if (!timer._repeats) timerState.pending.delete(id);
  try {
    const result = callback.apply(timer, timer._args);
    if (operation !== undefined && result instanceof Promise) result.then(finish, onError);
    else finish();
  } catch (error) {
    onError(error);
  }
  if (!timerState.pending.has(id) && !isCapturableFunction(callback)) forgetCallback(timer);
}
