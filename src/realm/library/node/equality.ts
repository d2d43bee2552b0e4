/** Deep equality by the rules of Node's `assert`. */
import { viewOf } from '../bytes.js';
import { enumerableKeys, isIndex, isObject, type Kind, kindOf } from '../kind.js';

export function isLooselyEqual(left: unknown, right: unknown): boolean {
  return left == right || (Number.isNaN(left) && Number.isNaN(right));
}

class Comparison {
  /** The pairs that are being compared. Meeting one again is a cycle, which adds no difference. */
  readonly #open: [object, object][] = [];

  constructor(private readonly strict: boolean) {}

  equal(left: unknown, right: unknown): boolean {
    if (!isObject(left) && !isObject(right))
      return this.strict ? Object.is(left, right) : isLooselyEqual(left, right);
    if (!isObject(left) || !isObject(right)) return false;
    if (left === right || this.#open.some((pair) => pair[0] === left && pair[1] === right)) return true;
    if (this.strict && Object.getPrototypeOf(left) !== Object.getPrototypeOf(right)) return false;
    const kind = kindOf(left);
    if (
      kind !== kindOf(right) ||
      Object.prototype.toString.call(left) !== Object.prototype.toString.call(right)
    )
      return false;
    this.#open.push([left, right]);
    const result = this.#contents(kind, left, right) && this.#properties(kind, left, right);
    this.#open.pop();
    return result;
  }

  #fields(left: object, right: object, keys: PropertyKey[]): boolean {
    return keys.every((key) => this.equal(Reflect.get(left, key), Reflect.get(right, key)));
  }

  #properties(kind: Kind, left: object, right: object): boolean {
    const [keys = [], others = []] = [left, right].map((value) =>
      (this.strict ? enumerableKeys(value) : Object.keys(value)).filter(
        (key) => kind !== 'TypedArray' || !isIndex(key),
      ),
    );
    const wanted = new Set(others);
    return (
      keys.length === wanted.size && keys.every((key) => wanted.has(key)) && this.#fields(left, right, keys)
    );
  }

  /** Matches each item with an equal one, trying first the one with the same key. */
  #collections(left: Map<unknown, unknown>, right: Map<unknown, unknown>): boolean {
    if (left.size !== right.size) return false;
    const unmatched = new Map(right.entries());
    return [...left.entries()].every(([key, value]) => {
      if (unmatched.has(key) && this.equal(value, unmatched.get(key))) return unmatched.delete(key);
      const match = [...unmatched].find((entry) => this.equal(key, entry[0]) && this.equal(value, entry[1]));
      return match !== undefined && unmatched.delete(match[0]);
    });
  }

  #contents(kind: Kind, left: object, right: object): boolean {
    switch (kind) {
      case 'Array':
        return this.#fields(left, right, ['length']);
      case 'RegExp':
        return this.#fields(left, right, ['source', 'flags', 'lastIndex']);
      case 'Error':
        return this.#fields(left, right, ['name', 'message', 'cause', 'errors']);
      case 'Map':
      case 'Set':
        return this.#collections(left as Map<unknown, unknown>, right as Map<unknown, unknown>);
      case 'TypedArray':
      case 'DataView':
      case 'ArrayBuffer': {
        const [bytes, others] = [viewOf(left, 'actual'), viewOf(right, 'expected')];
        return bytes.length === others.length && bytes.every((byte, at) => byte === others[at]);
      }
      case 'Object':
        return Reflect.get(left, Symbol.toStringTag) !== 'URL' || this.#fields(left, right, ['href']);
      default:
        return Object.is(left.valueOf(), right.valueOf());
    }
  }
}

export function isDeepEqual(left: unknown, right: unknown, strict: boolean): boolean {
  return new Comparison(strict).equal(left, right);
}
