import { NumberMap } from '../base/number-map.js';
import type { Request } from './decisions.js';
import type { Lanes } from './lanes.js';
import { type Lane, type Owner, Thread, type Timer } from './model.js';
import type { Watchdog } from './watchdog.js';

/** The live threads, and which of them was given the last event. */
export class Threads {
  readonly live = new NumberMap<Thread>();
  lastId = 0;
  #current: Thread | undefined;
  /** Whether the current thread ends as soon as it blocks. */
  #isStretch = false;

  constructor(
    private readonly lanes: Lanes,
    private readonly watchdog: Watchdog,
  ) {}

  begin(lane: Lane, key: string | undefined, label: string, request?: Request): Thread {
    const thread = new Thread(++this.lastId, lane, key, label, request);
    this.live.set(thread.id, thread);
    this.lanes.push(thread);
    this.watchdog.start(thread);
    return (this.#current = thread);
  }

  /** An event whose thread has ended gets a new one, which lasts until it blocks. */
  resume(lane: Lane, { thread, key }: Owner): Thread {
    if (thread?.isLive) {
      thread.stallDeadline = undefined;
      return (this.#current = thread);
    }
    this.#isStretch = true;
    return this.begin(lane, key, 'background work');
  }

  /**
   * A timer whose thread has ended is an operation of its own. But a borrower lends for one stretch only, or an
   * interval whose callbacks never end would pile them up and keep the lane for good.
   */
  forTimer(lane: Lane, timer: Timer): { thread: number; isOperation: boolean } {
    const lender = lane.stack.at(-1);
    if (timer.thread?.isLive || lender?.isBorrower)
      return { thread: this.resume(lane, timer).id, isOperation: false };
    const thread = this.begin(lane, timer.key, timer.label);
    thread.isBorrower = lender !== undefined;
    return { thread: thread.id, isOperation: true };
  }

  end(thread: Thread): void {
    thread.isLive = false;
    this.live.take(thread.id);
    this.lanes.remove(thread);
  }

  /** Every thread is blocked. Returns the one that was given the last event, if it lives on. */
  block(): Thread | undefined {
    const thread = this.#current;
    if (thread?.isLive && this.#isStretch) this.end(thread);
    this.#current = undefined;
    this.#isStretch = false;
    return thread?.isLive ? thread : undefined;
  }

  /** What an ended thread's continuation does belongs to the thread that resumed it. */
  ownerFor(running: number): Owner {
    const thread = this.live.get(running) ?? this.#current;
    return { thread, key: thread?.key };
  }
}
