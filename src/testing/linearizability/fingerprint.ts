import { types } from 'node:util';

/** Built-in classes whose whole content `#contents` reads. */
const READABLE =
  /^function (Object|Array|Map|Set|Date|ArrayBuffer|TypedArray|(Big)?(Int|Uint|Float)\d+(Clamped)?Array)\(/;
/** A private name, or `this` handed to something that may keep data for it, as compiled private fields do. */
const HIDES_DATA = /#[\p{ID_Start}_$\\]|\[native code\]|(?<!return\s)\bthis\b(?!\s*[.[])/u;

function hidesData(prototype: object): boolean {
  if (prototype === Buffer.prototype) return false;
  if (types.isProxy(prototype)) return true;
  const source = (value: unknown): string =>
    typeof value === 'function' ? Function.prototype.toString.call(value) : '';
  const constructor = source(Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value);
  if (constructor.includes('[native code]')) return !READABLE.test(constructor);
  return Reflect.ownKeys(prototype).some((key) =>
    Object.values(Object.getOwnPropertyDescriptor(prototype, key) ?? {}).some((part) =>
      HIDES_DATA.test(source(part)),
    ),
  );
}

/**
 * Turns values into texts that are equal only if code can't tell the values apart. So the order of keys, `-0`,
 * prototypes and aliasing all count, and whatever may hold hidden data is equal only to itself.
 */
export class Fingerprints {
  /** Whether a value has had a part that can't be read. */
  sawOpaque = false;
  readonly #objectIds = new WeakMap<object, number>();
  readonly #symbolIds = new Map<symbol, number>();
  readonly #readable = new WeakMap<object, boolean>();
  readonly #pinned = new Set<object>();
  #nextId = 0;
  /** The objects of the value in hand, numbered as they are met. It doubles as the queue of those to read. */
  #met = new Map<object, number>();

  /** An object that several of these values share is from now on equal only to itself: `===` would find it. */
  pinShared(values: Iterable<unknown>): void {
    const seen = new Set<object>();
    for (const value of values) {
      this.of(value);
      for (const object of this.#met.keys()) (seen.has(object) ? this.#pinned : seen).add(object);
    }
  }

  of(value: unknown): string {
    this.#met = new Map();
    const parts = [this.#token(value)];
    for (const object of this.#met.keys()) this.#contents(object, parts);
    return parts.join();
  }

  #token(value: unknown): string {
    switch (typeof value) {
      case 'string':
        return `${value.length}"${value}`;
      case 'number':
        return Object.is(value, -0) ? '-0' : String(value);
      case 'bigint':
        return `${value}n`;
      case 'boolean':
      case 'undefined':
        return String(value);
      case 'symbol':
        return this.#identity(value, this.#symbolIds);
      case 'function':
        return this.#opaque(value);
      case 'object': {
        if (value === null) return 'null';
        if (this.#pinned.has(value)) return this.#identity(value, this.#objectIds);
        if (!this.#met.has(value)) this.#met.set(value, this.#met.size);
        return `@${this.#met.get(value) ?? 0}`;
      }
    }
  }

  #identity<T>(value: T, ids: { get(key: T): number | undefined; set(key: T, id: number): unknown }): string {
    let id = ids.get(value);
    if (id === undefined) ids.set(value, (id = this.#nextId++));
    return `#${id}`;
  }

  #opaque(object: object): string {
    this.sawOpaque = true;
    return this.#identity(object, this.#objectIds);
  }

  #isReadable(prototype: object | null): boolean {
    if (prototype === null) return true;
    let isReadable = this.#readable.get(prototype);
    if (isReadable === undefined) {
      isReadable = !hidesData(prototype) && this.#isReadable(Reflect.getPrototypeOf(prototype));
      this.#readable.set(prototype, isReadable);
    }
    return isReadable;
  }

  #contents(object: object, parts: string[]): void {
    const prototype = types.isProxy(object) ? undefined : Reflect.getPrototypeOf(object);
    if (prototype === undefined || !this.#isReadable(prototype)) {
      parts.push(this.#opaque(object));
      return;
    }
    parts.push(prototype === null ? '{' : `{${this.#identity(prototype, this.#objectIds)}`);
    let keys = Reflect.ownKeys(object);
    if (Array.isArray(object)) {
      // Indexes come first, so `length` is in this place only if there are no holes.
      if (keys[object.length] === 'length') {
        parts.push('[');
        for (const item of object) parts.push(this.#token(item));
        keys = keys.slice(object.length + 1);
      }
    } else if (prototype === Object.prototype) {
      // The commonest kind has only properties.
    } else if (types.isMap(object)) {
      Map.prototype.forEach.call(object, (item, key) => parts.push(this.#token(key), this.#token(item)));
    } else if (types.isSet(object)) {
      Set.prototype.forEach.call(object, (item) => parts.push(this.#token(item)));
    } else if (types.isDate(object)) {
      parts.push(String(Date.prototype.getTime.call(object)));
    } else if (types.isTypedArray(object)) {
      parts.push(Buffer.from(object.buffer, object.byteOffset, object.byteLength).toString('base64'));
      keys = keys.slice(object.length);
    } else if (types.isArrayBuffer(object)) {
      parts.push(Buffer.from(object).toString('base64'));
    }
    parts.push(';');
    for (const key of keys) {
      const property = Object.getOwnPropertyDescriptor(object, key) ?? {};
      if (property.enumerable !== true) parts.push('~');
      parts.push(this.#token(key), 'value' in property ? this.#token(property.value) : this.#opaque(object));
    }
    parts.push('}');
  }
}
