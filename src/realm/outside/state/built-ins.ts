/**
 * The objects that exist before the service's code runs. A checkpoint names each by a path of properties, such as
 * `globalThis/Map/prototype`, so it does not depend on how many there are. It holds only what the service changed.
 */
import { assert } from '../../../base/assert.js';
import type { Inside } from '../../inside/state/keeper.js';
import type { Descriptor, Key } from './format.js';
import { removeMisplaced } from './key-order.js';
import {
  type Entry,
  type Layout,
  layoutOf,
  NO_ENTRY,
  type Property,
  PROTOTYPE,
  type Roots,
  valuesIn,
} from './layout.js';

export interface Change {
  readonly path: string;
  readonly object: object;
  /** Keys that are new, or whose descriptor is. */
  readonly set: Key[];
  readonly removed: Key[];
}

export class BuiltIns {
  readonly #layout: Layout;
  readonly #roots: Roots;
  readonly #values: (object | symbol)[];
  readonly #ids = new Map<unknown, number>();

  constructor({ global, hidden, runtime }: Inside, prelude: string) {
    const own = Object.entries(runtime).map(([name, value]) => [`lockstep:${name}`, value] as const);
    const groups = [{ globalThis: global }, hidden, Object.fromEntries(own)];
    this.#roots = Object.fromEntries(groups.flatMap((group) => Object.entries(group)));
    this.#layout = layoutOf(prelude, groups);
    this.#values = valuesIn(this.#layout, this.#roots);
    this.#values.forEach((value, id) => this.#ids.set(value, id));
  }

  has(value: unknown): boolean {
    return this.#ids.has(value);
  }

  values(): readonly (object | symbol)[] {
    return this.#values;
  }

  pathOf(value: unknown): string {
    const steps: string[] = [];
    for (let entry = this.#entryOf(value); entry; entry = this.#layout[entry.parent]) {
      const { part, label } = entry;
      steps.unshift(part === 'get' || part === 'set' || part === 'key' ? `${part} ${label}` : label);
    }
    return steps.join('/');
  }

  /** Follows a path through the built-ins as they were before the service ran. */
  find(path: string): unknown {
    const [root = '', ...steps] = path.split('/');
    let value: unknown = this.#roots[root];
    for (const step of steps) {
      const entry = this.#entryOf(value);
      const [, part = 'value', label] = /^(?:(get|set|key) )?(.*)$/s.exec(step) ?? [];
      const property = entry?.properties?.find((each) => each.label === label);
      if (step === PROTOTYPE) value = entry && this.#prototypeOf(entry);
      else if (part === 'key') value = property && this.#keyOf(property);
      else value = property && this.#descriptorOf(property)[part as keyof Descriptor];
    }
    if (value === undefined) {
      throw new Error(
        `The checkpoint refers to the built-in ${readable(path)}, which this version of Node or Lockstep lacks.`,
      );
    }
    return value;
  }

  originalPrototypeOf(object: object): object | null {
    const entry = this.#entryOf(object);
    assert(entry, 'the object is a built-in');
    return this.#prototypeOf(entry);
  }

  /** In the order of their paths. */
  changes(): Change[] {
    const changes: Change[] = [];
    this.#layout.forEach((entry, id) => {
      const [{ properties }, object] = [entry, this.#values[id] as object];
      if (properties === undefined || this.#isUnchanged(object, entry, properties)) return;
      const before = new Map(properties.map((property) => [this.#keyOf(property), property]));
      const keys = Reflect.ownKeys(object);
      const set = keys.filter((key) => !this.#holds(object, key, before.get(key)));
      const removed = [...before.keys()].filter((key) => !keys.includes(key));
      if (set.length + removed.length > 0 || !this.#hasSameShape(object, entry))
        changes.push({ path: this.pathOf(object), object, set, removed });
    });
    return changes.sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  /** Undoes a change, as far as the object allows, before the keys `wanted` are defined. */
  revert({ object, set, removed }: Change, wanted: readonly Key[]): void {
    const entry = this.#entryOf(object);
    assert(entry?.properties, 'a change belongs to a built-in');
    const before = new Map(entry.properties.map((property) => [this.#keyOf(property), property]));
    for (const key of [...set, ...removed]) {
      const property = before.get(key);
      if (property) Reflect.defineProperty(object, key, this.#descriptorOf(property) as PropertyDescriptor);
    }
    const isAdded = (key: Key): boolean => !before.has(key);
    removeMisplaced(object, set.filter(isAdded), wanted.filter(isAdded));
    Reflect.setPrototypeOf(object, this.#prototypeOf(entry));
  }

  #entryOf(value: unknown): Entry | undefined {
    return this.#layout[this.#ids.get(value) ?? NO_ENTRY];
  }

  #valueOf(id: number): unknown {
    return id === NO_ENTRY ? undefined : this.#values[id];
  }

  #keyOf({ key }: Property): Key {
    return typeof key === 'number' ? (this.#values[key] as symbol) : key;
  }

  #prototypeOf({ prototype }: Entry): object | null {
    return this.#valueOf(prototype) ?? null;
  }

  #descriptorOf({ writable, enumerable, configurable, primitive, value, get, set }: Property): Descriptor {
    return writable === undefined
      ? { get: this.#valueOf(get), set: this.#valueOf(set), enumerable, configurable }
      : { value: this.#valueOf(value) ?? primitive, writable, enumerable, configurable };
  }

  #hasSameShape(object: object, entry: Entry): boolean {
    return (
      Reflect.getPrototypeOf(object) === this.#prototypeOf(entry) &&
      Reflect.isExtensible(object) === entry.extensible
    );
  }

  /** The quick test, which nearly every built-in passes. */
  #isUnchanged(object: object, entry: Entry, properties: readonly Property[]): boolean {
    if (Reflect.ownKeys(object).length !== properties.length) return false;
    for (const property of properties)
      if (!this.#holds(object, this.#keyOf(property), property)) return false;
    return this.#hasSameShape(object, entry);
  }

  #holds(object: object, key: Key, before: Property | undefined): boolean {
    const now: Descriptor | undefined = before && Reflect.getOwnPropertyDescriptor(object, key);
    if (before === undefined || now === undefined) return false;
    const { writable, enumerable, configurable } = before;
    if (now.writable !== writable || now.enumerable !== enumerable || now.configurable !== configurable)
      return false;
    return writable === undefined
      ? now.get === this.#valueOf(before.get) && now.set === this.#valueOf(before.set)
      : Object.is(now.value, this.#valueOf(before.value) ?? before.primitive);
  }
}

/** A path as a person would write it. */
export function readable(path: string): string {
  return path.replace(/^globalThis\/|^lockstep:/, '').replaceAll('/', '.');
}
