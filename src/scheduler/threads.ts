import type { Request } from './decisions.js';
import type { Lanes } from './lanes.js';
import { type Lane, type Owner, Thread } from './model.js';
import type { Watchdog } from './watchdog.js';

/** The live threads, and which of them was given the last event. */
export class Threads {
  readonly live = new Map<number, Thread>();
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

  end(thread: Thread): void {
    thread.isLive = false;
    this.live.delete(thread.id);
    this.watchdog.end(thread);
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
