/** Tells what an object is and what it holds besides its properties, or why a checkpoint can't hold it. */
import { types } from 'node:util';
import type { Inside, Making } from '../../inside/state/keeper.js';
import { type BuiltIns, readable } from './built-ins.js';
import { Cell, type Code, isNativeText, textOf } from './code.js';
import { Kind, SHARED, UNSET } from './format.js';
import { bytesOf, isRevoked, layoutOf, maxLengthOf, patternOf, settlementOf, unbox } from './slots.js';

export type ClassMaking = Extract<Making, { kind: 'class' }>;

/** One realm, as the code that captures and restores it sees it. */
export interface World {
  readonly inside: Inside;
  readonly builtIns: BuiltIns;
  readonly code: Code;
  /** The bootstrap's classes whose instances have private members. */
  readonly brands: ReadonlyMap<object, ClassMaking>;
  /** The bootstrap's promises that have not been resolved. */
  readonly pending: ReadonlySet<unknown>;
  readonly transients: WeakSet<object>;
  /** The stand-ins, made at a restore, for the resolve functions of promises that have settled. */
  readonly spent: WeakSet<object>;
  /** Copies, made at a restore, of the bootstrap's functions. Timers treat them as they did the originals. */
  readonly standIns: WeakSet<object>;
  /** By number at the seal, in order: what an upgrade made in place of an object that it could not change. */
  readonly remade: Map<number, object>;
  /** A worker's state leaves the bytes of shared memory to its crew, so that they are stored once. */
  readonly isWorker: boolean;
}

/** What a value is, to follow "is", and what to do about it. */
export type Objection = readonly [what: string, advice: string];

export interface Parts {
  readonly kind: Kind;
  /** What it was made from, which can't change. */
  readonly made: readonly unknown[];
  /** What it holds, which can. */
  readonly items: readonly unknown[];
  readonly bytes?: Uint8Array;
  /** Why no checkpoint can hold it. */
  readonly never?: Objection;
  /** Why a restore can't make it, so that only the bootstrap can. */
  readonly late?: Objection;
  /** It is, or can settle, a promise that may be pending. */
  readonly waits?: 'promise' | 'resolver';
}

const NONE: readonly never[] = [];
const AT_START = 'Make it during start-up: in module code, the constructor or onStart().';
const AS_DATA = 'Keep the data that it works from instead.';
const PENDING: Objection = [
  'a pending promise',
  'Await it within the call, or wait with park() or schedule() from lockstep/service.',
];
const RESOLVER: Objection = [
  'the resolve or reject function of a promise',
  'Let go of it once it has been called. To answer a call later, use park() from lockstep/service.',
];
/** Prototypes whose real instances `withSlots` knows. Anything else under them is an ordinary object. */
const KNOWN =
  /^lockstep:|Function(Prototype%)?(\/prototype)?$|^globalThis\/(Object|\w*(Array|Error|Map|Set|Buffer)|Date|RegExp|Promise|DataView|Number|String|Boolean|Symbol|BigInt|Iterator)\/(__proto__\/)?prototype$/;

export function plain(kind: Kind, made: readonly unknown[] = NONE, items: readonly unknown[] = NONE): Parts {
  return { kind, made, items };
}

const OBJECT = plain(Kind.Object);
const ARRAY = plain(Kind.Array);

function refused(what: string, advice: string): Parts {
  return { ...plain(Kind.Opaque), never: [what, advice] };
}

function fromBootstrapOnly(what: string, advice: string): Parts {
  return { ...plain(Kind.Opaque), late: [what, advice] };
}

/** The private methods that each class gives out as values. */
const privateMethods = new WeakMap<object, unknown[]>();

/** Lives for one capture or restore, during which no prototype changes. */
export class Inspector {
  readonly #world: World;
  readonly #exotic = new Map<object | null, string | undefined>();

  constructor(world: World) {
    this.#world = world;
  }

  partsOf(value: object | symbol): Parts {
    if (typeof value === 'symbol') return plain(Kind.Symbol, [value.description]);
    if (types.isProxy(value)) return this.#proxy(value);
    if (typeof value === 'function') return this.#function(value);
    if (Array.isArray(value)) return ARRAY;
    if (Cell.is(value)) return this.#cell(value);
    return withSlots(value, this.#world) ?? this.#ordinary(value);
  }

  #cell(cell: Cell): Parts {
    const value = cell.get();
    const { name, original = name, readOnly } = this.#world.code.variable(cell.id);
    const parts =
      readOnly || value === UNSET
        ? plain(Kind.Cell, [cell.id, original, value])
        : plain(Kind.Cell, [cell.id, original], [value]);
    return value === UNSET ? { ...parts, late: ['a variable that was never initialised', AS_DATA] } : parts;
  }

  #proxy(proxy: object): Parts {
    const making = this.#world.inside.makingOf(proxy);
    if (making?.kind !== 'proxy')
      return { ...plain(Kind.Proxy), never: ['a proxy of unknown origin', AS_DATA] };
    if (making.revoke && isRevoked(proxy)) return plain(Kind.Proxy, [typeof proxy === 'function']);
    return plain(Kind.Proxy, [making.target, making.handler]);
  }

  #function(value: object): Parts {
    const { inside, code, spent } = this.#world;
    const making = inside.makingOf(value);
    if (making?.kind === 'bound') return bound(making.target, making.values);
    if (making?.kind === 'revoker') return plain(Kind.Revoker, [making.proxy]);
    if (making?.kind === 'class') return this.#class(value, making);
    if (spent.has(value)) return plain(Kind.Spent);

    const text = textOf(value);
    const id = code.siteOf(text);
    if (id !== undefined) return this.#closure(value, id, text.length);
    const own = (key: string): unknown => Reflect.getOwnPropertyDescriptor(value, key)?.value;
    if (making === undefined && isNativeText(text)) {
      if (!text.startsWith('function ()')) return refused('a built-in function with hidden state', AS_DATA);
      if (own('length') === 1) return { ...plain(Kind.Opaque), late: RESOLVER, waits: 'resolver' };
    }
    return fromBootstrapOnly('a function that Lockstep or a built-in made after start-up', AT_START);
  }

  #closure(value: object, id: number, length: number): Parts {
    const { code } = this.#world;
    const site = code.site(id);
    const free = code.freeOf(value, site);
    const parts = plain(Kind.Closure, [id, length, ...free]);
    const what = `a function (${site.at})`;
    if (site.opaque) return { ...parts, never: opaque(what) };
    const unset = site.free?.[free.indexOf(UNSET)];
    const uses =
      unset === undefined ? site.bound : `${code.variable(unset).name}, which was never initialised`;
    if (uses === undefined) return parts;
    const advice = 'Keep data instead, or a bound method such as this.#method.bind(this, id).';
    return { ...parts, late: [`${what} that was made after start-up and uses ${uses}`, advice] };
  }

  #class(type: object, making: ClassMaking): Parts {
    const { code, brands } = this.#world;
    const site = code.site(making.site);
    const members = (holder: object, isStatic: boolean, isMethod: boolean): unknown[] =>
      readPrivates(holder, making, placesOf(this.#world, making, isStatic, isMethod));
    let methods = privateMethods.get(type);
    if (methods === undefined) {
      methods = members(type, true, true);
      if (
        brands.has(type) &&
        placesOf(this.#world, making, false, true).length > 0 &&
        canBrand(this.#world, type)
      ) {
        const sample = site.derived ? code.brand({}, type, site) : code.blank(type, site);
        methods.push(...members(sample, false, true));
      }
      privateMethods.set(type, methods);
    }
    const what = `a class (${site.at})`;
    return {
      ...plain(
        Kind.Class,
        [making.site, 0, ...code.freeOf(type, site, making.reader), ...methods],
        members(type, true, false),
      ),
      never: site.opaque ? opaque(what) : undefined,
      late: [
        `${what} that was made after start-up`,
        'Define it at the top of a module, and import that statically.',
      ],
    };
  }

  #ordinary(value: object): Parts {
    const name = this.#exoticName(Reflect.getPrototypeOf(value));
    // The prototype of a subclass inherits from the built-in's without being an instance.
    if (name === undefined || Object.hasOwn(value, 'constructor')) return OBJECT;
    if (name.startsWith('Intl.'))
      return fromBootstrapOnly(`an ${name} that was made after start-up`, AT_START);
    if (name.includes('Iterator')) return refused('an iterator', 'Keep an array and an index instead.');
    return refused(`${/^[AEIO]/.test(name) ? 'an' : 'a'} ${name}, whose state is hidden`, AS_DATA);
  }

  /** The name of the built-in class that objects with this prototype belong to, if it is not one that we know. */
  #exoticName(prototype: object | null): string | undefined {
    const { builtIns } = this.#world;
    const links: (object | null)[] = [];
    let link = prototype;
    for (; !this.#exotic.has(link); link = Reflect.getPrototypeOf(link)) {
      if (link === null || types.isProxy(link) || builtIns.has(link)) {
        const path = builtIns.pathOf(link);
        const isExotic = /\/prototype$|Prototype%$/.test(path) && !KNOWN.test(path);
        this.#exotic.set(link, isExotic ? readable(path).replace(/\.prototype$/, '') : undefined);
        break;
      }
      links.push(link);
    }
    const name = this.#exotic.get(link);
    for (const each of links) this.#exotic.set(each, name);
    return name;
  }
}

function bound(target: object, values: readonly unknown[]): Parts {
  const parts = plain(Kind.Bound, [target, ...(Array.prototype.values.call(values) as Iterable<unknown>)]);
  return isRevoked(target)
    ? { ...parts, late: ['a function bound to a revoked proxy', 'Let go of it.'] }
    : parts;
}

function opaque(what: string): Objection {
  const where = "a parameter's default or a loop's head";
  return [
    `${what} that was made in ${where} and shares a reassigned variable`,
    'Make it in the body instead.',
  ];
}

function withSlots(value: object, { pending, isWorker }: World): Parts | undefined {
  if (types.isMap(value)) {
    const items: unknown[] = [];
    Map.prototype.forEach.call(value, (item, key) => items.push(key, item));
    return plain(Kind.Map, NONE, items);
  }
  if (types.isSet(value))
    return plain(Kind.Set, NONE, [...(Set.prototype.values.call(value) as Iterable<unknown>)]);
  if (types.isDate(value)) return plain(Kind.Date, NONE, [Date.prototype.getTime.call(value)]);
  if (ArrayBuffer.isView(value)) return plain(Kind.View, layoutOf(value));
  if (types.isAnyArrayBuffer(value)) {
    const bytes = bytesOf(value);
    if (types.isSharedArrayBuffer(value))
      return { ...plain(Kind.Buffer, [SHARED, bytes?.length]), bytes: isWorker ? new Uint8Array() : bytes };
    if (bytes === undefined)
      return refused('a detached ArrayBuffer', 'Let go of a buffer once it is transferred.');
    return { ...plain(Kind.Buffer, [maxLengthOf(value)]), bytes };
  }
  if (types.isRegExp(value)) return plain(Kind.RegExp, NONE, patternOf(value));
  if (types.isNativeError(value)) return plain(Kind.Error);
  if (types.isPromise(value)) {
    // Looking would make the promise count as handled, and hide a rejection that is yet to come.
    const settlement = pending.has(value) ? undefined : settlementOf(value);
    return settlement
      ? plain(Kind.Promise, settlement)
      : { ...plain(Kind.Opaque), late: PENDING, waits: 'promise' };
  }
  if (types.isWeakMap(value)) return plain(Kind.WeakMap);
  if (types.isWeakSet(value)) return plain(Kind.WeakSet);
  if (types.isBoxedPrimitive(value)) return plain(Kind.Boxed, [unbox(value)]);
  if (types.isArgumentsObject(value)) return plain(Kind.Arguments);
  if (types.isGeneratorObject(value))
    return refused('a generator', 'Keep its position as data, such as a counter.');
  return undefined;
}

/** Where one sort of a class's private members lie in its accessor, with their names. */
export function placesOf(
  { code }: World,
  making: ClassMaking,
  isStatic: boolean,
  isMethod: boolean,
): [number, string][] {
  return (code.site(making.site).privates ?? []).flatMap((member, index): [number, string][] =>
    (member.static ?? false) === isStatic && (member.method ?? false) === isMethod
      ? [[index, member.name]]
      : [],
  );
}

/** A member is unset if a constructor or a static initialiser threw before reaching it. */
export function readPrivates(
  holder: object,
  making: ClassMaking,
  places: readonly [number, string][],
): unknown[] {
  return places.map(([index]) => {
    try {
      return making.privates?.(holder, index);
    } catch (error) {
      if (error instanceof RangeError) throw error;
      return UNSET;
    }
  });
}

/** Whether a restore can give the class's private members to a new object. */
export function canBrand({ code, brands }: World, type: object): boolean {
  return !code.site(brands.get(type)?.site).derived || Reflect.isExtensible(type);
}
