/**
 * Works out the state that new code starts with, as records that a restore can lay over its bootstrap. It compares
 * three states: the old code's at its seal, the old code's now, and the new code's at its seal. See
 * docs/upgrading-state.md for the rules.
 */
import type { Bootstrap } from '../state/bootstrap.js';
import { ACCESSOR, Kind, WRITABLE } from '../state/format.js';
import type { World } from '../state/parts.js';
import type { Paths } from '../state/paths.js';
import {
  type ChangeRecord,
  type Link,
  type NodeRecord,
  type Property,
  Records,
  type State,
} from '../state/records.js';
import type { Context } from './context.js';
import { Copier, EMPTY, field } from './copier.js';
import { Drawn } from './drawn.js';
import { Graph, idOf, isLink, Links, nameOf, NONE, OWN } from './graph.js';
import { Matching } from './matching.js';
import { Merger } from './merger.js';
import { remake } from './remake.js';
import { Report } from './report.js';
import { Mode, Roles } from './roles.js';
import { Timers } from './timers.js';

/** A realm whose bootstrap is complete. */
export interface Sealed {
  readonly world: World;
  readonly bootstrap: Bootstrap;
  /** The base name of the service's file. */
  readonly entry: string;
}

/** What the old realm hands over. */
export interface Estate extends Sealed {
  /** A capture, with the origin and the path of each of its nodes. */
  readonly state: Uint8Array;
  readonly origins: readonly number[];
  readonly paths: Paths;
}

/** What the new service offers. */
export interface Hooks {
  readonly hasState: boolean;
  readonly hasUpgrade: boolean;
}

/** The old code bootstrapped again with other inputs, 'same' if it drew none, or 'failed'. */
export type Rerun = () => Sealed | 'same' | 'failed';

export interface Inherited {
  /** The ids of the old code's timers that go on. Those that its bootstrap started are never among them. */
  readonly timers: readonly number[];
  /** The ids of the new bootstrap's timers that must not run, because they have done so under the old code. */
  readonly cancelled: readonly number[];
  /** What the user should know, though the upgrade goes ahead. */
  readonly warnings: readonly string[];
}

function atSeal({ world, bootstrap, entry }: Sealed, { builtIns }: World): Graph {
  const links = new Links();
  return new Graph(
    { code: world.code, entry, builtIns },
    links,
    new Records(bootstrap.state, builtIns, links.of),
  );
}

function linksTo(objects: Iterable<unknown>, { ids }: Bootstrap, { links }: Graph): Link[] {
  return [...objects].flatMap((object) => (ids.has(object) ? [links.of(ids.get(object) as number)] : []));
}

export class Inheritance {
  readonly #heir: Sealed;
  readonly #hooks: Hooks;
  readonly #context: Context;
  readonly #copier: Copier;
  readonly #merger: Merger;
  readonly #timers: Timers;
  /** The nodes of the old bootstrap that its state holds and looks into. */
  readonly #held = new Set<unknown>();
  readonly #weakEntries: State['weakEntries'] = [];

  constructor(estate: Estate, heir: Sealed, hooks: Hooks, rerun: Rerun) {
    this.#heir = heir;
    this.#hooks = hooks;
    const [before, next] = [atSeal(estate, heir.world), atSeal(heir, heir.world)];
    const { now, ids, transients } = this.#read(estate, before);

    const report = new Report((node) => {
      if (!isLink(node)) return heir.world.builtIns.pathOf(node);
      const index = ids.indexOf(idOf(node));
      return index < 0 ? estate.bootstrap.paths.describe(idOf(node)) : estate.paths.describe(index);
    });
    const drawn = new Drawn(before, () => {
      // With the same code, the new bootstrap is just such a run, and misses nothing.
      if (before.source.code.table.digest === next.source.code.table.digest) return next;
      const other = rerun();
      const problem =
        ': the old start-up fails with other times and random numbers, so module variables that hold such values take new ones.';
      if (other === 'failed') report.warn(before.roots.get('this'), problem);
      return typeof other === 'string' ? undefined : atSeal(other, heir.world);
    });
    this.#context = {
      before,
      now,
      next,
      report,
      drawn,
      matching: new Matching(before, next),
      roles: new Roles(before, now, (node) => !isLink(node) || this.#held.has(node), transients),
      branded: new Set([
        ...linksTo(estate.world.brands.keys(), estate.bootstrap, before),
        ...linksTo(heir.world.brands.keys(), heir.bootstrap, next),
      ]),
      nodes: next.nodes.map((record, id) => ({ ...record, origin: id + 1 })),
    };
    this.#copier = new Copier(this.#context);
    this.#merger = new Merger(this.#context, this.#copier);
    this.#timers = new Timers(this.#context, this.#copier);
  }

  /** Throws if something can't be carried. The roots are `timers`, and those that the hooks need. */
  run(): Inherited & { readonly state: State } {
    const { now, next, report } = this.#context;
    const copier = this.#copier;
    const roots = new Map([['timers', next.roots.get('timers')]]);
    const isWhole = !now.roots.has('getState()');
    const changes = isWhole ? this.#mergeAll() : [...next.changes.values()];
    const value = now.roots.get('getState()');
    if (!isWhole && this.#hooks.hasState) roots.set('getState()', copier.carry(value));
    else if (!isWhole && !this.#hooks.hasUpgrade) {
      throw new Error(
        'The old code has getState() and the new code has no setState() to take its value. Keep both hooks, or add onUpgrade(previous), which gets that value.',
      );
    }
    this.#carryWeakEntries(isWhole);
    copier.drain();
    if (isWhole) this.#findLost();

    if (this.#hooks.hasUpgrade) {
      copier.isLenient = true;
      roots.set('previous', isWhole ? this.#previous() : copier.carry(value));
      roots.set('variables', this.#object(isWhole ? this.#variables() : NONE));
      roots.set('leftovers', this.#lend());
    }
    const nodes = this.#finish();
    report.check(this.#hooks.hasUpgrade);
    const remade = next.nodes.flatMap((_, id): State['remade'] =>
      nodes[id]?.origin === 0 ? [[id, next.links.of(id)]] : [],
    );
    const { fingerprint } = this.#heir.bootstrap;
    return {
      state: { fingerprint, nodes, roots, changes, weakEntries: this.#weakEntries, standIns: [], remade },
      timers: this.#timers.carried,
      cancelled: this.#timers.cancelled,
      warnings: report.warnings(),
    };
  }

  /** Reads the capture so that each object of the bootstrap, and each that was made in its place, has its link there. */
  #read(
    { state, origins, world }: Estate,
    before: Graph,
  ): { now: Graph; ids: number[]; transients: Set<unknown> } {
    const { source, links } = before;
    let late = before.nodes.length;
    const ids = origins.map((origin) => (origin === 0 ? late++ : origin - 1));
    const early = new Set(origins);
    for (const [number, copy] of world.remade.size > 0 ? new Records(state, source.builtIns).remade : NONE)
      if (!early.has(number + 1)) ids[idOf(copy as Link)] = number;

    const {
      nodes: records,
      roots,
      changes,
      weakEntries,
    } = new Records(state, source.builtIns, (id) => links.of(ids[id] as number));
    const nodes = before.nodes.concat(Array<NodeRecord>(late - before.nodes.length).fill(EMPTY));
    const transients = new Set<unknown>();
    records.forEach((record, index) => {
      const id = ids[index] as number;
      if (record.kind === Kind.Transient) transients.add(links.of(id));
      if (record.origin > 0 && (record.kind === Kind.Reference || record.kind === Kind.Transient)) return;
      if (id < before.nodes.length) this.#held.add(links.of(id));
      nodes[id] = record;
    });
    return { now: new Graph(source, links, { nodes, roots, changes, weakEntries }), ids, transients };
  }

  #isTransient(node: Link): boolean {
    const { world, bootstrap } = this.#heir;
    return world.transients.has(bootstrap.nodes[idOf(node)] as object);
  }

  #mergeAll(): ChangeRecord[] {
    const { before, now, next, matching, report } = this.#context;
    const { replaced, spent } = this.#timers;
    const service = before.roots.get('this');
    if (!matching.pairs.has(service)) report.lose(service, ' is another type of object in the new code.');
    for (const [old, node] of matching.pairs) {
      if (
        !this.#held.has(old) ||
        replaced.has(old) ||
        old === before.roots.get('timers') ||
        this.#isTransient(node)
      )
        continue;
      this.#merger.merge(old as Link, node, spent.has(old) ? Mode.Whole : undefined);
    }
    const builtIns = new Set([before, now, next].flatMap(({ changes }) => [...changes.keys()]));
    return [...builtIns].map((object) => this.#merger.builtIn(object));
  }

  #carryWeakEntries(isWhole: boolean): void {
    const { now, next, matching, roles } = this.#context;
    const { carry } = this.#copier;
    const merged = this.#merger.weakEntries;
    for (const collection of new Set([...next.weakCollections(), ...merged.keys()])) {
      for (const { key, value } of merged.get(collection) ?? next.entries(collection))
        this.#weakEntries.push([collection, key, value]);
    }
    for (const collection of now.weakCollections()) {
      const node = matching.pairs.get(collection);
      if (node && (this.#isTransient(node) || roles.of(collection).mode === Mode.Fresh)) continue;
      this.#copier.whenCarried(collection, () => {
        for (const { key, value } of now.entries(collection)) {
          if (isWhole && node && (!isLink(key) || matching.pairs.has(key))) continue;
          this.#copier.whenCarried(key, () =>
            this.#weakEntries.push([carry(collection), carry(key), carry(value)]),
          );
        }
      });
    }
  }

  /** What calls changed, or the bootstrap drew, and nothing has carried. */
  #findLost(): void {
    const { before, roles, drawn, report } = this.#context;
    const told = new Set(this.#copier.leftovers.map(({ value }) => value));
    // The new bootstrap's threads and ports take the place of the old ones.
    const tables = ['ports', 'endpoints'].flatMap((name) => before.roots.get(name) ?? []);
    for (const table of tables) this.#held.delete(table);
    for (const { value } of tables.flatMap((table) => before.entries(table)))
      if (before.get(value)?.kind === Kind.Array) this.#held.delete(value);
    for (const node of this.#held) {
      if (this.#copier.isCarried(node) || this.#merger.absorbed.has(node) || before.isTimeout(node)) continue;
      const { mode, keeper, isInternal } = roles.of(node);
      if (mode === Mode.Fresh || told.has(node)) continue;
      if (isInternal) {
        if (roles.changed.has(node))
          report.warn(node, ` is state of ${keeper} that has no place in the new code.`, keeper);
      } else if (roles.changed.has(node))
        report.lose(node, ' has changed since start-up, and has no place in the new code.', node);
      else if (keeper === OWN && !before.isFunction(node) && drawn.isIn(node))
        report.lose(
          node,
          ' came from the clock, a random number or another group, and has no place in the new code.',
          node,
        );
    }
  }

  #object(properties: readonly Property[]): Link {
    const prototype = this.#heir.world.builtIns.find('globalThis/Object/prototype');
    return this.#copier.add({
      ...EMPTY,
      kind: Kind.Object,
      shape: { prototype, extensible: true, properties },
    });
  }

  #offer(key: unknown, value: unknown): Property[] {
    const isGone = this.#context.roles.isCode(value) && !this.#copier.isCarried(value);
    return isGone || typeof key !== 'string' ? [] : [field(key, this.#copier.carry(value))];
  }

  #fieldsOf(node: unknown): (readonly [key: unknown, value: unknown])[] {
    const { now } = this.#context;
    return [
      ...now
        .properties(node)
        .filter(({ flags }) => !(flags & ACCESSOR))
        .map(({ key, value }) => [key, value] as const),
      ...now.members(node).map(({ name, value }) => [name, value] as const),
    ];
  }

  #previous(): Link {
    const { now } = this.#context;
    let service = now.roots.get('this');
    while (now.get(service)?.kind === Kind.Proxy) service = now.get(service)?.made[0];
    return this.#object(
      [...new Map(this.#fieldsOf(service))].flatMap(([key, value]) => this.#offer(key, value)),
    );
  }

  /** The user's module variables and static fields. */
  #variables(): Property[] {
    const { before, now, roles } = this.#context;
    const values = new Map<string, unknown>();
    const inFile = (file: string, name: string): string => (file === '' ? name : `${file}:${name}`);
    for (const [node, { kind }] of before.all()) {
      const [variable, site] = [before.variableOf(node), before.siteOf(node)];
      if (roles.of(node).isInternal) continue;
      if (variable?.cell?.[0] === 0)
        values.set(inFile(before.fileOf(variable), nameOf(variable)), now.contentOf(node));
      if (kind !== Kind.Class || site === undefined) continue;
      for (const [key, value] of this.#fieldsOf(node)) {
        if (typeof key === 'string' && !['length', 'name', 'prototype'].includes(key))
          values.set(inFile(before.fileOf(site), `${before.titleOf(node)}.${key}`), value);
      }
    }
    return [...values].flatMap(([key, value]) => this.#offer(key, value));
  }

  /** Puts the fields that are gone back on their objects, and lists each object and key. */
  #lend(): Link {
    const { nodes, next } = this.#context;
    const copier = this.#copier;
    const items: unknown[] = [];
    copier.drain();
    while (copier.leftovers.length > 0) {
      for (const { holder, key, value } of copier.leftovers.splice(0)) {
        const { shape, ...record } = nodes[idOf(holder)] as NodeRecord;
        if (shape === undefined || next.get(holder)?.shape?.extensible === false) continue;
        const lent = field(copier.carry(key), copier.carry(value));
        nodes[idOf(holder)] = { ...record, shape: { ...shape, properties: [...shape.properties, lent] } };
        items.push(holder, lent.key);
      }
      copier.drain();
    }
    return copier.add({ ...EMPTY, kind: Kind.Array, items, shape: this.#arrayShape(items.length) });
  }

  #arrayShape(length: number): NodeRecord['shape'] {
    const prototype = this.#heir.world.builtIns.find('globalThis/Array/prototype');
    return { prototype, extensible: true, properties: [{ ...field('length', length), flags: WRITABLE }] };
  }

  /** What no merge has replaced is left as it is, unless it may hold a node that is made anew. */
  #finish(): NodeRecord[] {
    const { nodes, next } = this.#context;
    const merged = new Set([...this.#merger.merged, ...this.#timers.merged]);
    const hasRemade = remake(this.#context, merged);
    for (const [node] of next.all()) {
      const isLeft = this.#isTransient(node) || !(hasRemade || merged.has(node));
      if (isLeft) nodes[idOf(node)] = { ...EMPTY, origin: idOf(node) + 1 };
    }
    return nodes;
  }
}
