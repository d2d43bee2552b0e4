/**
 * How the built-ins hang together before a service has run. A prelude asks nothing of its host while it sets a realm
 * up, so this is the same in every realm that it makes, and one walk serves them all. It holds no realm's objects:
 * each is a number, which is its place in the walk.
 */
import { type Descriptor, isObject, type Key } from './format.js';

export const PROTOTYPE = '__proto__';
/** In place of a number: null, undefined or another primitive. */
export const NO_ENTRY = -1;

export type Roots = Readonly<Record<string, object>>;

export interface Property {
  /** A number for a symbol that each realm makes for itself. */
  readonly key: Key | number;
  readonly label: string;
  /** Undefined for an accessor. */
  readonly writable: boolean | undefined;
  readonly enumerable: boolean | undefined;
  readonly configurable: boolean | undefined;
  readonly primitive: unknown;
  readonly value: number;
  readonly get: number;
  readonly set: number;
}

export interface Entry {
  readonly parent: number;
  /** Which part of which of the parent's properties it is. */
  readonly part: 'root' | 'prototype' | 'value' | 'get' | 'set' | 'key';
  readonly place: number;
  readonly label: string;
  /** Undefined for a symbol, and for the host's own objects, which are named but not looked into. */
  properties: readonly Property[] | undefined;
  prototype: number;
  extensible: boolean;
}

export type Layout = readonly Readonly<Entry>[];

/** One of the language's own, or the registered stand-in for one. All realms share it. */
function isWellKnown(symbol: symbol): boolean {
  return Symbol.keyFor(symbol) !== undefined
    ? symbol.description?.startsWith('Symbol.') === true
    : Reflect.get(Symbol, symbol.description?.slice('Symbol.'.length) ?? '') === symbol;
}

class Walk {
  readonly entries: Entry[] = [];
  readonly #values: (object | symbol)[] = [];
  readonly #ids = new Map<unknown, number>();

  /** The first path found names an object. Public ones come first, as they are the ones that last. */
  constructor(groups: readonly Roots[]) {
    let [read, linked] = [0, 0];
    for (const group of groups) {
      for (const [name, value] of Object.entries(group)) this.#add(value, NO_ENTRY, 'root', 0, name);
      while (linked < this.entries.length) {
        while (read < this.entries.length) this.#read(read++);
        while (linked < read) this.#link(linked++);
      }
    }
  }

  #add(value: unknown, parent: number, part: Entry['part'], place: number, label: string): number {
    if (!isObject(value) && typeof value !== 'symbol') return NO_ENTRY;
    if (!this.#ids.has(value)) {
      this.#ids.set(value, this.#values.push(value) - 1);
      this.entries.push({
        parent,
        part,
        place,
        label,
        properties: undefined,
        prototype: NO_ENTRY,
        extensible: true,
      });
    }
    return this.#ids.get(value) as number;
  }

  #read(id: number): void {
    const [value, entry] = [this.#values[id], this.entries[id] as Entry];
    if (typeof value === 'symbol' || value instanceof Object) return;
    const object = value as unknown as object;
    entry.extensible = Reflect.isExtensible(object);
    entry.properties = Reflect.ownKeys(object).map((key, place) => {
      const descriptor: Descriptor = Reflect.getOwnPropertyDescriptor(object, key) ?? {};
      const label = typeof key === 'string' ? key : `[${key.description ?? ''}]`;
      const add = (part: 'value' | 'get' | 'set'): number =>
        this.#add(descriptor[part], id, part, place, label);
      const [value, get, set] = [add('value'), add('get'), add('set')];
      return {
        key: typeof key === 'string' || isWellKnown(key) ? key : this.#add(key, id, 'key', place, label),
        label,
        writable: descriptor.writable,
        enumerable: descriptor.enumerable,
        configurable: descriptor.configurable,
        primitive: value === NO_ENTRY ? descriptor.value : undefined,
        value,
        get,
        set,
      };
    });
  }

  #link(id: number): void {
    const entry = this.entries[id] as Entry;
    if (entry.properties)
      entry.prototype = this.#add(
        Reflect.getPrototypeOf(this.#values[id] as object),
        id,
        'prototype',
        0,
        PROTOTYPE,
      );
  }
}

let last: { readonly prelude: string; readonly layout: Layout } | undefined;

/** `groups` are the roots of a realm that this prelude has just set up. */
export function layoutOf(prelude: string, groups: readonly Roots[]): Layout {
  if (last?.prelude !== prelude) last = { prelude, layout: new Walk(groups).entries };
  return last.layout;
}

/** One realm's built-ins, by number. Call this before any service code has run in it. */
export function valuesIn(layout: Layout, roots: Roots): (object | symbol)[] {
  const values: unknown[] = [];
  for (const { parent, part, place, label } of layout) {
    const holder = values[parent] as object;
    if (part === 'root') values.push(roots[label]);
    else if (part === 'prototype') values.push(Reflect.getPrototypeOf(holder));
    else {
      const known = layout[parent]?.properties?.[place]?.key;
      const key = (typeof known === 'number' ? Reflect.ownKeys(holder)[place] : known) as Key;
      if (part === 'key') values.push(key);
      else
        values.push(
          part === 'value' ? Reflect.get(holder, key) : Reflect.getOwnPropertyDescriptor(holder, key)?.[part],
        );
    }
  }
  return values as (object | symbol)[];
}
