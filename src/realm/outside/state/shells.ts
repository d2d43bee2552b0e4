/** Makes the objects of a checkpoint that the bootstrap did not make, each still empty. No service code runs. */
import { types } from 'node:util';
import { assert } from '../../../base/assert.js';
import { EMPTIABLE } from './capture.js';
import { Cell, type Revived } from './code.js';
import { isObject, Kind } from './format.js';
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
        return this.#construct(Kind[kind]);
      case Kind.Date:
        return this.#construct('Date', 0);
      case Kind.RegExp:
        return this.#construct('RegExp', ...items);
      case Kind.Error: {
        const error = this.#construct('Error');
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
        return this.#construct('ArrayBuffer', bytes?.length, { maxByteLength: made[0] });
      case Kind.View:
        return this.#view(made);
      case Kind.Promise: {
        const [promise, settlers] = this.#promise();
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

  #construct(name: string, ...args: unknown[]): object {
    return Reflect.construct(this.#builtIn(name), args) as object;
  }

  #selfOf(made: readonly unknown[]): unknown {
    const { code } = this.#world;
    const index = code.site(made[0]).free?.findIndex((id) => code.variable(id).name === 'this') ?? -1;
    return index < 0 ? undefined : made[2 + index];
  }

  /** Made for its own class where possible, which gives it the layout that the class's methods are fast on. */
  #instance(base: object, prototype: unknown): object {
    const { code, inside, brands } = this.#world;
    const isPlain = isObject(prototype) && inside.makingOf(prototype) === undefined;
    const type: unknown = isPlain
      ? Reflect.getOwnPropertyDescriptor(prototype, 'constructor')?.value
      : undefined;
    const isClass = isObject(type) && inside.makingOf(type)?.kind === 'class';
    return code.blank(base, code.site(brands.get(base)?.site), isClass ? type : base);
  }

  #view([type, buffer, offset, length]: readonly unknown[]): object {
    // A view may lie beyond the present end of a resizable buffer.
    const size = bytesOf(buffer as object)?.length ?? 0;
    const maxLength = maxLengthOf(buffer as object);
    if (maxLength === undefined) return this.#construct(type as string, buffer, offset, length);
    const content = bytesOf(buffer as object)?.slice() ?? [];
    resize(buffer as object, length === undefined ? (offset as number) : maxLength);
    const view = this.#construct(type as string, buffer, offset, length);
    resize(buffer as object, size);
    bytesOf(buffer as object)?.set(content);
    return view;
  }

  #promise(): [object, [Callable, Callable]] {
    let settlers: [Callable, Callable] | undefined;
    const promise = this.#construct('Promise', (...given: [Callable, Callable]) => (settlers = given));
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
