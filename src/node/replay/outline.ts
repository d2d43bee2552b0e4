/** One level of any value, from a realm or not, read without a getter or a proxy's trap being run. */
import { inspect, types } from 'node:util';
import { textOf } from '../../realm/outside/state/code.js';
import { isObject } from '../../realm/outside/state/format.js';
import { chainOf, type Lens, ownValue } from '../../realm/outside/state/lens.js';
import { bytesOf, patternOf, settlementOf, unbox } from '../../realm/outside/state/slots.js';

/** Listing a longer array's keys, to find those that are no index, would make a string for every element. */
const MAX_LISTED_ELEMENTS = 10_000;
const TYPED_ARRAYS = Object.getPrototypeOf(Uint8Array.prototype) as object;

/** Stands where a value can't be shown. */
export class Note {
  readonly #text: string;

  constructor(text: string) {
    this.#text = text;
  }

  /** Unlike `instanceof`, this runs no proxy's trap. */
  static textOf(value: unknown): string | undefined {
    return isObject(value) && #text in value ? value.#text : undefined;
  }
}

/** `step` leads to it from its holder, as in `.name`, `[3]` or `.get('ann')`. */
export type Part = { readonly step: string; readonly value: unknown } & (
  | { readonly kind: 'item' }
  | { readonly kind: 'entry'; readonly key: unknown }
  | { readonly kind: 'field'; readonly name: string }
);

export interface Outline {
  readonly kind: 'Object' | 'Array' | 'Map' | 'Set' | 'Error' | 'Function';
  /** Of its class, or of the function. */
  readonly name: string;
  /** How many items or entries it has, and how many parts in all. */
  readonly size: number;
  readonly count: number;
  parts(): Iterable<Part>;
}

export function isName(key: string): boolean {
  return /^#?[\p{ID_Start}$_][\p{ID_Continue}$]*$/u.test(key);
}

export function literal(primitive: unknown): string {
  // Every key of a large map comes this way, and `inspect` is slow.
  if (typeof primitive === 'string' && /^[ -&(-[\]-~]*$/.test(primitive)) return `'${primitive}'`;
  if (typeof primitive === 'bigint') return `${primitive}n`;
  if (typeof primitive === 'number' && primitive !== 0) return String(primitive);
  return inspect(primitive, { maxStringLength: Infinity, breakLength: Infinity });
}

/** A primitive as it is, and a copy of an object that has no parts. Any other object comes back itself. */
export function atomOf(value: unknown): unknown {
  if (!isObject(value)) return value;
  if (types.isDate(value)) return new Date(Date.prototype.getTime.call(value));
  if (types.isRegExp(value)) return new RegExp(...(patternOf(value) as [string, string]));
  return types.isBoxedPrimitive(value) ? unbox(value) : value;
}

function inherited(object: object, key: string): unknown {
  for (const link of chainOf(object)) if (Object.hasOwn(link, key)) return ownValue(link, key);
  return undefined;
}

export function classNameOf(object: object): string {
  const type = inherited(Reflect.getPrototypeOf(object) ?? {}, 'constructor');
  const name = isObject(type) && !types.isProxy(type) ? ownValue(type, 'name') : undefined;
  // The bundler puts an underscore before the name of a class that refers to itself.
  return typeof name === 'string' && name !== '' ? name.replace(/^_(?=[A-Z])/, '') : 'Object';
}

function propertyOf(object: object, key: string | symbol | number): unknown {
  const descriptor = Reflect.getOwnPropertyDescriptor(object, key);
  if (descriptor === undefined) return new Note('empty');
  return 'value' in descriptor ? descriptor.value : new Note('Getter');
}

function field(key: string | symbol, value: unknown, isHidden = false): Part {
  const name = String(key);
  const isPlain = isHidden || (isName(name) && !name.startsWith('#'));
  return { kind: 'field', name, value, step: isPlain ? `.${name}` : `[${literal(key)}]` };
}

function* elementsOf(list: object, length: number): Generator<Part> {
  for (let index = 0; index < length; index++)
    yield { kind: 'item', step: `[${index}]`, value: propertyOf(list, index) };
}

function* entriesOf(map: Map<unknown, unknown>): Generator<Part> {
  let index = 0;
  for (const [key, value] of Map.prototype.entries.call(map) as Iterable<[unknown, unknown]>) {
    const isNamed = !isObject(key) && typeof key !== 'symbol';
    yield { kind: 'entry', key, value, step: isNamed ? `.get(${literal(key)})` : `.values()[${index}]` };
    index++;
  }
}

function* membersOf(set: Set<unknown>): Generator<Part> {
  let index = 0;
  for (const value of Set.prototype.values.call(set) as Iterable<unknown>) {
    yield { kind: 'item', value, step: isObject(value) ? `.values()[${index}]` : `.has(${literal(value)})` };
    index++;
  }
}

interface Content {
  readonly kind: Outline['kind'];
  readonly name?: string;
  readonly size?: number;
  readonly items?: () => Iterable<Part>;
  /** The own keys to consider, if not all. */
  readonly keys?: readonly (string | symbol)[];
  /** Fields that are not enumerable properties. */
  readonly extra?: readonly Part[];
}

function listOf(list: object, size: number, keys: Content['keys'] = []): Content {
  return { kind: 'Array', size, keys, items: () => elementsOf(list, size) };
}

function arrayOf(array: unknown[]): Content {
  const { length } = array;
  const isSparse = [0, length >>> 1, length - 1].some((index) => length > 0 && !Object.hasOwn(array, index));
  if (length > MAX_LISTED_ELEMENTS)
    return isSparse ? { kind: 'Object', extra: [field('length', length)] } : listOf(array, length);
  const keys = Reflect.ownKeys(array);
  return listOf(array, length, keys.slice(keys.indexOf('length')));
}

/** The engine writes a stack when it is first read, which a service can notice. So it is left alone. */
function errorOf(error: object): Content {
  const named = ['name', 'message', ...['cause', 'errors'].filter((key) => Object.hasOwn(error, key))];
  return {
    kind: 'Error',
    keys: Reflect.ownKeys(error).filter((key) => key !== 'stack' && !named.includes(key as string)),
    extra: named.map((key) => field(key, inherited(error, key))),
  };
}

function contentOf(value: object): Content {
  if (typeof value === 'function') {
    const name = ownValue(value, 'name');
    const sort = textOf(value).startsWith('class') ? 'class' : 'function';
    return { kind: 'Function', name: typeof name === 'string' && name !== '' ? `${sort} ${name}` : sort };
  }
  if (Array.isArray(value)) return arrayOf(value);
  if (types.isMap(value))
    return { kind: 'Map', size: Reflect.get(Map.prototype, 'size', value), items: () => entriesOf(value) };
  if (types.isSet(value))
    return { kind: 'Set', size: Reflect.get(Set.prototype, 'size', value), items: () => membersOf(value) };
  if (types.isTypedArray(value)) return listOf(value, Reflect.get(TYPED_ARRAYS, 'length', value) as number);
  if (types.isAnyArrayBuffer(value)) {
    const bytes = bytesOf(value) ?? [];
    return listOf(bytes, bytes.length);
  }
  if (types.isDataView(value))
    return { kind: 'Object', extra: [field('buffer', Reflect.get(DataView.prototype, 'buffer', value))] };
  if (types.isNativeError(value)) return errorOf(value);
  if (types.isWeakMap(value) || types.isWeakSet(value))
    return { kind: 'Object', extra: [field('entries', new Note('unknown'))] };
  if (!types.isPromise(value)) return { kind: 'Object' };
  const [isFulfilled, result] = settlementOf(value) ?? [true, new Note('pending')];
  return { kind: 'Object', keys: [], extra: [field(isFulfilled ? 'value' : 'reason', result)] };
}

/** For an object that is no atom. A proxy shows as its target. */
export function outlineOf(given: object, lens: Lens | undefined): Outline {
  const value = lens?.behind(given) ?? given;
  if (types.isProxy(value)) return { kind: 'Object', name: 'Proxy', size: 0, count: 0, parts: () => [] };
  const { kind, name = classNameOf(value), size = 0, items, keys, extra = [] } = contentOf(value);
  const listed = (lens?.isBuiltIn(value) ? [] : (keys ?? Reflect.ownKeys(value))).filter((key) =>
    Object.prototype.propertyIsEnumerable.call(value, key),
  );
  const hidden = [...(lens?.hiddenOf(value) ?? [])].map(([key, held]) => field(key, held, true));
  return {
    ...{ kind, name, size, count: size + extra.length + hidden.length + listed.length },
    *parts() {
      yield* extra;
      yield* hidden;
      yield* items?.() ?? [];
      for (const key of listed) yield field(key, propertyOf(value, key));
    },
  };
}

/** The service, as `this`, and its modules' variables. What is only code is left out, as is a framework's app. */
export function rootsOf(lens: Lens, isApp: boolean): Map<string, unknown> {
  const { service } = lens;
  const roots = new Map<string, unknown>();
  if (service && !(isApp && lens.isFromPackage(service))) roots.set('this', service);
  for (const name of lens.variableNames) {
    const value = lens.variable(name);
    const isCode = typeof value === 'function' && outlineOf(value, lens).count === 0;
    if (!isCode && (value !== service || service === undefined)) roots.set(name, value);
  }
  return roots;
}
