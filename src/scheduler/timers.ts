import { Heap } from './heap.js';
import type { Thread, Timer } from './model.js';

const SPARE_IDS = 64;

/** The timers whose callbacks a checkpoint can't hold, oldest first. */
export class SuspendedTimers implements Iterable<Timer> {
  readonly #all = new Set<Timer>();
  /** Made when it is first needed, which in most services is never. */
  #byThread: WeakMap<Thread, Set<Timer>> | undefined;
  /** How many are due by the time that was last asked about. A pending checkpoint asks the same at each entry. */
  #due = { by: -Infinity, count: 0 };

  get size(): number {
    return this.#all.size;
  }

  [Symbol.iterator](): Iterator<Timer> {
    return this.#all.values();
  }

  add(timer: Timer): void {
    this.#all.add(timer);
    if (timer.dueAt <= this.#due.by) this.#due.count++;
    this.#index(timer);
  }

  delete(timer: Timer): void {
    if (!this.#all.delete(timer)) return;
    if (timer.dueAt <= this.#due.by) this.#due.count--;
    if (timer.thread) this.#byThread?.get(timer.thread)?.delete(timer);
  }

  hasDueBy(time: number): boolean {
    if (time !== this.#due.by) {
      this.#due = { by: time, count: 0 };
      for (const { dueAt } of this.#all) if (dueAt <= time) this.#due.count++;
    }
    return this.#due.count > 0;
  }

  startedBy(thread: Thread): Timer[] {
    if (this.#byThread === undefined) {
      this.#byThread = new WeakMap();
      for (const timer of this.#all) this.#index(timer);
    }
    return [...(this.#byThread.get(thread) ?? [])];
  }

  #index(timer: Timer): void {
    const { thread } = timer;
    if (thread) this.#byThread?.set(thread, (this.#byThread.get(thread) ?? new Set<Timer>()).add(timer));
  }
}

/** The timers that have not been delivered, whether they are due or not. */
export class Timers {
  /**
   * A removed timer's id stays for a while, because an interval or a `refresh()` brings it back. The engine keeps a
   * deleted entry in its bucket until the table is full, so deleting and adding one key takes as long as the map is large.
   */
  readonly #byId = new Map<number, Timer | undefined>();
  readonly #notDue = new Heap<Timer>(
    (a, b) => a.dueAt < b.dueAt || (a.dueAt === b.dueAt && a.sequence < b.sequence),
    (timer) => this.#byId.get(timer.id) === timer,
  );
  readonly suspended = new SuspendedTimers();
  /** How many have a callback. */
  callbacks = 0;
  #size = 0;

  get size(): number {
    return this.#size;
  }

  get nextDueAt(): number {
    return this.#notDue.peek()?.dueAt ?? Infinity;
  }

  /** In the order in which they were last started. */
  all(): Timer[] {
    const timers = [...this.#byId.values()].filter((timer) => timer !== undefined);
    return timers.sort((a, b) => a.sequence - b.sequence);
  }

  /** In any order. */
  each(visit: (timer: Timer) => void): void {
    for (const timer of this.#byId.values()) if (timer) visit(timer);
  }

  /** No timer with its id may be pending. */
  add(timer: Timer, isDue: boolean): void {
    this.#byId.set(timer.id, timer);
    this.#size++;
    if (!isDue) this.#notDue.push(timer);
    if (timer.action.kind === 'durable') return;
    if (!timer.action.isData) this.suspended.add(timer);
    if (timer.action.role === 'limit') return;
    this.callbacks++;
    if (timer.thread) timer.thread.timers++;
  }

  remove(id: number): Timer | undefined {
    const timer = this.#byId.get(id);
    if (timer === undefined) return undefined;
    this.#byId.set(id, undefined);
    this.#size--;
    if (this.#byId.size > 2 * this.#size + SPARE_IDS)
      for (const [spare, pending] of this.#byId) if (pending === undefined) this.#byId.delete(spare);
    if (timer.action.kind !== 'callback') return timer;
    this.suspended.delete(timer);
    if (timer.action.role === 'limit') return timer;
    this.callbacks--;
    if (timer.thread) timer.thread.timers--;
    return timer;
  }

  /** The ids of the service's own timers that this thread started, and that a checkpoint can't hold. */
  suspendedBy(owner: Thread): number[] {
    return this.suspended
      .startedBy(owner)
      .flatMap(({ id, action }) => (action.kind === 'callback' && action.role === undefined ? id : []));
  }

  limitOf(owner: Thread): Timer | undefined {
    return this.suspended
      .startedBy(owner)
      .find(({ action }) => action.kind === 'callback' && action.role === 'limit');
  }

  /** The next timer that has become due. It stays here until it is removed. */
  takeDue(now: number): Timer | undefined {
    return this.nextDueAt <= now ? this.#notDue.pop() : undefined;
  }
}
