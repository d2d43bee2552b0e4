import type { Cancel, Clock } from '../base/environment.js';

/** A peer is dead once it has let this many heartbeats in a row go unanswered. */
export const MISSED_BEATS = 4;

/** It counts beats and not time, so a pause of this process, in which nothing could be heard, is not held against the peer. */
export class Heartbeat {
  #silentBeats = 0;
  #cancel: Cancel | undefined;

  constructor(
    private readonly clock: Pick<Clock, 'after'>,
    private readonly intervalMs: number,
    private readonly onBeat: () => void,
    /** Its text goes after a subject, such as "it". */
    private readonly onDead: (what: string) => void,
  ) {}

  /** Does nothing if it is running. */
  start(): void {
    this.#cancel ??= this.clock.after(this.intervalMs, () => this.#beat());
  }

  heard(): void {
    this.#silentBeats = 0;
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = undefined;
    this.#silentBeats = 0;
  }

  #beat(): void {
    this.#cancel = undefined;
    if (this.#silentBeats++ === MISSED_BEATS) {
      this.stop();
      return this.onDead(`answered none of ${MISSED_BEATS} heartbeats, ${this.intervalMs} ms apart`);
    }
    this.start();
    this.onBeat();
  }
}
