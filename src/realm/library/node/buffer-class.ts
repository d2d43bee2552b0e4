/** The `buffer` package's class, with what Node has added since: the base64url encoding. */
import { Buffer as Ported } from 'buffer/index.js';
import { provide } from '../system.js';

type Method = (this: unknown, ...args: unknown[]) => unknown;

export const Buffer = Ported as unknown as BufferConstructor;

function isBase64Url(encoding: unknown): boolean {
  return typeof encoding === 'string' && encoding.toLowerCase() === 'base64url';
}

/** The package's base64 reader takes both alphabets. The first argument of these methods is never an encoding. */
function acceptBase64Url(holder: object, names: string[]): void {
  for (const name of names) {
    const method = Reflect.get(holder, name) as Method;
    Object.assign(holder, {
      [name](this: unknown, first: unknown, ...rest: unknown[]): unknown {
        return method.call(this, first, ...rest.map((arg) => (isBase64Url(arg) ? 'base64' : arg)));
      },
    });
  }
}

const prototype = Ported.prototype as object;
const toString = Reflect.get(prototype, 'toString') as Method;
const isEncoding = Reflect.get(Buffer, 'isEncoding') as Method;
acceptBase64Url(Buffer, ['from', 'byteLength', 'alloc']);
acceptBase64Url(prototype, ['write', 'fill', 'indexOf', 'lastIndexOf']);
Object.assign(Buffer, { isEncoding: (encoding: unknown) => isBase64Url(encoding) || isEncoding(encoding) });
Object.assign(prototype, {
  toString(this: unknown, ...args: unknown[]): unknown {
    if (!isBase64Url(args[0])) return toString.apply(this, args);
    const text = toString.call(this, 'base64', ...args.slice(1)) as string;
    return text.replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '');
  },
});

/** A Buffer on the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

provide({ Buffer });
