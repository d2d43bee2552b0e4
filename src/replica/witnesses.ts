import { LockstepError } from '../base/errors.js';
import { Queue } from '../base/queue.js';
import { isErased, type Skip, type Witness } from '../logging/entries.js';

/** A digest is recorded a few records after it was computed. One that comes later than this goes unchecked. */
const MAX_UNWITNESSED = 65_536;

export class Divergence extends LockstepError {
  constructor(
    readonly position: number,
    message: string,
  ) {
    super('diverged', message);
  }
}

/** Holds a member's own digests to those that the log records. */
export class Witnesses {
  /** How many it has reproduced, and the position of the last. */
  checked = 0;
  checkedThrough = 0;
  readonly #computed = { output: new Queue<Witness>(), state: new Queue<Witness>() };

  constructor(private readonly skips: readonly Skip[]) {}

  remember(witness: Witness): void {
    const computed = this.#computed[witness.of];
    computed.push(witness);
    if (computed.size > MAX_UNWITNESSED) computed.shift();
  }

  check({ of, position, digest }: Witness, checkAfter: number): void {
    const computed = this.#computed[of];
    while ((computed.peek()?.position ?? Infinity) < position) computed.shift();
    const own = computed.peek();
    if (own?.position !== position || position <= checkAfter || isErased(position, this.skips)) return;
    if (own.digest !== digest) {
      const since = this.checkedThrough > 0 ? ` It agreed up to position ${this.checkedThrough}.` : '';
      throw new Divergence(
        position,
        `Its ${of} at position ${position} differs from what the log records.${since}`,
      );
    }
    this.checked++;
    this.checkedThrough = Math.max(this.checkedThrough, position);
  }
}
