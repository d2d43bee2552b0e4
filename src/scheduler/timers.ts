import { Heap } from './heap.js';
import type { Thread, Timer } from './model.js';

export const MAX_TIMERS = 1_000_000;

/** The timers that have not been delivered, whether they are due or not. */
export class Timers {
  readonly #byId = new Map<number, Timer>();
  readonly #notDue = new Heap<Timer>(
    (a, b) => a.dueAt < b.dueAt || (a.dueAt === b.dueAt && a.sequence < b.sequence),
    (timer) => this.#byId.get(timer.id) === timer,
  );
  /** Those whose callbacks a checkpoint can't hold. */
  readonly suspended = new Set<Timer>();
  /** How many have a callback. */
  callbacks = 0;

  get size(): number {
    return this.#byId.size;
  }

  get nextDueAt(): number {
    return this.#notDue.peek()?.dueAt ?? Infinity;
  }

  all(): Timer[] {
    return [...this.#byId.values()];
  }

  add(timer: Timer, isDue: boolean): void {
    this.#byId.set(timer.id, timer);
    if (!isDue) this.#notDue.push(timer);
    if (timer.action.kind === 'durable') return;
    if (!timer.action.isData) this.suspended.add(timer);
    if (timer.action.role === 'limit') return;
    this.callbacks++;
    if (timer.thread) timer.thread.timers++;
  }

  remove(id: number): Timer | undefined {
    const timer = this.#byId.get(id);
    this.#byId.delete(id);
    if (timer?.action.kind !== 'callback') return timer;
    this.suspended.delete(timer);
    if (timer.action.role === 'limit') return timer;
    this.callbacks--;
    if (timer.thread) timer.thread.timers--;
    return timer;
  }

  /** The ids of the service's own timers that this thread started, and that a checkpoint can't hold. */
  suspendedBy(owner: Thread): number[] {
    return [...this.suspended].flatMap(({ id, thread, action }) =>
      thread === owner && action.kind === 'callback' && action.role === undefined ? id : [],
    );
  }

  limitOf(owner: Thread): Timer | undefined {
    for (const timer of this.suspended)
      if (timer.thread === owner && timer.action.kind === 'callback' && timer.action.role === 'limit')
        return timer;
    return undefined;
  }

  /** The next timer that has become due. It stays here until it is removed. */
  takeDue(now: number): Timer | undefined {
    return this.nextDueAt <= now ? this.#notDue.pop() : undefined;
  }
}
