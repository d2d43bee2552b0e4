/** `Date` on logical time, with UTC as the local zone. Instances are the engine's own dates. */
import { host } from '../host.js';
import { parseDate } from './date-parse.js';
import { type AnyFunction, define, original, replaceConstructor, replaceMethods } from './define.js';

const NativeDate = Date;
const utc = Date.UTC as (...parts: unknown[]) => number;
const getTime = original(Date.prototype, 'getTime');
const toUTCString = original(Date.prototype, 'toUTCString');
const getFullYear = original(Date.prototype, 'getUTCFullYear');
const setFullYear = original(Date.prototype, 'setUTCFullYear');

const PARTS = ['FullYear', 'Month', 'Date', 'Day', 'Hours', 'Minutes', 'Seconds', 'Milliseconds'];
const ZONE_TEXT = 'GMT+0000 (Coordinated Universal Time)';

/** Throws for anything but a date. */
export function timeOf(date: unknown): number {
  return getTime.call(date) as number;
}

function isObject(value: unknown): value is Record<PropertyKey, unknown> {
  return typeof value === 'function' || (typeof value === 'object' && value !== null);
}

function toPrimitive(value: Record<PropertyKey, unknown>): unknown {
  const exotic = value[Symbol.toPrimitive];
  if (exotic !== undefined && exotic !== null) {
    const result: unknown = Reflect.apply(exotic as AnyFunction, value, ['default']);
    if (!isObject(result)) return result;
  } else {
    for (const name of ['valueOf', 'toString']) {
      const method = value[name];
      const result: unknown = typeof method === 'function' ? method.call(value) : value;
      if (!isObject(result)) return result;
    }
  }
  throw new TypeError('Cannot convert object to primitive value');
}

/** Only throwing tells a date from another object, and that is slow: so the likely cases go first. */
function timeIfDate(value: object): number | undefined {
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === Array.prototype) return undefined;
  try {
    return timeOf(value);
  } catch {
    return undefined;
  }
}

function timeFrom(value: unknown): unknown {
  const primitive = isObject(value) ? (timeIfDate(value) ?? toPrimitive(value)) : value;
  return typeof primitive === 'string' ? parseDate(primitive) : primitive;
}

function describe(date: unknown, withDay: boolean, withTime: boolean): string {
  if (Number.isNaN(timeOf(date))) return 'Invalid Date';
  const [weekday = '', day, month, year, time] = (toUTCString.call(date) as string).split(' ');
  const dayText = withDay ? [weekday.slice(0, 3), month, day, year] : [];
  return [...dayText, ...(withTime ? [time, ZONE_TEXT] : [])].join(' ');
}

function LogicalDate(...args: unknown[]): unknown {
  const target = new.target as AnyFunction | undefined;
  if (target === undefined) return describe(new NativeDate(host.now()), true, true);
  const time = args.length === 0 ? host.now() : args.length === 1 ? timeFrom(args[0]) : utc(...args);
  return target === LogicalDate
    ? new NativeDate(time as number)
    : Reflect.construct(NativeDate, [time], target);
}

function localMethods(): Record<string, AnyFunction> {
  const methods: Record<string, AnyFunction> = {};
  for (const part of PARTS) {
    const get = original(NativeDate.prototype, `getUTC${part}`);
    const set = original(NativeDate.prototype, `setUTC${part}`);
    Object.assign(methods, {
      [`get${part}`](this: unknown): unknown {
        return get.call(this);
      },
      [`set${part}`](this: unknown, ...args: unknown[]): unknown {
        return set.apply(this, args);
      },
    });
  }
  return methods;
}

export function installDate(): void {
  replaceMethods(NativeDate, {
    now: () => host.now(),
    parse: (text: unknown) => parseDate(''.concat(text as string)),
  });
  replaceMethods(NativeDate.prototype, localMethods());
  replaceMethods(NativeDate.prototype, {
    getTimezoneOffset() {
      return Number.isNaN(timeOf(this)) ? NaN : 0;
    },
    getYear() {
      return (getFullYear.call(this) as number) - 1900;
    },
    setYear(value: unknown) {
      const year = Math.trunc(value as number);
      return setFullYear.call(this, year >= 0 && year <= 99 ? 1900 + year : year);
    },
    toString() {
      return describe(this, true, true);
    },
    toDateString() {
      return describe(this, true, false);
    },
    toTimeString() {
      return describe(this, false, true);
    },
  });
  Reflect.deleteProperty(NativeDate.prototype, 'toTemporalInstant');
  define(globalThis, 'Date', replaceConstructor(NativeDate, LogicalDate));
}
