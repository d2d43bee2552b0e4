/** The structured clone of a value, in a form that can cross to another thread's realm. */
import { coded } from '../errors.js';
import { isObject, kindOf } from '../kind.js';
import { native } from '../system.js';
import { copyOfError, isCloneable, refuseClone, tagOf } from '../web/clone.js';
import type { Attachment, Parcel } from './contract.js';

/** Both lie well within the stack of every thread: a parcel is passed as a list of arguments. */
const MAX_DEPTH = 1000;
const MAX_ATTACHMENTS = 65_536;

/** JSON's own primitives stand for themselves. Objects are numbered as they are met. */
type Form = string | number | boolean | null | Tagged;
/** A tag, and what follows it. */
type Tagged = Form[];

/** How ports leave one thread and arrive in another. */
export interface Porter {
  /** Undefined for anything but a port. */
  idOf(value: object): number | undefined;
  open(id: number): object;
}

class Packer {
  readonly attachments: Attachment[] = [];
  readonly #numbers = new Map<object, number>();
  #depth = 0;

  constructor(
    private readonly porter: Porter,
    private readonly moved: readonly unknown[],
  ) {}

  pack(value: unknown): Form {
    if (typeof value === 'symbol') refuseClone(value.toString());
    if (typeof value === 'function') refuseClone(`The function ${value.name}`);
    if (typeof value === 'bigint') return ['bigint', String(value)];
    if (value === undefined) return ['undefined'];
    if (typeof value === 'number' && (Object.is(value, -0) || !Number.isFinite(value)))
      return ['number', Object.is(value, -0) ? '-0' : String(value)];
    if (!isObject(value)) return value as Form;
    const known = this.#numbers.get(value);
    if (known !== undefined) return ['again', known];
    if (native('isType', 'isProxy', value)) refuseClone('A Proxy');
    if (++this.#depth > MAX_DEPTH) throw new RangeError(`A message may be nested ${MAX_DEPTH} deep at most.`);
    this.#numbers.set(value, this.#numbers.size);
    const form = this.#object(value);
    this.#depth--;
    return form;
  }

  #attach(attachment: Attachment): number {
    if (this.attachments.length === MAX_ATTACHMENTS)
      throw new RangeError(`A message may hold ${MAX_ATTACHMENTS} buffers and ports at most.`);
    return this.attachments.push(attachment) - 1;
  }

  #all(values: readonly unknown[]): Form[] {
    return values.map((value) => this.pack(value));
  }

  #fields(value: object): Form[] {
    return Object.keys(value).flatMap((key) => [key, this.pack(Reflect.get(value, key))]);
  }

  #object(value: object): Form {
    const kind = kindOf(value);
    switch (kind) {
      case 'Array':
        return [kind, (value as unknown[]).length, ...this.#fields(value)];
      case 'Map':
        return [kind, ...this.#all([...(value as Map<unknown, unknown>)].flat())];
      case 'Set':
        return [kind, ...this.#all([...(value as Set<unknown>)])];
      case 'Date':
        return [kind, this.pack((value as Date).getTime())];
      case 'RegExp':
        return [kind, (value as RegExp).source, (value as RegExp).flags];
      case 'ArrayBuffer':
        return [kind, this.#attach(new Uint8Array(value as ArrayBuffer))];
      case 'TypedArray':
      case 'DataView': {
        const {
          buffer,
          byteOffset,
          byteLength,
          length = byteLength,
        } = value as ArrayBufferView & { length?: number };
        return ['view', tagOf(value), byteOffset, length, this.pack(buffer)];
      }
      case 'Error': {
        const { name, message, stack } = copyOfError(value as Error);
        const cause = Object.hasOwn(value, 'cause') ? [this.pack((value as Error).cause)] : [];
        return [kind, name, message, String(stack), ...cause];
      }
      case 'Number':
      case 'String':
      case 'Boolean':
      case 'BigInt':
        return ['boxed', this.pack(value.valueOf())];
      default:
        return this.#other(value, kind === 'Object');
    }
  }

  #other(value: object, isOrdinary: boolean): Form {
    if (value instanceof SharedArrayBuffer) return ['attached', this.#attach(value)];
    const port = this.porter.idOf(value);
    if (port !== undefined && this.moved.includes(value)) return ['port', this.#attach(port)];
    if (port !== undefined)
      throw coded(
        TypeError,
        'ERR_MISSING_TRANSFERABLE_IN_TRANSFER_LIST',
        'A MessagePort in a message has to be in its transferList too.',
      );
    const tag = tagOf(value);
    if (!isOrdinary || !isCloneable(tag) || /^(?:Blob|File|CryptoKey)$/.test(tag)) refuseClone(`#<${tag}>`);
    return ['Object', ...this.#fields(value)];
  }
}

class Unpacker {
  readonly #objects: unknown[] = [];

  constructor(
    private readonly porter: Porter,
    private readonly attachments: readonly Attachment[],
  ) {}

  unpack(form: Form | undefined): unknown {
    if (!Array.isArray(form)) return form;
    const [tag, first] = form;
    if (tag === 'undefined') return undefined;
    if (tag === 'bigint') return BigInt(first as string);
    if (tag === 'number') return Number(first);
    if (tag === 'again') return this.#objects[first as number];
    const number = this.#objects.push(undefined) - 1;
    const made = (this.#objects[number] = this.#make(form));
    this.#fill(made, form);
    return made;
  }

  #make([tag, first, second, third, fourth]: Tagged): object {
    switch (tag) {
      case 'Array':
        return new Array<unknown>(first as number);
      case 'Map':
        return new Map();
      case 'Set':
        return new Set();
      case 'Date':
        return new Date(this.unpack(first) as number);
      case 'RegExp':
        return new RegExp(first as string, second as string);
      case 'ArrayBuffer':
        return (this.attachments[first as number] as Uint8Array).buffer;
      case 'attached':
        return this.attachments[first as number] as SharedArrayBuffer;
      case 'port':
        return this.porter.open(this.attachments[first as number] as number);
      case 'view': {
        const View = Reflect.get(globalThis, first as string) as new (...args: unknown[]) => object;
        return new View(this.unpack(fourth), second, third);
      }
      case 'Error':
        return copyOfError({ name: first, message: second, stack: third } as Error);
      case 'boxed':
        return Object(this.unpack(first)) as object;
      default:
        return {};
    }
  }

  #fill(made: object, form: Tagged): void {
    const [tag] = form;
    const define = (key: string, value: unknown, enumerable: boolean): unknown =>
      Object.defineProperty(made, key, { value, enumerable, writable: true, configurable: true });
    if (tag === 'Error' && form.length > 4) define('cause', this.unpack(form[4]), false);
    if (tag === 'Set') for (const item of form.slice(1)) (made as Set<unknown>).add(this.unpack(item));
    if (tag !== 'Map' && tag !== 'Object' && tag !== 'Array') return;
    for (let at = tag === 'Array' ? 2 : 1; at < form.length; at += 2) {
      const [key, value] = [this.unpack(form[at]), this.unpack(form[at + 1])];
      if (tag === 'Map') (made as Map<unknown, unknown>).set(key, value);
      else if ((key as string) in made) define(key as string, value, true);
      else Reflect.set(made, key as string, value);
    }
  }
}

/** `moved` is the message's transfer list. */
export function pack(value: unknown, moved: readonly unknown[], porter: Porter): Parcel {
  const packer = new Packer(porter, moved);
  const text = JSON.stringify(packer.pack(value));
  return [text, ...packer.attachments];
}

export function unpack([text, ...attachments]: Parcel, porter: Porter): unknown {
  return new Unpacker(porter, attachments).unpack(JSON.parse(text) as Form);
}
