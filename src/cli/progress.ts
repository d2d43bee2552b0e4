import { printable } from '../node/print.js';

const TERMINAL_MS = 100;
const PLAIN_MS = 5000;
const CLEAR_LINE = '\r\u001b[K';

/** Shows the latest text on standard error: as one line that changes on a terminal, and now and then elsewhere. */
export class Progress {
  readonly #isTerminal = process.stderr.isTTY && process.env.TERM !== 'dumb';
  readonly #timer = setInterval(() => this.#draw(), this.#isTerminal ? TERMINAL_MS : PLAIN_MS).unref();
  #text = '';
  #shown = '';

  readonly show = (text: string): void => void (this.#text = text);

  end(): void {
    clearInterval(this.#timer);
    this.clear();
  }

  /** Makes way for other output, until the next `show`. */
  clear(): void {
    if (this.#isTerminal && this.#shown !== '') process.stderr.write(CLEAR_LINE);
    this.#text = this.#shown = '';
  }

  #draw(): void {
    if (this.#text === this.#shown) return;
    this.#shown = this.#text;
    const text = printable(this.#text);
    // A line that wraps can't be drawn over.
    const width = (process.stderr.columns || 80) - 1;
    process.stderr.write(this.#isTerminal ? CLEAR_LINE + text.slice(0, width) : `${text}\n`);
  }
}
