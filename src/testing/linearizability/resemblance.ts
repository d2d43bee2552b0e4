import { types } from 'node:util';
import type { State } from './states.js';
import type { Timeline } from './timeline.js';

const MOST_PARTS = 64;

/** The strings and flat arrays near the top of a value, as text. */
function sequencesOf(value: unknown, found: string[] = [], depth = 2): string[] {
  if (typeof value === 'string') found.push(value);
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return found;
  if (Array.isArray(value) && value.every((item) => typeof item === 'string' || typeof item === 'number')) {
    found.push(value.length === 0 ? '' : `${value.join()},`);
  } else if (depth > 0) {
    const parts: unknown[] = types.isMap(value)
      ? [...value.values()]
      : Object.values(Object.getOwnPropertyDescriptors(value)).map((property): unknown => property.value);
    if (parts.length <= MOST_PARTS) for (const part of parts) sequencesOf(part, found, depth - 1);
  }
  return found;
}

/**
 * A guess that orders the search, and never prunes it. Concurrent appends have a factorial number of orders, and
 * `step` refuses none of them until a read. But the right one builds a prefix of what some read returned.
 */
export class Resemblance {
  readonly #outputs: readonly string[];

  constructor({ levels }: Timeline) {
    this.#outputs = levels.flatMap(({ due }) => sequencesOf(due.operation.output)).sort();
  }

  /** How many sequences in the state are the start of no output. */
  strangeness(state: State): number {
    if (this.#outputs.length === 0) return 0;
    return (state.strangeness ??= sequencesOf(state.value).filter(
      (text) => !this.#startsOutput(text),
    ).length);
  }

  /** Whether the step lengthened a sequence, and it is still the start of some output. */
  leadsOn(from: State, to: State): boolean {
    if (this.#outputs.length === 0 || this.strangeness(to) > this.strangeness(from)) return false;
    const before = sequencesOf(from.value);
    return sequencesOf(to.value).some((text, index) => {
      const old = before[index] ?? '';
      return text.length > old.length && text.slice(0, old.length) === old && this.#startsOutput(text);
    });
  }

  #startsOutput(text: string): boolean {
    let [low, high] = [0, this.#outputs.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.#outputs[middle] ?? '') < text) low = middle + 1;
      else high = middle;
    }
    return this.#outputs[low]?.slice(0, text.length) === text;
  }
}
