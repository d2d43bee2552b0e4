/** Standard output or error, behind a bounded queue: a reader that is slow or gone holds up no call. */
import type { Writable } from 'node:stream';
import { Queue } from '../../base/queue.js';

/** Twice what one record of a group's log may print. */
const MAX_HELD = 32 * 1024 * 1024;
/** What it takes to hold a text, besides its characters. */
const OVERHEAD = 64;
/** About what a pipe holds, so that a slow reader is seen to make progress. */
const CHUNK_LENGTH = 64 * 1024;

type Stream = Writable & {
  readonly isTTY?: boolean;
  readonly _handle?: { setBlocking?(isBlocking: boolean): void } | null;
};

export class Outlet {
  /** The stream's own, since the log takes its place. */
  readonly #write: (text: string, done: () => void) => void;
  readonly #waiting = new Queue<string>();
  #held = 0;
  #dropped = 0;
  #sent = 0;
  #isBusy = false;
  #onProgress: (() => void) | undefined;

  /** `onGap` is told how many texts were dropped, at the point in the output where they are missing. */
  constructor(
    private readonly stream: Stream,
    private readonly onGap: (count: number) => void,
    private readonly maxHeld = MAX_HELD,
  ) {
    this.#write = stream.write.bind(stream);
    stream.on('error', () => undefined);
  }

  /** While the reader keeps up, the text has left the process when this returns, so not even SIGKILL loses it. */
  write(text: string): void {
    if (!this.#isBusy) this.#send(text);
    else if (this.#dropped > 0 || this.#held + text.length > this.maxHeld) this.#dropped++;
    else {
      this.#waiting.push(text);
      this.#held += text.length + OVERHEAD;
    }
  }

  /** Resolves to true once all is written, or to false if the reader takes nothing for so long. */
  flush(patienceMs: number): Promise<boolean> {
    if (!this.#isBusy) return Promise.resolve(true);
    return new Promise((resolve) => {
      const timer = setTimeout(() => resolve(false), patienceMs);
      this.#onProgress = () => {
        if (this.#isBusy) return void timer.refresh();
        clearTimeout(timer);
        resolve(true);
      };
    });
  }

  #send(text: string): void {
    const { stream } = this;
    // A child that inherits a pipe, as esbuild does, makes it block for this process too.
    if (!stream.isTTY && process.platform !== 'win32') stream._handle?.setBlocking?.(false);
    const count = ++this.#sent;
    // It is called after an error too.
    this.#write(text, () => this.#isBusy && count === this.#sent && this.#resume());
    this.#isBusy = stream.writableLength > 0;
  }

  #resume(): void {
    this.#isBusy = false;
    while (this.#waiting.size > 0 && !(this.#isBusy as boolean)) {
      let chunk = '';
      for (let text; chunk.length < CHUNK_LENGTH && (text = this.#waiting.shift()) !== undefined;) {
        chunk += text;
        this.#held -= text.length + OVERHEAD;
      }
      this.#send(chunk);
    }
    const dropped = this.#dropped;
    if (this.#waiting.size === 0 && dropped > 0) {
      this.#dropped = 0;
      this.onGap(dropped);
    }
    this.#onProgress?.();
  }
}
