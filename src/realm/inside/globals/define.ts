/** Puts replacements in place so that reflection sees them as it saw the originals. */

export type AnyFunction = (this: unknown, ...args: unknown[]) => unknown;
export type Constructor = AnyFunction & (new (...args: unknown[]) => object) & { prototype: object };

/** Functions whose source text must not show, because it changes between releases. */
const disguised = new WeakSet<object>();

/** A property as the language's own are: writable, configurable and not enumerable. */
export function define(target: object, key: PropertyKey, value: unknown): void {
  Object.defineProperty(target, key, { value, writable: true, enumerable: false, configurable: true });
}

export function original(target: object, key: PropertyKey): AnyFunction {
  return Reflect.get(target, key) as AnyFunction;
}

export function disguise<Value extends object>(value: Value): Value {
  disguised.add(value);
  return value;
}

/** Disguises the functions of an object that the realm adds. */
export function disguiseAll<Value extends object>(holder: Value): Value {
  for (const value of Object.values(holder)) if (typeof value === 'function') disguised.add(value as object);
  return holder;
}

function imitate(replacement: { name: string; length: number }, { name, length }: AnyFunction): void {
  if (replacement.name !== name) Object.defineProperty(replacement, 'name', { value: name });
  if (replacement.length !== length) Object.defineProperty(replacement, 'length', { value: length });
  disguised.add(replacement);
}

/** Replaces those of `methods` that `target` has. */
export function replaceMethods(target: object, methods: Record<string, AnyFunction>): void {
  const holder = target as Record<string, AnyFunction | undefined>;
  for (const [key, method] of Object.entries(methods)) {
    const replaced = holder[key];
    if (replaced === undefined) continue;
    imitate(method, replaced);
    holder[key] = method;
  }
}

/** Gives `replacement` the prototype and statics of `native`, which is then out of service code's reach. */
export function replaceConstructor(native: Constructor, replacement: AnyFunction): AnyFunction {
  imitate(replacement, native);
  for (const key of Reflect.ownKeys(native)) {
    if (key === 'name' || key === 'length') continue;
    Object.defineProperty(replacement, key, Object.getOwnPropertyDescriptor(native, key) ?? {});
  }
  Object.defineProperty(native.prototype, 'constructor', { value: replacement });
  return replacement;
}

export function hideReplacedSource(): void {
  const toString = original(Function.prototype, 'toString');
  replaceMethods(Function.prototype, {
    toString(this: unknown) {
      if (!disguised.has(this as object)) return toString.call(this);
      return `function ${(this as AnyFunction).name}() { [native code] }`;
    },
  });
}
