import { descendsFrom } from './ancestry.js';
import type { Request } from './decisions.js';
import { Heap } from './heap.js';
import type { Locks } from './locks.js';
import { Lane, type Message, messageQueue, older, type Owner, type Thread } from './model.js';
import { type Policy, serial } from './policies.js';

export interface Candidate {
  readonly lane: Lane;
  readonly message: Message;
}

const SPARE_LANES = 64;

const isOlder = (a: Candidate, b: Candidate): boolean => a.message.order < b.message.order;

/**
 * Holds the queued messages, and finds the oldest that can make progress. Each lane offers at most two: one
 * that continues work under way, and one that starts new work, which the pool or a checkpoint may hold back.
 */
export class Lanes {
  policy: Policy = serial;
  /** Until the bootstrap is complete, no request may start, not even a descendant, unless it is adopted. */
  isOpen = false;
  readonly #group: string;
  readonly #locks: Locks;
  readonly #keyed = new Map<string, Lane>();
  readonly #dirty: Lane[] = [];
  readonly #continuing = new Heap<Candidate>(isOlder, ({ lane, message }) => lane.continuing === message);
  readonly #starting = new Heap<Candidate>(isOlder, ({ lane, message }) => lane.starting === message);
  /** The one lane of the serial policy. */
  #only: Lane | undefined;
  #sweepAt = SPARE_LANES;
  #busy = 0;

  constructor(group: string, locks: Locks) {
    this.#group = group;
    this.#locks = locks;
  }

  get isPoolFull(): boolean {
    return this.#busy >= this.policy.maxThreads;
  }

  /** Whether a request for this lane would be picked next, since no other message could be. */
  isClearFor(lane: Lane): boolean {
    if (this.#dirty.length > 0 || lane.stack.length > 0 || !this.isOpen || this.isPoolFull) return false;
    return this.#continuing.peek() === undefined && this.#starting.peek() === undefined;
  }

  /** The lane for work with this key. It must be given a message or a thread before this is called again. */
  laneFor(key: string | undefined): Lane {
    if (this.#only) return this.#only;
    const name = this.policy.laneOf(key);
    if (name === undefined) return new Lane();
    let lane = this.#keyed.get(name);
    if (lane) return lane;
    if (this.#keyed.size >= this.#sweepAt) this.#sweep();
    this.#keyed.set(name, (lane = new Lane()));
    return lane;
  }

  /** Ends the bootstrap. What is queued moves to its lane under the service's own policy, as at a restore. */
  open(policy: Policy): void {
    const lane = this.laneFor(undefined);
    const queued = [lane.requests, lane.periodic, lane.background].flatMap((queue) => queue.drain());
    this.policy = policy;
    this.isOpen = true;
    if (policy.isExclusive) this.#only = lane;
    this.touch(lane);
    for (const message of queued) this.addEvent({ thread: undefined, key: undefined }, message);
  }

  /** `ancestors` are the live threads of this group that wait for it. */
  addRequest(lane: Lane, message: Message, ancestors: readonly Thread[]): void {
    if (ancestors.length > 0 && this.isOpen) {
      lane.descendants.push(message);
      for (const thread of ancestors)
        if (thread.lane === lane) (thread.descendants ??= messageQueue()).push(message);
    } else {
      lane.requests.push(message);
    }
    this.touch(lane);
  }

  /** Lets a queued request start although the pool is full. */
  exempt({ lane, message }: Candidate): void {
    lane.descendants.push(message);
    this.touch(lane);
  }

  /** Lets a queued request run above the thread that has control of its lane. */
  adopt({ lane, message }: Candidate): void {
    const top = lane.stack.at(-1);
    if (top) (top.descendants ??= messageQueue()).push(message);
    this.touch(lane);
  }

  addEvent({ thread, key }: Owner, message: Message): void {
    const lane = thread?.isLive ? thread.lane : this.laneFor(key);
    const action = message.content.kind === 'timer' ? message.content.timer.action : undefined;
    if (action?.kind === 'durable') lane.requests.push(message);
    else if (thread?.isLive) (thread.inbox ??= messageQueue()).push(message);
    else (action?.isData ? lane.periodic : lane.background).push(message);
    this.touch(lane);
  }

  push(thread: Thread): void {
    if (thread.lane.stack.push(thread) === 1) this.#busy++;
    this.touch(thread.lane);
  }

  /** The events that an ended thread did not get become background work. */
  remove(thread: Thread): void {
    const { lane } = thread;
    if (lane.stack.at(-1) === thread) lane.stack.pop();
    else lane.stack.splice(lane.stack.indexOf(thread), 1);
    if (lane.stack.length === 0) this.#busy--;
    this.touch(lane);
    if (thread.inbox === undefined) return;
    for (const message of thread.inbox.drain()) {
      const { content } = message;
      this.addEvent({ thread, key: content.kind === 'timer' ? content.timer.key : thread.key }, message);
    }
  }

  /** Says that what the lane can offer may have changed. */
  touch(lane: Lane): void {
    if (lane.isDirty) return;
    lane.isDirty = true;
    this.#dirty.push(lane);
  }

  /** Takes the oldest message that can make progress. */
  pick(mayStart: boolean): Candidate | undefined {
    for (;;) {
      for (let lane; (lane = this.#dirty.pop());) this.#offer(lane);
      const continuing = this.#continuing.peek();
      const starting = mayStart && this.isOpen && !this.isPoolFull ? this.#starting.peek() : undefined;
      const best = starting && !(continuing && isOlder(continuing, starting)) ? starting : continuing;
      if (best === undefined) return undefined;
      if (best === starting) this.#starting.pop();
      else this.#continuing.pop();
      this.touch(best.lane);
      // It may have been withdrawn since the lane offered it.
      if (!best.message.isQueued) continue;
      best.message.isQueued = false;
      return best;
    }
  }

  /** The threads that keep a queued request from starting in its lane. */
  threadsAheadOf(lane: Lane, request: Request): Thread[] {
    if (!this.isOpen) return lane.stack;
    return lane.stack.slice(
      lane.stack.findLastIndex((thread) => descendsFrom(this.#group, thread, request)) + 1,
    );
  }

  #offer(lane: Lane): void {
    lane.isDirty = false;
    const top = lane.stack.at(-1);
    const continuing = this.#continuation(lane, top);
    const starting = top === undefined ? older(lane.requests.peek(), lane.periodic.peek()) : undefined;
    if (continuing && continuing !== lane.continuing) this.#continuing.push({ lane, message: continuing });
    if (starting && starting !== lane.starting) this.#starting.push({ lane, message: starting });
    lane.continuing = continuing;
    lane.starting = starting;
  }

  /** An empty lane stays for a while: deleting and adding one key again and again takes as long as a map is large. */
  #sweep(): void {
    for (const [name, { isDirty, stack, continuing, starting }] of this.#keyed)
      if (!isDirty && stack.length === 0 && !continuing && !starting) this.#keyed.delete(name);
    this.#sweepAt = 2 * this.#keyed.size + SPARE_LANES;
  }

  #continuation(lane: Lane, top: Thread | undefined): Message | undefined {
    if (top === undefined) return older(lane.background.peek(), lane.descendants.peek());
    const own = older(top.inbox?.peek(), top.descendants?.peek());
    if (own !== undefined || !(top.isStalled || this.#locks.waitsForOthers(top))) return own;
    // It waits for something that other work already under way has to do, so it lends that work its control.
    const leftOver = older(lane.background.peek(), lane.periodic.peek());
    return lane.stack.reduce((oldest, thread) => older(oldest, thread.inbox?.peek()), leftOver);
  }
}
