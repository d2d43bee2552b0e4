/** Compares a class of the old code with what has become of it, for the sake of its instances. */
import type { Field, Site } from '../../bundle/expose/table.js';
import { Kind } from '../state/format.js';
import type { Link } from '../state/records.js';
import type { Context } from './context.js';
import type { Functions } from './functions.js';
import { type Graph, idOf, isLink, NONE } from './graph.js';

/** A field of the new code, and its class. */
export interface Declared {
  readonly field: Field;
  readonly site: Site;
}

/** What becomes of the objects that have one prototype. */
export interface Succession {
  /** The nearest of their prototypes that lives on. */
  readonly prototype: unknown;
  /** The class that is gone, if that is not their own. */
  readonly gone?: Link;
  /** The public fields that only the old classes have, and those that only the new ones have. */
  readonly removed: ReadonlySet<unknown>;
  readonly added: readonly Declared[];
  /** Every public name that the new classes use on `this`. */
  readonly known: ReadonlySet<unknown>;
  /** The new classes that have private members where the old had none. */
  readonly brands: readonly Link[];
}

/** From the base class on. */
function classesOf(graph: Graph, prototype: unknown): Link[] {
  const types: Link[] = [];
  for (let link = prototype; graph.constructorOf(link); link = graph.prototypeOf(link))
    types.unshift(graph.constructorOf(link) as Link);
  return types;
}

function fieldsOf(graph: Graph, types: readonly Link[]): Map<string, Declared> {
  const fields = new Map<string, Declared>();
  for (const type of types) {
    const site = graph.siteOf(type) as Site;
    for (const field of site.fields ?? NONE) {
      if (!field.name.startsWith('#') && !(field.isLazy && fields.has(field.name)))
        fields.set(field.name, { field, site });
    }
  }
  return fields;
}

export class Classes {
  readonly #context: Context;
  readonly #functions: Functions;
  readonly #successions = new Map<unknown, Succession>();
  readonly #initialisers = new Map<Field, () => unknown>();
  #cells: Map<unknown, Link> | undefined;

  constructor(context: Context, functions: Functions) {
    this.#context = context;
    this.#functions = functions;
  }

  successionOf(prototype: unknown): Succession {
    const key = this.#context.now.constructorOf(prototype) ? prototype : undefined;
    const succession = this.#successions.get(key) ?? this.#compare(key);
    this.#successions.set(key, succession);
    return key === undefined ? { ...succession, prototype } : succession;
  }

  /** Whether the class or function whose prototype this is has no place in the new code. */
  isGone(prototype: unknown): boolean {
    const { now, matching } = this.#context;
    const type = matching.pairs.has(prototype) ? undefined : now.constructorOf(prototype);
    if (type === undefined) return false;
    return (
      now.get(type)?.kind === Kind.Class ||
      this.#functions.counterpart(now.siteOf(type) as Site) === undefined
    );
  }

  /** Runs an initialiser that has no effect. It sees the module's constants as the upgrade leaves them. */
  initialValue({ field, site }: Declared): unknown {
    let initialiser = this.#initialisers.get(field);
    if (initialiser === undefined) {
      const { code } = this.#context.next.source;
      const variables = (site.module ?? NONE).map((id) => ({
        ...code.variable(id),
        content: this.#contentOf(id),
      }));
      const values = variables.map(({ content, cell }) =>
        isLink(content) ? code.moduleCells[cell?.[1] ?? 0]?.get() : content,
      );
      const evaluate = code.expression(
        field.initial ?? 'void 0',
        variables.map(({ name }) => name),
      );
      const alias = variables.find(({ name }) => name === field.initial);
      initialiser = alias ? () => alias.content : () => evaluate(...values);
      this.#initialisers.set(field, initialiser);
    }
    return initialiser();
  }

  #contentOf(variable: number): unknown {
    const { next, nodes } = this.#context;
    this.#cells ??= new Map([...next.moduleCells().values()].map((cell) => [next.get(cell)?.made[0], cell]));
    const cell = this.#cells.get(variable);
    const items = (cell && nodes[idOf(cell)]?.items) ?? NONE;
    return items.length > 0 ? items[0] : next.contentOf(cell);
  }

  #compare(first: unknown): Succession {
    const { now, next, matching, branded } = this.#context;
    let prototype = first;
    while (this.isGone(prototype)) prototype = now.prototypeOf(prototype);
    const gone = prototype === first ? undefined : now.constructorOf(first);
    const olds = classesOf(now, prototype);
    // A constructor function that a call made is copied, and may extend a class.
    let base = prototype;
    while (now.constructorOf(base) && !matching.pairs.has(base)) base = now.prototypeOf(base);
    const news = classesOf(next, matching.pairs.get(base));

    const [was, is] = [fieldsOf(now, olds), fieldsOf(next, news)];
    const known = new Set([...is.keys(), ...news.flatMap((type) => next.siteOf(type)?.mentions ?? NONE)]);
    const wereBranded = new Set(olds.filter((type) => branded.has(type)).map((type) => matching.of(type)));
    const isNew = ({ field }: Declared): boolean =>
      !field.isLazy && (was.get(field.name)?.field.isLazy ?? !was.has(field.name));
    return {
      prototype,
      gone,
      removed: new Set([...was.keys()].filter((name) => !known.has(name))),
      added: [...is.values()].filter(isNew),
      known,
      brands: news.filter((type) => branded.has(type) && !wereBranded.has(type)),
    };
  }
}
