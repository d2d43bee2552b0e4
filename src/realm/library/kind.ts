/** Tells the language's built-in objects apart, by what they are and not only by what they inherit from. */

export type Kind =
  (typeof BRANDS)[number][0] | 'Array' | 'TypedArray' | 'DataView' | 'Error' | 'Promise' | 'Object';

/** Each kind, with a member of its prototype that throws for any other. */
const BRANDS = [
  ['Map', Map, 'size'],
  ['Set', Set, 'size'],
  ['Date', Date, 'getTime'],
  ['RegExp', RegExp, 'source'],
  ['ArrayBuffer', ArrayBuffer, 'byteLength'],
  ['WeakMap', WeakMap, 'has'],
  ['WeakSet', WeakSet, 'has'],
  ['Number', Number, 'valueOf'],
  ['String', String, 'valueOf'],
  ['Boolean', Boolean, 'valueOf'],
  ['BigInt', BigInt, 'valueOf'],
  ['Symbol', Symbol, 'valueOf'],
] as const;

function answersTo(value: object, prototype: object, member: string): boolean {
  try {
    const result: unknown = Reflect.get(prototype, member, value);
    if (typeof result === 'function') result.call(value);
    return true;
  } catch {
    return false;
  }
}

export function kindOf(value: object): Kind {
  if (Array.isArray(value)) return 'Array';
  if (Object.getPrototypeOf(value) === Object.prototype) return 'Object';
  if (ArrayBuffer.isView(value)) return value instanceof DataView ? 'DataView' : 'TypedArray';
  if (value instanceof Error) return 'Error';
  if (value instanceof Promise) return 'Promise';
  const brand = BRANDS.find(
    ([, type, member]) => value instanceof type && answersTo(value, type.prototype, member),
  );
  return brand?.[0] ?? 'Object';
}

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

export function enumerableKeys(value: object): (string | symbol)[] {
  return Reflect.ownKeys(value).filter((key) => Object.prototype.propertyIsEnumerable.call(value, key));
}

export function isIndex(key: string | symbol): boolean {
  return typeof key === 'string' && String(Number(key) >>> 0) === key;
}
