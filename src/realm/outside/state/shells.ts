/** Makes the objects of a checkpoint that the bootstrap did not make, each still empty. No service code runs. */
import { types } from 'node:util';
import { assert } from '../../../base/assert.js';
import { Cell, type Revived } from './code.js';
import { EMPTIABLE, isObject, Kind, SHARED } from './format.js';
import type { World } from './parts.js';
import type { NodeRecord } from './records.js';
import { bytesOf, maxLengthOf, resize } from './slots.js';
import type { Node } from './writer.js';

type Callable = (...args: unknown[]) => object;

const READING_TRAPS = ['get', 'getOwnPropertyDescriptor', 'getPrototypeOf'];

export class Shells {
  /** What gives each new closure its variables. */
  readonly links = new Map<unknown, Revived['link']>();
  /** The resolve and reject functions of each new promise. */
  readonly settlers = new Map<unknown, [Callable, Callable]>();
  readonly #world: World;
  readonly #found = new Map<string, Callable>();

  constructor(world: World) {
    this.#world = world;
  }

  /** Of what a node was made from, the values that have to exist before it does. These form no cycle. */
  needs({ kind, made }: NodeRecord): readonly unknown[] {
    if (kind === Kind.Closure) return [this.#selfOf(made)];
    return kind === Kind.Promise ? [] : made;
  }

  /** In `made`, those values are in place. `prototype` and `base` are given if they exist yet. */
  make(
    { kind, bytes, items }: NodeRecord,
    made: readonly unknown[],
    prototype: unknown,
    base: object | undefined,
  ): Node {
    const { code, inside, spent } = this.#world;
    switch (kind) {
      case Kind.Object:
        return base ? this.#instance(base, prototype) : this.#builtIn('Object/create')(prototype ?? null);
      case Kind.Array:
      case Kind.Map:
      case Kind.Set:
      case Kind.WeakMap:
      case Kind.WeakSet:
        return this.#construct(Kind[kind], [], prototype);
      case Kind.Date:
        return this.#construct('Date', [0], prototype);
      case Kind.RegExp:
        return this.#construct('RegExp', items, prototype);
      case Kind.Error: {
        const error = this.#construct('Error', [], prototype);
        Reflect.deleteProperty(error, 'stack');
        return error;
      }
      case Kind.Arguments:
        return inside.makeArguments();
      case Kind.Boxed:
        return this.#builtIn('Object')(made[0]);
      case Kind.Symbol:
        return Symbol(made[0] as string | undefined);
      case Kind.Cell:
        return new Cell(made[0] as number);
      case Kind.Buffer:
        // Its prototype is set later. Only an upgrade comes here with one: a restore is given its shared memory.
        if (made[0] === SHARED) return new SharedArrayBuffer(made[1] as number);
        return this.#construct('ArrayBuffer', [bytes?.length, { maxByteLength: made[0] }], prototype);
      case Kind.View:
        return this.#view(made, prototype);
      case Kind.Promise: {
        const [promise, settlers] = this.#promise(prototype);
        this.settlers.set(promise, settlers);
        return promise;
      }
      case Kind.Spent: {
        const [, [resolve]] = this.#promise();
        resolve();
        spent.add(resolve);
        return resolve;
      }
      case Kind.Proxy:
        return this.#proxy(made);
      case Kind.Revoker:
        return this.revokerOf(made[0] as object);
      case Kind.Bound:
        return this.withoutTraps(made[0], () =>
          Reflect.apply(this.#builtIn('Function/prototype/bind'), made[0], made.slice(1)),
        );
      case Kind.Closure: {
        const { closure, link } = code.revive(made[0] as number, made[1] as number, this.#selfOf(made));
        this.links.set(closure, link);
        return closure;
      }
      case Kind.Transient: {
        const empty = this.#construct(EMPTIABLE.get(made[0] as Kind) ?? '');
        return Object.setPrototypeOf(empty, made[1] as object | null) as object;
      }
      default:
        throw new Error(`The checkpoint's state is damaged: it asks for a new ${Kind[kind]}.`);
    }
  }

  /**
   * Resolving a promise and binding a function read from `value`. A trap would meet objects that are still empty, and
   * a `then` is one that the service has since removed, so for that moment its chain has neither.
   */
  withoutTraps<Result>(value: unknown, action: () => Result): Result {
    const hidden: [holder: object, key: string, before: PropertyDescriptor | undefined][] = [];
    const hide = (holder: object, key: string): void => {
      const before = Reflect.getOwnPropertyDescriptor(holder, key);
      if (Reflect.defineProperty(holder, key, { value: undefined, configurable: true }))
        hidden.push([holder, key, before]);
    };
    for (let link = value; isObject(link);) {
      if (!types.isProxy(link)) {
        if (Object.hasOwn(link, 'then')) hide(link, 'then');
        link = Reflect.getPrototypeOf(link);
        continue;
      }
      const making = this.#world.inside.makingOf(link);
      if (making?.kind !== 'proxy') break;
      if (!types.isProxy(making.handler)) for (const trap of READING_TRAPS) hide(making.handler, trap);
      link = making.target;
    }
    try {
      return action();
    } finally {
      for (const [holder, key, before] of hidden.reverse()) {
        if (before) Reflect.defineProperty(holder, key, before);
        else Reflect.deleteProperty(holder, key);
      }
    }
  }

  revokerOf(proxy: object): Callable {
    const making = this.#world.inside.makingOf(proxy);
    assert(making?.kind === 'proxy' && making.revoke, 'a proxy that was revoked can be');
    return making.revoke as Callable;
  }

  #builtIn(path: string): Callable {
    const found = this.#found.get(path) ?? (this.#world.builtIns.find(`globalThis/${path}`) as Callable);
    this.#found.set(path, found);
    return found;
  }

  /** It has the built-in's prototype for now, so that filling it meets none of the service's setters. */
  #construct(name: string, args: readonly unknown[] = [], prototype?: unknown): object {
    const builtIn = this.#builtIn(name);
    const type = this.#classOf(prototype);
    if (type === undefined) return Reflect.construct(builtIn, args) as object;
    const made: unknown = Reflect.construct(builtIn, args, type as Callable);
    return Object.setPrototypeOf(made, this.#builtIn(`${name}/prototype`)) as object;
  }

  #selfOf(made: readonly unknown[]): unknown {
    const { code } = this.#world;
    const index = code.site(made[0]).free?.findIndex((id) => code.variable(id).name === 'this') ?? -1;
    return index < 0 ? undefined : made[2 + index];
  }

  /**
   * An object is made for its own class where possible. That gives it the layout that the class's methods are fast
   * on, and the name that the engine's messages call it by.
   */
  #classOf(prototype: unknown): object | undefined {
    const { inside } = this.#world;
    if (!isObject(prototype) || inside.makingOf(prototype) !== undefined) return undefined;
    const type: unknown = Reflect.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
    return isObject(type) && inside.makingOf(type)?.kind === 'class' ? type : undefined;
  }

  #instance(base: object, prototype: unknown): object {
    const { code, brands } = this.#world;
    return code.blank(base, code.site(brands.get(base)?.site), this.#classOf(prototype) ?? base);
  }

  #view([type, buffer, offset, length]: readonly unknown[], prototype: unknown): object {
    // A view may lie beyond the present end of a resizable buffer.
    const size = bytesOf(buffer as object)?.length ?? 0;
    const maxLength = maxLengthOf(buffer as object);
    if (maxLength === undefined) return this.#construct(type as string, [buffer, offset, length], prototype);
    const content = bytesOf(buffer as object)?.slice() ?? [];
    resize(buffer as object, length === undefined ? (offset as number) : maxLength);
    const view = this.#construct(type as string, [buffer, offset, length], prototype);
    resize(buffer as object, size);
    bytesOf(buffer as object)?.set(content);
    return view;
  }

  #promise(prototype?: unknown): [object, [Callable, Callable]] {
    let settlers: [Callable, Callable] | undefined;
    const promise = this.#construct(
      'Promise',
      [(...given: [Callable, Callable]) => (settlers = given)],
      prototype,
    );
    assert(settlers, "a promise's executor runs at once");
    return [promise, settlers];
  }

  /** A revoked proxy has only whether it was a function left. */
  #proxy(made: readonly unknown[]): object {
    const [target, handler] = made.length === 2 ? made : [made[0] ? this.#builtIn('Object') : {}, {}];
    const { proxy, revoke } = this.#builtIn('Proxy/revocable')(target, handler) as ReturnType<
      typeof Proxy.revocable
    >;
    if (made.length !== 2) revoke();
    return proxy;
  }
}
