import { types } from 'node:util';
import type { Memory } from './budget.js';
import type { State } from './states.js';
import type { Move, Timeline } from './timeline.js';

const MOST_PARTS = 64;
/** A state that starts more outputs than this is a common one, and probably comes round again. */
const MOST_WITNESSES = 48;

/** The numbers, strings and flat arrays near the top of a value, as texts whose prefixes mean something. */
function textsOf(value: unknown, found: string[] = [], depth = 2): string[] {
  if (typeof value === 'string') found.push(value);
  if (typeof value === 'number' || typeof value === 'bigint') found.push(`${value};`);
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return found;
  if (Array.isArray(value) && value.every((item) => typeof item === 'string' || typeof item === 'number')) {
    found.push(value.length === 0 ? '' : `${value.join()},`);
  } else if (depth > 0) {
    const parts: unknown[] = types.isMap(value)
      ? [...value.values()]
      : Object.values(Object.getOwnPropertyDescriptors(value)).map((property): unknown => property.value);
    if (parts.length <= MOST_PARTS) for (const part of parts) textsOf(part, found, depth - 1);
  }
  return found;
}

/** A part of a state, and the range of the sorted outputs that start with it. */
interface Likeness {
  readonly text: string;
  readonly from: number;
  readonly to: number;
}

/**
 * Guesses that order the search, and never prune it. `step` refuses no order of writes or appends until a read
 * returns, which may be much later. But a read's output is often the state, or the state with more appended.
 */
export class Resemblance {
  readonly #outputs: readonly { readonly text: string; readonly move: Move }[];
  readonly #likenesses = new Map<State, readonly Likeness[]>();
  readonly #memory: Memory;

  constructor({ levels }: Timeline, memory: Memory) {
    this.#memory = memory;
    this.#outputs = levels
      .flatMap(({ due }) => textsOf(due.operation.output).map((text) => ({ text, move: due })))
      .sort((a, b) => (a.text < b.text ? -1 : Number(a.text > b.text)));
  }

  /** How many parts of the state are the start of no output. */
  strangeness(state: State): number {
    return this.#of(state).reduce((count, { from, to }) => count + Number(from === to), 0);
  }

  /** Whether the step lengthened a part of the state, which is still the start of some output. */
  leadsOn(before: State, after: State): boolean {
    const old = this.#of(before);
    return this.#of(after).some(({ text, from, to }, index) => {
      const start = old[index]?.text ?? '';
      return from < to && text.length > start.length && text.slice(0, start.length) === start;
    });
  }

  /** Whether the step leaves behind a rare state that an operation still waits to see. */
  strands(before: State, after: State, isWaiting: (move: Move) => boolean): boolean {
    const next = this.#of(after);
    return this.#of(before).some(({ from, to }, index) => {
      if (to - from > MOST_WITNESSES) return false;
      const kept = next[index] ?? { from: 0, to: 0 };
      for (let at = from; at < to; at++) {
        const move = this.#outputs[at]?.move;
        if ((at < kept.from || at >= kept.to) && move && isWaiting(move)) return true;
      }
      return false;
    });
  }

  #of(state: State): readonly Likeness[] {
    if (this.#outputs.length === 0) return [];
    let parts = this.#likenesses.get(state);
    if (parts === undefined) {
      parts = textsOf(state.value).map((text) => {
        const from = this.#firstNot((output) => output < text, 0);
        const starts = (output: string): boolean => output.slice(0, text.length) === text;
        return {
          text,
          from,
          to: starts(this.#outputs[from]?.text ?? '') ? this.#firstNot(starts, from) : from,
        };
      });
      this.#memory.hold(96 + 96 * parts.length);
      this.#likenesses.set(state, parts);
    }
    return parts;
  }

  #firstNot(holds: (output: string) => boolean, from: number): number {
    let [low, high] = [from, this.#outputs.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (holds(this.#outputs[middle]?.text ?? '')) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
