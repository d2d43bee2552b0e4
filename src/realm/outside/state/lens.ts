/** Shows what reflection can't see of a realm. It runs none of the service's code, and changes nothing. */
import { types } from 'node:util';
import { Cell, textOf } from './code.js';
import { isObject, UNSET } from './format.js';
import { type ClassMaking, readPrivates, type World } from './parts.js';

type Seen = Pick<World, 'inside' | 'builtIns' | 'code' | 'transients'>;

const NOTHING: ReadonlyMap<string, unknown> = new Map();

/** The value of an own data property. */
export function ownValue(object: object, key: string | symbol): unknown {
  return Reflect.getOwnPropertyDescriptor(object, key)?.value;
}

/** An object and those that it inherits from, up to a proxy. */
export function* chainOf(object: object | null): Generator<object> {
  for (let link = object; link !== null && !types.isProxy(link); link = Reflect.getPrototypeOf(link))
    yield link;
}

export class Lens {
  /** The variables of the user's own modules that some function uses. No other can change. */
  readonly #cells = new Map<string, Cell>();
  /** By prototype, most derived first. */
  readonly #classes = new WeakMap<object, ClassMaking[]>();

  /** There is no `service` until the bootstrap is complete. */
  constructor(
    private readonly world: Seen,
    readonly service: object | undefined,
  ) {
    const { code } = world;
    const declared = code.moduleCells
      .map((cell) => ({ ...code.variable(cell.id), cell }))
      .filter(({ at }) => this.#isOwn(at))
      .sort((a, b) => (a.start ?? 0) - (b.start ?? 0));
    // Of two modules' variables with one name, the later goes by the name that the bundler gave it.
    for (const { cell, name, original = name } of declared)
      this.#cells.set(this.#cells.has(original) ? name : original, cell);
  }

  get variableNames(): string[] {
    return [...this.#cells.keys()];
  }

  hasVariable(name: string): boolean {
    return this.#cells.has(name);
  }

  variable(name: string): unknown {
    const value = this.#cells.get(name)?.get();
    return value === UNSET ? undefined : value;
  }

  isBuiltIn(value: object): boolean {
    return this.world.builtIns.has(value);
  }

  isTransient(value: object): boolean {
    return this.world.transients.has(value);
  }

  /** Whether it is an instance of a class from a package. */
  isFromPackage(value: object): boolean {
    const [making] = this.#classesOf(value);
    return making !== undefined && !this.#isOwn(this.world.code.site(making.site).at);
  }

  /** What lies behind any number of proxies. It is a proxy itself only if that is not known. */
  behind(value: object): object {
    while (types.isProxy(value)) {
      const making = this.world.inside.makingOf(value);
      if (making?.kind !== 'proxy' || !isObject(making.target)) break;
      value = making.target;
    }
    return value;
  }

  /** An object's private fields, a class's static ones, or the variables that one of the user's closures holds. */
  hiddenOf(value: object): ReadonlyMap<string, unknown> {
    if (typeof value !== 'function') return this.#privates(value, this.#classesOf(value), false);
    const making = this.world.inside.makingOf(value);
    if (making === undefined) return this.#closedOver(value);
    return making.kind === 'class' ? this.#privates(value, [making], true) : NOTHING;
  }

  #isOwn(at: string): boolean {
    return this.world.code.table.files.includes(at.slice(0, at.lastIndexOf(':')));
  }

  #classesOf(value: object): ClassMaking[] {
    const prototype = types.isProxy(value) ? null : Reflect.getPrototypeOf(value);
    if (prototype === null) return [];
    const classes =
      this.#classes.get(prototype) ??
      [...chainOf(prototype)].flatMap((link) => {
        const type = ownValue(link, 'constructor');
        const making = isObject(type) ? this.world.inside.makingOf(type) : undefined;
        return making?.kind === 'class' ? making : [];
      });
    this.#classes.set(prototype, classes);
    return classes;
  }

  #privates(holder: object, classes: ClassMaking[], isStatic: boolean): ReadonlyMap<string, unknown> {
    if (classes.length === 0) return NOTHING;
    const fields = new Map<string, unknown>();
    for (const making of classes) {
      const site = this.world.code.site(making.site);
      site.privates?.forEach(({ name, method, static: isOfClass = false }, index) => {
        if (method || isOfClass !== isStatic) return;
        const [value] = readPrivates(holder, making, [[index, name]]);
        if (value !== UNSET) fields.set(fields.has(name) ? `${name} of ${site.name}` : name, value);
      });
    }
    return fields;
  }

  #closedOver(closure: object): ReadonlyMap<string, unknown> {
    const { code } = this.world;
    const id = code.siteOf(textOf(closure));
    const site = id === undefined ? undefined : code.site(id);
    if (site === undefined || !this.#isOwn(site.at)) return NOTHING;
    const variables = new Map<string, unknown>();
    try {
      code.freeOf(closure, site).forEach((held, index) => {
        const { name, original = name } = code.variable(site.free?.[index]);
        const value = isObject(held) && Cell.is(held) ? held.get() : held;
        if (value !== UNSET && name !== 'this') variables.set(original, value);
      });
    } finally {
      code.setProbing(false);
    }
    return variables;
  }
}
