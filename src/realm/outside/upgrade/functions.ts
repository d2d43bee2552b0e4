/** Finds the new code's site for a function that the new bootstrap did not make. */
import type { Site } from '../../bundle/expose/table.js';
import { append, type Graph, nameOf } from './graph.js';
import { isAnonymous } from './matching.js';

class Index {
  readonly byText = new Map<string, Site[]>();
  readonly byName = new Map<string, Site[]>();
  readonly ids = new Map<Site, number>();

  constructor(graph: Graph) {
    graph.source.code.table.sites.forEach((site, id) => {
      if (site.form === 'class') return;
      this.ids.set(site, id);
      append(this.byText, `${graph.fileOf(site)} ${site.digest}`, site);
      append(this.byName, `${graph.fileOf(site)} ${site.name}`, site);
    });
  }
}

export class Functions {
  readonly #old: Graph;
  readonly #next: Graph;
  readonly #found = new Map<Site, number | undefined>();
  readonly #lengths = new Map<number, number>();
  #indexes: [old: Index, next: Index] | undefined;

  constructor(old: Graph, next: Graph) {
    this.#old = old;
    this.#next = next;
  }

  /** One of the same file that has the same text, or else alone has the same name, and needs no other variables. */
  counterpart(site: Site): number | undefined {
    if (!this.#found.has(site)) this.#found.set(site, this.#find(site));
    return this.#found.get(site);
  }

  /** How the record of a closure of a new site starts. */
  head(id: number): [site: number, length: number] {
    const length = this.#lengths.get(id) ?? this.#next.source.code.lengthOf(id);
    this.#lengths.set(id, length);
    return [id, length];
  }

  #find(site: Site): number | undefined {
    const [old, next] = (this.#indexes ??= [new Index(this.#old), new Index(this.#next)]);
    const file = this.#old.fileOf(site);
    const twins = (index: Index): Site[] => index.byText.get(`${file} ${site.digest}`) ?? [];
    const named = (index: Index): Site[] => index.byName.get(`${file} ${site.name}`) ?? [];
    const isNamesake = ({ name }: Site): boolean => name === site.name;
    const isOnly = !isAnonymous(site.name) && named(old).length === 1 && named(next).length === 1;
    const candidates = [
      twins(next).filter(isNamesake)[twins(old).filter(isNamesake).indexOf(site)],
      ...(isOnly ? named(next) : []),
      ...twins(next),
    ];
    const found = candidates.find((other) => other && this.#canBecome(site, other));
    return found && next.ids.get(found);
  }

  #canBecome(site: Site, other: Site): boolean {
    const given = (site.free ?? []).map((id) => this.#old.source.code.variable(id));
    const isGiven = (id: number): boolean => {
      const wanted = this.#next.source.code.variable(id);
      // Which closures shared a constant is not known, so it can't become a variable.
      return given.some(
        (each) => nameOf(each) === nameOf(wanted) && (each.cell !== undefined || !wanted.cell),
      );
    };
    return other.bound === undefined && !other.opaque && (other.free ?? []).every(isGiven);
  }
}
