import { fromUtf8, isBinary, joinBytes, textOf, toUtf8, viewOf } from '../bytes.js';
import { Blob, contentOf, readText, streamOf } from './blob.js';
import { FormData } from './form-data.js';
import type { Headers } from './headers.js';
import { readMultipart, writeMultipart } from './multipart.js';
import { URLSearchParams } from './search-params.js';
import { ReadableStream } from './streams.js';

/** Bytes stay bytes until someone asks for the stream, which is slower and holds promises. */
export type Content = Uint8Array | ReadableStream<Uint8Array> | null;

/** Gives the content for another message. With `keep`, this one can still be read. */
export let takeContent: (message: Body, keep: boolean) => Content;

/** The polyfill offers no other way to tell whether a stream has been read from. */
function isDisturbed(stream: ReadableStream<Uint8Array>): boolean {
  return Reflect.get(stream, '_disturbed') === true;
}

/** The content for a message's body, and the type that it implies. */
export function extract(body: unknown): [Content, string] {
  if (body === undefined || body === null) return [null, ''];
  if (body instanceof Blob) return [contentOf(body), body.type];
  if (isBinary(body)) return [viewOf(body, 'body').slice(), ''];
  if (body instanceof URLSearchParams)
    return [toUtf8(body.toString()), 'application/x-www-form-urlencoded;charset=UTF-8'];
  if (body instanceof FormData) {
    const boundary = `----formdata-${crypto.randomUUID()}`;
    return [writeMultipart(body, boundary), `multipart/form-data; boundary=${boundary}`];
  }
  if (body instanceof ReadableStream) {
    const stream = body as ReadableStream<Uint8Array>;
    if (stream.locked || isDisturbed(stream))
      throw new TypeError('The body stream must not be disturbed or locked');
    return [stream, ''];
  }
  if (typeof body === 'object' && Symbol.asyncIterator in body)
    return [ReadableStream.from(body as AsyncIterable<Uint8Array>), ''];
  return [toUtf8(textOf(body)), 'text/plain;charset=UTF-8'];
}

/** What requests and responses share. */
export class Body {
  static {
    takeContent = (message, keep) => (keep ? message.#copy() : message.#take());
  }

  readonly #headers: Headers;
  #content: Content;
  #used = false;

  constructor(headers: Headers, [content, type]: [Content, string]) {
    if (type !== '' && !headers.has('content-type')) headers.set('content-type', type);
    this.#headers = headers;
    this.#content = content;
  }

  get headers(): Headers {
    return this.#headers;
  }

  get body(): ReadableStream<Uint8Array> | null {
    if (!(this.#content instanceof Uint8Array)) return this.#content;
    this.#content = streamOf(this.#content);
    if (this.#used) this.#content.getReader();
    return this.#content;
  }

  get bodyUsed(): boolean {
    return this.#used || (this.#content instanceof ReadableStream && isDisturbed(this.#content));
  }

  async arrayBuffer(): Promise<ArrayBuffer> {
    return (await this.#read()).slice().buffer;
  }

  async bytes(): Promise<Uint8Array> {
    return (await this.#read()).slice();
  }

  async text(): Promise<string> {
    return readText(await this.#read());
  }

  async json(): Promise<unknown> {
    return JSON.parse(readText(await this.#read())) as unknown;
  }

  async blob(): Promise<Blob> {
    return new Blob([await this.#read()], { type: this.#headers.get('content-type')?.replace(/;\s+/g, ';') });
  }

  async formData(): Promise<FormData> {
    const bytes = await this.#read();
    const type = this.#headers.get('content-type') ?? '';
    if (/^multipart\/form-data\b/i.test(type)) return readMultipart(bytes, type);
    if (!/^application\/x-www-form-urlencoded\b/i.test(type))
      throw new TypeError(
        'Content-Type was not one of "multipart/form-data" or "application/x-www-form-urlencoded".',
      );
    const form = new FormData();
    for (const [name, value] of new URLSearchParams(fromUtf8(bytes))) form.append(name, value);
    return form;
  }

  #checkUsable(): void {
    if (this.bodyUsed || (this.#content instanceof ReadableStream && this.#content.locked))
      throw new TypeError('Body is unusable: Body has already been read');
  }

  #take(): Content {
    this.#checkUsable();
    this.#used = this.#content !== null;
    return this.#content;
  }

  #copy(): Content {
    this.#checkUsable();
    if (!(this.#content instanceof ReadableStream)) return this.#content;
    const [kept, given] = this.#content.tee();
    this.#content = kept;
    return given;
  }

  async #read(): Promise<Uint8Array> {
    const content = this.#take();
    if (!(content instanceof ReadableStream)) return content ?? new Uint8Array();
    const chunks: Uint8Array[] = [];
    const reader = content.getReader();
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      if (!(next.value instanceof Uint8Array)) throw new TypeError('Received non-Uint8Array chunk');
      chunks.push(next.value);
    }
    return joinBytes(chunks);
  }
}
