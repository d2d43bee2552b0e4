/** A crew's workers: how they begin and end, and what they wait for. */
import type { Bundle } from '../../bundle/bundle.js';
import type { CrewResult } from '../../inside/crew.js';
import type { WaitResult } from '../../library/threads/contract.js';
import type { Hand } from './hands.js';
import { Mail } from './mail.js';
import { type Birth, type Packet, Refused, type Rest } from './orders.js';

/** The service's own thread. */
export const MAIN = 0;
const MAX_WORKERS = 64;
const MAX_ASYNC_WAITS = 65_536;

export type Activity =
  | { readonly kind: 'new'; readonly birth: Birth }
  | { readonly kind: 'resting'; readonly rest: Rest }
  /** It is in the middle of its code, and goes on with this result. */
  | { readonly kind: 'ready'; readonly result: CrewResult }
  | { readonly kind: 'running' | 'waiting' | 'ended' };

export class Actor {
  hand: Hand | undefined;
  /** Since it last blocked: the slices that it has used up, the time that those took, and when the last ended. */
  streak: { slices: number; busyMs: number; at: number } | undefined;
  /** Whether the bootstrap left it at rest, so that a restore can make it again. */
  isSealed = false;

  constructor(
    readonly id: number,
    readonly parent: number,
    /** Its parent's end of their channel. */
    readonly port: number,
    readonly bundle: Bundle,
    /** The logical thread that started it, or its ancestor. */
    readonly operation: number,
    public activity: Activity,
  ) {}

  get name(): string {
    return `worker thread ${this.id} (${this.bundle.entry})`;
  }
}

export interface Waiter {
  readonly thread: number;
  /** The memory's key and an offset. */
  readonly place: string;
  readonly dueAt: number;
  /** For `waitAsync`, the id of its event. */
  readonly id?: number;
  /** For the service's own `waitAsync`, the logical thread that made it. */
  readonly operation?: number;
}

/** A crew that is dropped without a word must not keep its threads for good. */
const abandoned = new FinalizationRegistry<Set<Hand>>((hands) => hands.forEach((hand) => hand.end()));

export class Actors {
  /** In the order of their ids. */
  readonly live = new Map<number, Actor>();
  mail = new Mail();
  lastId = 0;
  /** Oldest first. */
  readonly waiters = new Set<Waiter>();
  /** The result of the service's own `Atomics.wait`, once it has one. */
  mainResult: WaitResult | undefined;
  readonly #hands = new Set<Hand>();
  /** No waiter is due before this, so that a new wait need not look at all the others. */
  #soonestAt = Infinity;

  constructor() {
    abandoned.register(this, this.#hands);
  }

  add(parent: number, operation: number, bundle: Bundle, given: Omit<Birth, 'thread' | 'port'>): Actor {
    if (this.live.size >= MAX_WORKERS)
      throw new Refused(`A service may have ${MAX_WORKERS} worker threads at once.`, 'RangeError');
    const [outer, port] = this.mail.channel(parent, this.lastId + 1, true);
    const birth = { ...given, thread: ++this.lastId, port };
    const actor = new Actor(birth.thread, parent, outer, bundle, operation, { kind: 'new', birth });
    this.mail.hand(birth.packet, actor.id);
    this.live.set(actor.id, actor);
    return actor;
  }

  employ(actor: Actor, hand: Hand): Hand {
    this.#hands.add((actor.hand = hand));
    return hand;
  }

  /** Its own workers end with it. */
  end(actor: Actor, code: number, error?: Packet): void {
    const { hand, activity } = actor;
    if (!this.live.delete(actor.id)) return;
    actor.activity = { kind: 'ended' };
    if (hand) this.#hands.delete(hand);
    if (activity.kind === 'resting') hand?.release();
    else hand?.end();
    for (const child of [...this.live.values()]) if (child.parent === actor.id) this.end(child, 1);
    for (const waiter of this.waiters) if (waiter.thread === actor.id) this.waiters.delete(waiter);
    this.mail.dropAllOf(actor.id);
    if (error) this.mail.tell(actor.port, 'error', error);
    this.mail.tell(actor.port, 'exit', [String(code)]);
  }

  /** The crew is of no more use. */
  dismiss(): void {
    for (const actor of [...this.live.values()]) this.end(actor, 1);
  }

  wait(waiter: Waiter): Waiter {
    const { thread, id } = waiter;
    if (id !== undefined && this.waiters.size >= MAX_ASYNC_WAITS)
      throw new Refused(`${MAX_ASYNC_WAITS} calls of Atomics.waitAsync are pending.`, 'RangeError');
    const actor = id === undefined ? this.live.get(thread) : undefined;
    if (actor) actor.activity = { kind: 'waiting' };
    this.waiters.add(waiter);
    this.#soonestAt = Math.min(this.#soonestAt, waiter.dueAt);
    return waiter;
  }

  notify(place: string, count: number): number {
    let woken = 0;
    for (const waiter of this.waiters) {
      if (woken >= count) break;
      if (waiter.place !== place) continue;
      this.#wake(waiter, 'ok');
      woken++;
    }
    return woken;
  }

  expire(clock: number): void {
    if (clock < this.#soonestAt) return;
    this.#soonestAt = Infinity;
    for (const waiter of this.waiters) {
      if (waiter.dueAt <= clock) this.#wake(waiter, 'timed-out');
      else this.#soonestAt = Math.min(this.#soonestAt, waiter.dueAt);
    }
  }

  #wake(waiter: Waiter, value: WaitResult): void {
    const actor = this.live.get(waiter.thread);
    this.waiters.delete(waiter);
    if (waiter.id !== undefined) this.mail.wake(waiter.thread, waiter.id, value);
    else if (actor) actor.activity = { kind: 'ready', result: { value } };
    else this.mainResult = value;
  }
}
