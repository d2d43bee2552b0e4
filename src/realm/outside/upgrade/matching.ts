/** Finds which objects of two bootstraps are the same: those of one type that the same names lead to. */
import { isSameList, Kind } from '../state/format.js';
import type { Link } from '../state/records.js';
import { append, type Edge, EdgeIndex, type Graph, isLink, nameOf } from './graph.js';

/** How far into an element its signature looks. */
const SIGNATURE_DEPTH = 2;
const SIGNATURE_EDGES = 24;

type Signer = (graph: Graph, node: Link) => string | undefined;

export class Matching {
  readonly #from: Graph;
  readonly #to: Graph;
  readonly #pairs = new Map<unknown, Link>();
  readonly #taken = new Set<Link>();
  /** Pairs whose edges have yet to be followed, and pairs whose unnamed nodes have yet to be lined up. */
  #named: [unknown, unknown][] = [];
  #unnamed: [unknown, unknown][] = [];
  /** Edges whose key has no counterpart yet. */
  readonly #waiting = new Map<unknown, [Edge, EdgeIndex][]>();
  readonly #signatures = new Map<string, Map<Link, string>>();

  /** The modules go first: an object that has a name of its own is not known by a field that happens to hold it. */
  constructor(from: Graph, to: Graph) {
    this.#from = from;
    this.#to = to;
    const roots = ['this', 'timers'].map(
      (name) => [from.roots.get(name), to.roots.get(name)] as [Link, Link],
    );
    for (const [old, next] of roots) if (from.get(old)?.kind === to.get(next)?.kind) this.#join(old, next);
    const [service] = this.#named.splice(0);

    this.#pairUnique((graph, node) =>
      graph.get(node)?.kind === Kind.Class ? graph.typeOf(node) : undefined,
    );
    const cells = to.moduleCells();
    for (const [name, cell] of from.moduleCells()) {
      this.#pair(cell, cells.get(name));
      this.#pair(from.contentOf(cell), to.contentOf(cells.get(name)));
    }
    for (const builtIn of from.changes.keys()) this.#named.push([builtIn, builtIn]);
    this.#drain();

    if (service && service[0] === from.roots.get('this')) this.#pairService(...service);
    this.#pairTimers();
    this.#pairUnique(functionKey);
    this.#drain();
    this.#pairVariables();
    this.#drain();
  }

  get pairs(): ReadonlyMap<unknown, Link> {
    return this.#pairs;
  }

  /** A primitive or a built-in is its own counterpart. A node that has none gives itself, which the other graph lacks. */
  of(value: unknown): unknown {
    return this.#pairs.get(value) ?? value;
  }

  /** Whether a node and its counterpart hold the same, as far as their own contents go. */
  isAlike(node: unknown): boolean {
    const other = this.of(node);
    if (isLink(node) && other === node) return false;
    const [edges, others] = [this.#from.edges(node), new EdgeIndex(this.#to.edges(other))];
    const [bytes, otherBytes] = [this.#from.get(node)?.bytes, this.#to.get(other)?.bytes];
    if (bytes && otherBytes && Buffer.compare(bytes, otherBytes) !== 0) return false;
    return (
      edges.length === others.edges.length &&
      edges.every(({ group, key, value }) => {
        const found = others.get(group, this.of(key));
        return found !== undefined && Object.is(found.value, this.of(value));
      })
    );
  }

  #isFree(old: unknown, next: unknown): boolean {
    return isLink(old) && isLink(next) && !this.#pairs.has(old) && !this.#taken.has(next);
  }

  #pair(old: unknown, next: unknown): void {
    if (this.#isFree(old, next) && this.#fits(old, next)) this.#join(old as Link, next as Link);
  }

  #join(old: Link, next: Link): void {
    this.#pairs.set(old, next);
    this.#taken.add(next);
    this.#named.push([old, next]);
  }

  #fits(old: unknown, next: unknown): boolean {
    const [a, b] = [this.#from.get(old), this.#to.get(next)];
    if (a === undefined || a.kind !== b?.kind) return false;
    if (this.#from.typeOf(old) !== this.#to.typeOf(next)) return false;
    const isPlain = (value: unknown): boolean => !isLink(value);
    if (a.kind === Kind.View) return isSameList(a.made.filter(isPlain), b.made.filter(isPlain));
    if (a.kind === Kind.Buffer) return a.made[0] === b.made[0] && a.bytes?.length === b.bytes?.length;
    return a.kind !== Kind.Bound || a.made.length === b.made.length;
  }

  #drain(): void {
    while (this.#named.length + this.#unnamed.length > 0) {
      while (this.#named.length > 0) for (const [old, next] of this.#named.splice(0)) this.#follow(old, next);
      for (const [old, next] of this.#unnamed.splice(0))
        this.#lineUp(this.#from.unnamed(old), this.#to.unnamed(next));
    }
  }

  #follow(old: unknown, next: unknown): void {
    const others = new EdgeIndex(this.#to.edges(next));
    const isArray = this.#from.get(old)?.kind === Kind.Array;
    for (const edge of this.#from.edges(old)) {
      if (!isLink(edge.value) || (isArray && edge.group === 'item')) continue;
      if (isLink(edge.key) && !this.#pairs.has(edge.key)) append(this.#waiting, edge.key, [edge, others]);
      else this.#cross(edge, others);
    }
    for (const [edge, index] of this.#waiting.get(old) ?? []) this.#cross(edge, index);
    this.#unnamed.push([old, next]);
  }

  #cross({ group, key, value }: Edge, others: EdgeIndex): void {
    const other = others.get(group, this.of(key))?.value;
    this.#pair(value, other);
    // A variable may have become a constant, or the reverse.
    if (group === 'variable') this.#pair(this.#from.contentOf(value), this.#to.contentOf(other));
  }

  /** Elements pair by what they hold, so that one put in the middle moves no other. The rest were edited in place. */
  #lineUp(olds: readonly Link[], nexts: readonly Link[]): void {
    if (olds.length === 0) return;
    for (const withText of [true, false])
      this.#pairAlike(olds, nexts, (graph, node) => this.#signature(graph, node, SIGNATURE_DEPTH, withText));
    const left = [...new Set(olds)].filter((node) => !this.#pairs.has(node));
    const right = [...new Set(nexts)].filter((node) => !this.#taken.has(node));
    if (left.length === right.length) left.forEach((node, index) => this.#pair(node, right[index]));
  }

  /** Pairs, in order, the nodes with equal signatures. */
  #pairAlike(olds: readonly Link[], nexts: readonly Link[], sign: Signer): void {
    const candidates = new Map<string | undefined, Link[]>();
    for (const node of [...new Set(nexts)].reverse())
      if (!this.#taken.has(node)) append(candidates, sign(this.#to, node), node);
    for (const node of olds)
      if (!this.#pairs.has(node)) this.#pair(node, candidates.get(sign(this.#from, node))?.pop());
  }

  #signature(graph: Graph, value: unknown, depth: number, withText: boolean): string {
    if (!isLink(value))
      return Object(value) === value ? graph.source.builtIns.pathOf(value) : typeof value + String(value);
    const level = `${depth} ${String(withText)}`;
    const known = this.#signatures.get(level) ?? new Map<Link, string>();
    this.#signatures.set(level, known);
    let signature = known.get(value);
    if (signature !== undefined) return signature;
    signature = graph.typeOf(value) + (withText ? (graph.siteOf(value)?.digest ?? '') : '');
    for (const edge of depth > 0 ? graph.edges(value).slice(0, SIGNATURE_EDGES) : []) {
      if (edge.group === 'type') continue;
      const [key, held] = [
        this.#signature(graph, edge.key, 0, false),
        this.#signature(graph, edge.value, depth - 1, withText),
      ];
      signature += `(${key}=${held})`;
    }
    known.set(value, signature);
    return signature;
  }

  /** Pairs the nodes that are the only ones with their key in each graph. */
  #pairUnique(keyOf: Signer): void {
    const [olds, nexts] = [this.#from, this.#to].map((graph) => {
      const found = new Map<string | undefined, Link[]>();
      for (const [node] of graph.all()) append(found, keyOf(graph, node), node);
      found.delete(undefined);
      return found;
    });
    this.#pairSingles(olds ?? new Map(), nexts ?? new Map());
  }

  #pairSingles(olds: ReadonlyMap<unknown, Link[]>, nexts: ReadonlyMap<unknown, Link[]>): void {
    for (const [key, nodes] of olds) {
      const others = new Set(nexts.get(key));
      if (others.size === 1 && new Set(nodes).size === 1) this.#pair(nodes[0], [...others][0]);
    }
  }

  /** A closure's variable may have passed from one function to another. */
  #pairVariables(): void {
    const [olds, nexts] = [this.#from, this.#to].map((graph) => {
      const found = new Map<string, Link[]>();
      for (const [node] of graph.all()) {
        for (const { variable, value } of graph.freeOf(node)) {
          const isLeft = isLink(value) && !this.#pairs.has(value) && !this.#taken.has(value);
          if (isLeft && variable.name !== 'this')
            append(found, `${graph.fileOf(variable)}:${nameOf(variable)}`, value);
        }
      }
      return found;
    });
    this.#pairSingles(olds ?? new Map(), nexts ?? new Map());
  }

  /** The service's class is the same whatever it is called. */
  #pairService(old: unknown, next: unknown): void {
    const prototypes = [this.#from.prototypeOf(old), this.#to.prototypeOf(next)] as [Link, Link];
    const types = [this.#from.constructorOf(prototypes[0]), this.#to.constructorOf(prototypes[1])] as [
      Link,
      Link,
    ];
    if (
      this.#isFree(...types) &&
      this.#isFree(...prototypes) &&
      this.#from.get(types[0])?.kind === this.#to.get(types[1])?.kind
    ) {
      this.#join(...types);
      this.#join(...prototypes);
    }
    this.#named.push([old, next]);
    this.#drain();
  }

  /** Timers that no field holds are known by their callback and their delay. */
  #pairTimers(): void {
    const handles = (graph: Graph): Link[] =>
      graph.entries(graph.roots.get('timers')).map(({ value }) => value as Link);
    const label: Signer = (graph, handle) => String(graph.property(handle, '_label'));
    const text: Signer = (graph, handle) =>
      functionKey(graph, graph.property(handle, '_callback')) ?? label(graph, handle);
    const both: Signer = (graph, handle) => `${label(graph, handle) ?? ''} ${text(graph, handle) ?? ''}`;
    for (const sign of [both, text, label]) this.#pairAlike(handles(this.#from), handles(this.#to), sign);
    this.#drain();
  }
}

/** A function is known by its name, or else by its text. */
export function functionKey(graph: Graph, node: unknown): string | undefined {
  const site = graph.siteOf(node);
  if (site === undefined) return undefined;
  return `${graph.fileOf(site)} ${isAnonymous(site.name) ? site.digest : site.name}`;
}

export function isAnonymous(name: string): boolean {
  return name === '' || name.endsWith('.');
}
