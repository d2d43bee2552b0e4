/** Lays a checkpoint's state over the objects of a bootstrap that has just been sealed. */
import { assert } from '../../../base/assert.js';
import type { Bootstrap } from './bootstrap.js';
import type { Cell } from './code.js';
import {
  ACCESSOR,
  CONFIGURABLE,
  ENUMERABLE,
  isSameList,
  isWeak,
  type Key,
  Kind,
  ORDINARY,
  SHARED,
  UNSET,
  WRITABLE,
} from './format.js';
import { type ClassMaking, placesOf, type World } from './parts.js';
import { removeMisplaced } from './key-order.js';
import { Link, type NodeRecord, type Property, type Shape, type State } from './records.js';
import { Shells } from './shells.js';
import { bytesOf, keysOfView, patternOf, resize, settlementOf } from './slots.js';
import { defineStackAccessor, standsForAccessor } from './stacks.js';
import type { Node } from './writer.js';

function differs(how: string): Error {
  return new Error(
    `The service's start-up came out differently than when the checkpoint was taken: ${how}. ` +
      'Run it on the versions of Node and Lockstep that took the checkpoint.',
  );
}

export class Restore {
  readonly #world: World;
  readonly #bootstrap: Bootstrap;
  readonly #records: State;
  readonly #shells: Shells;
  readonly #nodes: (Node | undefined)[];
  readonly #places = new Map<object, [number, string][]>();

  /** `live` has, by node, objects to fill in place of new ones. */
  constructor(world: World, bootstrap: Bootstrap, records: State, live?: ReadonlyMap<number, object>) {
    if (Buffer.compare(records.fingerprint, bootstrap.fingerprint) !== 0)
      throw differs('it made other objects');
    this.#world = world;
    this.#bootstrap = bootstrap;
    this.#records = records;
    this.#shells = new Shells(world);
    this.#nodes = records.nodes.map(
      ({ origin }, id) => live?.get(id) ?? (origin === 0 ? undefined : bootstrap.nodes[origin - 1]),
    );
  }

  /** Returns the roots. */
  run(whole: boolean): Record<string, unknown> {
    const records = this.#records;
    const each = (step: (node: object, record: NodeRecord) => void): void =>
      records.nodes.forEach((record, id) => step(this.#nodes[id] as object, record));
    records.nodes.forEach((_, id) => this.#make(id));
    // Settling looks for `then`, so it comes while the new objects are still empty.
    each((node, record) => (record.origin === 0 ? this.#settle(node, record) : this.#verify(record)));
    each((node, record) => this.#brand(node, record));
    // Two objects may have swapped places in a chain, which may not be a cycle at any moment.
    each((node, { shape, origin }) => {
      if (shape && origin > 0 && Reflect.getPrototypeOf(node) !== this.#get(shape.prototype))
        Reflect.setPrototypeOf(node, null);
    });
    each((node, record) => this.#fill(node, record));
    each((node, { made }) => this.#shells.links.get(node)?.(this.#all(made.slice(2))));
    this.#fillWeak();
    for (const copy of this.#all(records.standIns)) this.#world.standIns.add(copy as object);
    this.#world.remade.clear();
    for (const [number, copy] of records.remade) this.#world.remade.set(number, this.#get(copy) as object);
    if (whole) this.#changeBuiltIns();
    return Object.fromEntries([...records.roots].map(([name, value]) => [name, this.#get(value)]));
  }

  /** Undefined for a node that has not been made yet. */
  #get(value: unknown): unknown {
    const id = Link.idOf(value);
    return id === undefined ? value : this.#nodes[id];
  }

  #all(values: readonly unknown[]): readonly unknown[] {
    return values.length === 0 ? values : values.map((value) => this.#get(value));
  }

  #make(first: number): void {
    const { nodes: records } = this.#records;
    const stack = [first];
    for (let id = stack.pop(); id !== undefined; id = stack.pop()) {
      const record = records[id];
      if (record === undefined || stack.length > records.length)
        throw new Error("The checkpoint's state is damaged.");
      if (this.#nodes[id] !== undefined) continue;
      const missing = this.#shells
        .needs(record)
        .map((value) => Link.idOf(value))
        .find((other) => other !== undefined && !this.#nodes[other]);
      if (missing !== undefined) {
        stack.push(id, missing);
        continue;
      }
      const types = record.brands.map(({ type }) => this.#get(type) as object);
      const base = types.find((type) => !this.#world.code.site(this.#making(type).site).derived);
      this.#nodes[id] = this.#shells.make(
        record,
        this.#all(record.made),
        this.#get(record.shape?.prototype),
        base,
      );
    }
  }

  #making(type: object): ClassMaking {
    const making = this.#world.inside.makingOf(type);
    assert(making?.kind === 'class', 'private members belong to a class');
    return making;
  }

  /** What an object of the bootstrap was made from can't be set, so it has to be the same. */
  #verify({ kind, made, origin }: NodeRecord): void {
    if (kind === Kind.Reference || kind === Kind.Transient || (kind === Kind.Proxy && made.length === 1))
      return;
    const sealed = this.#bootstrap.parts[origin - 1];
    if (sealed?.kind !== kind || !isSameList(sealed.made, this.#all(made))) throw this.#differsAt(origin);
  }

  #differsAt(origin: number): Error {
    return differs(
      `${origin === 0 ? 'a built-in' : this.#bootstrap.paths.describe(origin - 1)} is not the same`,
    );
  }

  #settle(node: object, { kind, made }: NodeRecord): void {
    if (kind !== Kind.Promise) return;
    const value = this.#get(made[1]);
    this.#shells.withoutTraps(value, () => this.#shells.settlers.get(node)?.[made[0] ? 0 : 1](value));
    // This also keeps a rejection from being reported a second time.
    if (!isSameList(settlementOf(node) ?? [], [made[0], value]))
      throw new Error(
        'A promise in the checkpoint holds a value that has a then(), or throws when asked for one.',
      );
  }

  #brand(node: object, { brands }: NodeRecord): void {
    const { code } = this.#world;
    for (const brand of brands) {
      const type = this.#get(brand.type) as object;
      const making = this.#making(type);
      if (making.hasBrand?.(node) !== true) code.brand(node, type, code.site(making.site));
      const places = this.#places.get(type) ?? placesOf(this.#world, making, false, false);
      this.#places.set(type, places);
      places.forEach(([place], index) => making.privates?.(node, ~place, this.#get(brand.values[index])));
    }
  }

  #fill(node: object, record: NodeRecord): void {
    const { kind, origin, shape } = record;
    const items = this.#all(record.items);
    let properties = shape?.properties ?? [];
    if (kind === Kind.Array && origin > 0) {
      const elements = items.map((value, index) => ({
        key: String(index),
        flags: ORDINARY,
        value,
        setter: undefined,
      }));
      properties = [...elements, ...properties];
    } else if (kind !== Kind.Array) this.#fillSlots(node, record, items);
    if (shape === undefined) return;

    const present = kind === Kind.View ? keysOfView(node) : Reflect.ownKeys(node);
    if (present.length > 0)
      removeMisplaced(
        node,
        present,
        properties.map(({ key }) => this.#get(key) as Key),
      );
    if (kind === Kind.Array && origin === 0) {
      items.forEach((item, index) => ((node as unknown[])[index] = item));
    }
    this.#layOver(node, { ...shape, properties }, origin);
  }

  #fillSlots(node: object, { kind, made, bytes, origin }: NodeRecord, items: readonly unknown[]): void {
    switch (kind) {
      case Kind.Map:
        Map.prototype.clear.call(node);
        for (let index = 0; index < items.length; index += 2)
          Map.prototype.set.call(node, items[index], items[index + 1]);
        return;
      case Kind.Set:
        Set.prototype.clear.call(node);
        for (const item of items) Set.prototype.add.call(node, item);
        return;
      case Kind.Date:
        return void Date.prototype.setTime.call(node, items[0] as number);
      case Kind.RegExp:
        if (isSameList(patternOf(node), items)) return;
        // eslint-disable-next-line @typescript-eslint/no-deprecated -- the service called it, and nothing else has its effect
        return void RegExp.prototype.compile.call(node, items[0] as string, items[1] as string);
      case Kind.Buffer:
        if (made[0] !== SHARED) resize(node, bytes?.length ?? 0);
        return bytesOf(node)?.set(bytes ?? []);
      case Kind.Cell:
        for (const item of items) (node as Cell).set(item);
        return;
      case Kind.Class: {
        const making = this.#making(node);
        placesOf(this.#world, making, true, false).forEach(([place], index) => {
          if (items[index] !== UNSET) making.privates?.(node, ~place, items[index]);
        });
        return;
      }
      case Kind.Proxy:
        if (origin > 0 && made.length === 1) this.#shells.revokerOf(node)();
        return;
      case Kind.Transient:
        return void this.#world.transients.add(node);
      default:
    }
  }

  #layOver(object: object, { prototype, extensible, properties }: Shape, origin: number): void {
    let fits = Reflect.setPrototypeOf(object, this.#get(prototype) as object | null);
    for (const property of properties) {
      const descriptor = this.#descriptor(property);
      fits &&=
        property.key === 'stack' && standsForAccessor(property.flags)
          ? defineStackAccessor(this.#world, object, descriptor)
          : Reflect.defineProperty(object, this.#get(property.key) as Key, descriptor);
    }
    if (!extensible) Reflect.preventExtensions(object);
    if (!fits || Reflect.isExtensible(object) !== extensible) throw this.#differsAt(origin);
  }

  #descriptor({ flags, value, setter }: Property): PropertyDescriptor {
    const enumerable = (flags & ENUMERABLE) !== 0;
    const configurable = (flags & CONFIGURABLE) !== 0;
    if (flags & ACCESSOR)
      return {
        get: this.#get(value),
        set: this.#get(setter),
        enumerable,
        configurable,
      } as PropertyDescriptor;
    return { value: this.#get(value), writable: (flags & WRITABLE) !== 0, enumerable, configurable };
  }

  #fillWeak(): void {
    const kinds = new Map<unknown, Kind>();
    let keys: Node[] | undefined;
    this.#records.nodes.forEach(({ kind, origin }, id) => {
      const node = this.#nodes[id];
      const actual = kind === Kind.Reference ? this.#bootstrap.parts[origin - 1]?.kind : kind;
      if (actual === undefined || !isWeak(actual)) return;
      kinds.set(node, actual);
      if (origin === 0 || kind === Kind.Reference) return;
      // Keys that the checkpoint doesn't hold, such as those in a transient cache, keep their entries.
      keys ??= [
        ...this.#world.builtIns.values(),
        ...this.#nodes.filter((_, other) => this.#records.nodes[other]?.origin),
      ] as Node[];
      const prototype = kind === Kind.WeakMap ? WeakMap.prototype : WeakSet.prototype;
      for (const key of keys) prototype.delete.call(node, key as object);
    });
    for (const entry of this.#records.weakEntries) {
      const [collection, key, value] = this.#all(entry) as [object, object, unknown];
      if (kinds.get(collection) === Kind.WeakMap) WeakMap.prototype.set.call(collection, key, value);
      else WeakSet.prototype.add.call(collection, key);
    }
  }

  #changeBuiltIns(): void {
    const { builtIns } = this.#world;
    const { changes } = this.#records;
    for (const change of builtIns.changes()) {
      const saved = changes.find(({ object }) => object === change.object);
      builtIns.revert(change, saved?.shape.properties.map(({ key }) => this.#get(key) as Key) ?? []);
    }
    for (const { object, shape, removed } of changes) {
      for (const key of this.#all(removed)) Reflect.deleteProperty(object as object, key as Key);
      this.#layOver(object as object, shape, 0);
    }
  }
}
