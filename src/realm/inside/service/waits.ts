import { DeadlockError } from '../../../base/errors.js';
import { host } from '../host.js';

interface Waiter {
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
  readonly queue: WaitQueue;
}

const waiters = new Map<number, Waiter>();

/** The ids of waits, oldest first, each with whether it will own the lock. */
export type WaitQueue = Map<number, boolean>;

/** Blocks the running thread until `signalFirst` reaches it and the scheduler wakes it. */
export function waitIn(
  queue: WaitQueue,
  id: number,
  lock: number,
  owns: boolean,
  label: string,
): Promise<void> {
  return new Promise((resolve, reject) => {
    host.wait(id, lock, label);
    queue.set(id, owns);
    waiters.set(id, { resolve, reject, queue });
  });
}

/** Ends the oldest wait. Returns false if nobody waits. */
export function signalFirst(queue: WaitQueue): boolean {
  for (const [id, owns] of queue) {
    queue.delete(id);
    host.signal(id, owns);
    return true;
  }
  return false;
}

/** Resumes a wait that was signalled, or ends with an error one that is part of a deadlock. */
export function wake(id: number, deadlock: string | undefined): void {
  const waiter = waiters.get(id);
  waiters.delete(id);
  waiter?.queue.delete(id);
  if (deadlock === undefined) waiter?.resolve();
  else waiter?.reject(new DeadlockError(deadlock));
}
