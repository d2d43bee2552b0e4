/**
 * Read-only views of a realm's objects, for a user's expression. Nothing is copied until it is read, so looking at one
 * entry of a large map costs no more than at one of a small one. No view lets the service's own code run.
 */
import { types } from 'node:util';
import { isObject } from '../../realm/outside/state/format.js';
import { chainOf, type Lens, ownValue } from '../../realm/outside/state/lens.js';
import { bytesOf, layoutOf } from '../../realm/outside/state/slots.js';
import { atomOf, classNameOf } from './outline.js';

/** An expression has tried what would disturb the replay. */
export class Trespass extends Error {}

type Key = string | symbol;
type Collection = Map<unknown, unknown>;

const originals = new WeakMap<object, object>();
const TYPES = [
  [Array.isArray, Array],
  [types.isMap, Map],
  [types.isSet, Set],
  [types.isWeakMap, WeakMap],
  [types.isWeakSet, WeakSet],
  [types.isNativeError, Error],
] as const;

export function originalOf(value: unknown): unknown {
  return isObject(value) ? (originals.get(value) ?? value) : value;
}

function refuseChange(): never {
  throw new Trespass(
    "It can't change the state. Work on a copy, as in [...list].sort(), and compare with ===.",
  );
}

function refuseCode(what: string): never {
  throw new Trespass(
    `It can't run ${what}, since the service's own code might change the state. Read the fields instead: #private ones work too.`,
  );
}

function copyOfBytes(value: object): object {
  if (!ArrayBuffer.isView(value)) return bytesOf(value)?.slice().buffer ?? new ArrayBuffer(0);
  const [type, buffer, offset, length] = layoutOf(value);
  const View = Reflect.get(globalThis, type) as typeof Uint8Array;
  const live = new View(buffer as ArrayBuffer, offset, length);
  const bytes = new Uint8Array(live.buffer, live.byteOffset, live.byteLength).slice().buffer;
  return classNameOf(value) === 'Buffer' ? Buffer.from(bytes) : new View(bytes);
}

export class Views {
  /** One for each object, so that `===` and `includes` work. */
  readonly #views = new WeakMap<object, object>();
  /** Dates, patterns and bytes are copied, once for each evaluation. */
  readonly #copies = new Map<object, unknown>();
  readonly #copied = new WeakMap<object, object>();

  constructor(readonly lens: Lens) {}

  /** Call this when the state may have changed. */
  refresh(): void {
    if (this.#copies.size > 0) this.#copies.clear();
  }

  readonly of = (value: unknown): unknown => {
    if (!isObject(value)) return value;
    const known = this.#views.get(value) ?? this.#copies.get(value);
    if (known) return known;
    const object = this.lens.behind(value);
    if (types.isProxy(object)) refuseCode("a proxy's traps");
    const isBytes = ArrayBuffer.isView(object) || types.isAnyArrayBuffer(object);
    const copy = isBytes ? copyOfBytes(object) : atomOf(object);
    if (copy !== object) {
      this.#copies.set(value, copy);
      if (isObject(copy)) this.#copied.set(copy, value);
      return copy;
    }
    const view = this.#view(object);
    this.#views.set(value, view);
    originals.set(view, value);
    return view;
  };

  #originalOf(value: unknown): unknown {
    return (isObject(value) ? this.#copied.get(value) : undefined) ?? originalOf(value);
  }

  /** The host's counterpart of its nearest built-in class, so that `instanceof TypeError` works. */
  #hostPrototypeOf(object: object): object | undefined {
    const builtIn = [...chainOf(object)].slice(1).find((link) => this.lens.isBuiltIn(link));
    const type = builtIn && ownValue(builtIn, 'constructor');
    const name = isObject(type) ? ownValue(type, 'name') : undefined;
    const host: unknown = typeof name === 'string' ? Reflect.get(globalThis, name) : undefined;
    return typeof host === 'function' ? (host.prototype as object | undefined) : undefined;
  }

  /** A view's prototype is the host's, so one of the service's classes has to look at the original. */
  #isInstance(type: object, value: unknown): boolean {
    const original = this.#originalOf(value);
    if (!isObject(original)) return false;
    return [...chainOf(this.lens.behind(original))].includes(ownValue(type, 'prototype') as object, 1);
  }

  #view(object: object): object {
    const prototype = (TYPES.find(([test]) => test(object))?.[1] ?? Object).prototype as object;
    const isArray = Array.isArray(object);
    const isStack = (key: Key): boolean => key === 'stack' && types.isNativeError(object);
    const get = (key: Key): unknown => (isStack(key) ? undefined : this.#get(object, prototype, key));
    // A proxy has to agree with its target on what can't change, so the target is a blank of the same sort.
    return new Proxy(isArray ? [] : typeof object === 'function' ? () => undefined : {}, {
      get: (_, key) => get(key),
      has: (_, key) =>
        [...chainOf(object)].some((link) => Object.hasOwn(link, key)) ||
        this.lens.hiddenOf(object).has(key as string),
      ownKeys: () => Reflect.ownKeys(object).filter((key) => !isStack(key)),
      getOwnPropertyDescriptor: (_, key) => {
        const own = isStack(key) ? undefined : Reflect.getOwnPropertyDescriptor(object, key);
        if (isArray && key === 'length') return { value: object.length, writable: true };
        return own && { get: () => get(key), enumerable: own.enumerable, configurable: true };
      },
      getPrototypeOf: () => this.#hostPrototypeOf(object) ?? prototype,
      apply: () => refuseCode(`${String(get('name')) || 'a function'}()`),
      ...{ set: refuseChange, defineProperty: refuseChange, deleteProperty: refuseChange },
      ...{ setPrototypeOf: refuseChange, preventExtensions: refuseChange },
    });
  }

  /** In place of the realm's built-in methods, which the service may have patched, it gives the host's. */
  #get(object: object, prototype: object, key: Key): unknown {
    const hidden = typeof key === 'string' && key.startsWith('#') ? this.lens.hiddenOf(object) : undefined;
    if (hidden?.has(key as string)) return this.of(hidden.get(key as string));
    for (const link of chainOf(object)) {
      const own = Reflect.getOwnPropertyDescriptor(link, key);
      if (own === undefined) continue;
      if (link !== object && this.lens.isBuiltIn(link) && typeof own.value !== 'string') break;
      return 'value' in own ? this.of(own.value) : refuseCode(`the getter ${String(key)}`);
    }
    // As in JavaScript. In a dictionary, "#fff" is a key like any other.
    if (hidden !== undefined && hidden.size > 0)
      throw new TypeError(
        `This ${classNameOf(object)} has no field ${String(key)}. A private getter or method can't be used.`,
      );
    if (key === Symbol.hasInstance && typeof object === 'function')
      return (value: unknown) => this.#isInstance(object, value);
    const variables = typeof object === 'function' ? this.lens.hiddenOf(object) : undefined;
    if (variables?.has(key as string)) return this.of(variables.get(key as string));
    const isCollection = 'has' in prototype && Object.hasOwn(prototype, key) && key !== 'constructor';
    if (isCollection) return this.#method(object, prototype as Collection, key);
    return key === '__proto__' ? prototype : Reflect.get(prototype, key);
  }

  #method(collection: object, prototype: Collection, key: Key): unknown {
    const member: unknown = Reflect.get(prototype, key, collection);
    if (typeof member !== 'function') return member;
    const call = (method: unknown, ...args: unknown[]): unknown =>
      Reflect.apply(method as () => unknown, collection, args);
    const { of } = this;
    if (key === 'get' || key === 'has')
      return (wanted: unknown) => of(call(member, this.#originalOf(wanted)));
    if (key === 'forEach') {
      return (visit: (value: unknown, key: unknown) => void) =>
        call(member, (value: unknown, at: unknown) => visit(of(value), of(at)));
    }
    const isPairs = member === Reflect.get(prototype, 'entries');
    if (!isPairs && key !== 'keys' && key !== 'values' && key !== Symbol.iterator) return refuseChange;
    return function* () {
      for (const item of call(member) as Iterable<unknown[]>) yield isPairs ? item.map(of) : of(item);
    };
  }
}
