import { Queue } from '../../base/queue.js';
import type { Reply } from '../../base/reply.js';
import { sizeOf, type Verdict } from './record.js';

export type Keyed = [key: string, fingerprint: string, verdict: Verdict, answeredAt: number];

const BLOCK_ENTRIES = 64;
/** A larger block is left as it is: writing it out would cost more than collecting its few objects. */
const MAX_PACKED_BYTES = 64 * 1024;
const DROPPED: Keyed = ['', '', 0, 0];

interface Block {
  /** As text, the entries' JSON with commas between. */
  entries: Keyed[] | string;
  readonly sizes: number[];
  readonly times: number[];
}

function entriesOf({ entries }: Block): Keyed[] {
  return typeof entries === 'string' ? (JSON.parse(`[${entries}]`) as Keyed[]) : entries;
}

const textOf = (entries: readonly Keyed[]): string => JSON.stringify(entries).slice(1, -1);

/**
 * The answered calls whose replies are kept, oldest first. They live long and are seldom read, so each full block becomes
 * one string, in the form that a checkpoint holds. That leaves the garbage collector one object in place of hundreds.
 */
export class KeptReplies {
  size = 0;
  /** Their nominal size. */
  bytes = 0;
  readonly #blocks = new Queue<Block>();
  /** How many entries of the first block have been dropped. */
  #dropped = 0;
  /** Retries come in bursts, for calls that were answered together. */
  #lastRead: { readonly block: Block; readonly entries: Keyed[] } | undefined;

  /** Infinity if there is none. */
  get oldestAt(): number {
    return this.#blocks.peek()?.times[this.#dropped] ?? Infinity;
  }

  at(index: number): Keyed {
    const place = this.#dropped + index;
    const block = this.#blocks.at(Math.floor(place / BLOCK_ENTRIES)) as Block;
    if (this.#lastRead?.block !== block) this.#lastRead = { block, entries: entriesOf(block) };
    return this.#lastRead.entries[place % BLOCK_ENTRIES] as Keyed;
  }

  push(keyed: Keyed): void {
    if ((this.#dropped + this.size++) % BLOCK_ENTRIES === 0)
      this.#blocks.push({ entries: [], sizes: [], times: [] });
    const block = this.#blocks.at(this.#blocks.size - 1) as Block;
    const entries = block.entries as Keyed[];
    const size = keyed[0].length + sizeOf(keyed[2] as Reply);
    this.bytes += size;
    block.sizes.push(size);
    block.times.push(keyed[3]);
    if (entries.push(keyed) === BLOCK_ENTRIES && block.sizes.reduce((a, b) => a + b) <= MAX_PACKED_BYTES)
      block.entries = textOf(entries);
  }

  dropOldest(): void {
    const { entries, sizes } = this.#blocks.peek() as Block;
    this.size--;
    this.bytes -= sizes[this.#dropped] as number;
    if (typeof entries !== 'string') entries[this.#dropped] = DROPPED;
    if (++this.#dropped < BLOCK_ENTRIES) return;
    this.#blocks.shift();
    this.#dropped = 0;
  }

  /** Joined, the JSON of them all with commas between. */
  toJson(): string[] {
    return this.#blocks.toArray().flatMap((block, index) => {
      if (index === 0) return textOf(entriesOf(block).slice(this.#dropped));
      return [',', typeof block.entries === 'string' ? block.entries : textOf(block.entries)];
    });
  }
}
