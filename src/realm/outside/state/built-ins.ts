/**
 * The objects that exist before the service's code runs. A checkpoint names each by a path of properties, such as
 * `globalThis/Map/prototype`, so it does not depend on how many there are. It holds only what the service changed.
 */
import { assert } from '../../../base/assert.js';
import type { Inside } from '../../inside/state/keeper.js';
import { type Descriptor, isObject, type Key } from './format.js';
import { removeMisplaced } from './key-order.js';

const PROTOTYPE = '__proto__';

interface Entry {
  readonly value: object | symbol;
  readonly parent: Entry | undefined;
  /** The property of the parent, or the name of a root. */
  readonly key: Key;
  readonly part: '' | 'get ' | 'set ' | 'key ';
  keys: readonly Key[];
  descriptors: readonly Descriptor[];
  prototype: object | null;
  extensible: boolean;
}

export interface Change {
  readonly path: string;
  readonly object: object;
  /** Keys that are new, or whose descriptor is. */
  readonly set: Key[];
  readonly removed: Key[];
}

const NONE: readonly never[] = [];

export class BuiltIns {
  readonly #entries = new Map<unknown, Entry>();
  readonly #order: Entry[] = [];
  readonly #roots: Record<string, object>;

  constructor({ global, hidden, runtime }: Inside) {
    const own = Object.entries(runtime).map(([name, value]) => [`lockstep:${name}`, value] as const);
    const groups = [{ globalThis: global }, hidden, Object.fromEntries(own)];
    this.#roots = Object.fromEntries(groups.flatMap((group) => Object.entries(group)));
    // The first path found names an object. Public ones come first, as they are the ones that last.
    let [read, linked] = [0, 0];
    for (const group of groups) {
      for (const [name, value] of Object.entries(group)) this.#add(value, undefined, name, '');
      while (linked < this.#order.length) {
        for (let entry = this.#order[read]; entry; entry = this.#order[++read]) this.#read(entry);
        for (const entry of this.#order.slice(linked)) this.#add(entry.prototype, entry, PROTOTYPE, '');
        linked = read;
      }
    }
  }

  has(value: unknown): boolean {
    return this.#entries.has(value);
  }

  values(): (object | symbol)[] {
    return this.#order.map(({ value }) => value);
  }

  pathOf(value: unknown): string {
    const steps: string[] = [];
    for (let entry = this.#entries.get(value); entry; entry = entry.parent) {
      steps.unshift(entry.part + labelOf(entry.key));
    }
    return steps.join('/');
  }

  /** Follows a path through the built-ins as they were before the service ran. */
  find(path: string): unknown {
    const [root = '', ...steps] = path.split('/');
    let value: unknown = this.#roots[root];
    for (const step of steps) {
      const entry = this.#entries.get(value);
      const [, part = 'value', label] = /^(?:(get|set|key) )?(.*)$/s.exec(step) ?? [];
      const index = entry?.keys.findIndex((key) => labelOf(key) === label) ?? -1;
      if (step === PROTOTYPE) value = entry?.prototype;
      else if (part === 'key') value = entry?.keys[index];
      else value = entry?.descriptors[index]?.[part as keyof Descriptor];
    }
    if (value === undefined) {
      throw new Error(
        `The checkpoint refers to the built-in ${readable(path)}, which this version of Node or Lockstep lacks.`,
      );
    }
    return value;
  }

  /** In the order of their paths. */
  changes(): Change[] {
    const changes: Change[] = [];
    for (const entry of this.#order) {
      const { value: object } = entry;
      if (typeof object === 'symbol' || isHosts(entry)) continue;
      const keys = Reflect.ownKeys(object);
      const set: Key[] = [];
      let kept = 0;
      for (let index = 0; index < keys.length; index++) {
        const key = keys[index] as Key;
        const before = entry.descriptors[entry.keys[index] === key ? index : entry.keys.indexOf(key)];
        if (before !== undefined) kept++;
        if (before === undefined || !isSame(before, Reflect.getOwnPropertyDescriptor(object, key)))
          set.push(key);
      }
      const isUnchanged =
        set.length === 0 &&
        kept === entry.keys.length &&
        Reflect.getPrototypeOf(object) === entry.prototype &&
        Reflect.isExtensible(object) === entry.extensible;
      if (isUnchanged) continue;
      const removed = entry.keys.filter((key) => !keys.includes(key));
      changes.push({ path: this.pathOf(object), object, set, removed });
    }
    return changes.sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  /** Undoes a change, as far as the object allows, before the keys `wanted` are defined. */
  revert({ object, set, removed }: Change, wanted: readonly Key[]): void {
    const entry = this.#entries.get(object);
    assert(entry, 'a change belongs to a built-in');
    for (const key of [...set, ...removed]) {
      const before = entry.descriptors[entry.keys.indexOf(key)];
      if (before) Reflect.defineProperty(object, key, before as PropertyDescriptor);
    }
    const isAdded = (key: Key): boolean => !entry.keys.includes(key);
    removeMisplaced(object, set.filter(isAdded), wanted.filter(isAdded));
    Reflect.setPrototypeOf(object, entry.prototype);
  }

  #add(value: unknown, parent: Entry | undefined, key: Key, part: Entry['part']): void {
    if ((!isObject(value) && typeof value !== 'symbol') || this.#entries.has(value)) return;
    const entry = {
      value,
      parent,
      key,
      part,
      keys: NONE,
      descriptors: NONE,
      prototype: null,
      extensible: true,
    };
    this.#entries.set(value, entry);
    this.#order.push(entry);
  }

  #read(entry: Entry): void {
    const { value } = entry;
    if (typeof value === 'symbol' || value instanceof Object) return;
    const object = value as object;
    entry.keys = Reflect.ownKeys(object);
    entry.prototype = Reflect.getPrototypeOf(object);
    entry.extensible = Reflect.isExtensible(object);
    entry.descriptors = entry.keys.map((key) => {
      const descriptor: Descriptor = Reflect.getOwnPropertyDescriptor(object, key) ?? {};
      if (descriptor.writable === undefined) {
        this.#add(descriptor.get, entry, key, 'get ');
        this.#add(descriptor.set, entry, key, 'set ');
      } else this.#add(descriptor.value, entry, key, '');
      if (typeof key === 'symbol' && !isWellKnown(key)) this.#add(key, entry, key, 'key ');
      return descriptor;
    });
  }
}

/** The host's own objects are named, but not looked into. */
function isHosts(entry: Entry): boolean {
  return entry.keys === NONE;
}

function isWellKnown(symbol: symbol): boolean {
  return symbol.description?.startsWith('Symbol.') === true;
}

function labelOf(key: Key): string {
  return typeof key === 'string' ? key : `[${key.description ?? ''}]`;
}

/** A path as a person would write it. */
export function readable(path: string): string {
  return path.replace(/^globalThis\/|^lockstep:/, '').replaceAll('/', '.');
}

function isSame(a: Descriptor, b: Descriptor | undefined): boolean {
  return (
    b !== undefined &&
    a.writable === b.writable &&
    a.enumerable === b.enumerable &&
    a.configurable === b.configurable &&
    (a.writable === undefined ? a.get === b.get && a.set === b.set : Object.is(a.value, b.value))
  );
}
