import { fromUtf8, isBinary, joinBytes, textOf, toUtf8, viewOf } from '../bytes.js';
import { invalidArgument } from '../errors.js';
import { isObject } from '../kind.js';
import { provideInterfaces } from '../system.js';
import { ReadableStream } from './streams.js';

/** The blob's own bytes, which must not be changed. */
export let contentOf: (blob: Blob) => Uint8Array;

/** A stream of a copy of the bytes. */
export function streamOf(bytes: Uint8Array): ReadableStream<Uint8Array> {
  return new ReadableStream({
    type: 'bytes',
    start(controller): void {
      if (bytes.length > 0) controller.enqueue(bytes.slice());
      controller.close();
    },
  });
}

/** UTF-8, less any byte-order mark. */
export function readText(bytes: Uint8Array): string {
  return fromUtf8(bytes).replace(/^\ufeff/, '');
}

function bytesOf(part: unknown): Uint8Array {
  if (part instanceof Blob) return contentOf(part);
  return isBinary(part) ? viewOf(part, 'part') : toUtf8(textOf(part));
}

export class Blob {
  static {
    contentOf = (blob) => blob.#bytes;
  }

  readonly #bytes: Uint8Array;
  readonly #type: string;

  constructor(parts: unknown = [], options: { type?: unknown } | null = {}) {
    if (!isObject(parts) || !(Symbol.iterator in parts))
      throw invalidArgument('sources', 'a sequence', parts);
    this.#bytes = joinBytes(Array.from(parts as Iterable<unknown>, bytesOf));
    const type = textOf(options?.type ?? '');
    this.#type = /[^ -~]/.test(type) ? '' : type.toLowerCase();
  }

  get size(): number {
    return this.#bytes.length;
  }

  get type(): string {
    return this.#type;
  }

  slice(start?: number, end?: number, type?: unknown): Blob {
    return new Blob([this.#bytes.subarray(start, end)], { type });
  }

  arrayBuffer(): Promise<ArrayBuffer> {
    return Promise.resolve(this.#bytes.slice().buffer);
  }

  bytes(): Promise<Uint8Array> {
    return Promise.resolve(this.#bytes.slice());
  }

  text(): Promise<string> {
    return Promise.resolve(readText(this.#bytes));
  }

  stream(): ReadableStream<Uint8Array> {
    return streamOf(this.#bytes);
  }
}

export class File extends Blob {
  readonly #name: string;
  readonly #lastModified: number;

  constructor(
    parts: unknown,
    name: unknown,
    options: { type?: unknown; lastModified?: unknown } | null = {},
  ) {
    super(parts, options);
    this.#name = textOf(name).toWellFormed();
    this.#lastModified = Number(options?.lastModified ?? Date.now()) || 0;
  }

  get name(): string {
    return this.#name;
  }

  get lastModified(): number {
    return this.#lastModified;
  }
}

provideInterfaces({ Blob, File });
