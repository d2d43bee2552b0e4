/** A state's records, read by name. An upgrade works on these, so it sees no more than a checkpoint holds. */
import type { Site, Variable } from '../../bundle/expose/table.js';
import type { BuiltIns } from '../state/built-ins.js';
import type { Code } from '../state/code.js';
import { ACCESSOR, isWeak, Kind } from '../state/format.js';
import { isIndex } from '../state/key-order.js';
import { type ChangeRecord, Link, type NodeRecord, type Property, type State } from '../state/records.js';

/** In place of the name of a package: the user's own code. */
export const OWN = '';
export const NONE: readonly never[] = [];

/** A place in a node that has a name. The key of an entry or a property may be another node. */
export interface Edge {
  readonly group: 'value' | 'get' | 'set' | 'entry' | 'variable' | 'private' | 'made' | 'item' | 'type';
  readonly key: unknown;
  readonly value: unknown;
}

/** A private field. */
export interface Member {
  /** The name of its class. */
  readonly owner: string;
  readonly name: string;
  readonly value: unknown;
}

/** The code that a graph's functions belong to. */
export interface Source {
  readonly code: Code;
  /** The service's file, which an upgrade may rename. */
  readonly entry: string;
  /** Those of the new realm, in every graph, so that they can be compared. */
  readonly builtIns: BuiltIns;
}

export function isLink(value: unknown): value is Link {
  return Link.idOf(value) !== undefined;
}

export function idOf(link: Link): number {
  return Link.idOf(link) ?? -1;
}

export function nameOf({ name, original = name }: Variable): string {
  return original;
}

export function entry(key: unknown, value: unknown): Property {
  return { key, value, flags: 0, setter: undefined };
}

/** One link for each node, so that links can be compared. */
export class Links {
  readonly #links: Link[] = [];

  readonly of = (id: number): Link => {
    while (this.#links.length <= id) this.#links.push(new Link(this.#links.length));
    return this.#links[id] as Link;
  };
}

export class Graph {
  readonly nodes: readonly NodeRecord[];
  readonly roots: ReadonlyMap<string, unknown>;
  readonly changes: ReadonlyMap<unknown, ChangeRecord>;
  readonly #weak = new Map<unknown, Property[]>();
  readonly #files: ReadonlySet<string>;

  constructor(
    readonly source: Source,
    readonly links: Links,
    { nodes, roots, changes, weakEntries }: Pick<State, 'nodes' | 'roots' | 'changes' | 'weakEntries'>,
  ) {
    this.nodes = nodes;
    this.roots = roots;
    this.changes = new Map(changes.map((change) => [change.object, change]));
    this.#files = new Set(source.code.table.files);
    for (const [collection, key, value] of weakEntries) append(this.#weak, collection, entry(key, value));
  }

  get(value: unknown): NodeRecord | undefined {
    const id = Link.idOf(value);
    return id === undefined ? undefined : this.nodes[id];
  }

  *all(): Iterable<[Link, NodeRecord]> {
    for (const [id, record] of this.nodes.entries()) yield [this.links.of(id), record];
  }

  /** For a built-in, those that the service set. */
  properties(node: unknown): readonly Property[] {
    return (this.get(node) ?? this.changes.get(node))?.shape?.properties ?? NONE;
  }

  property(node: unknown, name: string): unknown {
    const found = this.get(node)?.shape?.properties.find(({ key }) => key === name);
    return found && !(found.flags & ACCESSOR) ? found.value : undefined;
  }

  prototypeOf(node: unknown): unknown {
    return this.get(node)?.shape?.prototype;
  }

  siteOf(node: unknown): Site | undefined {
    const record = this.get(node);
    const isCode = record?.kind === Kind.Closure || record?.kind === Kind.Class;
    return isCode ? this.source.code.site(record.made[0]) : undefined;
  }

  isFunction(node: unknown): boolean {
    const kind = this.get(node)?.kind;
    return kind === undefined ? typeof node === 'function' : kind >= Kind.Closure && kind <= Kind.Spent;
  }

  /** The class or function whose `prototype` this is. */
  constructorOf(prototype: unknown): Link | undefined {
    const type = this.property(prototype, 'constructor');
    return isLink(type) && this.siteOf(type) && this.property(type, 'prototype') === prototype
      ? type
      : undefined;
  }

  /** Whether it is a timer's handle. */
  isTimeout(node: unknown): boolean {
    const prototype = this.prototypeOf(node);
    return !isLink(prototype) && prototype === this.source.builtIns.find('lockstep:Timeout/prototype');
  }

  /** Empty for the service's own file. */
  fileOf({ at }: Site | Variable): string {
    const file = at.replace(/:\d+$/, '');
    return file === this.source.entry ? '' : file;
  }

  /** Undefined for the bundler's own code. */
  packageAt({ at }: Site | Variable): string | undefined {
    const file = at.replace(/:\d+$/, '');
    if (this.#files.has(file)) return OWN;
    return /^lockstep(?=:)|^(?:@[^/]+\/)?[^/]+(?=\/)/.exec(file)?.[0];
  }

  /** The package of a function, or of an object's class. */
  packageOf(node: unknown): string | undefined {
    const prototype = this.prototypeOf(node);
    const site = this.siteOf(node) ?? this.siteOf(this.constructorOf(prototype));
    if (site) return this.packageAt(site);
    return !isLink(prototype) && this.source.builtIns.pathOf(prototype).startsWith('lockstep:')
      ? 'lockstep'
      : undefined;
  }

  /** What a function calls itself. */
  titleOf(callable: unknown): string {
    const name = this.property(callable, 'name');
    return typeof name === 'string' ? name : (this.siteOf(callable)?.name.split('.').at(-1) ?? '');
  }

  /** The same for nodes of two bundles that can stand for each other. */
  typeOf(node: unknown): string {
    const record = this.get(node);
    if (record === undefined) return typeof node;
    const site = this.siteOf(node);
    if (site) return `${record.kind} ${this.fileOf(site)} ${this.titleOf(node)}`;
    const own = this.constructorOf(node);
    if (own) return `prototype ${this.typeOf(own)}`;
    const prototype = record.shape?.prototype;
    const type = this.constructorOf(prototype);
    return `${record.kind} ${type ? this.typeOf(type) : isLink(prototype) ? '' : this.source.builtIns.pathOf(prototype)}`;
  }

  variableOf(cell: unknown): Variable | undefined {
    const record = this.get(cell);
    return record?.kind === Kind.Cell ? this.source.code.variable(record.made[0]) : undefined;
  }

  /** The value of a cell. Anything else is its own. */
  contentOf(cell: unknown): unknown {
    const record = this.get(cell);
    if (record?.kind !== Kind.Cell) return cell;
    return record.items.length > 0 ? record.items[0] : record.made[2];
  }

  /** By file and name, in the order of their declarations. */
  moduleCells(): Map<string, Link> {
    const cells = [...this.all()].flatMap(([link]) => {
      const variable = this.variableOf(link);
      return variable?.cell?.[0] === 0 ? [{ link, variable }] : [];
    });
    const named = new Map<string, Link>();
    for (const { link, variable } of cells.sort(
      (a, b) => (a.variable.start ?? 0) - (b.variable.start ?? 0),
    )) {
      const name = nameOf(variable).replace(/^((?:import|require|init)_.*?)\d+$|^.*(_default)\d*$/, '$1$2');
      let key = `${this.fileOf(variable)}:${name}`;
      while (named.has(key)) key += "'";
      named.set(key, link);
    }
    return named;
  }

  /** What a function takes from outside it, in the order of `made` after its site and length. */
  freeOf(node: unknown): { readonly variable: Variable; readonly value: unknown }[] {
    const site = this.siteOf(node);
    const made = this.get(node)?.made ?? NONE;
    return (site?.opaque ? NONE : (site?.free ?? NONE)).map((id, index) => ({
      variable: this.source.code.variable(id),
      value: made[2 + index],
    }));
  }

  privateNames(type: unknown, isStatic: boolean, isMethod: boolean): string[] {
    return (this.siteOf(type)?.privates ?? NONE)
      .filter((each) => (each.static ?? false) === isStatic && (each.method ?? false) === isMethod)
      .map(({ name }) => name);
  }

  /** Those of an instance, class by class, or the static ones of a class. */
  members(node: unknown): Member[] {
    const { kind, items = NONE, brands = NONE } = this.get(node) ?? {};
    const list = (type: unknown, isStatic: boolean, values: readonly unknown[]): Member[] => {
      const owner = this.titleOf(type);
      return this.privateNames(type, isStatic, false).map((name, index) => ({
        owner,
        name,
        value: values[index],
      }));
    };
    const own = brands.flatMap(({ type, values }) => list(type, false, values));
    return kind === Kind.Class ? [...list(node, true, items), ...own] : own;
  }

  /** Those of a collection. A set's have no value. */
  entries(node: unknown): readonly Property[] {
    const { kind = Kind.End, items = NONE } = this.get(node) ?? {};
    if (kind === Kind.Set) return items.map((key) => entry(key, undefined));
    if (kind !== Kind.Map) return this.#weak.get(node) ?? NONE;
    return Array.from({ length: items.length / 2 }, (_, at) => entry(items[2 * at], items[2 * at + 1]));
  }

  weakCollections(): Iterable<unknown> {
    return this.#weak.keys();
  }

  /** The nodes that `node` holds under no name: elements, and keys. */
  unnamed(node: unknown): Link[] {
    const { kind = Kind.End, items = NONE } = this.get(node) ?? {};
    const isArray = kind === Kind.Array;
    const held = isArray ? items : isWeak(kind) ? NONE : this.entries(node).map(({ key }) => key);
    const others = this.properties(node).map(({ key, value }) => (isArray && isElement(key) ? value : key));
    return [...held, ...others].filter(isLink);
  }

  edges(node: unknown): Edge[] {
    const edges: Edge[] = [];
    const add = (group: Edge['group'], key: unknown, value: unknown): void =>
      void edges.push({ group, key, value });
    const { kind, made = NONE, items = NONE, shape } = this.get(node) ?? {};
    if (kind === Kind.Cell) return [{ group: 'item', key: 0, value: this.contentOf(node) }];
    if (shape) add('type', 0, shape.prototype);
    for (const { key, flags, value, setter } of this.properties(node)) {
      add(kind === Kind.Array && isElement(key) ? 'item' : flags & ACCESSOR ? 'get' : 'value', key, value);
      if (flags & ACCESSOR) add('set', key, setter);
    }
    const members = this.members(node);
    for (const member of members) add('private', keyOf(member, members), member.value);
    for (const { key, value } of this.entries(node)) add('entry', key, value);
    if (kind === Kind.Array || kind === Kind.Date || kind === Kind.RegExp)
      items.forEach((value, index) => add('item', String(index), value));

    if (kind !== Kind.Closure && kind !== Kind.Class)
      made.forEach((value, index) => add('made', index, value));
    const free = this.freeOf(node);
    for (const { variable, value } of free) add('variable', nameOf(variable), value);
    [...this.privateNames(node, true, true), ...this.privateNames(node, false, true)].forEach((name, index) =>
      add('made', name, made[2 + free.length + index]),
    );
    return edges;
  }
}

function isElement(key: unknown): boolean {
  return typeof key === 'string' && isIndex(key);
}

/** A private name, with its class's if a subclass has it too. */
export function keyOf(member: Member, all: readonly Member[]): string {
  const isShared = all.some((other) => other !== member && other.name === member.name);
  return isShared ? member.owner + member.name : member.name;
}

/** For each of `wanted`, the member of the same name: that of the same class, or else one that has moved. */
export function counterparts(
  wanted: readonly Omit<Member, 'value'>[],
  present: readonly Member[],
): (Member | undefined)[] {
  const left = new Set(present);
  const take = (fits: (member: Member) => boolean): Member | undefined => {
    for (const member of left) if (fits(member) && left.delete(member)) return member;
    return undefined;
  };
  return wanted
    .map(({ owner, name }) => take((each) => each.name === name && each.owner === owner))
    .map((found, index) => found ?? take(({ name }) => name === wanted[index]?.name));
}

/** Looks up what a node's edges lead to. */
export class EdgeIndex {
  readonly #groups = new Map<string, Map<unknown, Edge>>();

  constructor(readonly edges: readonly Edge[]) {
    for (const edge of edges) {
      const group = this.#groups.get(edge.group) ?? new Map<unknown, Edge>();
      this.#groups.set(edge.group, group.set(edge.key, edge));
    }
  }

  get(group: Edge['group'], key: unknown): Edge | undefined {
    return this.#groups.get(group)?.get(key);
  }
}

export function append<Key, Value>(lists: Map<Key, Value[]>, key: Key, value: Value): void {
  const list = lists.get(key);
  if (list) list.push(value);
  else lists.set(key, [value]);
}
