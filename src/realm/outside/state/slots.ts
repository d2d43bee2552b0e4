/** Reads the internal slots of a realm's objects with the host's built-ins, which service code can't have patched. */
import { inspect, types } from 'node:util';
import vm from 'node:vm';
import type { Key } from './format.js';

function getter(prototype: object, key: Key): (target: object) => unknown {
  return (target) => Reflect.get(prototype, key, target) as unknown;
}

const typedArrays = Object.getPrototypeOf(Uint8Array.prototype) as Uint8Array;
const typeNameOf = getter(typedArrays, Symbol.toStringTag) as (view: object) => string | undefined;
const byteLengthOf = getter(ArrayBuffer.prototype, 'byteLength') as (buffer: object) => number;
const REGEXP_FLAGS = Object.entries({
  d: 'hasIndices',
  g: 'global',
  i: 'ignoreCase',
  m: 'multiline',
  s: 'dotAll',
  u: 'unicode',
  v: 'unicodeSets',
  y: 'sticky',
});
/** Listing the keys of a longer typed array would make a string for every element. */
const MAX_LISTED_ELEMENTS = 256;

export function patternOf(regexp: object): [source: unknown, flags: string] {
  const flags = REGEXP_FLAGS.filter(([, name]) => getter(RegExp.prototype, name)(regexp));
  return [getter(RegExp.prototype, 'source')(regexp), flags.map(([flag]) => flag).join('')];
}

export function unbox(boxed: object): unknown {
  if (types.isNumberObject(boxed)) return Number.prototype.valueOf.call(boxed);
  if (types.isStringObject(boxed)) return String.prototype.valueOf.call(boxed);
  if (types.isBooleanObject(boxed)) return Boolean.prototype.valueOf.call(boxed);
  return types.isSymbolObject(boxed)
    ? Symbol.prototype.valueOf.call(boxed)
    : BigInt.prototype.valueOf.call(boxed);
}

export function isRevoked(proxy: object): boolean {
  return throws(() => Array.isArray(proxy));
}

function throws(attempt: () => unknown): boolean {
  try {
    attempt();
    return false;
  } catch (error) {
    if (error instanceof TypeError) return true;
    throw error;
  }
}

/** Undefined if the buffer is detached. */
export function bytesOf(buffer: object): Uint8Array | undefined {
  const view = (): Uint8Array => new Uint8Array(buffer as ArrayBuffer);
  return throws(view) ? undefined : view();
}

/** Undefined if the buffer is not resizable. */
export function maxLengthOf(buffer: object): number | undefined {
  if (types.isSharedArrayBuffer(buffer)) return undefined;
  if (getter(ArrayBuffer.prototype, 'resizable')(buffer) !== true) return undefined;
  return getter(ArrayBuffer.prototype, 'maxByteLength')(buffer) as number;
}

export function resize(buffer: object, byteLength: number): void {
  if (byteLength !== byteLengthOf(buffer)) ArrayBuffer.prototype.resize.call(buffer, byteLength);
}

/** A view's type, buffer, offset and length, which is undefined if it follows the buffer's. */
export function layoutOf(view: object): [string, object, number, number | undefined] {
  const type = typeNameOf(view);
  const prototype = type === undefined ? DataView.prototype : typedArrays;
  const buffer = getter(prototype, 'buffer')(view) as object;
  const isOutside = (): boolean =>
    throws(() => (type === undefined ? getter(prototype, 'byteLength')(view) : typedArrays.keys.call(view)));
  const measure = (key: string): number => (isOutside() ? 0 : (getter(prototype, key)(view) as number));
  const layout = (): [string, object, number, number] => [
    type ?? 'DataView',
    buffer,
    measure('byteOffset'),
    measure(type === undefined ? 'byteLength' : 'length'),
  ];
  const maxLength = maxLengthOf(buffer);
  const content = maxLength === undefined ? undefined : bytesOf(buffer)?.slice();
  if (maxLength === undefined || content === undefined) return layout();

  // Nothing tells whether a view follows its buffer but resizing the buffer. All is put back afterwards.
  resize(buffer, maxLength);
  const [name, , offset, length] = layout();
  if (length > 0) resize(buffer, offset);
  const follows = length > 0 && !isOutside();
  resize(buffer, content.length);
  bytesOf(buffer)?.set(content);
  return [name, buffer, offset, follows ? undefined : length];
}

/** The keys of a view, less its elements. */
export function keysOfView(view: object): Key[] {
  const type = typeNameOf(view);
  const length = type === undefined ? 0 : (getter(typedArrays, 'length')(view) as number);
  if (type !== undefined && length > MAX_LISTED_ELEMENTS) {
    // `inspect` can list the other keys alone. It shows the view as it does a new one unless there are some.
    const View = Reflect.get(globalThis, type) as typeof Uint8Array;
    const [, buffer, offset] = layoutOf(view);
    const fresh = new View(buffer as ArrayBuffer, offset, length);
    const show = (value: object): string =>
      inspect(value, { showHidden: true, depth: 0, maxArrayLength: 0, customInspect: false });
    const isBare = (): boolean => withPrototype(view, View.prototype, () => show(view) === show(fresh));
    const { prototype } = types.isSharedArrayBuffer(buffer) ? SharedArrayBuffer : ArrayBuffer;
    if (withPrototype(buffer, prototype, isBare)) return [];
  }
  return Reflect.ownKeys(view).slice(length);
}

/** Keeps the host's built-ins from meeting the service's getters on the way up the prototype chain. */
function withPrototype<Result>(target: object, prototype: object | null, action: () => Result): Result {
  const own = Reflect.getPrototypeOf(target);
  Reflect.setPrototypeOf(target, prototype);
  try {
    return action();
  } finally {
    Reflect.setPrototypeOf(target, own);
  }
}

export type Settlement = [isFulfilled: boolean, value: unknown];

/** Runs in a context of its own, so its reactions go to a queue that can be drained without the service's. */
function watch(promise: Promise<unknown>, report: (...settlement: Settlement) => void): void {
  void Promise.prototype.then.call(
    promise,
    (value) => report(true, value),
    (reason) => report(false, reason),
  );
}

let watcher: { readonly watch: typeof watch; readonly drain: () => void } | undefined;

/** Undefined if the promise is pending. From now on it counts as handled. */
export function settlementOf(promise: object): Settlement | undefined {
  if (watcher === undefined) {
    const context = vm.createContext({}, { microtaskMode: 'afterEvaluate' });
    const empty = new vm.Script('');
    const inContext = vm.runInContext(`(${watch.toString()})`, context) as typeof watch;
    watcher = { watch: inContext, drain: () => void empty.runInContext(context) };
  }
  const { watch: start, drain } = watcher;
  let settlement: Settlement | undefined;
  withPrototype(promise, null, () =>
    start(promise as Promise<unknown>, (...result) => (settlement = result)),
  );
  drain();
  return settlement;
}
