/**
 * An error's `stack` is a data property in Node 20, and a built-in accessor in newer engines. A checkpoint stores it
 * as data on both. Where there are accessors, a restore takes a writable `stack` that is not enumerable for one, and
 * any other for data. `UNUSUAL_STACK` marks the exceptions, so ordinary errors have the same bytes on every engine.
 */
import { types } from 'node:util';
import { isNativeText, textOf } from './code.js';
import { ACCESSOR, type Descriptor, ENUMERABLE, UNUSUAL_STACK, WRITABLE } from './format.js';
import type { World } from './parts.js';

const HAS_ACCESSORS = Reflect.getOwnPropertyDescriptor(new Error(), 'stack')?.get !== undefined;

export function isStackAccessor({ inside }: World, { get }: Descriptor): boolean {
  return typeof get === 'function' && !inside.makingOf(get) && isNativeText(textOf(get));
}

/** Whether a stored `stack` with these flags stands for the engine's accessor. */
export function standsForAccessor(flags: number): boolean {
  const isUsual = (flags & (ACCESSOR | ENUMERABLE | WRITABLE)) === WRITABLE;
  return HAS_ACCESSORS && isUsual !== ((flags & UNUSUAL_STACK) !== 0);
}

/** Gives `object` the engine's accessor, and has that return `value`. */
export function defineStackAccessor(
  { builtIns }: World,
  object: object,
  { value, enumerable, configurable }: Descriptor,
): boolean {
  const sample = Reflect.construct(builtIns.find('globalThis/Error') as ErrorConstructor, []);
  const { get, set } = Reflect.getOwnPropertyDescriptor(sample, 'stack') as Descriptor;
  // Only an error has a place for the text from the start.
  if (!types.isNativeError(object) && Reflect.isExtensible(object)) Error.captureStackTrace(object);
  Reflect.apply(set as () => void, object, [value]);
  return Reflect.defineProperty(object, 'stack', {
    get,
    set,
    enumerable,
    configurable,
  } as PropertyDescriptor);
}
