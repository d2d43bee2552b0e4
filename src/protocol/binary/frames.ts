/** The bytes of the binary protocol: a greeting, then frames. docs/protocols.md describes them. */
import { isUtf8 } from 'node:buffer';
import { Packr } from 'msgpackr';

export const VERSION = 1;
/** No HTTP request can begin with its first byte, so nothing that a web page sends is taken for a call. */
const MAGIC = [0x89, 0x4c, 0x4b, 0x53, 0x54, 0x50];
const GREETING_BYTES = MAGIC.length + 2;
const HEADER_BYTES = 4;
/** Room for the largest arguments, and for the largest result, at three bytes a character. */
export const MAX_FRAME_BYTES = { toNode: 4 * 1024 * 1024, toClient: 32 * 1024 * 1024 };
/** Until a connection has shown the token that its node wants. */
export const MAX_STRANGERS_FRAME_BYTES = 16 * 1024;
export const MAX_FRAME_ITEMS = 16_384;
const KEPT_BUFFER_BYTES = 1024 * 1024;
const EMPTY = Buffer.alloc(0);

export type Item = string | number | boolean | null;

/** The peer has broken the protocol. The message goes after "it", as in "it sent …". */
export class Violation extends Error {}

const packr = new Packr({ useRecords: false, int64AsType: 'number' });

export function greeting(version = VERSION): Uint8Array {
  return Uint8Array.of(...MAGIC, version >> 8, version & 0xff);
}

export function encodeFrame(items: readonly Item[]): Uint8Array {
  // It is a view of a buffer that all users of msgpackr share.
  const packed = packr.pack(items);
  const frame = Buffer.allocUnsafe(HEADER_BYTES + packed.length);
  frame.writeUInt32BE(packed.length);
  frame.set(packed, HEADER_BYTES);
  if (packed.length > KEPT_BUFFER_BYTES) packr.useBuffer(Buffer.allocUnsafeSlow(8192));
  return frame;
}

const CUT_SHORT = 'sent a frame that ends inside an item';

function numberAt(body: Buffer, at: number, bytes: number): number {
  if (at + bytes > body.length) throw new Violation(CUT_SHORT);
  return body.readUIntBE(at, bytes);
}

/** Gives the end of the string. msgpackr would put U+FFFD for what is not UTF-8, and say nothing. */
function skipText(body: Buffer, start: number, length: number): number {
  const end = start + length;
  if (end > body.length) throw new Violation(CUT_SHORT);
  let at = start;
  if (length < 256) while (at < end && (body[at] as number) < 0x80) at++;
  if (at < end && !isUtf8(body.subarray(at, end))) throw new Violation('sent text that is not UTF-8');
  return end;
}

function skipItem(body: Buffer, at: number): number {
  const token = body[at++];
  if (token === undefined) throw new Violation(CUT_SHORT);
  if (token < 0x80 || token === 0xc0 || token === 0xc2 || token === 0xc3) return at;
  if (token >= 0xa0 && token < 0xc0) return skipText(body, at, token - 0xa0);
  if (token >= 0xcc && token <= 0xcf) return at + (1 << (token - 0xcc));
  if (token === 0xcb) return at + 8;
  if (token < 0xd9 || token > 0xdb)
    throw new Violation(`sent the MessagePack type 0x${token.toString(16)}, which no message has`);
  const bytes = 1 << (token - 0xd9);
  return skipText(body, at + bytes, numberAt(body, at, bytes));
}

/**
 * msgpackr has extensions, records that it compiles to code, and nesting with no limit. It gets only what this pass has
 * found to be one flat array of scalars, with every length inside the frame.
 */
function decodeBody(body: Buffer): Item[] {
  const first = body[0] ?? 0;
  const bytes = first === 0xdc ? 2 : first === 0xdd ? 4 : 0;
  if (bytes === 0 && first >> 4 !== 9) throw new Violation('sent a frame that is not an array');
  const count = bytes === 0 ? first & 0xf : numberAt(body, 1, bytes);
  if (count > MAX_FRAME_ITEMS)
    throw new Violation(`sent a frame of ${count} items, over the limit of ${MAX_FRAME_ITEMS}`);
  let at = 1 + bytes;
  for (let item = 0; item < count; item++) at = skipItem(body, at);
  if (at !== body.length)
    throw new Violation(at > body.length ? CUT_SHORT : 'sent a frame that goes on after its array');
  return packr.unpack(body) as Item[];
}

/** Cuts a stream into frames. It takes room only for bytes that have come, whatever length is declared. */
export class FrameReader {
  #bytes: Buffer = EMPTY;
  #start = 0;
  #end = 0;

  constructor(public maxFrameBytes: number) {}

  get heldBytes(): number {
    return this.#end - this.#start;
  }

  push(chunk: Uint8Array): void {
    const held = this.heldBytes;
    if (held === 0) {
      this.#bytes = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
      this.#start = 0;
      this.#end = chunk.length;
      return;
    }
    if (this.#end + chunk.length > this.#bytes.length) {
      // Doubling keeps the copying linear, however small the chunks.
      const larger = Buffer.allocUnsafe(2 * held + chunk.length);
      this.#bytes.copy(larger, 0, this.#start, this.#end);
      [this.#bytes, this.#start, this.#end] = [larger, 0, held];
    }
    this.#bytes.set(chunk, this.#end);
    this.#end += chunk.length;
  }

  /** The version in the greeting, once that is whole. Throws a `Violation` at the first wrong byte. */
  version(): number | undefined {
    const begun = this.#bytes.subarray(this.#start, this.#end);
    if (MAGIC.some((byte, at) => at < begun.length && begun[at] !== byte))
      throw new Violation("does not speak Lockstep's binary protocol");
    return begun.length < GREETING_BYTES
      ? undefined
      : this.#take(0, GREETING_BYTES).readUInt16BE(MAGIC.length);
  }

  /** The next frame's items, once it is whole. Throws a `Violation`. */
  next(): Item[] | undefined {
    const held = this.heldBytes;
    if (held < HEADER_BYTES) return undefined;
    const length = this.#bytes.readUInt32BE(this.#start);
    if (length > this.maxFrameBytes)
      throw new Violation(`declared a frame of ${length} bytes, over the limit of ${this.maxFrameBytes}`);
    return held < HEADER_BYTES + length ? undefined : decodeBody(this.#take(HEADER_BYTES, length));
  }

  #take(skipped: number, length: number): Buffer {
    const start = this.#start + skipped;
    const taken = this.#bytes.subarray(start, (this.#start = start + length));
    if (this.#start === this.#end) {
      this.#bytes = EMPTY;
      this.#start = this.#end = 0;
    }
    return taken;
  }
}
