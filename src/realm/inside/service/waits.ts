import { DeadlockError } from '../../../base/errors.js';
import { host } from '../host.js';

interface Waiter {
  readonly id: number;
  /** Whether its thread will own the lock. */
  readonly owns: boolean;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
  /** Undefined once it has left. */
  queue: WaitQueue | undefined;
  previous: Waiter | undefined;
  next: Waiter | undefined;
}

/** A linked list, oldest first. A `Map` takes quadratic time to empty from the front. */
export interface WaitQueue {
  first: Waiter | undefined;
  last: Waiter | undefined;
}

/** The waits whose threads have not been woken. Empty at a checkpoint, which waits for them. */
const waiters = new Map<number, Waiter>();

export function waitQueue(): WaitQueue {
  return { first: undefined, last: undefined };
}

/** Blocks the running thread until it is signalled and the scheduler wakes it. */
export function waitIn(
  queue: WaitQueue,
  id: number,
  lock: number,
  owns: boolean,
  label: string,
): Promise<void> {
  return new Promise((resolve, reject) => {
    host.wait(id, lock, label);
    const waiter: Waiter = { id, owns, resolve, reject, queue, previous: queue.last, next: undefined };
    if (queue.last) queue.last.next = waiter;
    else queue.first = waiter;
    queue.last = waiter;
    waiters.set(id, waiter);
  });
}

function leave(waiter: Waiter): void {
  const { queue, previous, next } = waiter;
  if (queue === undefined) return;
  waiter.queue = undefined;
  if (previous) previous.next = next;
  else queue.first = next;
  if (next) next.previous = previous;
  else queue.last = previous;
}

/** Ends this wait. Returns false if there is none, or it is over already. */
export function signal(id: number | undefined): boolean {
  const waiter = id === undefined ? undefined : waiters.get(id);
  if (waiter?.queue === undefined) return false;
  host.signal(waiter.id, waiter.owns);
  leave(waiter);
  return true;
}

/** Resumes a wait that was signalled, or ends with an error one that is part of a deadlock. */
export function wake(id: number, deadlock: string | undefined): void {
  const waiter = waiters.get(id);
  if (waiter === undefined) return;
  waiters.delete(id);
  leave(waiter);
  if (deadlock === undefined) waiter.resolve();
  else waiter.reject(new DeadlockError(deadlock));
}
