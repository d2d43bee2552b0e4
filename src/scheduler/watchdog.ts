import type { ReadonlyNumberMap } from '../base/number-map.js';
import type { Thread } from './model.js';

/** How long an operation that seems stuck is given, if other work under way might yet wake it. */
export const STALL_TIMEOUT_MS = 5000;
/** While a deadline is pending, the scheduler asks for an entry at least this often. */
const TICK_MS = 1000;
const MAX_STEP_MS = 1500;

/**
 * Keeps the deadlines of live threads. They count *uptime*: logical time less its long jumps. An operation that
 * was under way during a crash must not be given up merely because the restart came an hour later.
 */
export class Watchdog {
  uptime = 0;
  /** How long an operation may take. The bootstrap has no limit: a group that it calls may be slow to recover. */
  timeoutMs = Infinity;
  /** No live thread has an earlier deadline. */
  #earliest = Infinity;

  advance(elapsedMs: number): void {
    this.uptime += Math.min(elapsedMs, MAX_STEP_MS);
  }

  /** How long until an entry is needed, so that a thread's deadline or the one given can pass. */
  delayMs(hasThreads: boolean, otherDeadline: number): number {
    const deadline = Math.min(otherDeadline, hasThreads ? this.#earliest : Infinity);
    return deadline >= Number.MAX_SAFE_INTEGER
      ? Infinity
      : Math.max(1, Math.min(TICK_MS, deadline - this.uptime));
  }

  start(thread: Thread): void {
    thread.startedAt = this.uptime;
    thread.deadline = this.uptime + this.timeoutMs;
    this.#earliest = Math.min(this.#earliest, thread.deadline);
  }

  stall(thread: Thread, timeoutMs: number): void {
    thread.stallDeadline = Math.min(thread.stallDeadline ?? Infinity, this.uptime + timeoutMs);
    this.#earliest = Math.min(this.#earliest, thread.stallDeadline);
  }

  /** Gives a thread that was interrupted the time to unwind. */
  reprieve(thread: Thread): void {
    thread.stallDeadline = undefined;
    thread.deadline = Math.max(thread.deadline, this.uptime + STALL_TIMEOUT_MS);
  }

  overdue(live: ReadonlyNumberMap<Thread>): Thread | undefined {
    if (this.uptime < this.#earliest) return undefined;
    let earliest = Infinity;
    for (const thread of live.values()) {
      const deadline = Math.min(thread.deadline, thread.stallDeadline ?? Infinity);
      if (deadline <= this.uptime) return thread;
      earliest = Math.min(earliest, deadline);
    }
    this.#earliest = earliest;
    return undefined;
  }

  /** Why an overdue thread is given up, for its caller. */
  explain(thread: Thread): string {
    const [wait] = thread.waits ?? [];
    if (thread.deadline <= this.uptime) {
      const what = wait ? `was still waiting for ${wait.label}` : 'had not finished';
      const advice =
        'For long waits use schedule() or park() from lockstep/service, or raise operationTimeoutMs.';
      return `${thread.label} ${what} after ${this.timeoutMs} ms. ${advice}`;
    }
    const advice =
      "To wait for a later call, return park() from lockstep/service, or use scheduling: 'concurrent'.";
    const what = wait ? `waits for ${wait.label}` : 'awaits a promise';
    return `${thread.label} ${what}, and nothing that can run before it ends will wake it. ${advice}`;
  }
}
