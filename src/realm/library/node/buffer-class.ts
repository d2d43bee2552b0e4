/** The `buffer` package's class, brought into line with Node's. */
import { Buffer as Ported } from 'buffer/index.js';
import { fromUtf8 } from '../bytes.js';
import { provide } from '../system.js';

type Method = (this: unknown, ...args: unknown[]) => unknown;

const UTF8 = /^utf-?8$/i;

export const Buffer = Ported as unknown as BufferConstructor;

function isNamed(encoding: unknown, names: RegExp): boolean {
  return typeof encoding === 'string' && names.test(encoding);
}

function isBase64Url(encoding: unknown): boolean {
  return isNamed(encoding, /^base64url$/i);
}

/**
 * The first argument of these methods is the data, and an encoding comes later. The package's base64 reader takes
 * both alphabets. Its UTF-8 writer mishandles lone surrogates, so it is given none.
 */
function adaptText(holder: object, names: string[]): void {
  for (const name of names) {
    const method = Reflect.get(holder, name) as Method;
    Object.assign(holder, {
      [name](this: unknown, data: unknown, ...rest: unknown[]): unknown {
        const isUtf8 =
          typeof data === 'string' && rest.every((arg) => typeof arg !== 'string' || isNamed(arg, UTF8));
        const others = rest.map((arg) => (isBase64Url(arg) ? 'base64' : arg));
        return method.call(this, isUtf8 ? data.toWellFormed() : data, ...others);
      },
    });
  }
}

/** Node takes any Uint8Array where the package wants a Buffer. */
function acceptBytes(holder: object, names: string[]): void {
  for (const name of names) {
    const method = Reflect.get(holder, name) as Method;
    Object.assign(holder, {
      [name](this: unknown, other: unknown, ...rest: unknown[]): unknown {
        const isPlain = other instanceof Uint8Array && !Buffer.isBuffer(other);
        return method.call(this, isPlain ? asBuffer(other) : other, ...rest);
      },
    });
  }
}

const prototype = Ported.prototype as object;
const toString = Reflect.get(prototype, 'toString') as Method;
const isEncoding = Reflect.get(Buffer, 'isEncoding') as Method;
adaptText(Buffer, ['from', 'byteLength', 'alloc']);
acceptBytes(prototype, ['copy', 'equals', 'indexOf', 'lastIndexOf']);
adaptText(prototype, ['write', 'fill', 'indexOf', 'lastIndexOf']);
Object.assign(Buffer, { isEncoding: (encoding: unknown) => isBase64Url(encoding) || isEncoding(encoding) });
const write = Reflect.get(prototype, 'write') as Method;
Object.assign(prototype, {
  toString(this: Uint8Array, encoding?: unknown, start?: number, end?: number): unknown {
    if (encoding === undefined || isNamed(encoding, UTF8))
      return fromUtf8(this.subarray(Math.max(start ?? 0, 0), Math.max(end ?? Infinity, 0)));
    if (!isBase64Url(encoding)) return toString.call(this, encoding, start, end);
    const text = toString.call(this, 'base64', start, end) as string;
    return text.replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '');
  },
  // All hex that the package reads comes through here. It would take "1g" for 1, where Node stops.
  write(this: unknown, text: unknown, ...rest: unknown[]): unknown {
    const isHex = typeof text === 'string' && rest.some((arg) => isNamed(arg, /^hex$/i));
    const digits = isHex ? text.search(/[^\da-f]|$/i) : 0;
    return write.call(this, isHex ? text.slice(0, digits - (digits % 2)) : text, ...rest);
  },
});

/** A Buffer on the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

provide({ Buffer });
