/** Virtual time: one queue of events, run in order, with all promise reactions settled between any two. */
import { nextTick } from 'node:process';
import type { Cancel } from '../../base/environment.js';
import { Heap } from '../../scheduler/heap.js';

const SETTLED = Promise.resolve();

interface Event {
  at: number;
  order: number;
  readonly scope: Scope;
  callback: (() => void) | undefined;
}

export class Loop {
  /** Milliseconds since it began. */
  now = 0;
  steps = 0;
  readonly root = new Scope(this, undefined);
  #orders = 0;
  readonly #holds = new Set<Promise<unknown>>();
  readonly #events = new Heap<Event>(
    (a, b) => a.at < b.at || (a.at === b.at && a.order < b.order),
    ({ callback, scope }) => callback !== undefined && scope.isAlive,
  );

  /** When the next event is due. */
  get nextAt(): number {
    return this.#events.peek()?.at ?? Infinity;
  }

  schedule(scope: Scope, delayMs: number, callback: () => void): Cancel {
    const event: Event = { at: this.now + Math.max(0, delayMs), order: ++this.#orders, scope, callback };
    this.#events.push(event);
    return () => (event.callback = undefined);
  }

  /** No event runs until this real work is done, so that how long it takes shows nowhere. */
  holdFor<Result>(work: Promise<Result>): Promise<Result> {
    const held = work.finally(() => this.#holds.delete(held));
    this.#holds.add(held);
    return held;
  }

  /** Runs events while `goesOn` says so and there are any. It rejects with what an event throws. */
  run(goesOn: () => boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      // A tick that is queued from a microtask runs once there are no more of those. No real I/O gets in between.
      const queueStep = (): void => nextTick(step);
      const step = (): void => {
        try {
          if (this.#holds.size > 0) Promise.all(this.#holds).then(queueStep, reject);
          else if (goesOn() && this.#step()) void SETTLED.then(queueStep);
          else resolve();
        } catch (error) {
          reject(error instanceof Error ? error : new Error(String(error)));
        }
      };
      void SETTLED.then(queueStep);
    });
  }

  #step(): boolean {
    const event = this.#events.pop();
    if (event === undefined) return false;
    this.now = event.at;
    this.steps++;
    const { resumesAt } = event.scope;
    if (resumesAt <= this.now) event.callback?.();
    else this.#events.push(Object.assign(event, { at: resumesAt, order: ++this.#orders }));
    return true;
  }
}

/** A process or a thread. Its events wait while it is paused, and never run once it has ended. */
export class Scope {
  #hasEnded = false;
  #pausedUntil = 0;

  constructor(
    private readonly loop: Loop,
    private readonly parent: Scope | undefined,
  ) {}

  get isAlive(): boolean {
    return !this.#hasEnded && this.parent?.isAlive !== false;
  }

  get resumesAt(): number {
    return Math.max(this.#pausedUntil, this.parent?.resumesAt ?? 0);
  }

  after(delayMs: number, callback: () => void): Cancel {
    return this.loop.schedule(this, delayMs, callback);
  }

  child(): Scope {
    return new Scope(this.loop, this);
  }

  pause(forMs: number): void {
    this.#pausedUntil = Math.max(this.#pausedUntil, this.loop.now + forMs);
  }

  end(): void {
    this.#hasEnded = true;
  }
}
