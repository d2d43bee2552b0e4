import { coded } from '../errors.js';
import { isObject, kindOf } from '../kind.js';
import { native, provide } from '../system.js';
import { DOMException } from './exception.js';

const ERRORS = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];
const UNCLONEABLE =
  /Iterator$|Generator$|^Intl\.|^Weak|^Promise$|^FinalizationRegistry$|Stream|^URL|^Headers$|^Request$|^Response$/;

export function tagOf(value: object): string {
  return Object.prototype.toString.call(value).slice(8, -1);
}

export function isCloneable(tag: string): boolean {
  return !UNCLONEABLE.test(tag);
}

export function refuseClone(what: string): never {
  throw new DOMException(`${what} could not be cloned.`, 'DataCloneError');
}

/** With no cause yet. */
export function copyOfError(error: Error): Error {
  const type = ERRORS.find(({ name }) => name === error.name) ?? Error;
  const copy = new type(Object.hasOwn(error, 'message') ? error.message : undefined);
  copy.stack = error.stack;
  return copy;
}

class Cloner {
  readonly #copies = new Map<object, object>();

  clone(value: unknown): unknown {
    if (typeof value === 'symbol') refuseClone(value.toString());
    if (typeof value === 'function') refuseClone(`The function ${value.name}`);
    if (!isObject(value)) return value;
    const known = this.#copies.get(value);
    if (known !== undefined) return known;
    if (native('isType', 'isProxy', value)) refuseClone('A Proxy');
    return this.#object(value);
  }

  #remember<Copy extends object>(value: object, copy: Copy): Copy {
    this.#copies.set(value, copy);
    return copy;
  }

  #fields(value: object, copy: object): object {
    this.#remember(value, copy);
    for (const key of Object.keys(value)) {
      const field = this.clone(Reflect.get(value, key));
      if (key in copy)
        Object.defineProperty(copy, key, {
          value: field,
          writable: true,
          enumerable: true,
          configurable: true,
        });
      else (copy as Record<string, unknown>)[key] = field;
    }
    return copy;
  }

  #error(error: Error): Error {
    const copy = this.#remember(error, copyOfError(error));
    if (!Object.hasOwn(error, 'cause')) return copy;
    return Object.defineProperty(copy, 'cause', {
      value: this.clone(error.cause),
      writable: true,
      configurable: true,
    });
  }

  #view(view: ArrayBufferView & { length?: number }): object {
    const Type = Reflect.get(globalThis, tagOf(view)) as new (...args: unknown[]) => object;
    return new Type(this.clone(view.buffer), view.byteOffset, view.length ?? view.byteLength);
  }

  #object(value: object): object {
    const kind = kindOf(value);
    switch (kind) {
      case 'Array':
        return this.#fields(value, new Array((value as unknown[]).length));
      case 'Map': {
        const copy = this.#remember(value, new Map());
        for (const [key, item] of [...(value as Map<unknown, unknown>)])
          copy.set(this.clone(key), this.clone(item));
        return copy;
      }
      case 'Set': {
        const copy = this.#remember(value, new Set());
        for (const item of [...(value as Set<unknown>)]) copy.add(this.clone(item));
        return copy;
      }
      case 'Date':
        return this.#remember(value, new Date(value as Date));
      case 'RegExp':
        return this.#remember(value, new RegExp(value as RegExp));
      case 'ArrayBuffer':
        return this.#remember(value, new Uint8Array(value as ArrayBuffer).slice().buffer);
      case 'TypedArray':
      case 'DataView':
        return this.#remember(value, this.#view(value as ArrayBufferView));
      case 'Error':
        return this.#error(value as Error);
      case 'Number':
      case 'String':
      case 'Boolean':
      case 'BigInt':
        return this.#remember(value, Object(value.valueOf()) as object);
      default: {
        const tag = tagOf(value);
        if (kind !== 'Object' || !isCloneable(tag)) refuseClone(`#<${tag}>`);
        // These can't be changed, or are shared in any case, so the original serves as the copy.
        return /^(?:Blob|File|CryptoKey|SharedArrayBuffer)$/.test(tag) ? value : this.#fields(value, {});
      }
    }
  }
}

function structuredClone(value: unknown, options: { transfer?: Iterable<unknown> } | null = {}): unknown {
  const moved = [...(options?.transfer ?? [])];
  if (!moved.every((each) => each instanceof ArrayBuffer))
    throw coded(TypeError, 'ERR_INVALID_TRANSFER_OBJECT', 'Found invalid object in transferList');
  const copy = new Cloner().clone(value);
  for (const buffer of moved) native('detach', buffer);
  return copy;
}

provide({ structuredClone });
