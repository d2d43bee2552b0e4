/** Strings up to this long are copied by a loop, which beats a call into the engine. */
const SHORT = 32;
const NOT_LATIN1 = /[\u0100-\uffff]/;

const MAX_CHUNK_BYTES = 1024 * 1024;
/** A checkpoint gives the length of a state in 32 bits. */
const MAX_BYTES = 2 ** 32 - 1;

export class TooLarge extends RangeError {}

export function checkSize(bytes: number): void {
  if (bytes > MAX_BYTES) throw new TooLarge('a checkpoint holds at most 4 GiB of state');
}

export class ByteWriter {
  /** The chunks that are full. */
  readonly #before: Uint8Array[] = [];
  #bytesBefore = 0;
  #buffer = Buffer.allocUnsafeSlow(4096);
  #length = 0;

  byte(value: number): this {
    this.#reserve(1);
    this.#buffer[this.#length++] = value;
    return this;
  }

  /** A whole number from 0 to 2⁵³-1, seven bits a byte. */
  natural(value: number): void {
    this.#reserve(8);
    let rest = value;
    for (; rest > 127; rest = Math.floor(rest / 128)) this.#buffer[this.#length++] = (rest % 128) + 128;
    this.#buffer[this.#length++] = rest;
  }

  double(value: number): void {
    this.#reserve(8);
    this.#length = this.#buffer.writeDoubleLE(value, this.#length);
  }

  /** Latin-1 where that holds it, and otherwise UTF-16, which keeps lone surrogates. */
  string(text: string): void {
    const isWide = NOT_LATIN1.test(text);
    this.natural(text.length * 2 + Number(isWide));
    this.#reserve(text.length * (isWide ? 2 : 1));
    if (isWide || text.length > SHORT) {
      this.#length += this.#buffer.write(text, this.#length, isWide ? 'utf16le' : 'latin1');
    } else {
      for (let index = 0; index < text.length; index++) this.#buffer[this.#length++] = text.charCodeAt(index);
    }
  }

  /** Long ones are not read until `finish`, so a state that is too large is refused before they are copied. */
  bytes(bytes: Uint8Array): void {
    this.natural(bytes.length);
    if (bytes.length >= MAX_CHUNK_BYTES) {
      this.#endChunk();
      return this.#keep(bytes);
    }
    this.#reserve(bytes.length);
    this.#buffer.set(bytes, this.#length);
    this.#length += bytes.length;
  }

  /** A copy that owns its whole buffer, so that it can be transferred. */
  finish(): Uint8Array {
    this.#endChunk();
    const bytes = new Uint8Array(this.#bytesBefore);
    let end = 0;
    for (const chunk of this.#before) bytes.set(chunk, (end += chunk.length) - chunk.length);
    return bytes;
  }

  #reserve(count: number): void {
    if (this.#length + count <= this.#buffer.length) return;
    this.#endChunk();
    this.#buffer = Buffer.allocUnsafeSlow(
      Math.max(Math.min(this.#bytesBefore + 4096, MAX_CHUNK_BYTES), count),
    );
  }

  #endChunk(): void {
    this.#keep(this.#buffer.subarray(0, this.#length));
    [this.#buffer, this.#length] = [this.#buffer.subarray(this.#length), 0];
  }

  #keep(chunk: Uint8Array): void {
    checkSize((this.#bytesBefore += chunk.length));
    this.#before.push(chunk);
  }
}

export class ByteReader {
  readonly #buffer: Buffer;
  #offset = 0;

  constructor(bytes: Uint8Array) {
    this.#buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  }

  get isAtEnd(): boolean {
    return this.#offset === this.#buffer.length;
  }

  byte(): number {
    return this.#buffer[this.#take(1)] ?? 0;
  }

  /** A byte that is one of an enumeration's values. */
  member<Value extends number>(values: Readonly<Record<string, Value | string>>): Value {
    const byte = this.byte();
    if (values[byte] === undefined) throw this.damaged();
    return byte as Value;
  }

  natural(): number {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }

  double(): number {
    return this.#buffer.readDoubleLE(this.#take(8));
  }

  string(): string {
    const head = this.natural();
    const isWide = head % 2 === 1;
    const start = this.#take(isWide ? head - 1 : head / 2);
    return this.#buffer.toString(isWide ? 'utf16le' : 'latin1', start, this.#offset);
  }

  /** A view of the input. */
  bytes(): Uint8Array {
    return this.#buffer.subarray(this.#take(this.natural()), this.#offset);
  }

  damaged(): Error {
    return new Error(`The checkpoint's state is damaged at byte ${this.#offset}.`);
  }

  #take(count: number): number {
    const start = this.#offset;
    if (!(start + count <= this.#buffer.length)) throw this.damaged();
    this.#offset += count;
    return start;
  }
}
