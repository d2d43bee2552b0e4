// `lockstep/naming`: a naming service. To serve it, write `export { default } from 'lockstep/naming';` in a file.
import { refusal } from './naming/errors.js';
import { type Name, partsOf, shown } from './naming/names.js';
import { sizeOf } from './naming/size.js';
import { find, put, remove, rowsAfter, type Table } from './naming/table.js';
import type { ServiceOptions } from './service.js';

export { isNamingError, type NamingError, type NamingErrorCode } from './naming/errors.js';
export type { Name };

export interface Page {
  readonly entries: readonly { readonly name: string; readonly kind: 'value' | 'context' }[];
  /** What to give as `after` for the next page, or null if this is the last. */
  readonly next: string | null;
}

// An upgrade carries these, and the fields of Naming, over by name: they are a stored format.
interface Binding {
  readonly name: string;
  readonly size: number;
  readonly value: unknown;
}
interface Context {
  readonly name: string;
  readonly size: number;
  readonly entries: Table<Entry>;
}
type Entry = Binding | Context;

const MAX_NAMES = 100_000;
const MAX_SIZE = 64 * 1024 * 1024;
const DEFAULT_PAGE = 100;
const MAX_PAGE = 1000;

function optionsOf(method: string, options: unknown, known: readonly string[]): Record<string, unknown> {
  const given = (options ?? {}) as Record<string, unknown>;
  const isObject = Object.getPrototypeOf(given) === Object.prototype;
  if (isObject && Object.keys(given).every((key) => known.includes(key))) return given;
  throw refusal('invalid-option', [], `The options of ${method}() are { ${known.join(', ')} }.`);
}

function notFound(path: readonly string[]): Error {
  return refusal('not-found', path, `${shown(path)} is not bound.`);
}

function alreadyBound(path: readonly string[], entry: Entry): Error {
  const what = 'entries' in entry ? 'a context' : 'a value';
  return refusal('already-bound', path, `${shown(path)} is already bound to ${what}.`);
}

function asContext(entry: Entry | undefined, path: readonly string[]): Context {
  if (entry === undefined) throw notFound(path);
  if ('entries' in entry) return entry;
  throw refusal('not-a-context', path, `${shown(path)} is bound to a value, not a context.`);
}

function asBinding(entry: Entry | undefined, path: readonly string[]): Binding {
  if (entry === undefined) throw notFound(path);
  if (!('entries' in entry)) return entry;
  throw refusal('is-a-context', path, `${shown(path)} is a context. Use list() or removeContext().`);
}

/** A tree of contexts, in which names are bound to values. Every method checks first, and then changes the state. */
export default class Naming {
  static lockstep: ServiceOptions = { reads: ['resolve', 'list'] };

  readonly #root: Context = { name: '', size: 0, entries: [] };
  #names = 0;
  #size = 0;

  /** Binds a name that is free, in a context that exists. */
  bind(name: Name, value: unknown): void {
    const { path, table, last, entry } = this.#locate(name);
    if (entry !== undefined) throw alreadyBound(path, entry);
    this.#put(table, { name: last, size: last.length + sizeOf(value), value });
  }

  /** Binds a name that is free or has a value. Returns whether it had one. */
  rebind(name: Name, value: unknown): boolean {
    const { path, table, last, entry } = this.#locate(name);
    const old = entry && asBinding(entry, path);
    this.#put(table, { name: last, size: last.length + sizeOf(value), value }, old);
    return old !== undefined;
  }

  resolve(name: Name): unknown {
    const { path, entry } = this.#locate(name);
    return asBinding(entry, path).value;
  }

  unbind(name: Name): void {
    const { path, table, entry } = this.#locate(name);
    this.#remove(table, asBinding(entry, path));
  }

  /** With `recursive` it makes the missing contexts above it too, and the context may exist already. */
  createContext(name: Name, options?: { readonly recursive?: boolean }): void {
    const { recursive = false } = optionsOf('createContext', options, ['recursive']);
    if (typeof recursive !== 'boolean') throw refusal('invalid-option', [], '`recursive` is true or false.');
    if (!recursive) {
      const { path, entry } = this.#locate(name);
      if (entry !== undefined) throw alreadyBound(path, entry);
    }
    const path = partsOf(name);
    const { context, depth } = this.#descend(path);
    const made = path.slice(depth).map((part): Context => ({ name: part, size: part.length, entries: [] }));
    this.#take(
      made.length,
      made.reduce((sum, { size }) => sum + size, 0),
    );
    for (const [index, each] of made.entries()) put((made[index - 1] ?? context).entries, each);
  }

  /** Removes a context that is empty. */
  removeContext(name: Name): void {
    const { path, table, entry } = this.#locate(name);
    if (path.length === 0) throw refusal('invalid-name', [], "The root can't be removed.");
    const context = asContext(entry, path);
    if (context.entries.length > 0)
      throw refusal('not-empty', path, `${shown(path)} is not empty. Remove its entries first.`);
    this.#remove(table, context);
  }

  /** One page of a context's entries, in order of name. The cursor is a name, so no change can spoil it. */
  list(name: Name = [], options?: { readonly after?: string | null; readonly limit?: number }): Page {
    const { after = null, limit = DEFAULT_PAGE } = optionsOf('list', options, ['after', 'limit']);
    if (after !== null && typeof after !== 'string')
      throw refusal('invalid-option', [], '`after` is a string, such as the `next` of the page before.');
    if (typeof limit !== 'number' || !Number.isInteger(limit) || limit < 1 || limit > MAX_PAGE)
      throw refusal('invalid-option', [], `\`limit\` is a whole number from 1 to ${MAX_PAGE}.`);
    const { path, entry } = this.#locate(name);
    const rows = rowsAfter(asContext(entry, path).entries, after ?? '', limit + 1);
    const entries = rows
      .slice(0, limit)
      .map((row) => ({ name: row.name, kind: 'entries' in row ? 'context' : 'value' }) as const);
    return { entries, next: rows.length > limit ? (entries.at(-1)?.name ?? null) : null };
  }

  /** The last context on a path that exists, and how many parts lead to it. */
  #descend(path: readonly string[]): { context: Context; depth: number } {
    let context = this.#root;
    for (const [depth, part] of path.entries()) {
      const entry = find(context.entries, part);
      if (entry === undefined) return { context, depth };
      context = asContext(entry, path.slice(0, depth + 1));
    }
    return { context, depth: path.length };
  }

  /** The table in which a name's last part belongs, and what it has there. The root lies in no table. */
  #locate(name: Name): { path: string[]; table: Table<Entry>; last: string; entry: Entry | undefined } {
    const path = partsOf(name);
    const last = path.at(-1);
    if (last === undefined) return { path, table: [], last: '', entry: this.#root };
    const { context, depth } = this.#descend(path.slice(0, -1));
    if (depth < path.length - 1) throw notFound(path.slice(0, depth + 1));
    return { path, table: context.entries, last, entry: find(context.entries, last) };
  }

  #put(table: Table<Entry>, binding: Binding, old?: Binding): void {
    this.#take(old === undefined ? 1 : 0, binding.size - (old?.size ?? 0));
    put(table, binding);
  }

  #remove(table: Table<Entry>, entry: Entry): void {
    this.#take(-1, -entry.size);
    remove(table, entry.name);
  }

  #take(names: number, size: number): void {
    const advice = 'Unbind some, or serve a second naming group.';
    if (this.#names + names > MAX_NAMES)
      throw refusal('full', [], `A naming group holds at most ${MAX_NAMES} names. ${advice}`);
    if (this.#size + size > MAX_SIZE)
      throw refusal(
        'full',
        [],
        `A naming group holds at most ${MAX_SIZE / 2 ** 20} MiB of values. ${advice}`,
      );
    this.#names += names;
    this.#size += size;
  }
}
