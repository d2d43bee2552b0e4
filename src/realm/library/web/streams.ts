// The package takes AbortController, DOMException and structuredClone from the global object.
import './abort.js';
import './clone.js';
import * as streams from 'web-streams-polyfill';
import { textOf } from '../bytes.js';
import { provide, provideInterfaces } from '../system.js';
import { TextDecoder, TextEncoder } from './text.js';

export * from 'web-streams-polyfill';

/** A transform stream that turns each chunk into one or none. `convert` gets no chunk at the end. */
class Converter<Output extends { length: number }> {
  readonly #stream: streams.TransformStream<unknown, Output>;

  constructor(convert: (chunk: unknown, isLast: boolean) => Output) {
    const pass = (output: Output, controller: streams.TransformStreamDefaultController<Output>): void => {
      if (output.length > 0) controller.enqueue(output);
    };
    this.#stream = new streams.TransformStream({
      transform: (chunk, controller) => pass(convert(chunk, false), controller),
      flush: (controller) => pass(convert(undefined, true), controller),
    });
  }

  get readable(): streams.ReadableStream<Output> {
    return this.#stream.readable;
  }

  get writable(): streams.WritableStream<unknown> {
    return this.#stream.writable;
  }
}

export class TextEncoderStream extends Converter<Uint8Array> {
  readonly encoding = 'utf-8';

  constructor() {
    const encoder = new TextEncoder();
    let halfPair = '';
    super((chunk, isLast) => {
      const text = isLast ? halfPair : halfPair + textOf(chunk);
      halfPair = !isLast && /[\ud800-\udbff]/.test(text.slice(-1)) ? text.slice(-1) : '';
      return encoder.encode(text.slice(0, text.length - halfPair.length));
    });
  }
}

export class TextDecoderStream extends Converter<string> {
  readonly encoding: string;
  readonly fatal: boolean;
  readonly ignoreBOM: boolean;

  constructor(...options: ConstructorParameters<typeof TextDecoder>) {
    const decoder = new TextDecoder(...options);
    super((chunk, isLast) => decoder.decode(chunk, { stream: !isLast }));
    ({ encoding: this.encoding, fatal: this.fatal, ignoreBOM: this.ignoreBOM } = decoder);
  }
}

provide({ ...streams });
provideInterfaces({ TextEncoderStream, TextDecoderStream });
