import { coded, invalidArgument } from '../errors.js';
import { CUSTOM, inspect as plainInspect } from '../format/inspect.js';
import { linked } from '../system.js';
import { isDeepEqual } from './equality.js';
import { setImmediate as immediate, setTimeout as timeout } from './timers-promises.js';

export { format, formatWithOptions } from '../format/format.js';
export * as types from './util-types.js';

type Task = (this: unknown, ...args: unknown[]) => unknown;

const PROMISIFIED = Symbol.for('nodejs.util.promisify.custom');

export const [TextDecoder, TextEncoder] = ['TextDecoder', 'TextEncoder'].map((name) => linked(name));
export const inspect = Object.assign(plainInspect, { custom: CUSTOM });
export const { isArray } = Array;

function checkFunction(name: string, value: unknown): asserts value is Task {
  if (typeof value !== 'function') throw invalidArgument(name, 'a function', value);
}

export function isDeepStrictEqual(left: unknown, right: unknown): boolean {
  return isDeepEqual(left, right, true);
}

export function inherits(type: { prototype: object }, parent: { prototype: object }): void {
  checkFunction('superCtor', parent);
  Object.defineProperty(type, 'super_', { value: parent, writable: true, configurable: true });
  Object.setPrototypeOf(type.prototype, (parent as { prototype: object }).prototype);
}

export function promisify(task: unknown): unknown {
  if (task === setTimeout) return timeout;
  if (task === setImmediate) return immediate;
  checkFunction('original', task);
  if (PROMISIFIED in task) return task[PROMISIFIED];
  return function (this: unknown, ...args: unknown[]) {
    return new Promise((resolve, reject) => {
      task.call(this, ...args, (error: Error | null, value: unknown) =>
        error ? reject(error) : resolve(value),
      );
    });
  };
}
promisify.custom = PROMISIFIED;

export function callbackify(task: unknown): Task {
  checkFunction('original', task);
  const falsy = (reason: unknown): Error =>
    Object.assign(coded(Error, 'ERR_FALSY_VALUE_REJECTION', 'Promise was rejected with falsy value'), {
      reason,
    });
  return function (...args) {
    const last = args.pop();
    checkFunction('callback', last);
    const callback = last.bind(this);
    (task.apply(this, args) as Promise<unknown>).then(
      (value) => process.nextTick(callback, null, value),
      (error: unknown) => process.nextTick(callback, error ? error : falsy(error)),
    );
  };
}

export function deprecate(task: Task, message: string): Task {
  let warned = false;
  function deprecated(this: unknown, ...args: unknown[]): unknown {
    if (!warned) process.emitWarning(message);
    warned = true;
    const target = new.target as Task | undefined;
    return target === undefined ? task.apply(this, args) : Reflect.construct(task, args, target);
  }
  return Object.assign(deprecated, { prototype: task.prototype as unknown });
}

/** A service has no NODE_DEBUG, so nothing is ever logged. */
export function debuglog(): Task {
  return Object.assign(() => undefined, { enabled: false });
}

export function toUSVString(text: unknown): string {
  return String(text).toWellFormed();
}

/** A service has no terminal, and Node too leaves text plain where there is none. */
export function styleText(_style: unknown, text: unknown): string {
  if (typeof text !== 'string') throw invalidArgument('text', 'a string', text);
  return text;
}

/** Removes control sequences (colours, cursor moves) and operating-system commands (titles, links). */
export function stripVTControlCharacters(text: unknown): string {
  if (typeof text !== 'string') throw invalidArgument('str', 'a string', text);
  // eslint-disable-next-line no-control-regex -- control characters are what it removes
  return text.replace(/(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)/g, '');
}
