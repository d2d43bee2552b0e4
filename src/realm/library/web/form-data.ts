import { textOf } from '../bytes.js';
import { provideInterfaces } from '../system.js';
import { Blob, File } from './blob.js';
import { addIteration, type Pair, valuesOf, withPair } from './pairs.js';

type Value = string | File;

function entryOf(name: unknown, value: unknown, filename: unknown): Pair<Value> {
  const key = textOf(name).toWellFormed();
  if (!(value instanceof Blob)) {
    if (filename !== undefined) throw new TypeError('FormData: a file name goes only with a Blob.');
    return [key, textOf(value).toWellFormed()];
  }
  if (value instanceof File && filename === undefined) return [key, value];
  return [key, new File([value], filename ?? 'blob', value)];
}

export class FormData {
  static {
    addIteration(this.prototype, (owner) => owner.#pairs);
  }

  declare [Symbol.iterator]: () => Iterator<Pair<Value>>;
  #pairs: Pair<Value>[] = [];

  append(name: unknown, value: unknown, filename?: unknown): void {
    this.#pairs.push(entryOf(name, value, filename));
  }

  set(name: unknown, value: unknown, filename?: unknown): void {
    this.#pairs = withPair(this.#pairs, entryOf(name, value, filename));
  }

  delete(name: unknown): void {
    const key = textOf(name);
    this.#pairs = this.#pairs.filter((pair) => pair[0] !== key);
  }

  get(name: unknown): Value | null {
    return this.getAll(name)[0] ?? null;
  }

  getAll(name: unknown): Value[] {
    return valuesOf(this.#pairs, textOf(name));
  }

  has(name: unknown): boolean {
    return this.getAll(name).length > 0;
  }
}

provideInterfaces({ FormData });
