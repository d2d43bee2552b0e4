import { textOf } from '../bytes.js';
import { isObject } from '../kind.js';
import { provideInterfaces } from '../system.js';
import { addIteration, byName, type Pair, pairsFrom, valuesOf, withPair } from './pairs.js';

export const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** Refuses every later change. */
export let freeze: (headers: Headers) => void;

function nameOf(name: unknown): string {
  const text = textOf(name);
  if (!TOKEN.test(text)) throw new TypeError(`Headers: "${text}" is an invalid header name.`);
  return text.toLowerCase();
}

function valueOf(value: unknown): string {
  const text = textOf(value);
  const trimmed = text.slice(text.search(/[^\t\n\r ]|$/)).replace(/(?<![\t\n\r ])[\t\n\r ]+$/, '');
  if (/[\0\n\r\u0100-\uffff]/.test(trimmed))
    throw new TypeError(`Headers: "${trimmed}" is an invalid header value.`);
  return trimmed;
}

export class Headers {
  static {
    addIteration(this.prototype, (owner) => owner.#pairs);
    freeze = (headers) => void (headers.#frozen = true);
  }

  declare [Symbol.iterator]: () => Iterator<Pair>;
  /** Sorted by name, with one pair a name, except for set-cookie. */
  #pairs: Pair[] = [];
  #frozen = false;

  constructor(init: unknown = []) {
    if (!isObject(init)) throw new TypeError('Headers: the argument must be an object or a list of pairs.');
    for (const [name, value] of pairsFrom(init)) this.append(name, value);
  }

  append(name: unknown, value: unknown): void {
    const [key, text] = [nameOf(name), valueOf(value)];
    if (key === 'set-cookie') this.#change([...this.#pairs, [key, text]]);
    else
      this.#change(
        withPair(this.#pairs, [
          key,
          [...valuesOf(this.#pairs, key), text].join(key === 'cookie' ? '; ' : ', '),
        ]),
      );
  }

  set(name: unknown, value: unknown): void {
    this.#change(withPair(this.#pairs, [nameOf(name), valueOf(value)]));
  }

  delete(name: unknown): void {
    const key = nameOf(name);
    this.#change(this.#pairs.filter((pair) => pair[0] !== key));
  }

  get(name: unknown): string | null {
    const values = valuesOf(this.#pairs, nameOf(name));
    return values.length === 0 ? null : values.join(', ');
  }

  getSetCookie(): string[] {
    return valuesOf(this.#pairs, 'set-cookie');
  }

  has(name: unknown): boolean {
    return valuesOf(this.#pairs, nameOf(name)).length > 0;
  }

  [Symbol.for('nodejs.util.inspect.custom')](
    _depth: number,
    _options: object,
    show: (value: unknown) => string,
  ): string {
    return `Headers ${show(Object.fromEntries(this.#pairs.map(([name]) => [name, this.get(name)])))}`;
  }

  #change(pairs: Pair[]): void {
    if (this.#frozen) throw new TypeError('immutable');
    this.#pairs = pairs.sort(byName);
  }
}

provideInterfaces({ Headers });
