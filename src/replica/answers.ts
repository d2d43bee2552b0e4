import { failure, type Reply } from '../base/reply.js';
import type { DuplicateFilter } from './filter/filter.js';
import type { Outputs } from './outputs.js';

const MAX_PARKED_CALLS = 100_000;

/** Gives each call that was admitted its one reply, at once or after it has been parked. */
export class Answers {
  #parked = new Map<number, number[]>();
  #parkedCalls = new Set<number>();

  constructor(
    private readonly filter: DuplicateFilter,
    private readonly outputs: Outputs,
  ) {}

  give(position: number, reply: Reply): void {
    this.filter.complete(position, reply);
    this.outputs.reply(position, reply);
  }

  /** A retry waits for the reply to the original, whose parking a restarted node has not heard of. */
  join(position: number, original: number): void {
    this.outputs.add({ kind: 'joined', position, original });
    if (this.#parkedCalls.has(original)) this.outputs.add({ kind: 'parked', position: original });
  }

  park(position: number, id: number): void {
    if (this.#parkedCalls.size >= MAX_PARKED_CALLS) {
      const message = `The method ran, but its call can't be parked: ${MAX_PARKED_CALLS} are parked already.`;
      this.give(position, failure('service-error', message));
      return;
    }
    const positions = this.#parked.get(id) ?? [];
    this.#parked.set(id, positions);
    positions.push(position);
    this.#parkedCalls.add(position);
    this.outputs.add({ kind: 'parked', position });
  }

  unpark(id: number, reply: Reply): void {
    const positions = this.#parked.get(id) ?? [];
    this.#parked.delete(id);
    for (const position of positions) {
      this.#parkedCalls.delete(position);
      this.give(position, reply);
    }
  }

  snapshot(): [number, number[]][] {
    return [...this.#parked];
  }

  restore(parked: readonly (readonly [number, number[]])[]): void {
    this.#parked = new Map(parked);
    this.#parkedCalls = new Set(parked.flatMap(([, positions]) => positions));
  }
}
