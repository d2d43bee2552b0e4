import { encodeArguments, type HOOKS, type Requests, type Untyped } from '../../../base/remote.js';
import { host } from '../host.js';
import { hasMethod } from '../methods.js';
import { TOO_MANY_TIMERS } from '../timers.js';
import { Stub } from './calls.js';

/** A call that the service has scheduled to itself. It is data: keep it in your state. */
export class DurableTimer {
  constructor(
    private readonly id: number,
    /** When it is due, as `Date.now()` gives time. */
    readonly dueAt: number,
  ) {}

  /** Returns false if the call has already started, or was cancelled before. */
  cancel(): boolean {
    return host.stopTimer(this.id);
  }
}

export class ScheduleStub extends Stub {
  constructor(readonly _dueAt: number) {
    super();
  }

  _request(method: string, args: unknown[]): DurableTimer {
    if (hasMethod(method) === false)
      throw new TypeError(`The service has no method ${method}() to schedule.`);
    const encoded = encodeArguments(args);
    const id = host.newId();
    if (!host.startDurableTimer(id, this._dueAt, method, encoded))
      throw new RangeError(`${TOO_MANY_TIMERS} Cancel those that it no longer needs.`);
    return new DurableTimer(id, this._dueAt);
  }
}

/**
 * Calls one of this service's own methods later, as a new operation: `schedule<Lease>(5000).expire(name)`.
 * Unlike `setTimeout`, it holds up no checkpoint however long it waits.
 *
 * @param when A delay in milliseconds, or a date.
 */
export function schedule<Service = Untyped>(
  when: number | Date,
): Requests<Service, DurableTimer, (typeof HOOKS)[number] | symbol> {
  const dueAt =
    typeof when === 'number' ? host.now() + Math.ceil(when) : when instanceof Date ? when.getTime() : NaN;
  if (!Number.isSafeInteger(dueAt)) {
    throw new TypeError(`schedule() takes a delay in milliseconds or a valid Date, not ${String(when)}.`);
  }
  return new ScheduleStub(dueAt) as never;
}
