/** For a service with `getState`: which of the bootstrap's objects a copy of that value shares, and which it copies. */
import { types } from 'node:util';
import { type Bootstrap, writeSurroundings } from './bootstrap.js';
import { type Descriptor, isObject, isWeak, Kind } from './format.js';
import { ownValue } from './lens.js';
import { Inspector, placesOf, plain, readPrivates, type World } from './parts.js';
import { Writer } from './writer.js';

export class Sharing {
  /** Objects that are never copied: the service, prototypes, constructors and constants. */
  readonly landmarks = new Set<unknown>();
  /** Functions that hold data which belongs to no module. Sharing one would drop that data. */
  readonly #carriers = new Set<unknown>();
  /** The bootstrap's closures and bound functions that no module reaches. */
  readonly #ownFunctions = new Set<unknown>();
  readonly service: object;
  readonly #world: World;
  readonly #bootstrap: Bootstrap;

  /** Call this at the seal. */
  constructor(world: World, bootstrap: Bootstrap, service: object) {
    this.#world = world;
    this.#bootstrap = bootstrap;
    this.service = service;
    this.#findLandmarks();
    this.#findCarriers();
  }

  /** Whether sharing this function would drop data, in its variables or in properties such as a memo's cache. */
  carriesData(callable: object): boolean {
    return this.#carriers.has(callable) || (this.#ownFunctions.has(callable) && hasData(callable));
  }

  /** What the service's fields and the module variables hold now. */
  fields(): unknown[] {
    const { service } = this;
    const keys = types.isProxy(service) ? [] : Reflect.ownKeys(service);
    return [
      ...keys.map((key) => ownValue(service, key)),
      ...[...this.#world.brands.values()].flatMap((making) =>
        making.hasBrand?.(service)
          ? readPrivates(service, making, placesOf(this.#world, making, false, false))
          : [],
      ),
      ...this.#world.code.moduleCells.map((cell) => cell.get()),
    ];
  }

  /** The variables of a function of the bootstrap, and those of the functions among them. */
  heldBy(closure: object): Set<unknown> {
    const { ids, parts } = this.#bootstrap;
    const held = new Set<unknown>([closure]);
    for (const value of held) {
      if (typeof value !== 'function' || this.landmarks.has(value)) continue;
      for (const each of parts[ids.get(value) ?? -1]?.made ?? []) held.add(each);
    }
    return held;
  }

  #findLandmarks(): void {
    const { nodes, parts } = this.#bootstrap;
    const brands = [...this.#world.brands.values()];
    const prototypes = new Set<object | null>();
    this.landmarks.add(this.service);
    parts.forEach(({ kind }, id) => {
      const node = nodes[id];
      if (!isObject(node) || kind === Kind.Proxy || kind === Kind.Cell) return;
      prototypes.add(Reflect.getPrototypeOf(node));
      const prototype = typeof node === 'function' ? ownValue(node, 'prototype') : undefined;
      this.landmarks.add(prototype);
      const hasMethods =
        isObject(prototype) && !types.isProxy(prototype) && Reflect.ownKeys(prototype).length > 1;
      const isConstant =
        (kind === Kind.Object || kind === Kind.Array) &&
        Object.isFrozen(node) &&
        Reflect.ownKeys(node).every((key) => !isObject(ownValue(node, key))) &&
        !brands.some(({ hasBrand }) => hasBrand?.(node));
      if (kind === Kind.Class || hasMethods || isConstant) this.landmarks.add(node);
    });
    for (const prototype of prototypes)
      if (prototype && !isDefaults(prototype)) this.landmarks.add(prototype);
  }

  #findCarriers(): void {
    const { nodes, ids, parts } = this.#bootstrap;
    const ofModules = this.#ofModules();
    const isOwn = (value: unknown): boolean =>
      isObject(value) && !this.landmarks.has(value) && !ofModules.has(value);
    const holders = new Map<unknown, unknown[]>();
    parts.forEach(({ kind, made }, id) => {
      const node = nodes[id];
      if ((kind !== Kind.Closure && kind !== Kind.Bound) || !isOwn(node)) return;
      this.#ownFunctions.add(node);
      if (hasData(node as object)) this.#carriers.add(node);
      for (const value of made.filter(isOwn)) {
        const held = parts[ids.get(value) ?? -1]?.kind ?? Kind.Opaque;
        if (held === Kind.Closure || held === Kind.Bound) {
          const others = holders.get(value) ?? [];
          others.push(node);
          holders.set(value, others);
        } else if (held !== Kind.Opaque && !isWeak(held)) this.#carriers.add(node);
      }
    });
    for (const carrier of this.#carriers)
      for (const holder of holders.get(carrier) ?? []) this.#carriers.add(holder);
  }

  /** All that the modules reach, other than through the service or a variable that `setState` could assign. */
  #ofModules(): ReadonlyMap<unknown, unknown> {
    const world = this.#world;
    const inspector = new Inspector(world);
    const ends = new Set<unknown>(
      world.code.moduleCells.filter(({ id }) => world.code.variable(id).reassigned),
    );
    ends.add(this.service);
    const writer = new Writer(world, {
      plan: (node) => ({
        parts: ends.has(node) ? plain(Kind.Reference) : inspector.partsOf(node),
        origin: 1,
      }),
      pin: () => undefined,
      refuse: () => undefined,
      fail: (id, error) => this.#bootstrap.fail(id, error),
    });
    writeSurroundings(writer, world, world.builtIns.changes());
    return writer.ids;
  }
}

function hasData(callable: object): boolean {
  return Reflect.ownKeys(callable).some((key) => Reflect.getOwnPropertyDescriptor(callable, key)?.enumerable);
}

/** Whether a prototype is only data, as `defaults` is in `Object.create(defaults)`. */
function isDefaults(prototype: object): boolean {
  const keys = types.isProxy(prototype) ? [] : Reflect.ownKeys(prototype);
  return (
    keys.length > 0 &&
    keys.every((key) => {
      const descriptor: Descriptor = Reflect.getOwnPropertyDescriptor(prototype, key) ?? {};
      return descriptor.writable !== undefined && typeof descriptor.value !== 'function';
    })
  );
}
