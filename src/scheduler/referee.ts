import type { ReadonlyNumberMap } from '../base/number-map.js';
import type { Lanes } from './lanes.js';
import { explainCycle, type Locks } from './locks.js';
import type { Thread, Wait } from './model.js';
import { STALL_TIMEOUT_MS, type Watchdog } from './watchdog.js';

/** End this wait with an error, or if there is none, give the thread up. */
export interface Verdict {
  readonly thread: Thread;
  readonly wait: Wait | undefined;
  readonly reason: string;
}

/** Decides when a thread will never finish, and what is to be done about it. */
export class Referee {
  #condemned: Verdict | undefined;
  readonly #suspects = new Set<Thread>();

  constructor(
    private readonly live: ReadonlyNumberMap<Thread>,
    private readonly lanes: Lanes,
    private readonly locks: Locks,
    private readonly watchdog: Watchdog,
    /** Whether any timer with a callback, or any call, is pending. */
    private readonly hasEvents: () => boolean,
  ) {}

  /** The thread may have become part of a deadlock. */
  suspect(thread: Thread): void {
    this.#suspects.add(thread);
  }

  /** A probe has found that this wait closes a cycle. */
  condemn(wait: Wait, reason: string): void {
    this.#condemned = wait.thread && { thread: wait.thread, wait, reason };
  }

  /** Ask before anything else runs, so that no lock reaches a wait that is to be refused. */
  deadlock(): Verdict | undefined {
    const condemned = this.#condemned;
    this.#condemned = undefined;
    if (condemned || this.#suspects.size === 0) return condemned;
    for (const suspect of this.#suspects) {
      const cycle = suspect.isLive ? this.locks.findCycle(suspect) : undefined;
      if (cycle && cycle.length > 1) return refuse(cycle);
      // One of its branches may hold the lock while it awaits a promise that other work will settle.
      const alone = cycle?.[0]?.thread;
      if (alone) this.#stall(alone);
      this.#suspects.delete(suspect);
    }
    return undefined;
  }

  /** Ask when nothing can be delivered. */
  overdue(): Verdict | undefined {
    if (this.live.size === 0) return undefined;
    const top = this.lanes.policy.isExclusive ? this.lanes.laneFor(undefined).stack.at(-1) : undefined;
    if (top?.isStalled) this.#stall(top);
    else if (top) top.stallDeadline = undefined;

    for (let thread; (thread = this.watchdog.overdue(this.live));) {
      const cycle = this.locks.findCycle(thread);
      const isLate = thread.deadline <= this.watchdog.uptime;
      if (cycle && !isLate) {
        thread.stallDeadline = undefined;
        return refuse(cycle);
      }
      if (isLate || (this.lanes.policy.isExclusive && thread.isStalled)) return this.#giveUp(thread);
      thread.stallDeadline = undefined;
    }
    return undefined;
  }

  #stall(thread: Thread): void {
    this.watchdog.stall(thread, this.hasEvents() ? STALL_TIMEOUT_MS : 0);
  }

  #giveUp(thread: Thread): Verdict {
    const reason = this.watchdog.explain(thread);
    const wait = thread.wasInterrupted ? undefined : [...(thread.waits ?? [])].find(({ isOver }) => !isOver);
    if (wait) {
      // An error in place of the lock lets the operation run its `finally` blocks and give its own reply.
      thread.wasInterrupted = true;
      this.watchdog.reprieve(thread);
    }
    return { thread, wait, reason };
  }
}

function refuse(cycle: readonly Wait[]): Verdict | undefined {
  const { victim, message } = explainCycle(cycle);
  return victim.thread && { thread: victim.thread, wait: victim, reason: message };
}
