/** Carries over the objects that have no counterpart in the new bootstrap: mostly those that calls made. */
import { messageOf } from '../../../base/errors.js';
import type { Site } from '../../bundle/expose/table.js';
import { ACCESSOR, Kind, ORDINARY } from '../state/format.js';
import type { Link, NodeRecord, Property } from '../state/records.js';
import { Classes, type Declared, type Succession } from './classes.js';
import type { Context } from './context.js';
import { Functions } from './functions.js';
import { append, counterparts, idOf, isLink, nameOf, NONE } from './graph.js';

export const EMPTY: NodeRecord = {
  kind: Kind.Reference,
  origin: 0,
  made: NONE,
  items: NONE,
  bytes: undefined,
  shape: undefined,
  brands: NONE,
};

/** A field that is gone, and that its object has for as long as `onUpgrade` runs. */
export interface Leftover {
  readonly holder: Link;
  readonly key: unknown;
  /** In the old state. */
  readonly value: unknown;
}

export function field(key: unknown, value: unknown): Property {
  return { key, value, flags: ORDINARY, setter: undefined };
}

export class Copier {
  readonly classes: Classes;
  readonly leftovers: Leftover[] = [];
  /** While this is set, a function that is gone becomes undefined. It is for what only `onUpgrade` will see. */
  isLenient = false;
  readonly #context: Context;
  readonly #functions: Functions;
  readonly #copies = new Map<unknown, Link>();
  readonly #queue: (() => void)[] = [];
  readonly #unfilled: Link[] = [];
  readonly #waiting = new Map<unknown, (() => void)[]>();
  /** The new code's variable for each cell that is copied. */
  readonly #variables = new Map<unknown, number>();

  constructor(context: Context) {
    this.#context = context;
    this.#functions = new Functions(context.now, context.next);
    this.classes = new Classes(context, this.#functions);
  }

  /** The new state's value for one of the old state's. A copy is empty until `drain`. */
  readonly carry = (value: unknown): unknown => {
    if (!isLink(value)) return value;
    const known = this.#copies.get(value) ?? this.#context.matching.pairs.get(value);
    if (known !== undefined) return known;
    if (this.isLenient && this.#objection(value)) return undefined;
    const copy = this.add(EMPTY);
    this.alias(value, copy);
    this.#unfilled.push(value);
    return copy;
  };

  readonly carryProperty = (property: Property): Property => {
    const { key, flags, value, setter } = property;
    if (!isLink(key) && !isLink(value) && !isLink(setter)) return property;
    return { key: this.carry(key), flags, value: this.carry(value), setter: this.carry(setter) };
  };

  add(record: NodeRecord): Link {
    const { nodes, next } = this.#context;
    return next.links.of(nodes.push(record) - 1);
  }

  /** Has `node` stand for `old` from now on. */
  alias(old: Link, node: Link): void {
    this.#copies.set(old, node);
    for (const then of this.#waiting.get(old) ?? NONE) this.#queue.push(then);
  }

  isCarried(value: unknown): boolean {
    return !isLink(value) || this.#copies.has(value) || this.#context.matching.pairs.has(value);
  }

  whenCarried(value: unknown, then: () => void): void {
    if (this.isCarried(value)) this.#queue.push(then);
    else append(this.#waiting, value, then);
  }

  drain(): void {
    while (this.#unfilled.length + this.#queue.length > 0) {
      for (const old of this.#unfilled.splice(0)) {
        const copy = this.#copies.get(old) as Link;
        this.#context.nodes[idOf(copy)] = this.#copy(old, copy);
      }
      for (const then of this.#queue.splice(0)) then();
    }
  }

  /** The new code lacks a field of `old`, which becomes `holder`. */
  drop(old: Link, holder: Link, key: unknown, value: unknown): void {
    const { now, roles, report } = this.#context;
    if (value === undefined || value === null || now.isFunction(value) || roles.isCode(value)) return;
    if (!this.isLenient)
      report.lose(
        old,
        `.${isLink(key) ? '[a symbol]' : String(key)} holds data, and the new code has no such field.`,
      );
    this.leftovers.push({ holder, key, value });
  }

  #all(values: readonly unknown[]): readonly unknown[] {
    return values.some(isLink) ? values.map(this.carry) : values;
  }

  /** What a node is, if it can't be copied. */
  #objection(first: Link): [what: string, advice: string] | undefined {
    const { now, matching } = this.#context;
    let node: unknown = first;
    const isWrapper = (kind: Kind | undefined): boolean => kind === Kind.Bound || kind === Kind.Proxy;
    while (this.isLenient && isWrapper(now.get(node)?.kind) && !matching.pairs.has(node))
      node = now.get(node)?.made[0];
    if (matching.pairs.has(node)) return undefined;
    const [kind, site] = [now.get(node)?.kind, now.siteOf(node)];
    if (kind === Kind.Opaque) {
      const what = 'something with hidden state that only the old start-up makes';
      return [what, 'Have the new code make it in the same place, or let go of it before the upgrade.'];
    }
    if (site === undefined || (kind === Kind.Closure && this.#functions.counterpart(site) !== undefined))
      return undefined;
    const sort = kind === Kind.Class ? 'class' : 'function';
    return [
      `a ${sort} (${site.at}) that the new code has changed or lacks`,
      `Keep that ${sort} in the new code until the state no longer holds it, or keep data in its place.`,
    ];
  }

  #copy(old: Link, copy: Link): NodeRecord {
    const { now, next, report } = this.#context;
    const record = now.get(old) as NodeRecord;
    const { kind, shape, bytes } = record;
    if (kind >= Kind.Closure) {
      const objection = this.#objection(old);
      if (objection) report.refuse(old, ...objection);
    }
    if (kind === Kind.Cell) {
      const id = this.#variables.get(old);
      return {
        ...EMPTY,
        kind,
        made: [id, nameOf(next.source.code.variable(id))],
        items: [this.carry(now.contentOf(old))],
      };
    }
    const made = kind === Kind.Closure ? this.#closure(old) : this.#all(record.made);
    const items = this.#all(record.items);
    if (shape === undefined) return { ...EMPTY, kind, made, items };
    if (!isLink(shape.prototype) && record.brands.length === 0) {
      const properties = shape.properties.map(this.carryProperty);
      return { kind, origin: 0, made, items, bytes, brands: NONE, shape: { ...shape, properties } };
    }

    const succession = this.classes.successionOf(shape.prototype);
    const isInstance = now.constructorOf(old) === undefined;
    const properties = isInstance
      ? this.#fields(old, copy, succession)
      : shape.properties.map(this.carryProperty);
    const brands = this.#brands(
      old,
      copy,
      isInstance ? succession.brands : NONE,
      succession.gone && properties,
    );
    if (succession.gone && !this.isLenient) {
      const type = `${now.titleOf(succession.gone)} (${now.siteOf(succession.gone)?.at ?? ''})`;
      report.lose(old, ` is an instance of ${type}, and the new code has no such class.`);
    }
    const prototype = this.carry(succession.prototype);
    return { kind, origin: 0, made, items, bytes, brands, shape: { ...shape, prototype, properties } };
  }

  #closure(old: Link): unknown[] {
    const { now, next } = this.#context;
    const id = this.#functions.counterpart(now.siteOf(old) as Site) as number;
    const given = now.freeOf(old);
    const free = (next.source.code.site(id).free ?? NONE).map((wanted) => {
      const variable = next.source.code.variable(wanted);
      const value = given.find((each) => nameOf(each.variable) === nameOf(variable))?.value;
      if (variable.cell === undefined) return this.carry(now.contentOf(value));
      if (!this.#variables.has(value)) this.#variables.set(value, wanted);
      return this.carry(value);
    });
    return [...this.#functions.head(id), ...free];
  }

  #fields(old: Link, copy: Link, { removed, added }: Succession): Property[] {
    const present = this.#context.now.properties(old);
    const properties: Property[] = [];
    for (const property of present) {
      if (!removed.has(property.key) || property.flags & ACCESSOR)
        properties.push(this.carryProperty(property));
      else this.drop(old, copy, property.key, property.value);
    }
    for (const declared of added) {
      const { name } = declared.field;
      if (!present.some(({ key }) => key === name))
        properties.push(field(name, this.#initial(old, copy, declared)));
    }
    return properties;
  }

  /** The private fields of a class that is gone become `orphans`, such as `'#cents'`. */
  #brands(
    old: Link,
    copy: Link,
    added: readonly Link[],
    orphans: Property[] | undefined,
  ): NodeRecord['brands'] {
    const { now, next, matching, branded } = this.#context;
    const kept = (now.get(old)?.brands ?? NONE).map(({ type }) => matching.pairs.get(type));
    const types = [...new Set([...kept, ...added])].filter(
      (type): type is Link => type !== undefined && branded.has(type),
    );
    const wanted = types.flatMap((type) =>
      next.privateNames(type, false, false).map((name) => ({ type, owner: next.titleOf(type), name })),
    );
    const members = now.members(old);
    const found = counterparts(wanted, members);
    for (const member of members) {
      if (found.includes(member)) continue;
      if (orphans) orphans.push(field(member.name, this.carry(member.value)));
      else this.drop(old, copy, member.name, member.value);
    }
    const values = wanted.map(({ type, name }, index) => {
      if (found[index]) return this.carry(found[index].value);
      const site = next.siteOf(type) as Site;
      return this.#initial(old, copy, {
        site,
        field: site.fields?.find((each) => each.name === name) ?? { name },
      });
    });
    return types.map((type) => ({ type, values: values.filter((_, index) => wanted[index]?.type === type) }));
  }

  #initial(old: Link, copy: Link, declared: Declared): unknown {
    const { next, report } = this.#context;
    const { code } = next.source;
    const { name, initial, site: id } = declared.field;
    const site = id === undefined ? undefined : code.site(id);
    const free = site?.free ?? NONE;
    if (id !== undefined && !site?.bound && free.every((each) => code.variable(each).name === 'this'))
      return this.add({
        ...EMPTY,
        kind: Kind.Closure,
        made: [...this.#functions.head(id), ...free.map(() => copy)],
      });
    if (initial === undefined) {
      report.warn(
        old,
        `.${name} is a new field whose initial value only a constructor can give. It is undefined unless onUpgrade sets it.`,
      );
      return undefined;
    }
    try {
      return this.classes.initialValue(declared);
    } catch (error) {
      return report.refuse(
        old,
        `an instance whose new field ${name} fails to initialise (${messageOf(error)})`,
        'Correct its initialiser.',
      );
    }
  }
}
