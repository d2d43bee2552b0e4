/** Says, for each object of the old bootstrap, whether calls have changed it and how it meets its new counterpart. */
import type { Variable } from '../../bundle/expose/table.js';
import { isSameList, isWeak, Kind } from '../state/format.js';
import type { Link, Property } from '../state/records.js';
import { type Graph, isLink, OWN } from './graph.js';

export enum Mode {
  /** What no call has changed takes the new code's value. */
  Merge,
  /** It keeps its values, and gains the new code's fields. */
  Keep,
  /** It is part of a package's object, whose parts have to stay in step. It keeps all. */
  Whole,
  /** It describes behaviour, and calls change only its caches. It is the new code's. */
  Fresh,
}

export interface Role {
  readonly mode: Mode;
  /** The package whose code looks after it. */
  readonly keeper: string;
  /** It is reached from a package's own variables, not from the user's. */
  readonly isInternal: boolean;
  /** The package's object that it is part of, if an edit of that would otherwise have taken effect. */
  readonly overrides?: Link;
}

/** Packages whose objects are routers and schemas, with the properties in which one can be given data after all. */
const DESCRIPTIONS = new Map([
  ['hono', ['routes']],
  ['zod', ['_map', '_idmap']],
]);
const LISTS = new Set([Kind.Array, Kind.Map, Kind.Set]);
const USERS: Role = { mode: Mode.Merge, keeper: OWN, isInternal: false };

function internal(keeper: string): Role {
  return { mode: Mode.Merge, keeper, isInternal: true };
}

export class Roles {
  /** Calls have changed its own contents. */
  readonly changed = new Set<unknown>();
  /** Calls have changed it or something that belongs to it. */
  readonly touched = new Set<unknown>();
  readonly #before: Graph;
  readonly #now: Graph;
  readonly #transients: ReadonlySet<unknown>;
  /** What each node belongs to: the first to reach it, with parents before their children. */
  readonly #owners = new Map<Link, Link | Role>();
  readonly #holdsCode = new Set<unknown>();
  readonly #roles = new Map<unknown, Role>();

  /** `isHeld` says whether the state still holds a node. */
  constructor(
    before: Graph,
    now: Graph,
    isHeld: (node: unknown) => boolean,
    transients: ReadonlySet<unknown>,
  ) {
    this.#before = before;
    this.#now = now;
    this.#transients = transients;
    this.#findOwners();
    for (const [node, owner] of [...this.#owners].reverse()) {
      if (isHeld(node) && this.#hasChanged(node, isHeld)) this.changed.add(node);
      if (this.changed.has(node)) this.touched.add(node);
      // A function's variables carry over by themselves, wherever the new code puts the function.
      if (this.#isUsersFunction(node)) this.#holdsCode.add(node);
      else if (this.touched.has(node)) this.touched.add(owner);
      if (this.#holdsCode.has(node)) this.#holdsCode.add(owner);
    }
    for (const [node, owner] of this.#owners)
      this.#roles.set(node, this.#decide(node, isLink(owner) ? this.of(owner) : owner));
  }

  of(node: unknown): Role {
    return this.#roles.get(node) ?? USERS;
  }

  /** Whether a value of the old bootstrap is no data, so that the new code may drop it or put another in its place. */
  isCode(node: unknown): boolean {
    const before = this.#before;
    if (before.isFunction(node) || this.#transients.has(node) || this.of(node).mode === Mode.Fresh)
      return true;
    if (before.get(node)?.kind === Kind.Opaque || before.isTimeout(node)) return true;
    return this.#holdsCode.has(node) && !this.touched.has(node) && this.of(node).mode === Mode.Merge;
  }

  #isUsersFunction(node: Link): boolean {
    return this.#before.get(node)?.kind === Kind.Closure && this.#before.packageOf(node) === OWN;
  }

  /** The user's modules go first, then the service, then packages, whose variables may hold what the user made. */
  #findOwners(): void {
    const before = this.#before;
    const [users, packages]: [Link[], Link[]] = [[], []];
    const claim = (node: unknown, owner: Link | Role, queue: Link[]): void => {
      if (!isLink(node) || this.#owners.has(node)) return;
      this.#owners.set(node, owner);
      queue.push(node);
    };
    const claimFrom = (node: unknown, owner: Link | Role, queue: Link[]): void => {
      const holdsKeys = !isWeak(before.get(node)?.kind ?? Kind.End);
      for (const { key, value } of before.edges(node)) {
        if (holdsKeys) claim(key, owner, queue);
        claim(value, owner, queue);
      }
    };
    const drain = (queue: Link[]): void => {
      for (const node of queue) claimFrom(node, node, queue);
    };
    const start = (node: unknown, keeper: string): void =>
      keeper === OWN ? claim(node, USERS, users) : claim(node, internal(keeper), packages);
    const service = before.roots.get('this') as Link;
    this.#owners.set(service, { ...USERS, mode: Mode.Keep });

    for (const [node, { kind }] of before.all()) {
      const type = kind === Kind.Class ? node : before.constructorOf(node);
      const keeper = type && before.packageOf(type);
      if (keeper !== undefined) start(node, keeper);
    }
    for (const cell of before.moduleCells().values()) {
      const variable = before.variableOf(cell) as Variable;
      // Through these, the bundler reaches the exports of a CommonJS module.
      const isImport = /^(?:import|require|init)_/.test(variable.name);
      const keeper = (isImport ? undefined : before.packageAt(variable)) ?? 'a module';
      start(cell, keeper);
      if (keeper !== OWN && !variable.reassigned) claim(before.contentOf(cell), cell, packages);
    }
    for (const builtIn of before.changes.keys()) claimFrom(builtIn, USERS, users);
    for (const queue of [users, [service], packages]) drain(queue);
    for (const [node] of before.all()) {
      const rest: Link[] = [];
      claim(node, USERS, rest);
      drain(rest);
    }
  }

  #hasChanged(node: Link, isHeld: (node: unknown) => boolean): boolean {
    const [was, is] = [this.#before.get(node), this.#now.get(node)];
    if (was === undefined || is === undefined) return false;
    if (was.kind !== is.kind || !isSameList(was.made, is.made) || !isSameList(was.items, is.items))
      return true;
    if (was.bytes && is.bytes && Buffer.compare(was.bytes, is.bytes) !== 0) return true;
    if (was.shape?.prototype !== is.shape?.prototype || was.shape?.extensible !== is.shape?.extensible)
      return true;
    if (!isSameList(flatten(this.#before.properties(node)), flatten(this.#now.properties(node)))) return true;
    if (
      !isSameList(
        was.brands.flatMap(({ values }) => values),
        is.brands.flatMap(({ values }) => values),
      )
    )
      return true;
    if (!isWeak(was.kind)) return false;
    const first = new Map(
      this.#before
        .entries(node)
        .filter(({ key }) => isHeld(key))
        .map(({ key, value }) => [key, value]),
    );
    const entries = this.#now.entries(node);
    return (
      entries.length !== first.size ||
      entries.some(({ key, value }) => !first.has(key) || !Object.is(first.get(key), value))
    );
  }

  #decide(node: Link, owner: Role): Role {
    if (this.#isUsersFunction(node)) return USERS;
    const keeper = this.#before.packageOf(node);
    const isKept = owner.mode === Mode.Keep || owner.mode === Mode.Whole;
    const isUntouchedCode = this.#holdsCode.has(node) && !this.touched.has(node);
    if (keeper === OWN) return isKept ? { ...USERS, mode: Mode.Keep } : USERS;
    if (
      keeper === undefined ||
      keeper === owner.keeper ||
      (owner.keeper !== OWN && owner.mode !== Mode.Fresh)
    ) {
      const isList = LISTS.has(this.#before.get(node)?.kind ?? Kind.End);
      return owner.mode === Mode.Keep && isList && isUntouchedCode ? USERS : owner;
    }

    const role = { keeper, isInternal: false };
    const hasData = (key: string): boolean => this.changed.has(this.#before.property(node, key));
    if (DESCRIPTIONS.get(keeper)?.some(hasData) === false) return { ...role, mode: Mode.Fresh };
    if (isUntouchedCode || (!isKept && !this.touched.has(node))) return { ...role, mode: Mode.Merge };
    return { ...role, mode: Mode.Whole, overrides: isKept ? undefined : node };
  }
}

function flatten(properties: readonly Property[]): unknown[] {
  return properties.flatMap(({ key, flags, value, setter }) => [key, flags, value, setter]);
}
