/**
 * Numbers each piece of service code that a replica runs, and leaves out those that the log has isolated. A skip
 * stands later in the log than its step, so a replica is told of the skips before it replays.
 */
import { NumberMap } from '../base/number-map.js';
import type { Skip, Step } from '../logging/entries.js';
import { Phase, type Pulse } from './pulse.js';

export class Steps {
  /** How many steps the current entry has had. */
  count = 0;
  #position = 0;
  /** Those of the current entry. */
  #due: readonly Skip[] = [];
  /** Where each live operation began. */
  readonly #begun = new NumberMap<Step>();
  /** The operation that has had the replica to itself since it began. */
  #alone: number | undefined;

  constructor(
    private readonly pulse: Pulse | undefined,
    private readonly skips: readonly Skip[],
  ) {}

  enter(position: number): void {
    this.#position = position;
    this.count = 0;
    if (this.skips.length > 0) this.#due = this.skips.filter(({ step }) => step.position === position);
  }

  /** Counts a step of this thread, or of none. Returns the skip for it, if there is one; otherwise call `end` after it. */
  begin(thread: number | undefined, isFirst: boolean, phase = Phase.Step): Skip | undefined {
    const count = this.count++;
    if (isFirst && thread !== undefined)
      this.#begun.set((this.#alone = thread), { position: this.#position, count });
    else if (thread !== this.#alone) this.#alone = undefined;
    const skip = this.#due.length === 0 ? undefined : this.#due.find(({ step }) => step.count === count);
    const begun = thread === undefined ? undefined : this.#begun.get(thread);
    if (skip === undefined)
      this.pulse?.enterStep(phase, this.#position, count, begun, this.#alone !== undefined);
    return skip;
  }

  end(): void {
    this.pulse?.enter(Phase.Working);
  }

  /** Something has happened that leaving out the current operation would change. */
  entangle(): void {
    this.#alone = undefined;
  }

  finished(thread: number): void {
    this.#begun.take(thread);
    this.#alone = undefined;
  }
}
