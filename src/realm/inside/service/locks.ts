/**
 * Locks that the scheduler knows. Each keeps its own count and queue in ordinary fields, which a checkpoint
 * holds, and tells the scheduler who owns it and who waits, which is what finds a deadlock.
 *
 * A lock has an id only while it is in use. Making one leaves no trace, so locks can live in a cache that a
 * restored replica fills again.
 */
import { host } from '../host.js';
import { MAX_DELAY_MS, timerGlobals } from '../timers.js';
import { signal, waitIn, waitQueue } from './waits.js';

/** Gives back what was acquired. Calling it again does nothing. */
export type Release = () => void;

function labelOf(kind: string, name: string | undefined): string {
  return name === undefined ? `a ${kind}` : `${kind} ${name}`;
}

async function runThenRelease<Result>(
  acquired: Promise<Release>,
  task: () => Result,
): Promise<Awaited<Result>> {
  const release = await acquired;
  try {
    return await task();
  } finally {
    release();
  }
}

/** A lock for one holder at a time. Waiters get it in the order in which they asked. It is not re-entrant. */
export class Mutex {
  private id = 0;
  private readonly queue = waitQueue();
  /** The hold that has the lock, or 0. */
  private hold = 0;
  /** The acquisition whose `Release` works. It outlasts a hold, which a wait on a condition gives up. */
  private ticket = 0;

  /** @param name Shown in status and in the report of a deadlock. */
  constructor(readonly name?: string) {}

  isLocked(): boolean {
    return this.hold !== 0;
  }

  /** Rejects with a `DeadlockError` if waiting would never end. */
  async acquire(): Promise<Release> {
    const ticket = host.newId();
    await this.lock(ticket);
    this.ticket = ticket;
    return this.release.bind(this, ticket);
  }

  private release(ticket: number): void {
    if (this.ticket === ticket) this.unlock();
  }

  runExclusive<Result>(task: () => Result): Promise<Awaited<Result>> {
    return runThenRelease(this.acquire(), task);
  }

  /** @internal Gives up the lock until `wait` is over. */
  async _without(wait: Promise<void>): Promise<void> {
    const { ticket } = this;
    this.unlock();
    await wait;
    await this.lock(host.newId());
    this.ticket = ticket;
  }

  private lock(hold: number): Promise<void> | undefined {
    if (this.hold !== 0) return waitIn(this.queue, hold, this.id, true, labelOf('mutex', this.name));
    host.hold(hold, hold);
    this.id = this.hold = hold;
    return undefined;
  }

  private unlock(): void {
    host.unhold(this.hold);
    this.ticket = 0;
    this.hold = this.queue.first?.id ?? 0;
    if (!signal(this.hold)) this.id = 0;
  }
}

/** A count of permits. Waiters get them in the order in which they asked. */
export class Semaphore {
  private id = 0;
  /** How many have borrowed a permit, or wait to. */
  private borrowers = 0;
  private readonly queue = waitQueue();
  /** Once permits can come from any thread, no wait can be called a deadlock. */
  private signals = false;

  /** @param name Shown in status and in the report of a deadlock. */
  constructor(
    private permits: number,
    readonly name?: string,
  ) {
    if (!Number.isSafeInteger(permits) || permits < 0) {
      throw new RangeError(`A semaphore takes a whole number of permits, 0 or more, not ${String(permits)}.`);
    }
  }

  get available(): number {
    return this.permits;
  }

  /** Borrows a permit. Rejects with a `DeadlockError` if waiting would never end. */
  async acquire(): Promise<Release> {
    const hold = host.newId();
    if (this.borrowers++ === 0) this.id = hold;
    try {
      await this.take(hold, true);
    } catch (error) {
      this.leave();
      throw error;
    }
    // Bound, because a checkpoint sees a bound function's arguments and no variable of this file.
    return this.release.bind(this, { hold });
  }

  private release(loan: { hold: number }): void {
    if (loan.hold === 0) return;
    host.unhold(loan.hold);
    loan.hold = 0;
    this.give();
    this.leave();
  }

  private leave(): void {
    if (--this.borrowers === 0) this.id = 0;
  }

  runExclusive<Result>(task: () => Result): Promise<Awaited<Result>> {
    return runThenRelease(this.acquire(), task);
  }

  /** Takes a permit for good. */
  async wait(): Promise<void> {
    this.signals = true;
    await this.take(host.newId(), false);
  }

  /** Adds a permit. */
  post(): void {
    this.signals = true;
    this.give();
  }

  private take(hold: number, owns: boolean): Promise<void> | undefined {
    if (this.permits === 0) {
      return waitIn(this.queue, hold, this.signals ? 0 : this.id, owns, labelOf('semaphore', this.name));
    }
    this.permits--;
    if (owns) host.hold(hold, this.id);
    return undefined;
  }

  private give(): void {
    if (!signal(this.queue.first?.id)) this.permits++;
  }
}

/** Lets threads wait until another tells them that something has changed. Wait in a loop that checks it. */
export class Condition {
  private readonly queue = waitQueue();

  /**
   * @param mutex If given, `wait` must be called with it held, gives it up, and takes it again before it returns.
   * @param name Shown in status.
   */
  constructor(
    private readonly mutex?: Mutex,
    readonly name?: string,
  ) {
    if (mutex !== undefined && !(mutex instanceof Mutex)) {
      throw new TypeError('A Condition takes a Mutex from lockstep/service, or nothing.');
    }
  }

  /** Resolves to true once notified, or to false after `timeoutMs`. */
  async wait(timeoutMs?: number): Promise<boolean> {
    if (this.mutex?.isLocked() === false)
      throw new Error("Acquire the condition's mutex before calling wait().");
    const id = host.newId();
    let notified = true;
    let timer: { close(): unknown } | undefined;
    const timeOutAfter = (leftMs: number): void => {
      const conditionTimeout = (): void => {
        if (leftMs > MAX_DELAY_MS) timeOutAfter(leftMs - MAX_DELAY_MS);
        else if (signal(id)) notified = false;
      };
      timer = timerGlobals.setTimeout(conditionTimeout, leftMs > MAX_DELAY_MS ? MAX_DELAY_MS : leftMs);
    };
    if (timeoutMs !== undefined && timeoutMs !== Infinity) timeOutAfter(timeoutMs);
    const woken = waitIn(this.queue, id, 0, false, labelOf('condition', this.name));
    try {
      await (this.mutex?._without(woken) ?? woken);
    } finally {
      timer?.close();
    }
    return notified;
  }

  /** Wakes the thread that has waited longest, if any. */
  notify(): void {
    signal(this.queue.first?.id);
  }

  notifyAll(): void {
    while (signal(this.queue.first?.id));
  }
}
