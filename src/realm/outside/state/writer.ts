/** Walks a realm's objects breadth first, so at any depth, and writes them in the order in which it meets them. */
import { types } from 'node:util';
import { messageOf } from '../../../base/errors.js';
import { ByteWriter } from './bytes.js';
import { type Change, readable } from './built-ins.js';
import {
  ACCESSOR,
  CONFIGURABLE,
  type Descriptor,
  ENUMERABLE,
  hasProperties,
  isObject,
  isWeak,
  type Key,
  Kind,
  ORDINARY,
  Tag,
  UNSET,
  UNUSUAL_STACK,
  WRITABLE,
} from './format.js';
import {
  canBrand,
  type ClassMaking,
  type Objection,
  type Parts,
  placesOf,
  readPrivates,
  type World,
} from './parts.js';
import { Paths, Step } from './paths.js';
import { keysOfView } from './slots.js';
import { isStackAccessor, standsForAccessor } from './stacks.js';

const NODES_MARKS = new Set<unknown>(['async_id_symbol', 'trigger_async_id_symbol', 'kResourceStore']);

export type Node = object | symbol;

/** How to write one node. */
export interface Plan {
  readonly parts: Parts;
  /** 0 if a restore makes it anew. */
  readonly origin: number;
}

/** What differs between the survey of a bootstrap and a capture. */
export interface Policy {
  /** Reading a stack fixes its text, which a capture that only one replica makes must not do. */
  readonly skipsStacks?: boolean;
  plan(node: Node, id: number): Plan;
  /** Called for each node that is held where nothing can be put in its place. */
  pin(node: Node): void;
  /** The bootstrap's nodes that a restore leaves as they are, whether or not the walk meets them. */
  sharedNodes?(): readonly Node[];
  refuse(id: number, objection: Objection): void;
  /** Called with whatever was thrown while a node was being written. */
  fail(id: number, error: unknown): void;
}

interface Brand {
  readonly type: object;
  readonly making: ClassMaking;
  readonly places: [number, string][];
}

interface WeakCollection {
  readonly collection: object;
  readonly isMap: boolean;
  /** A restore makes it anew, so it has no entry that is not written. */
  readonly isNew: boolean;
  /** How many of the candidate keys it has been asked for. */
  asked: number;
}

export class Writer {
  readonly bytes = new ByteWriter();
  readonly nodes: Node[] = [];
  readonly ids = new Map<unknown, number>();
  readonly paths = new Paths();
  readonly #world: World;
  readonly #policy: Policy;
  readonly #brands: Brand[];
  readonly #names = new Map<string, number>();
  readonly #builtIns = new Map<unknown, number>();
  readonly #weak: WeakCollection[] = [];
  readonly #weakKeys: Node[] = [];
  /** The node being written, or -1. */
  #current = -1;
  #written = 0;

  constructor(world: World, policy: Policy) {
    this.#world = world;
    this.#policy = policy;
    this.#brands = [...world.brands].map(([type, making]) => ({
      type,
      making,
      places: placesOf(world, making, false, false),
    }));
  }

  /** Writes a value that a restore hands back by name, and all that it holds. */
  root(name: string, value: unknown): void {
    this.bytes.byte(Kind.Root);
    this.bytes.string(name);
    this.#value(value, Step.Text, name);
    this.#drain();
  }

  /** Writes a node that the bootstrap will make again, and all that it holds. */
  include(node: Node, step: Step, label: unknown): void {
    if (!this.ids.has(node)) this.#add(node, step, label);
    this.#drain();
  }

  builtIn({ path, object, set, removed }: Change): void {
    this.bytes.byte(Kind.BuiltIn);
    this.#value(object, Step.Text, '');
    this.#shape(object, set, readable(path));
    this.#list(removed, Step.Text, '');
    this.#drain();
  }

  standIn(copy: object): void {
    this.bytes.byte(Kind.StandIn);
    this.#value(copy, Step.Text, '');
  }

  remade(number: number, copy: object): void {
    this.bytes.byte(Kind.Remade).natural(number);
    this.#value(copy, Step.Text, '');
  }

  /** Looks for the entries of a weak collection that is not itself written. */
  watch(collection: object, isMap: boolean, isNew = false): void {
    this.#weak.push({ collection, isMap, isNew, asked: 0 });
  }

  /** A weak collection can't list its entries, so each is asked for every node, until that finds nothing new. */
  weakEntries(withBuiltIns: boolean): void {
    const { builtIns } = this.#world;
    const keys = this.#weakKeys;
    for (let isOpen = true; isOpen;) {
      isOpen = false;
      for (const weak of this.#weak) {
        const { collection, isMap, isNew } = weak;
        // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called on each collection
        const { has } = isMap ? WeakMap.prototype : WeakSet.prototype;
        const isKey = (key: Node): boolean => has.call(collection, key as object);
        const found = weak.asked === 0 && (withBuiltIns || isNew) ? builtIns.values().filter(isKey) : [];
        found.sort((a, b) => (builtIns.pathOf(a) < builtIns.pathOf(b) ? -1 : 1));
        if (weak.asked === 0 && isNew)
          for (const key of this.#policy.sharedNodes?.() ?? []) if (isKey(key)) found.push(key);
        for (; weak.asked < keys.length; weak.asked++) {
          const key = keys[weak.asked] as object;
          if (has.call(collection, key)) found.push(key);
        }
        for (const key of found) this.#weakEntry(weak, key);
        this.#drain();
        isOpen ||= found.length > 0;
      }
    }
  }

  finish(): Uint8Array {
    this.bytes.byte(Kind.End);
    return this.bytes.finish();
  }

  #weakEntry({ collection, isMap }: WeakCollection, key: Node): void {
    this.bytes.byte(Kind.WeakEntry);
    this.#value(collection, Step.Text, 'a WeakMap');
    this.#current = this.ids.get(collection) ?? -1;
    this.#value(key, Step.Text, '');
    this.#value(isMap ? WeakMap.prototype.get.call(collection, key as object) : undefined, Step.Value, key);
    this.#current = -1;
  }

  #add(node: Node, step: Step, label: unknown): number {
    const id = this.nodes.push(node) - 1;
    this.ids.set(node, id);
    this.paths.add(this.#current, step, label);
    return id;
  }

  #drain(): void {
    for (; this.#written < this.nodes.length; this.#written++) {
      this.#current = this.#written;
      try {
        this.#node(this.nodes[this.#written] as Node);
      } catch (error) {
        this.#policy.fail(this.#current, error);
      }
    }
    this.#current = -1;
  }

  #node(node: Node): void {
    const { parts, origin } = this.#policy.plan(node, this.#current);
    const { kind } = parts;
    this.bytes.byte(kind);
    this.bytes.natural(origin);
    if (kind !== Kind.Reference && kind !== Kind.Cell) this.#weakKeys.push(node);
    if (isWeak(kind)) this.watch(node as object, kind === Kind.WeakMap, origin === 0);
    this.#made(parts);
    if (!hasProperties(kind)) {
      this.#items(node, parts);
      if (kind === Kind.Proxy) this.#privates(node as object, origin, true);
      return;
    }

    const object = node as object;
    let keys = kind === Kind.View ? keysOfView(object) : Reflect.ownKeys(object);
    if (kind === Kind.Array) keys = keys.slice(this.#elements(object as unknown[], keys));
    else this.#items(node, parts);
    if (kind === Kind.Promise || parts.waits === 'promise') keys = keys.filter((key) => !isNodesMark(key));
    if (parts.bytes) this.bytes.bytes(parts.bytes);
    this.#shape(object, keys);
    this.#privates(object, origin, false);
  }

  #made({ kind, made }: Parts): void {
    this.bytes.natural(made.length);
    if (made.length === 0) return;
    const { code } = this.#world;
    const free = kind === Kind.Closure || kind === Kind.Class ? code.site(made[0]).free : undefined;
    made.forEach((value, index) => {
      const variable = free?.[index - 2];
      if (variable === undefined) this.#value(value, Step.Text, madeLabel(kind, index));
      else this.#value(value, Step.Variable, code.variable(variable));
      this.#pin(value);
    });
  }

  #items(node: Node, { kind, items }: Parts): void {
    this.bytes.natural(items.length);
    const making =
      kind === Kind.Class ? (this.#world.inside.makingOf(node as object) as ClassMaking) : undefined;
    const places = making && placesOf(this.#world, making, true, false);
    for (let index = 0; index < items.length; index++) {
      const item = items[index];
      if (kind === Kind.Set) this.#value(item, Step.Key, index);
      else if (kind !== Kind.Map) this.#value(item, Step.Text, places ? `.${places[index]?.[1] ?? ''}` : '');
      else if (index % 2 === 0) this.#value(item, Step.Key, index / 2);
      else this.#value(item, Step.Value, items[index - 1]);
    }
  }

  /** Writes as items the elements up to the first that is not ordinary, and returns how many those are. */
  #elements(array: readonly unknown[], keys: readonly Key[]): number {
    const dense = keys[array.length] === 'length' ? array.length : 0;
    let count = 0;
    while (count < dense && flagsOf(Reflect.getOwnPropertyDescriptor(array, count) ?? {}) === ORDINARY)
      count++;
    this.bytes.natural(count);
    for (let index = 0; index < count; index++) this.#value(array[index], Step.Property, index);
    return count;
  }

  /** `name` starts the paths from a built-in, which is no node. */
  #shape(object: object, keys: readonly Key[], name?: string): void {
    this.#value(Reflect.getPrototypeOf(object), Step.Text, `${name ?? ''}.__proto__`);
    this.bytes.byte(Number(Reflect.isExtensible(object)));
    this.bytes.natural(keys.length);
    for (const key of keys) {
      const stack = key === 'stack' ? this.#stackOf(object) : undefined;
      const descriptor = stack ?? (Reflect.getOwnPropertyDescriptor(object, key) as Descriptor);
      let flags = flagsOf(descriptor);
      if (stack && standsForAccessor(flags) !== (stack.isAccessor ?? false)) flags |= UNUSUAL_STACK;
      const label = name === undefined ? key : `${name}.${String(key)}`;
      if (typeof key === 'string') this.#name(key);
      else this.#value(key, Step.Text, ' (a key)');
      this.bytes.byte(flags);
      if (flags & ACCESSOR) {
        this.#value(descriptor.get, name === undefined ? Step.Getter : Step.Text, label);
        this.#value(descriptor.set, name === undefined ? Step.Setter : Step.Text, label);
      } else {
        this.#value(descriptor.value, name === undefined ? Step.Property : Step.Text, label);
        if (!(flags & (WRITABLE | CONFIGURABLE))) this.#pin(descriptor.value);
      }
    }
  }

  /** The engine writes a stack's text when it is first read, which calls the error's getters and any hook. */
  #stackOf(object: object): Descriptor & { readonly isAccessor?: true } {
    if (this.#policy.skipsStacks && types.isNativeError(object)) return { value: '', writable: true };
    this.#world.code.setProbing(false);
    try {
      const descriptor = Reflect.getOwnPropertyDescriptor(object, 'stack') as Descriptor;
      if (!isStackAccessor(this.#world, descriptor)) return descriptor;
      const { enumerable, configurable } = descriptor;
      return {
        value: Reflect.get(object, 'stack'),
        writable: true,
        enumerable,
        configurable,
        isAccessor: true,
      };
    } catch (error) {
      const what = `an error whose stack can't be read (${messageOf(error)})`;
      this.#policy.refuse(this.#current, [what, 'Keep Error.prepareStackTrace from throwing.']);
      return {};
    }
  }

  #privates(object: object, origin: number, isProxy: boolean): void {
    for (const { type, making, places } of this.#brands) {
      if (making.hasBrand?.(object) !== true) continue;
      const values = readPrivates(object, making, places);
      if (values.includes(UNSET)) {
        this.#policy.refuse(this.#current, ['an object whose constructor failed part way', 'Let go of it.']);
      } else if (origin === 0 && (isProxy || !canBrand(this.#world, type))) {
        const what = isProxy
          ? 'a proxy with private members'
          : 'an instance of a frozen subclass with private members';
        this.#policy.refuse(this.#current, [what, 'Use ordinary properties there.']);
      }
      this.bytes.byte(1);
      this.#value(type, Step.Text, '.constructor');
      this.bytes.natural(values.length);
      places.forEach(([, name], index) => this.#value(values[index], Step.Private, name));
    }
    this.bytes.byte(0);
  }

  #pin(value: unknown): void {
    if (isObject(value)) this.#policy.pin(value);
  }

  #list(values: readonly unknown[], step: Step, label: unknown): void {
    this.bytes.natural(values.length);
    for (const value of values) this.#value(value, step, label);
  }

  #name(name: string): void {
    const known = this.#names.get(name);
    if (known === undefined) {
      this.#names.set(name, this.#names.size);
      this.bytes.byte(Tag.NewName).string(name);
    } else this.bytes.byte(Tag.KnownName).natural(known);
  }

  #value(value: unknown, step: Step, label: unknown): void {
    const { bytes } = this;
    if (typeof value === 'string') bytes.byte(Tag.String).string(value);
    else if (typeof value === 'number') this.#number(value);
    else if (typeof value === 'boolean') bytes.byte(value ? Tag.True : Tag.False);
    else if (typeof value === 'bigint') bytes.byte(Tag.BigInt).string(value.toString(16));
    else if (value === undefined) bytes.byte(Tag.Undefined);
    else if (value === null) bytes.byte(Tag.Null);
    else if (value === UNSET) bytes.byte(Tag.Unset);
    else {
      const key = typeof value === 'symbol' ? Symbol.keyFor(value) : undefined;
      if (key === undefined) this.#reference(value, step, label);
      else bytes.byte(Tag.Registered).string(key);
    }
  }

  #number(value: number): void {
    const isNatural = Number.isSafeInteger(value) && (value > 0 || Object.is(value, 0));
    if (isNatural) this.bytes.byte(Tag.Natural).natural(value);
    // A NaN has many forms, and the engine picks among them.
    else if (Number.isNaN(value)) this.bytes.byte(Tag.NaN);
    else this.bytes.byte(Tag.Double).double(value);
  }

  #reference(met: Node, step: Step, label: unknown): void {
    const { bytes } = this;
    const { builtIns } = this.#world;
    // An arguments object gives, as its iterator, the function of whichever realm asks.
    const node =
      met === Array.prototype.values ? (builtIns.find('globalThis/Array/prototype/values') as Node) : met;
    const known = this.#builtIns.get(node);
    if (known !== undefined) bytes.byte(Tag.KnownBuiltIn).natural(known);
    else if (builtIns.has(node)) {
      this.#builtIns.set(node, this.#builtIns.size);
      bytes.byte(Tag.NewBuiltIn).string(builtIns.pathOf(node));
    } else bytes.byte(Tag.Node).natural(this.ids.get(node) ?? this.#add(node, step, label));
  }
}

/** Node puts these on every promise of a thread on which anything uses `AsyncLocalStorage`, as a test's thread may. */
function isNodesMark(key: Key): boolean {
  return typeof key === 'symbol' && NODES_MARKS.has(key.description);
}

function flagsOf({ writable, enumerable, configurable }: Descriptor): number {
  const flags = (enumerable ? ENUMERABLE : 0) | (configurable ? CONFIGURABLE : 0);
  return flags | (writable === undefined ? ACCESSOR : writable ? WRITABLE : 0);
}

function madeLabel(kind: Kind, index: number): string {
  if (kind === Kind.Proxy) return index === 0 ? '.[[Target]]' : '.[[Handler]]';
  if (kind === Kind.Bound)
    return ['.[[Target]]', '.[[BoundThis]]'][index] ?? `.[[BoundArguments]][${index - 2}]`;
  if (kind === Kind.View) return '.buffer';
  return kind === Kind.Promise ? '.[[Result]]' : '';
}
