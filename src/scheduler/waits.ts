/** Describes what a scheduler is waiting on, for a person. It changes nothing, and what it gives is bounded. */
import type { ReadonlyNumberMap } from '../base/number-map.js';
import type { Excerpt, Lock, Operation, PendingTimer, Waits } from '../base/watching.js';
import type { Lanes } from './lanes.js';
import type { Locks } from './locks.js';
import type { Call, Thread, Timer } from './model.js';
import type { Requests } from './requests.js';
import type { Timers } from './timers.js';

const MAX_ROWS = 20;
const MAX_IN_ROW = 5;
const MAX_TEXT_LENGTH = 200;

export interface Waiting {
  readonly threads: ReadonlyNumberMap<Thread>;
  readonly calls: ReadonlyMap<number, Call>;
  readonly requests: Requests;
  readonly lanes: Lanes;
  readonly locks: Locks;
  readonly timers: Timers;
  readonly isHolding: boolean;
  /** Logical time, and the uptime then. */
  readonly now: number;
  readonly uptime: number;
}

class Gathering<Item> implements Excerpt<Item> {
  count = 0;
  readonly first: Item[] = [];

  add(item: Item, most: number): void {
    if (this.count++ < most) this.first.push(item);
  }
}

function short(text: string): string {
  return text.length > MAX_TEXT_LENGTH ? `${text.slice(0, MAX_TEXT_LENGTH)}…` : text;
}

function excerptOf<Item, Shown>(
  items: readonly Item[],
  most: number,
  show: (item: Item) => Shown,
): Excerpt<Shown> {
  return { count: items.length, first: items.slice(0, most).map(show) };
}

function nameOf(thread: Thread | undefined): string {
  if (thread === undefined) return 'background work';
  return `${short(thread.label)} (${thread.isLive ? `thread ${thread.id}` : 'ended'})`;
}

function locksOf({ holds, waits }: Locks): Excerpt<Lock> {
  const locks = new Map<
    number | string,
    { label?: string; holders: (Thread | undefined)[]; waiters: number }
  >();
  const lockAt = (id: number | string): NonNullable<ReturnType<typeof locks.get>> => {
    const lock = locks.get(id) ?? { holders: [], waiters: 0 };
    locks.set(id, lock);
    return lock;
  };
  for (const { lock, thread } of holds.values()) lockAt(lock).holders.push(thread);
  for (const { lock: id, label, isOver } of waits.values()) {
    // A condition has no owner, and so no id.
    const lock = lockAt(id || label);
    lock.label = label;
    lock.waiters += Number(!isOver);
  }
  const busiest = [...locks.values()].sort((a, b) => b.waiters - a.waiters);
  return excerptOf(busiest, MAX_ROWS, ({ label, holders, waiters }) => ({
    label: label === undefined ? null : short(label),
    holders: excerptOf(holders, MAX_IN_ROW, nameOf),
    waiters,
  }));
}

/** There may be a million, so they are not sorted. */
function timersOf(timers: Timers, now: number): Excerpt<PendingTimer> {
  const soonest: Timer[] = [];
  timers.each((timer) => {
    if (timer.dueAt >= (soonest[MAX_ROWS - 1]?.dueAt ?? Infinity)) return;
    soonest.splice(soonest.findLastIndex(({ dueAt }) => dueAt <= timer.dueAt) + 1, 0, timer);
    soonest.length = Math.min(soonest.length, MAX_ROWS);
  });
  const first = soonest.map(({ label, action, dueAt }): PendingTimer => ({
    label: short(label),
    kind: action.kind === 'durable' ? 'durable' : action.periodMs === undefined ? 'timeout' : 'interval',
    dueInMs: dueAt - now,
  }));
  return { count: timers.size, first };
}

function methodsOf({ queued }: Requests): Waits['queuedMethods'] {
  const calls = new Map<string, number>();
  for (const { request } of queued.values()) calls.set(request.method, (calls.get(request.method) ?? 0) + 1);
  const commonest = [...calls].sort((a, b) => b[1] - a[1]);
  return excerptOf(commonest, MAX_IN_ROW, ([method, count]) => ({ method: short(method), calls: count }));
}

function holderOf({ lanes, isHolding }: Waiting): Waits['heldBy'] {
  if (!lanes.isOpen) return 'bootstrap';
  return isHolding ? 'checkpoint' : lanes.isPoolFull ? 'maxThreads' : null;
}

/** Logical time stands still between entries, so ages are counted up to `time`, if that is later. */
export function describeWaits(waiting: Waiting, time: number): Omit<Waits, 'position'> {
  const { threads, calls, requests, lanes, locks, timers, now, uptime } = waiting;
  const sinceMs = Math.max(0, time - now);
  const oldest = new Map<Thread, Gathering<string>>();
  for (const thread of threads.values()) if (oldest.set(thread, new Gathering()).size === MAX_ROWS) break;
  const background = new Gathering<string>();
  for (const { thread, label } of [...calls.values(), ...locks.waits.values()]) {
    if (thread?.isLive) oldest.get(thread)?.add(short(label), MAX_IN_ROW);
    else
      background.add(
        `${short(label)}, left pending by ${short(thread?.label ?? 'background work')}`,
        MAX_ROWS,
      );
  }
  if (oldest.size > 0)
    timers.each(({ thread, label }) => thread && oldest.get(thread)?.add(short(label), MAX_IN_ROW));
  const operations = [...oldest].map(
    ([{ id, label, key, request, startedAt }, { count, first }]): Operation => ({
      thread: id,
      label: short(label),
      // One that the service gave comes as a reply.
      key: key === undefined ? null : short(key.replace(/^=/, '')),
      position: request?.position ?? null,
      ageMs: uptime - startedAt + sinceMs,
      awaits: { count, first },
    }),
  );
  return {
    scheduling: lanes.policy.isExclusive ? 'serial' : 'concurrent',
    heldBy: holderOf(waiting),
    operations: { count: threads.size, first: operations },
    queued: requests.queued.size,
    queuedMethods: methodsOf(requests),
    locks: locksOf(locks),
    timers: timersOf(timers, now + sinceMs),
    background: { count: background.count, first: background.first },
  };
}
