import type { Thread, Wait } from './model.js';

const SPARE_LOCKS = 64;

interface Hold {
  readonly lock: number;
  readonly thread: Thread | undefined;
}

/** Who holds each lock and who waits for one. The locks themselves live in the realm. */
export class Locks {
  readonly waits = new Map<number, Wait>();
  readonly holds = new Map<number, Hold>();
  /** A free lock stays for a while: deleting and adding one key again and again takes as long as a map is large. */
  readonly #holdsByLock = new Map<number, Set<Hold>>();

  addWait(wait: Wait): void {
    this.waits.set(wait.id, wait);
    if (wait.thread) (wait.thread.waits ??= new Set()).add(wait);
  }

  removeWait(wait: Wait): void {
    this.waits.delete(wait.id);
    wait.thread?.waits?.delete(wait);
  }

  hold(id: number, lock: number, thread: Thread | undefined): void {
    const hold = { lock, thread };
    this.holds.set(id, hold);
    this.#holdsByLock.set(lock, (this.#holdsByLock.get(lock) ?? new Set<Hold>()).add(hold));
  }

  unhold(id: number): void {
    const hold = this.holds.get(id);
    if (hold === undefined) return;
    this.holds.delete(id);
    this.#holdsByLock.get(hold.lock)?.delete(hold);
    if (this.#holdsByLock.size <= 2 * this.holds.size + SPARE_LOCKS) return;
    for (const [lock, holds] of this.#holdsByLock) if (holds.size === 0) this.#holdsByLock.delete(lock);
  }

  /** Whether its oldest wait is for a lock that other work holds. */
  waitsForOthers(thread: Thread): boolean {
    if (!thread.hasWaits) return false;
    const [wait] = thread.waits ?? [];
    for (const hold of this.#holdsByLock.get(wait?.lock ?? 0) ?? []) if (hold.thread !== thread) return true;
    return false;
  }

  /** The threads of which one has to act to end this wait. Empty if something else might end it. */
  ownersAwaitedBy(wait: Wait): Thread[] {
    const owners: Thread[] = [];
    if (wait.isOver || wait.lock === 0) return owners;
    for (const { thread } of this.#holdsByLock.get(wait.lock) ?? []) {
      if (!thread?.isLive) return [];
      owners.push(thread);
    }
    return owners;
  }

  /**
   * If `start` can never go on, a cycle of waits that is the reason. A thread may have several branches, so it
   * counts as stuck only if it has no timer or call pending, and all that it waits for is held by stuck threads.
   */
  findCycle(start: Thread): Wait[] | undefined {
    const next = new Map<Thread, readonly [Wait, Thread]>();
    const reached = new Set([start]);
    for (const thread of reached) {
      if (!thread.isStalled || !thread.hasWaits) return undefined;
      for (const wait of thread.waits ?? []) {
        const owners = this.ownersAwaitedBy(wait);
        if (owners[0] === undefined) return undefined;
        if (!next.has(thread)) next.set(thread, [wait, owners[0]]);
        for (const owner of owners) reached.add(owner);
      }
    }
    const path = new Set<Wait>();
    for (let step = next.get(start); step; step = next.get(step[1])) {
      if (path.has(step[0])) return [...path].slice([...path].indexOf(step[0]));
      path.add(step[0]);
    }
    return undefined;
  }
}

/** The newest wait of a cycle, which is the one to refuse, and the cycle in words starting from it. */
export function explainCycle(cycle: readonly Wait[]): { victim: Wait; message: string } {
  const victim = cycle.reduce((newest, wait) => (wait.id > newest.id ? wait : newest));
  const from = cycle.indexOf(victim);
  const name = ({ thread }: Wait): string => `${thread?.label ?? ''} (thread ${thread?.id ?? 0})`;
  const steps = [...cycle.slice(from), ...cycle.slice(0, from)].map(
    (wait, index, all) => `waits for ${wait.label}, held by ${name(all[index + 1] ?? victim)}`,
  );
  const advice =
    cycle.length === 1 ? 'Locks are not re-entrant.' : 'Take locks in the same order everywhere.';
  return { victim, message: `Deadlock: ${name(victim)} ${steps.join(', which ')}. ${advice}` };
}
