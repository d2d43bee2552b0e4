/** Sees into, and makes again, the closures and class instances of a transformed bundle. See bundle/expose. */
import vm from 'node:vm';
import { assert } from '../../../base/assert.js';
import {
  markerOf,
  PATTERN_ITEMS,
  type Site,
  type Table,
  TABLE_VERSION,
  type Variable,
} from '../../bundle/expose/table.js';
import type { Accessor, Inside, Reader, SetProbe } from '../../inside/state/keeper.js';
import { UNSET } from './format.js';

export const BUNDLE_FILENAME = 'lockstep:bundle';

/** A variable that a checkpoint can read and set. */
export class Cell {
  readonly #accessor: Accessor;
  readonly #index: number;

  /** Without an accessor, the cell holds the value itself. */
  constructor(
    readonly id: number,
    accessor?: Accessor,
    index = 0,
  ) {
    let held: unknown;
    this.#accessor = accessor ?? ((at, value) => (at < 0 ? (held = value) : held));
    this.#index = index;
  }

  /** Unlike `instanceof`, this runs no proxy's trap. */
  static is(value: object): value is Cell {
    return #index in value;
  }

  get(): unknown {
    return read(this.#accessor, this.#index);
  }

  set(value: unknown): void {
    this.#accessor(~this.#index, value);
  }
}

/** A closure made at a restore, and what gives it its variables, in the order of its site's `free`. */
export interface Revived {
  readonly closure: object;
  readonly link: (free: readonly unknown[]) => void;
}

type Factory = (this: unknown) => [made: object, assign: (values: readonly unknown[]) => void];
type Unit = (expose: object) => [SetProbe, (shared: object) => Factory];

/** An argument that satisfies every pattern, and that never lets a default be evaluated. */
const ANYTHING: object = new Proxy(
  {},
  {
    get: (_, key) =>
      key === Symbol.iterator ? () => Array(PATTERN_ITEMS).fill(ANYTHING).values() : ANYTHING,
  },
);

const { prototype: generators } = Object.getPrototypeOf(function* () {}) as { prototype: Generator };
const { prototype: asyncGenerators } = Object.getPrototypeOf(async function* () {}) as {
  prototype: AsyncGenerator;
};

let lastTable: { readonly text: string; readonly table: Table } | undefined;

function parseTable(text: string): Table {
  if (lastTable?.text !== text) lastTable = { text, table: JSON.parse(text) as Table };
  if (lastTable.table.version !== TABLE_VERSION) {
    throw new Error('This service was bundled by a newer version of Lockstep. Upgrade Lockstep to run it.');
  }
  return lastTable.table;
}

function read(reader: Reader, index: number): unknown {
  try {
    return reader(index);
  } catch (error) {
    if (error instanceof RangeError) throw error;
    return UNSET;
  }
}

function argumentsFor(site: Site): unknown[] {
  return Array<unknown>(site.parameters ?? 0).fill(ANYTHING);
}

export function isNativeText(text: string): boolean {
  return text.endsWith('{ [native code] }');
}

export function textOf(callable: object): string {
  return Function.prototype.toString.call(callable);
}

export class Code {
  readonly moduleCells: readonly Cell[];
  readonly #table: Table;
  readonly #source: string;
  readonly #context: vm.Context;
  readonly #inside: Inside;
  /** The cells behind each scope's accessor, by their place in it. */
  readonly #cells = new WeakMap<object, Cell[]>();
  readonly #units = new Map<number, (shared: object) => Factory>();
  readonly #switches: SetProbe[];
  #isProbing = false;
  #reported: Reader | undefined;

  constructor(
    source: string,
    context: vm.Context,
    inside: Inside,
    table: string,
    variables: Accessor,
    setProbe: SetProbe,
  ) {
    this.#source = source;
    this.#context = context;
    this.#inside = inside;
    this.#table = parseTable(table);
    this.#switches = [setProbe];
    this.moduleCells = (this.#table.scopes[0] ?? []).map((id, index) => new Cell(id, variables, index));
  }

  get table(): Table {
    return this.#table;
  }

  /** The length of the text of a site's functions. */
  lengthOf(id: number): number {
    const { start } = this.site(id);
    const marker = markerOf(this.#table.prefix, id);
    return this.#source.indexOf(marker, start) + marker.length - start;
  }

  /** Compiles an expression of the bundle as a function of these variables. */
  expression(text: string, names: readonly string[]): (...values: unknown[]) => unknown {
    return vm.compileFunction(`"use strict";return(${text})`, [...names], {
      parsingContext: this.#context,
    }) as () => unknown;
  }

  site(id: unknown): Site {
    const site = this.#table.sites[id as number];
    assert(site, 'a site is in the table');
    return site;
  }

  variable(id: unknown): Variable {
    const variable = this.#table.variables[id as number];
    assert(variable, 'a variable is in the table');
    return variable;
  }

  /** The site of the function with this text, if it is from the bundle. */
  siteOf(text: string): number | undefined {
    const { prefix } = this.#table;
    if (!text.endsWith('*/}')) return undefined;
    const start = text.lastIndexOf(`/*${prefix}`);
    const id = Number(text.slice(start + 2 + prefix.length, -3));
    return start >= 0 && Number.isInteger(id) ? id : undefined;
  }

  /** While this is on, the bundle's functions report their variables in place of running. */
  setProbing(isOn: boolean): void {
    if (isOn === this.#isProbing) return;
    this.#isProbing = isOn;
    for (const setProbe of this.#switches) setProbe(isOn ? this.#probe : undefined);
  }

  /** The values and cells that a closure of `site` holds. A class gives its own reader. */
  freeOf(closure: object, site: Site, given?: Reader): unknown[] {
    if (site.free === undefined || site.opaque) return [];
    const reader = given ?? this.#readerOf(closure, site);
    return site.free.map((id, index) => {
      const value = read(reader, index);
      const { cell } = this.variable(id);
      if (cell === undefined || typeof value === 'symbol') return value;
      const accessor = value as Accessor;
      const cells = this.#cells.get(accessor) ?? [];
      this.#cells.set(accessor, cells);
      return (cells[cell[1]] ??= new Cell(id, accessor, cell[1]));
    });
  }

  /** A new object with the private members of a base class, all unset. */
  blank(type: object, site: Site, newTarget = type): object {
    this.setProbing(true);
    return Reflect.construct(type as () => void, argumentsFor(site), newTarget as () => void) as object;
  }

  /** Gives `target` those of a derived class, whose parent is for that moment one that returns `target`. */
  brand(target: object, type: object, site: Site): object {
    const parent = Reflect.getPrototypeOf(type);
    Object.setPrototypeOf(type, function () {
      return target;
    });
    try {
      return this.blank(type, site);
    } finally {
      Object.setPrototypeOf(type, parent);
    }
  }

  /**
   * Makes another closure of a site. Variables that are set once become its own. Reassigned ones are shared, and
   * it finds them through a `with` statement.
   */
  revive(id: number, length: number, self: unknown): Revived {
    const site = this.site(id);
    const shared = Object.create(null) as object;
    const unit = this.#units.get(id) ?? this.#compile(id, length);
    this.setProbing(true);
    const [made, assign] = unit(shared).call(self);

    const link = (free: readonly unknown[]): void => {
      const values = new Map<string, unknown>();
      const bind = (id: number, value: unknown): void => {
        const { name, reassigned, cell } = this.variable(id);
        if (cell === undefined) return void values.set(name, value);
        const own = value as Cell;
        if (!reassigned) return void values.set(name, own.get());
        Object.defineProperty(shared, name, { get: () => own.get(), set: (next) => own.set(next) });
        if (cell[0] === 0) return;
        // The closure's reader names the scope's accessor. Any object will do that leads to the same cells.
        const scope = `${this.#table.prefix}s${cell[0]}`;
        const token = values.get(scope) ?? {};
        values.set(scope, token);
        this.#cells.set(token, Object.assign(this.#cells.get(token) ?? [], { [cell[1]]: own }));
      };
      site.free?.forEach((id, index) => bind(id, free[index]));
      for (const id of site.module ?? []) bind(id, this.moduleCells[this.variable(id).cell?.[1] ?? 0]);
      assign(this.#ownNames(site).map((name) => values.get(name)));
    };
    return { closure: site.form === 'method' ? onlyMethod(made) : made, link };
  }

  readonly #probe = (reader: Reader): void => {
    this.#reported = reader;
  };

  #readerOf(closure: object, site: Site): Reader {
    this.setProbing(true);
    const result: unknown = Reflect.apply(closure as () => unknown, undefined, argumentsFor(site));
    if (site.generator && site.async) void asyncGenerators.next.call(result);
    else if (site.generator) generators.next.call(result);
    const reader = this.#reported;
    this.#reported = undefined;
    assert(reader, 'a closure reports its variables to the probe');
    return reader;
  }

  #variablesOf(site: Site): Variable[] {
    return [...(site.free ?? []), ...(site.module ?? [])].map((id) => this.variable(id));
  }

  #ownNames(site: Site): string[] {
    const names = this.#variablesOf(site).flatMap(({ name, cell, reassigned }) => {
      if (!reassigned) return name === 'this' ? [] : [name];
      return cell?.[0] ? [`${this.#table.prefix}s${cell[0]}`] : [];
    });
    return [...new Set(names)];
  }

  /** Compiles the site's text at its own line and column, so that stack traces come out as they did. */
  #compile(id: number, length: number): (shared: object) => Factory {
    const $ = this.#table.prefix;
    const site = this.site(id);
    const marker = markerOf($, id);
    const end = this.#source.indexOf(marker) + marker.length;
    const lines = this.#source.slice(0, end - length).split(/\r\n|[\n\r\u2028\u2029]/);
    const text = ' '.repeat(lines.at(-1)?.length ?? 0) + this.#source.slice(end - length, end);

    const names = this.#ownNames(site);
    const scope = this.#variablesOf(site).some(({ reassigned }) => reassigned) ? `with(${$}w)` : '';
    const declare = names.map((name) => `let ${name};`).join('');
    const assign = names.map((name, index) => `${name}=${$}v[${index}];`).join('');
    const made = site.form === 'method' ? `{\n${text}}` : `(f=>f)(\n${text})`;
    const factory = `function(){"use strict";${declare}return[${made},${$}v=>{${assign}}]}`;
    const body = `var ${$}p;return[${$}v=>{${$}p=${$}v},function(${$}w){${scope}return ${factory}}]`;
    const options = {
      filename: BUNDLE_FILENAME,
      lineOffset: lines.length - 2,
      parsingContext: this.#context,
    };
    const { 0: setProbe, 1: unit } = (vm.compileFunction(body, [`${$}x`], options) as Unit)(
      this.#inside.expose,
    );
    this.setProbing(false);
    this.#switches.push(setProbe);
    this.#units.set(id, unit);
    return unit;
  }
}

function onlyMethod(holder: object): object {
  const [key = ''] = Reflect.ownKeys(holder);
  const { value, get, set } = Reflect.getOwnPropertyDescriptor(holder, key) as Record<
    string,
    object | undefined
  >;
  const method = value ?? get ?? set;
  assert(method, 'the holder of a method has that method');
  return method;
}
