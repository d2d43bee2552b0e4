import type { Cancel, Clock } from '../base/environment.js';
import type { Sequencer } from './sequencer.js';

/** Waking this often notices a clock that has been set forward. */
const MAX_SLEEP_MS = 60_000;

/**
 * Logs a tick when the replicas need time to pass. It trusts its own timer over the clock: if the clock is set
 * back, logical time goes on at its usual speed and stays ahead.
 */
export class Alarm {
  #wakeAt = Infinity;
  #armedFor = Infinity;
  #cancel: Cancel | undefined;
  #isTickQueued = false;
  #isStopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly sequencer: Sequencer,
  ) {}

  set(wakeAt: number): void {
    this.#wakeAt = wakeAt;
    // An entry that late is on its way to the replicas already, and they will report again.
    if (wakeAt <= this.sequencer.committedTime || wakeAt >= this.#armedFor) return;
    if (this.#isTickQueued || this.#isStopped) return;
    this.#cancel?.();
    this.#armedFor = Infinity;
    const now = Math.max(this.clock.now(), this.sequencer.timeFloor);
    if (wakeAt <= now) return this.#tick();
    const armedFor = (this.#armedFor = Math.min(wakeAt, now + MAX_SLEEP_MS));
    this.#cancel = this.clock.after(armedFor - now, () => {
      this.#armedFor = Infinity;
      this.sequencer.timeFloor = Math.max(this.sequencer.timeFloor, Math.floor(armedFor));
      this.set(this.#wakeAt);
    });
  }

  /** Until the next `set`. */
  clear(): void {
    this.#cancel?.();
    this.#wakeAt = this.#armedFor = Infinity;
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancel?.();
  }

  #tick(): void {
    this.#isTickQueued = true;
    this.sequencer.submit({
      entry: { kind: 'tick' },
      mustBeStored: true,
      stored: () => (this.#isTickQueued = false),
    });
  }
}
