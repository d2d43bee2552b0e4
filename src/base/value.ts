/**
 * Arguments and results, as text.
 *
 * A value that JSON holds exactly is its JSON. Any other starts with `~`, and writes each part that JSON
 * lacks as `{"$": kind, "v": data}`. Text crosses threads and the realm's edge as it is, and the realm's own
 * `JSON.parse` builds the realm's own objects from it. This module runs on both sides of that edge.
 */
import { fromBase64, toBase64 } from './base64.js';

export const MAX_VALUE_DEPTH = 128;

const VIEWS = {
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
  DataView,
} satisfies Record<string, unknown> as Record<string, new (buffer: ArrayBuffer) => unknown>;
const ERRORS = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];
/** A subclass of these may have a tag of its own. */
const SUBCLASSED = [
  [Error, 'Error'],
  [Map, 'Map'],
  [Set, 'Set'],
] as const;
const UNSENDABLE = new Set(['Promise', 'WeakMap', 'WeakSet', 'WeakRef', 'Generator', 'AsyncGenerator']);

/** A value that can't cross. `path` is filled in from the inside out as the error rises. */
class Refusal extends Error {
  path = '';
  tooLarge = false;
}

/** By `forEach`, because a subclass may give its iterator another meaning. */
function contentOf(
  collection: Map<unknown, unknown> | Set<unknown>,
  shape: (item: unknown, key: unknown) => unknown,
): unknown[] {
  const content: unknown[] = [];
  collection.forEach((item: unknown, key: unknown) => content.push(shape(item, key)));
  return content;
}

class Encoder {
  rich = false;
  readonly #parents: object[] = [];
  #room: number;

  constructor(maxLength: number) {
    this.#room = maxLength;
  }

  write(value: unknown): string {
    switch (typeof value) {
      case 'string':
        return this.#leaf(JSON.stringify(value));
      case 'number':
        if (Object.is(value, -0)) return this.#tagged('number', this.write('-0'));
        return Number.isFinite(value)
          ? this.#leaf(String(value))
          : this.#tagged('number', this.write(String(value)));
      case 'boolean':
        return this.#leaf(String(value));
      case 'bigint':
        return this.#tagged('bigint', this.write(String(value)));
      case 'undefined':
        return this.#tagged('undefined', this.write(0));
      case 'object':
        return value === null ? this.#leaf('null') : this.#nested(value);
      default:
        throw new Refusal(`is a ${typeof value}`);
    }
  }

  /** Counts as it goes, so that a small graph with much sharing can't unfold without end. */
  #leaf(text: string): string {
    this.#room -= text.length;
    if (this.#room < 0) throw Object.assign(new Refusal('is too large'), { tooLarge: true });
    return text;
  }

  #tagged(kind: string, data: string): string {
    this.rich = true;
    return this.#leaf(`{"$":"${kind}","v":`) + data + this.#leaf('}');
  }

  #nested(value: object): string {
    const parents = this.#parents;
    if (parents.includes(value)) throw new Refusal('contains itself');
    if (parents.length >= MAX_VALUE_DEPTH) throw new Refusal(`is nested more than ${MAX_VALUE_DEPTH} deep`);
    parents.push(value);
    const text = Array.isArray(value) ? this.#list(value) : this.#object(value);
    parents.pop();
    return text;
  }

  #at(key: string | number, value: unknown): string {
    try {
      return this.write(value);
    } catch (error) {
      if (error instanceof Refusal)
        error.path = (typeof key === 'number' ? `[${key}]` : `.${key}`) + error.path;
      throw error;
    }
  }

  #list(items: readonly unknown[]): string {
    let text = this.#leaf('[');
    for (let index = 0; index < items.length; index++) {
      text += (index === 0 ? '' : this.#leaf(',')) + this.#at(index, items[index]);
    }
    return text + this.#leaf(']');
  }

  #fields(value: object, keys: readonly string[]): string {
    let text = '';
    for (const key of keys) {
      text += this.#leaf(`${text === '' ? '' : ','}${JSON.stringify(key)}:`);
      text += this.#at(key, (value as Record<string, unknown>)[key]);
    }
    return this.#leaf('{') + text + this.#leaf('}');
  }

  #object(value: object): string {
    if (Object.getPrototypeOf(value) !== Object.prototype) {
      const builtIn = this.#builtIn(value);
      if (builtIn !== undefined) return builtIn;
    }
    const { toJSON } = value as { toJSON?: unknown };
    if (typeof toJSON === 'function') return this.write(toJSON.call(value));
    const keys = Object.keys(value);
    const text = this.#fields(value, keys);
    return keys.includes('$') ? this.#tagged('Object', text) : text;
  }

  #builtIn(value: object): string | undefined {
    const kind = Object.prototype.toString.call(value).slice(8, -1);
    if (ArrayBuffer.isView(value)) {
      if (!Object.hasOwn(VIEWS, kind)) throw new Refusal(`is a ${kind}`);
      return this.#bytes(kind, new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
    }
    switch (SUBCLASSED.find(([type]) => value instanceof type)?.[1] ?? kind) {
      case 'Date':
        return this.#tagged('Date', this.write((value as Date).getTime()));
      case 'Map':
        return this.#tagged(
          'Map',
          this.#list(contentOf(value as Map<unknown, unknown>, (item, key) => [key, item])),
        );
      case 'Set':
        return this.#tagged('Set', this.#list(contentOf(value as Set<unknown>, (item) => item)));
      case 'RegExp':
        return this.#tagged('RegExp', this.#list([(value as RegExp).source, (value as RegExp).flags]));
      case 'ArrayBuffer':
      case 'SharedArrayBuffer':
        return this.#bytes('ArrayBuffer', new Uint8Array(value as ArrayBuffer));
      case 'Error': {
        const hidden = ['cause', 'errors'].filter((key) => Object.hasOwn(value, key));
        const keys = new Set(['name', 'message', 'stack', ...hidden, ...Object.keys(value)]);
        return this.#tagged('Error', this.#fields(value, [...keys]));
      }
      case 'String':
      case 'Number':
      case 'Boolean':
      case 'BigInt':
        return this.write(value.valueOf());
      default:
        if (UNSENDABLE.has(kind) || kind.endsWith('Iterator')) throw new Refusal(`is a ${kind}`);
        return undefined;
    }
  }

  #bytes(kind: string, bytes: Uint8Array): string {
    return this.#tagged(kind, this.#leaf(`"${toBase64(bytes)}"`));
  }
}

/** Throws a RangeError past `maxLength`, and for what can't cross a TypeError that gives its path from `name`. */
export function encodeValue(value: unknown, name: string, maxLength: number): string {
  const encoder = new Encoder(maxLength);
  try {
    const text = encoder.write(value);
    return encoder.rich ? `~${text}` : text;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const path = error.path.length > 120 ? `${error.path.slice(0, 120)}…` : error.path;
    throw error.tooLarge
      ? new RangeError(`${name} would take more than the limit of ${maxLength} characters`)
      : new TypeError(`${name}${path} ${error.message}, which can't be sent in a call`);
  }
}

export function isPlainJson(text: string): boolean {
  return !text.startsWith('~');
}

/** Makes the kinds whose cost can grow faster than their text. */
export interface Maker {
  bigint(digits: string): bigint;
  regExp(source: string, flags: string): RegExp;
  map(pairs: [unknown, unknown][]): Map<unknown, unknown>;
  set(members: unknown[]): Set<unknown>;
}

const FAITHFUL: Maker = {
  bigint: (digits) => BigInt(digits),
  regExp: (source, flags) => new RegExp(source, flags),
  map: (pairs) => new Map(pairs),
  set: (members) => new Set(members),
};

/** Text from outside goes through src/base/foreign.ts first. */
export function decodeValue(text: string, maker = FAITHFUL): unknown {
  return isPlainJson(text) ? JSON.parse(text) : revive(JSON.parse(text.slice(1)), 0, maker);
}

const isPair = (item: unknown): item is [unknown, unknown] => Array.isArray(item) && item.length === 2;

function revive(node: unknown, depth: number, maker: Maker): unknown {
  if (typeof node !== 'object' || node === null) return node;
  // A tag adds up to two levels of JSON to each level of the value.
  if (depth > 3 * MAX_VALUE_DEPTH) throw new TypeError(`nested more than ${MAX_VALUE_DEPTH} deep`);
  if (Array.isArray(node)) return node.map((item) => revive(item, depth + 1, maker));
  if (!Object.hasOwn(node, '$')) return reviveFields(node, depth, maker);
  const { $: kind, v: data } = node as { $: unknown; v: unknown };
  if (kind === 'undefined') return undefined;
  if (typeof data === 'string') return reviveText(kind, data, maker);
  if (typeof data === 'object' && data !== null && !Array.isArray(data)) {
    if (kind === 'Object') return reviveFields(data, depth + 1, maker);
    if (kind === 'Error') return reviveError(reviveFields(data, depth + 1, maker));
  }
  const content = revive(data, depth + 1, maker);
  if (kind === 'Date' && typeof content === 'number') return new Date(content);
  if (Array.isArray(content)) {
    if (kind === 'Map' && content.every(isPair)) return maker.map(content);
    if (kind === 'Set') return maker.set(content);
    const [source, flags] = content as unknown[];
    if (kind === 'RegExp' && typeof source === 'string' && typeof flags === 'string')
      return maker.regExp(source, flags);
  }
  throw new TypeError('an unknown or broken kind of value');
}

function reviveText(kind: unknown, data: string, maker: Maker): unknown {
  if (kind === 'number') return Number(data);
  if (kind === 'bigint') return maker.bigint(data);
  if (kind === 'ArrayBuffer') return fromBase64(data).buffer;
  const View = typeof kind === 'string' && Object.hasOwn(VIEWS, kind) ? VIEWS[kind] : undefined;
  if (View === undefined) throw new TypeError('an unknown or broken kind of value');
  return new View(fromBase64(data).buffer);
}

/** Assigning to a key that `JSON.parse` made sets that own property, even `__proto__`. */
function reviveFields(node: object, depth: number, maker: Maker): Record<string, unknown> {
  const fields = node as Record<string, unknown>;
  for (const key of Object.keys(fields)) fields[key] = revive(fields[key], depth + 1, maker);
  return fields;
}

function reviveError(fields: Record<string, unknown>): Error {
  const error = new (ERRORS.find((type) => type.name === fields.name) ?? Error)();
  // V8 would otherwise write the decoder's frames there, later, and throw if the name by then has no text form.
  error.stack = undefined;
  for (const [key, value] of Object.entries(fields)) {
    if (key === 'name' && value === error.name) continue;
    const enumerable = !['name', 'message', 'stack', 'cause', 'errors'].includes(key);
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  }
  return error;
}
