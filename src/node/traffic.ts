import { Durations, quantileMs } from '../base/durations.js';
import type { Outcome } from '../base/errors.js';
import { Queue } from '../base/queue.js';
import type { Second } from '../base/watching.js';

const HISTORY_SECONDS = 300;
const QUIET = { calls: 0, errors: 0, medianMs: null, p99Ms: null };

type Counted = Omit<Second, 'at'> & { readonly second: number };

/**
 * The calls that were answered for one group: in all, and in each of the last seconds. Times are the steady clock's. A second
 * is closed by the next reply or reader, not by a timer, so an idle node sleeps.
 */
export class Traffic {
  readonly outcomes: Record<Outcome | 'ok', number> = { ok: 0, failed: 0, 'not-executed': 0, unknown: 0 };
  readonly durations = new Durations();
  /** Only the seconds that had calls. */
  readonly #seconds = new Queue<Counted>();
  /** The second that is open, and the totals when it began. */
  #second = 0;
  #endsAt = 0;
  #before = { ok: 0, counts: this.durations.counts.slice() };

  add(outcome: Outcome | 'ok', startedAt: number, now: number): void {
    if (now >= this.#endsAt) this.#advance(now);
    this.outcomes[outcome]++;
    this.durations.add(now - startedAt);
  }

  /** Each whole second from `since` to `now`, as far back as is kept. `offsetMs` turns a time into the wall clock's. */
  history(since: number, now: number, offsetMs: number): Second[] {
    this.#advance(now);
    const counted = new Map(this.#seconds.toArray().map(({ second, ...counts }) => [second, counts]));
    const first = Math.max(Math.floor(since / 1000), this.#second - HISTORY_SECONDS);
    return Array.from({ length: this.#second - first }, (_, index) => ({
      at: Math.round(1000 * (first + index + 1) + offsetMs),
      ...(counted.get(first + index) ?? QUIET),
    }));
  }

  /** The calls of the last whole second. */
  rate(now: number): number {
    this.#advance(now);
    const last = this.#seconds.at(this.#seconds.size - 1);
    return last?.second === this.#second - 1 ? last.calls : 0;
  }

  #advance(now: number): void {
    const second = Math.floor(now / 1000);
    if (second > this.#second) this.#close();
    [this.#second, this.#endsAt] = [second, 1000 * (second + 1)];
    while ((this.#seconds.peek()?.second ?? Infinity) < second - HISTORY_SECONDS) this.#seconds.shift();
  }

  #close(): void {
    const [{ counts: all }, { ok }, before] = [this.durations, this.outcomes, this.#before];
    const counts = all.map((count, bucket) => count - (before.counts[bucket] as number));
    const calls = counts.reduce((sum, count) => sum + count, 0);
    if (calls === 0) return;
    this.#seconds.push({
      second: this.#second,
      calls,
      errors: calls - (ok - before.ok),
      medianMs: quantileMs(counts, 0.5),
      p99Ms: quantileMs(counts, 0.99),
    });
    this.#before = { ok, counts: all.slice() };
  }
}
