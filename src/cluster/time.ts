/**
 * The clock that stamps a cluster's entries. Logical time never goes back, so one host whose clock is a year ahead would
 * spoil it for a year. So the host's own clock counts only while it is near the median of all that can be heard.
 */
import type { Cancel, Clock } from '../base/environment.js';

const TOLERANCE_MS = 2000;
/** The steady clock carries a reading forward, and drifts too. */
const KEEP_MS = 3_600_000;

export class ClusterClock implements Clock {
  /** What each witness's clock showed, less the steady clock; and when. */
  readonly #readings = new Map<string, { readonly offsetMs: number; readonly at: number }>();
  #sorted: number[] = [];

  constructor(private readonly own: Clock) {}

  /** How far the host's own clock is ahead of this one. */
  get errorMs(): number {
    const own = this.own.now();
    return own - this.#corrected(own);
  }

  /** The witness is another node, or a member of etcd. */
  heard(witness: string, now: number): void {
    const at = this.own.elapsed();
    this.#readings.set(witness, { offsetMs: now - at, at });
    for (const [each, reading] of this.#readings) if (at - reading.at > KEEP_MS) this.#readings.delete(each);
    this.#sorted = [...this.#readings.values()].map(({ offsetMs }) => offsetMs).sort((a, b) => a - b);
  }

  now(): number {
    return this.#corrected(this.own.now());
  }

  elapsed(): number {
    return this.own.elapsed();
  }

  after(delayMs: number, callback: () => void): Cancel {
    return this.own.after(delayMs, callback);
  }

  soon(callback: () => void): void {
    this.own.soon(callback);
  }

  #corrected(own: number): number {
    const elapsed = this.own.elapsed();
    // Of two in the middle the earlier, since time that is behind can catch up. And of three the earliest, since a
    // node and the member of etcd on its host are wrong together.
    const middle = this.#sorted.length === 2 ? 0 : this.#sorted.length >> 1;
    const [least = -Infinity, most = Infinity] = [this.#sorted[middle - 1], this.#sorted[middle]];
    const median = Math.min(Math.max(own, elapsed + least), elapsed + most);
    return Math.abs(own - median) > TOLERANCE_MS ? Math.floor(median) : own;
  }
}
