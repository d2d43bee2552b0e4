import type { TimedEntry } from '../logging/entries.js';
import type { Decision } from '../scheduler/decisions.js';
import type { Operations } from './operations.js';
import type { Parts } from './parts.js';

export type EntryAt = (position: number) => TimedEntry | undefined;

/**
 * Admits and invokes one call after another from within a single drain of the realm's microtasks. It asks the scheduler
 * exactly what the machine would, and leaves any other decision or entry to the machine.
 */
export class Streak {
  /** The entries that may be taken. Without it there are no streaks. */
  entryAt: EntryAt | undefined;
  /** What the scheduler said last, if that could not be followed. */
  #left: { readonly decision: Decision | undefined } | undefined;

  constructor(
    private readonly parts: Parts,
    private readonly operations: Operations,
    private readonly take: (timed: TimedEntry) => void,
  ) {}

  /** For `Operations.deliver`. */
  get onBlocked(): (() => void) | undefined {
    return this.entryAt && this.#goOn;
  }

  /** In place of the scheduler's `next`. */
  next(): Decision | undefined {
    const left = this.#left;
    this.#left = undefined;
    return left ? left.decision : this.parts.execution.scheduler.next();
  }

  readonly #goOn = (): void => {
    const { parts } = this;
    const { realm, scheduler } = parts.execution;
    // A key is asked of the realm, which needs a drain of its own.
    const mayAdmit = parts.service?.options.threads !== 'key';
    while (realm.isBlocked) {
      parts.steps.end();
      const decision = scheduler.next();
      const timed = decision ? undefined : this.entryAt?.(parts.position + 1);
      if (decision?.kind === 'invoke') this.operations.deliver(decision, this.#goOn);
      else if (timed?.entry.kind === 'call' && mayAdmit) this.take(timed);
      else return void (this.#left = { decision });
    }
  };
}
