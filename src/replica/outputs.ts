import { crc32 } from 'node:zlib';
import type { Level } from '../base/environment.js';
import type { Reply } from '../base/reply.js';
import type { Entry } from '../logging/entries.js';
import type { BacklogSnapshot, Published } from './backlog.js';
import type { Send } from './outbox.js';

/** What the node needs for its copy of the backlog. */
export type Streamed =
  /** With this event, the backlog has let go of all up to `dropped`. */
  | ({ readonly kind: 'event'; readonly dropped: number } & Published)
  /** All of it, at each start of the node. `group` is the group's id. */
  | { readonly kind: 'backlog'; readonly group: string; readonly backlog: BacklogSnapshot | undefined };

/** What a replica gives out, other than replies. */
export type Output =
  | Streamed
  | ({ readonly kind: 'send' } & Send)
  | { readonly kind: 'probe'; readonly group: string; readonly entry: Entry }
  | { readonly kind: 'print'; readonly level: Level; readonly text: string }
  /** The call at `position` is a retry of the one at `original`, and gets its reply. */
  | { readonly kind: 'joined'; readonly position: number; readonly original: number }
  | { readonly kind: 'parked'; readonly position: number };

export interface Taken {
  /** Lines of a position and its reply. One string crosses threads far more cheaply than many. */
  readonly replies: readonly string[];
  readonly outputs: readonly Output[];
}

const CHUNK_LENGTH = 1024 * 1024;
const MAX_PRINT_LENGTH = 64 * 1024;
const MAX_PRINTED_PER_RECORD = 16 * 1024 * 1024;
const ENDINGS = Array.from({ length: 1000 }, (_, ones) => `${String(ones).padStart(3, '0')} `);

export function forEachReply(
  chunks: readonly string[],
  visit: (position: number, reply: Reply) => void,
): void {
  for (const chunk of chunks) {
    for (let start = 0; start < chunk.length;) {
      const space = chunk.indexOf(' ', start);
      const end = chunk.indexOf('\n', space);
      visit(Number(chunk.slice(start, space)), chunk.slice(space + 1, end) as Reply);
      start = end + 1;
    }
  }
}

/** Collects what a replica gives out, and keeps a running checksum of its replies, calls and events. */
export class Outputs {
  /** While quiet, output is digested and dropped: it was given out before. */
  isQuiet = false;
  #checksum = 0;
  #chunk = '';
  #replies: string[] = [];
  #outputs: Output[] = [];
  #printed = 0;
  #round = 0;
  #thousands = '';

  /** It covers one stream of text, so it doesn't depend on when it is read. */
  get checksum(): number {
    this.#closeChunk();
    return this.#checksum;
  }

  set checksum(value: number) {
    this.#closeChunk();
    this.#checksum = value;
  }

  /** A reply is JSON after its first character, so it has no line break. */
  reply(position: number, reply: Reply): void {
    this.#chunk += `${this.#numeral(position)}${reply}\n`;
    if (this.#chunk.length > CHUNK_LENGTH) this.#closeChunk();
  }

  send(send: Send): void {
    if (!send.isRepeat) this.checksum = crc32(JSON.stringify([send.group, send.entry]), this.checksum);
    this.add({ kind: 'send', ...send });
  }

  event(event: Published, dropped: number): void {
    this.checksum = crc32(event.data, crc32(JSON.stringify(event.topic), this.checksum));
    this.add({ kind: 'event', dropped, ...event });
  }

  print(level: Level, text: string): void {
    if (this.isQuiet || this.#printed > MAX_PRINTED_PER_RECORD) return;
    if (text.length > MAX_PRINT_LENGTH)
      text = `${text.slice(0, MAX_PRINT_LENGTH)}… (cut short at ${MAX_PRINT_LENGTH} characters)`;
    this.#printed += 64 + text.length;
    this.add({ kind: 'print', level, text });
    if (this.#printed <= MAX_PRINTED_PER_RECORD) return;
    this.add({
      kind: 'print',
      level: 'warn',
      text: `Too much console output at once: what is over ${MAX_PRINTED_PER_RECORD} characters is left out.`,
    });
  }

  add(output: Output): void {
    if (!this.isQuiet) this.#outputs.push(output);
  }

  /** Does work that has been done before, and leaves no trace of its output. */
  unheard(work: () => void): void {
    const { isQuiet, checksum } = this;
    this.isQuiet = true;
    try {
      work();
    } finally {
      this.checksum = checksum;
      this.isQuiet = isQuiet;
    }
  }

  take(): Taken {
    this.#closeChunk();
    const taken = { replies: this.#replies, outputs: this.#outputs };
    this.#replies = [];
    this.#outputs = [];
    this.#printed = 0;
    return taken;
  }

  /** With a space after it. The engine's cache of numerals would keep each one alive until it is old. */
  #numeral(position: number): string {
    if (position < 1000) return `${position} `;
    const ones = position % 1000;
    if (position - ones !== this.#round) this.#thousands = String((this.#round = position - ones) / 1000);
    return this.#thousands + (ENDINGS[ones] as string);
  }

  #closeChunk(): void {
    if (this.#chunk === '') return;
    this.#checksum = crc32(this.#chunk, this.#checksum);
    if (!this.isQuiet) this.#replies.push(this.#chunk);
    this.#chunk = '';
  }
}
