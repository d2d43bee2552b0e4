/** Merges each object of the old bootstrap with its counterpart, from what it was, what it is, and what the new code made. */
import { ACCESSOR, isSameList, isWeak, Kind, UNSET } from '../state/format.js';
import type { ChangeRecord, Link, NodeRecord, Property } from '../state/records.js';
import type { Context } from './context.js';
import type { Copier } from './copier.js';
import { counterparts, type Edge, idOf, isLink, keyOf, nameOf, NONE, OWN } from './graph.js';
import { Mode } from './roles.js';

/** A place in an object of the old bootstrap. */
interface Place {
  readonly node: unknown;
  readonly mode: Mode;
  readonly group: Edge['group'];
  readonly key: unknown;
  /** `onUpgrade` can't assign to it. */
  readonly isConstant?: boolean;
}

/** The same thing at the old seal, now, and at the new seal. */
type Three<Value> = readonly [was: Value, is: Value, next: Value];

function merges(mode: Mode): boolean {
  return mode === Mode.Merge || mode === Mode.Fresh;
}

export class Merger {
  /** The nodes of the new bootstrap whose records have been replaced. */
  readonly merged = new Set<Link>();
  /** Cells of the old bootstrap whose values became constants. */
  readonly absorbed = new Set<unknown>();
  readonly weakEntries = new Map<unknown, readonly Property[]>();
  readonly #context: Context;
  readonly #copier: Copier;

  constructor(context: Context, copier: Copier) {
    this.#context = context;
    this.#copier = copier;
  }

  merge(old: Link, node: Link, mode = this.#context.roles.of(old).mode): void {
    const { before, next, roles, report, matching, drawn } = this.#context;
    const [was, is, fresh] = [
      before.get(old),
      this.#present(old, mode).get(old),
      next.get(node),
    ] as Three<NodeRecord>;
    const { overrides } = roles.of(old);
    if (overrides && !matching.isAlike(old) && !drawn.isIn(old)) report.warnOfEdit(overrides);
    if (is.kind === Kind.Cell) return this.#cell(old, node, mode);

    let record: NodeRecord = {
      ...fresh,
      made: this.#made(old, node, mode),
      ...this.#privates(old, node, mode),
    };
    if (was.shape && is.shape && fresh.shape) {
      const place = { node: old, mode, group: 'type', key: 0 } as const;
      const isSame = was.shape.prototype === is.shape.prototype;
      const prototype =
        isSame && this.#hasClass(old)
          ? fresh.shape.prototype
          : this.#choose(place, [was.shape.prototype, is.shape.prototype, fresh.shape.prototype]);
      const { extensible } = was.shape.extensible === is.shape.extensible ? fresh.shape : is.shape;
      const { properties, ...contents } = this.#contents(old, node, mode);
      record = { ...record, ...contents, shape: { prototype, extensible, properties } };
    }
    this.#set(node, record);
  }

  /** What the service has done to a built-in. */
  builtIn(object: unknown): ChangeRecord {
    const { before, now, next } = this.#context;
    const [was, is, fresh] = [before, now, next].map(({ changes }) => changes.get(object));
    const original = {
      prototype: next.source.builtIns.originalPrototypeOf(object as object),
      extensible: true,
      properties: NONE,
    };
    const shapes = [was, is, fresh].map((change) => change?.shape ?? original) as unknown as Three<
      ChangeRecord['shape']
    >;
    const place = { node: object, mode: Mode.Merge, group: 'value', key: undefined } as const;
    const properties = this.#keyed(
      place,
      [shapes[0].properties, shapes[1].properties, shapes[2].properties],
      true,
      (_, isSame) => !isSame,
    );
    const [first, present] = [was?.removed ?? NONE, is?.removed ?? NONE];
    const removed = [
      ...(fresh?.removed ?? NONE).filter((key) => present.includes(key) || !first.includes(key)),
      ...present.filter((key) => !first.includes(key)),
    ];
    const prototype =
      shapes[0].prototype === shapes[1].prototype
        ? shapes[2].prototype
        : this.#copier.carry(shapes[1].prototype);
    return {
      object,
      removed,
      shape: { prototype, extensible: shapes[1].extensible && shapes[2].extensible, properties },
    };
  }

  /** Where to read a node's present contents. A cache is left behind, but not what an earlier upgrade carried here. */
  #present(old: unknown, mode: Mode): Context['now'] {
    const { before, now, roles, drawn } = this.#context;
    return mode === Mode.Fresh && roles.changed.has(old) && !drawn.isIn(old) ? before : now;
  }

  #set(node: Link, record: NodeRecord): void {
    this.#context.nodes[idOf(node)] = { ...record, origin: idOf(node) + 1 };
    this.merged.add(node);
  }

  /** Whether the code, not a call, decides its prototype. */
  #hasClass(old: Link): boolean {
    const { before } = this.#context;
    const prototype = before.prototypeOf(old);
    return !isLink(prototype) || before.isFunction(old) || before.constructorOf(prototype) !== undefined;
  }

  /** The value for one place. */
  #choose(place: Place, [was, is, fresh]: Three<unknown>): unknown {
    const { before, now, next, matching, roles, drawn, report } = this.#context;
    const { node, mode, group, key } = place;
    const isSame = Object.is(was, is);
    if (isSame && (Object.is(matching.of(was), fresh) || was === UNSET || fresh === UNSET)) return fresh;
    const isRetyped =
      isLink(was) && isLink(fresh) && !before.isFunction(was) && before.typeOf(was) !== next.typeOf(fresh);
    if (isSame) {
      const isSpare = matching.pairs.has(was) || !roles.touched.has(was) || (isRetyped && place.isConstant);
      const isEmpty = (was === undefined || was === null) && mode !== Mode.Whole;
      if (((merges(mode) && isSpare) || isEmpty || roles.isCode(was)) && !drawn.isAt(node, group, key, was))
        return fresh;
    }
    if (isRetyped && mode !== Mode.Whole && now.typeOf(is) === before.typeOf(was) && !matching.pairs.has(was))
      report.lose(
        is,
        ` holds data, and the new code starts ${typeof key === 'string' ? key : 'it'} as another type of object.`,
      );
    else if (isSame && merges(mode) && isLink(was) && roles.touched.has(was) && !matching.pairs.has(was))
      report.warnOfEdit(was);
    return this.#copier.carry(is);
  }

  #cell(old: Link, node: Link, mode: Mode): void {
    const { before, next, roles, report } = this.#context;
    const fresh = next.get(node) as NodeRecord;
    if (fresh.items.length === 0) {
      if (roles.changed.has(old))
        report.lose(old, ' was assigned by a call, and is a function or class in the new code.');
      return;
    }
    const place = {
      node: old,
      mode,
      group: 'item',
      key: 0,
      isConstant: !next.variableOf(node)?.reassigned,
    } as const;
    const value = this.#choose(place, [
      before.contentOf(old),
      this.#present(old, mode).contentOf(old),
      fresh.items[0],
    ]);
    this.#set(node, { ...fresh, items: [value] });
  }

  #made(old: Link, node: Link, mode: Mode): readonly unknown[] {
    const { before, next } = this.#context;
    const [was, is, { kind, made }] = [
      before.get(old),
      this.#present(old, mode).get(old),
      next.get(node),
    ] as Three<NodeRecord>;
    if (kind === Kind.Symbol) return made;
    if (kind !== Kind.Closure && kind !== Kind.Class) {
      // A proxy that has been revoked.
      if (is.made.length !== was.made.length) return is.made;
      if (made.length !== was.made.length) return made;
      // What a function is bound to is as much code as a closure's constants are.
      const place = {
        node: old,
        mode: kind === Kind.Bound && mode === Mode.Keep ? Mode.Merge : mode,
        group: 'made',
      } as const;
      return made.map((value, key) => this.#choose({ ...place, key }, [was.made[key], is.made[key], value]));
    }
    const [given, present] = [before, this.#present(old, mode)].map(
      (graph) => new Map(graph.freeOf(old).map(({ variable, value }) => [nameOf(variable), value])),
    );
    const free = next.freeOf(node).map(({ variable, value }) => {
      const key = nameOf(variable);
      const place = { node: old, mode, group: 'variable', key, isConstant: !variable.cell } as const;
      return given?.has(key) ? this.#variable(place, [given.get(key), present?.get(key), value]) : value;
    });
    return [...made.slice(0, 2), ...free, ...made.slice(2 + free.length)];
  }

  /** Two cells are merged as nodes of their own. */
  #variable(place: Place, [was, is, fresh]: Three<unknown>): unknown {
    const { before, next } = this.#context;
    const [wasCell, isCell] = [before.variableOf(was) !== undefined, next.variableOf(fresh) !== undefined];
    if (wasCell && isCell) return fresh;
    if (wasCell) this.absorbed.add(was);
    const values = [
      before.contentOf(was),
      this.#present(was, place.mode).contentOf(is),
      next.contentOf(fresh),
    ] as const;
    const value = this.#choose(wasCell ? { ...place, node: was, group: 'item', key: 0 } : place, values);
    if (!isCell) return value;
    this.#set(fresh as Link, { ...(next.get(fresh) as NodeRecord), items: [value] });
    return fresh;
  }

  #privates(old: Link, node: Link, mode: Mode): Pick<NodeRecord, 'brands' | 'items'> {
    const { before, next, roles } = this.#context;
    const { kind, items, brands } = next.get(node) as NodeRecord;
    const [first, present, wanted] = [
      before.members(old),
      this.#present(old, mode).members(old),
      next.members(node),
    ];
    const [firsts, found] = [counterparts(wanted, first), counterparts(wanted, present)];
    const values = wanted.map(({ value }, index) => {
      const [was, is] = [firsts[index], found[index]];
      if (is === undefined) return value;
      if (was === undefined) return this.#copier.carry(is.value);
      return this.#choose({ node: old, mode, group: 'private', key: keyOf(was, first) }, [
        was.value,
        is.value,
        value,
      ]);
    });
    const origins = counterparts(present, first);
    present.forEach((member, index) => {
      const isUntouched = Object.is(origins[index]?.value, member.value) && !roles.touched.has(member.value);
      const isSpare = mode === Mode.Fresh || (mode === Mode.Merge && isUntouched);
      if (
        found.includes(member) ||
        (isSpare && !this.#context.drawn.isAt(old, 'private', keyOf(member, present), member.value))
      )
        return;
      this.#copier.drop(old, node, member.name, member.value);
    });
    return {
      items: kind === Kind.Class ? values.splice(0, items.length) : items,
      brands: brands.map(({ type, values: { length } }) => ({ type, values: values.splice(0, length) })),
    };
  }

  #contents(
    old: Link,
    node: Link,
    mode: Mode,
  ): Partial<Pick<NodeRecord, 'items' | 'bytes'>> & { properties: readonly Property[] } {
    const { before, next, drawn } = this.#context;
    const present = this.#present(old, mode);
    const [was, is, fresh] = [before.get(old), present.get(old), next.get(node)] as Three<NodeRecord>;
    const { kind } = fresh;
    if (kind === Kind.Array) return this.#array(old, node, mode);
    const properties = this.#properties(old, node, mode);
    if (kind === Kind.Date || kind === Kind.RegExp || kind === Kind.Buffer) {
      const isSame = (a: NodeRecord, b: NodeRecord): boolean =>
        isSameList(a.items, b.items) && (!a.bytes || !b.bytes || Buffer.compare(a.bytes, b.bytes) === 0);
      const { items, bytes } =
        merges(mode) && isSame(was, is) && !isSame(was, fresh) && !drawn.isIn(old) ? fresh : is;
      return { items, bytes, properties };
    }
    if (kind !== Kind.Map && kind !== Kind.Set && !isWeak(kind)) return { properties };

    // A weak entry whose key has to be copied is carried only if something else holds that key.
    const isListed = ({ key }: Property): boolean =>
      !isWeak(kind) || !isLink(key) || this.#context.matching.pairs.has(key);
    const lists = [
      before.entries(old).filter(isListed),
      present.entries(old).filter(isListed),
      next.entries(node),
    ] as const;
    const place = { node: old, mode, group: 'entry', key: undefined } as const;
    const adds = isWeak(kind) || (merges(mode) && !this.#hasDrawnKeys(place, lists[0], lists[2]));
    const entries = this.#keyed(
      place,
      lists,
      adds,
      (each, isSame) => !isSame || !adds || !merges(mode) || this.#isState(place, each),
    );
    if (!isWeak(kind))
      return {
        items: entries.flatMap(({ key, value }) => (kind === Kind.Set ? [key] : [key, value])),
        properties,
      };
    this.weakEntries.set(node, entries);
    return { properties };
  }

  /** Whether the new bootstrap has other keys only because it drew other ones. */
  #hasDrawnKeys({ node, group }: Place, was: readonly Property[], fresh: readonly Property[]): boolean {
    const { matching, drawn } = this.#context;
    const keys = new Set(fresh.map(({ key }) => key));
    return was.some(({ key }) => !keys.has(matching.of(key)) && drawn.isKey(node, group, key));
  }

  /** Whether a place that the new code lacks, and that calls have not assigned, still holds more than a constant. */
  #isState({ node, group, mode }: Place, { key, flags, value }: Property): boolean {
    const { roles, matching, drawn } = this.#context;
    const isTouched = (each: unknown): boolean =>
      roles.touched.has(each) && !roles.isCode(each) && !matching.pairs.has(each);
    if (mode !== Mode.Fresh && (isTouched(value) || isTouched(key))) return true;
    return !(flags & ACCESSOR) && !roles.isCode(value) && drawn.isAt(node, group, key, value);
  }

  #properties(old: Link, node: Link, mode: Mode): Property[] {
    const { before, next, roles } = this.#context;
    const present = this.#present(old, mode);
    const prototype = before.prototypeOf(old);
    const isService = old === before.roots.get('this');
    const isInstance = before.constructorOf(prototype) !== undefined && !before.constructorOf(old);
    const hasFields = isService || isInstance || before.get(old)?.kind === Kind.Class;
    const { removed, known } = this.#copier.classes.successionOf(isInstance ? prototype : undefined);
    const place = { node: old, mode, group: 'value', key: undefined } as const;
    const lists = [before.properties(old), present.properties(old), next.properties(node)] as const;
    const adds = (mode !== Mode.Whole || isInstance) && !this.#hasDrawnKeys(place, lists[0], lists[2]);
    return this.#keyed(place, lists, adds, (property, isSame, isEarly) => {
      const { key, flags, value } = property;
      if (isSame && mode === Mode.Whole && !isInstance) return true;
      if (isSame && (flags & ACCESSOR || roles.isCode(value))) return !adds;
      if (isSame && merges(mode) && adds && !this.#isState(place, property)) return false;
      const isOwn = isService || before.packageOf(old) === OWN;
      const isRemoved = removed.has(key) || (hasFields && isOwn && adds && isEarly && !known.has(key));
      if (isRemoved && !(flags & ACCESSOR)) this.#copier.drop(old, node, key, value);
      return !isRemoved;
    });
  }

  /** The elements have no names to merge by, so they are all the old or all the new. */
  #array(old: Link, node: Link, mode: Mode): { items: readonly unknown[]; properties: readonly Property[] } {
    const { before, next, matching, roles, drawn, report } = this.#context;
    const [is, fresh] = [this.#present(old, mode).get(old), next.get(node)] as [NodeRecord, NodeRecord];
    const isState = (each: Link): boolean =>
      roles.touched.has(each) && !roles.isCode(each) && !matching.pairs.has(each);
    if (merges(mode)) {
      const hasChanged = mode !== Mode.Fresh && (roles.changed.has(old) || before.unnamed(old).some(isState));
      const isAlike = matching.isAlike(old);
      // A shuffle may leave an element where it was, so one that was drawn speaks for them all.
      const isDrawn = (!isAlike || is !== before.get(old)) && !hasChanged && drawn.isIn(old);
      if (!hasChanged && !isDrawn) return { items: fresh.items, properties: next.properties(node) };
      if (hasChanged && !isAlike && !roles.of(old).isInternal && !drawn.isIn(old)) report.warnOfEdit(old);
    }
    return {
      items: is.items.map(this.#copier.carry),
      properties: (is.shape?.properties ?? NONE).map(this.#copier.carryProperty),
    };
  }

  /**
   * Merges properties or entries by key. With `adds`, those that only the new code has are taken. `keeps` decides on
   * each that it lacks, given whether that is as the old bootstrap left it, and whether the old bootstrap had it.
   */
  #keyed(
    place: Place,
    [first, present, fresh]: Three<readonly Property[]>,
    adds: boolean,
    keeps: (property: Property, isSame: boolean, isEarly: boolean) => boolean,
  ): Property[] {
    const { matching } = this.#context;
    const { carryProperty } = this.#copier;
    const firsts = new Map(first.map((each) => [each.key, each]));
    const offered = new Map(fresh.map((each) => [each.key, each]));
    const result: Property[] = [];
    for (const is of present) {
      const { key, flags } = is;
      const [was, next] = [firsts.get(key), offered.get(matching.of(key))];
      if (next === undefined) {
        const isSame = was?.flags === flags && Object.is(was.value, is.value) && was.setter === is.setter;
        if (keeps(is, isSame, was !== undefined)) result.push(carryProperty(is));
        continue;
      }
      offered.delete(next.key);
      if (was === undefined || (was.flags ^ flags) & ACCESSOR) result.push(carryProperty(is));
      else if ((next.flags ^ flags) & ACCESSOR)
        result.push(flags & ACCESSOR || Object.is(was.value, is.value) ? next : carryProperty(is));
      else {
        const group = flags & ACCESSOR ? 'get' : place.group;
        result.push({
          key: next.key,
          flags: was.flags === flags ? next.flags : flags,
          value: this.#choose({ ...place, group, key }, [was.value, is.value, next.value]),
          setter: this.#choose({ ...place, group: 'set', key }, [was.setter, is.setter, next.setter]),
        });
      }
    }
    // What is left of the old bootstrap's keys, calls have deleted.
    for (const { key } of first) offered.delete(matching.of(key));
    if (adds) for (const next of offered.values()) result.push(next);

    const isInOrder =
      first.length === present.length && first.every(({ key }, index) => Object.is(key, present[index]?.key));
    if (!isInOrder || !adds || !merges(place.mode)) return result;
    const ranks = new Map(fresh.map(({ key }, index) => [key, index]));
    return result.sort((a, b) => (ranks.get(a.key) ?? fresh.length) - (ranks.get(b.key) ?? fresh.length));
  }
}
