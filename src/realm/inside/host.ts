import type { Level } from '../../base/environment.js';
import type { Reply } from '../../base/reply.js';
import type { TimerRole } from '../../base/timer-role.js';

/**
 * All that code in the realm can ask of its replica. Calls are synchronous, take and return primitives, and
 * act for the logical thread that is running. Service code never gets hold of this object, but it does get what a call
 * throws, so that has to come from `Realm.errorWith`.
 */
export interface Host {
  /** Logical time, in whole milliseconds since 1970. */
  now(): number;
  /** The logical time of the group's first entry. */
  origin(): number;
  /** The next number in [0, 1) from the group's random stream. */
  random(): number;
  fillRandom(bytes: Uint8Array): void;
  print(level: Level, text: string): void;
  /** A positive number that this group has not used before. */
  newId(): number;

  /** The operation of `thread` is complete. */
  finish(thread: number, reply: Reply): void;
  /** The operation of `thread` is complete, and `answer` will give its reply. */
  park(thread: number, parked: number): void;
  answer(parked: number, reply: Reply): void;

  /**
   * Starts timer `id`, or starts it again. A delay of 0 makes it an immediate. `isData` says that a checkpoint
   * can hold its callback. Returns false at the limit.
   */
  startTimer(
    id: number,
    delayMs: number,
    repeats: boolean,
    isData: boolean,
    label: string,
    role: TimerRole | undefined,
  ): boolean;
  /** Returns false at the limit. */
  startDurableTimer(id: number, dueAt: number, method: string, args: string): boolean;
  /** Returns whether the timer was pending. */
  stopTimer(id: number): boolean;
  /** The ids of the running thread's own timers that a checkpoint can't hold, as JSON. None if it holds a lock. */
  ownTimers(): string;

  /** Starts call `id` to another group. Returns a failure if it is refused at once. */
  call(id: number, group: string, method: string, args: string, oneWay: boolean): Reply | undefined;

  /** `data` is an encoded value. Returns false if the group is stateless. */
  publish(topic: string, data: string): boolean;

  /** The running thread waits for `lock`, which is 0 for something that no thread owns. */
  wait(id: number, lock: number, label: string): void;
  /** The wait is over. Its thread wakes once every thread is blocked, and with `owns` it owns the lock from now. */
  signal(id: number, owns: boolean): void;
  /** The running thread has taken a free lock. `id` names the hold, as the id of a wait does after `signal`. */
  hold(id: number, lock: number): void;
  unhold(id: number): void;
}

/** What service code gets from `lockstep/service` when it is imported by plain Node. */
const ABSENT = new Proxy({} as Host, {
  get(): never {
    throw new Error('lockstep/service works only in a service that Lockstep runs: use `lockstep run FILE`.');
  },
});

export let host: Host = ABSENT;

export function connectHost(replica: Host): void {
  host = replica;
}
