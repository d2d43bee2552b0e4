/** The package decodes with `toString`, which suits only a Buffer. Node takes any view. */
import { StringDecoder as Ported } from 'string_decoder/lib/string_decoder.js';
import { viewOf } from '../bytes.js';
import { asBuffer } from './buffer-class.js';

type Decoder = InstanceType<typeof Ported> & { encoding: BufferEncoding };

const writeParts = Reflect.get(Ported.prototype, 'write');

function bufferOf(chunk: unknown): Buffer {
  return asBuffer(viewOf(chunk, 'buf'));
}

function writeWhole(this: Decoder, chunk: unknown): string {
  return typeof chunk === 'string' ? chunk : bufferOf(chunk).toString(this.encoding);
}

export function StringDecoder(this: Decoder, encoding?: BufferEncoding): void {
  Reflect.apply(Ported, this, [encoding]);
  // Where no character spans two bytes, the package gives the decoder a `write` of its own.
  if (Object.hasOwn(this, 'write')) this.write = writeWhole;
}

StringDecoder.prototype = Object.assign(Ported.prototype, {
  write(this: Decoder, chunk: unknown): string {
    return typeof chunk === 'string' ? chunk : writeParts.call(this, bufferOf(chunk));
  },
});
Object.defineProperty(Ported.prototype, 'constructor', { value: StringDecoder });
