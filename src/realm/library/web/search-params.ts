import { fromLatin1, fromUtf8, textOf, toLatin1, toUtf8 } from '../bytes.js';
import { isObject } from '../kind.js';
import { provideInterfaces } from '../system.js';
import { addIteration, byName, type Pair, pairsFrom, valuesOf, withPair } from './pairs.js';

/** The URL that a list of parameters belongs to. */
interface Owner {
  search: string;
}

/** Reads `query` into the list, which from now on writes its changes to `owner`. */
export let attach: (params: URLSearchParams, owner: Owner, query: string) => void;

function scalars(value: unknown): string {
  return textOf(value).toWellFormed();
}

/** Unlike `decodeURIComponent`, this never throws. */
export function percentDecode(text: string): string {
  if (!text.includes('%')) return text;
  const bytes = fromLatin1(toUtf8(text)).replace(/%[0-9a-f]{2}/gi, (code) =>
    String.fromCharCode(parseInt(code.slice(1), 16)),
  );
  return fromUtf8(toLatin1(bytes));
}

function encode(text: string): string {
  return encodeURIComponent(text).replace(/%20|[!'()~]/g, (mark) =>
    mark === '%20' ? '+' : `%${mark.charCodeAt(0).toString(16).toUpperCase()}`,
  );
}

function parse(query: string): Pair[] {
  const fields = query.replace(/^\?/, '').replaceAll('+', ' ').split('&');
  return fields
    .filter((field) => field !== '')
    .map((field) => {
      const [name = '', ...value] = field.split('=');
      return [percentDecode(name), percentDecode(value.join('='))];
    });
}

export class URLSearchParams {
  static {
    addIteration(this.prototype, (owner) => owner.#pairs);
    attach = (params, owner, query) => {
      params.#owner = owner;
      params.#pairs = parse(query);
    };
  }

  declare [Symbol.iterator]: () => Iterator<Pair>;
  #pairs: Pair[];
  #owner: Owner | undefined;

  constructor(init: unknown = '') {
    this.#pairs = isObject(init)
      ? pairsFrom(init).map(([name, value]) => [scalars(name), scalars(value)])
      : parse(scalars(init));
  }

  get size(): number {
    return this.#pairs.length;
  }

  append(name: unknown, value: unknown): void {
    this.#pairs.push([scalars(name), scalars(value)]);
    this.#change(this.#pairs);
  }

  set(name: unknown, value: unknown): void {
    this.#change(withPair(this.#pairs, [scalars(name), scalars(value)]));
  }

  delete(name: unknown, value?: unknown): void {
    const [key, only] = [scalars(name), value === undefined ? undefined : scalars(value)];
    this.#change(this.#pairs.filter((pair) => pair[0] !== key || pair[1] !== (only ?? pair[1])));
  }

  sort(): void {
    this.#change(this.#pairs.sort(byName));
  }

  get(name: unknown): string | null {
    return valuesOf(this.#pairs, scalars(name))[0] ?? null;
  }

  getAll(name: unknown): string[] {
    return valuesOf(this.#pairs, scalars(name));
  }

  has(name: unknown, value?: unknown): boolean {
    const values = valuesOf(this.#pairs, scalars(name));
    return value === undefined ? values.length > 0 : values.includes(scalars(value));
  }

  toString(): string {
    return this.#serialise();
  }

  [Symbol.for('nodejs.util.inspect.custom')](
    _depth: number,
    _options: object,
    show: (value: unknown) => string,
  ): string {
    const pairs = this.#pairs.map((pair) => pair.map((text) => show(text)).join(' => '));
    return `URLSearchParams {${pairs.length === 0 ? '' : ` ${pairs.join(', ')} `}}`;
  }

  #serialise(): string {
    return this.#pairs.map((pair) => pair.map(encode).join('=')).join('&');
  }

  #change(pairs: Pair[]): void {
    this.#pairs = pairs;
    if (this.#owner !== undefined) this.#owner.search = this.#serialise();
  }
}

provideInterfaces({ URLSearchParams });
