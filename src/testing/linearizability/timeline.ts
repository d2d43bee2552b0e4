import { assert } from '../../base/assert.js';
import type { Memory } from './budget.js';
import type { Fingerprints } from './fingerprint.js';
import type { Entry } from './specification.js';

/** What operations with equal inputs and equal outputs share: `step` can't tell them apart. */
export interface Kind {
  tries: number;
  refusals: number;
  /** Falls each time that the kind fails to overwrite another operation's effect, and rises when it does. */
  overwrites: number;
}

export interface Move extends Entry {
  readonly kind: Kind;
  readonly isUnknown: boolean;
  /** Known operations that overlap have different slots. Unknown ones are numbered apart, in order of call. */
  readonly slot: number;
}

/** The moment just before one known operation returns. */
export interface Level {
  /** The operation that returns. */
  readonly due: Move;
  /** The operations called since the level before. */
  readonly called: readonly Move[];
  /** How many unknown operations have been called by now. */
  readonly unknowns: number;
}

/** One partition's operations, as a level for each return. */
export class Timeline {
  readonly levels: Level[] = [];
  readonly unknowns: Move[] = [];
  readonly isHinted: boolean;
  readonly #open: (readonly Move[])[] = [];
  readonly #memory: Memory;

  constructor(entries: readonly Entry[], fingerprints: Fingerprints, memory: Memory) {
    this.#memory = memory;
    this.isHinted = entries.some(({ rank }) => rank < Infinity);
    const kinds = new Map<string, Kind>();
    const moves = new Map<Entry, Move>();
    const calls = entries.toSorted((a, b) => b.operation.call - a.operation.call || b.index - a.index);
    const freeSlots: number[] = [];
    let slots = 0;
    for (const entry of entries.filter(({ operation }) => operation.return < Infinity).sort(byReturn)) {
      const called: Move[] = [];
      for (
        let next = calls.at(-1);
        next && next.operation.call <= entry.operation.return;
        next = calls.at(-1)
      ) {
        calls.pop();
        const { index, rank, operation } = next;
        const text = fingerprints.of([operation.input, operation.output]);
        const kind = kinds.get(text) ?? { tries: 0, refusals: 0, overwrites: 0 };
        kinds.set(text, kind);
        const isUnknown = operation.return === Infinity;
        const slot = isUnknown ? this.unknowns.length : (freeSlots.pop() ?? slots++);
        const move = { index, rank, operation, kind, isUnknown, slot };
        if (isUnknown) this.unknowns.push(move);
        moves.set(next, move);
        called.push(move);
      }
      const due = moves.get(entry);
      assert(due, 'an operation is called before it returns');
      this.levels.push({ due, called, unknowns: this.unknowns.length });
      freeSlots.push(due.slot);
    }
  }

  due(level: number): Move {
    const move = this.levels[level]?.due;
    assert(move, 'a level is within the timeline');
    return move;
  }

  /** The known operations that are under way at a level, in order of return. */
  open(level: number): readonly Move[] {
    while (this.#open.length <= level) {
      const called = this.levels[this.#open.length]?.called.filter((move) => !move.isUnknown) ?? [];
      const open = (this.#open.at(-1)?.slice(1) ?? []).concat(called).sort(byReturn);
      this.#memory.hold(48 + 8 * open.length);
      this.#open.push(open);
    }
    return this.#open[level] ?? [];
  }
}

function byReturn(a: Entry, b: Entry): number {
  return a.operation.return - b.operation.return || a.index - b.index;
}
