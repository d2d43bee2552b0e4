import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Locks } from '../../src/scheduler/locks.js';
import { Lane, Thread, type Timer } from '../../src/scheduler/model.js';
import { concurrent, serial } from '../../src/scheduler/policies.js';
import { Scheduler } from '../../src/scheduler/scheduler.js';
import { Timers } from '../../src/scheduler/timers.js';
import { countVisits, repeat, watchMaps } from '../support/counting.js';
import { runs } from '../support/scale.js';

const TIMEOUT = { kind: 'callback', periodMs: undefined, isData: false } as const;
const ACTIONS: Timer['action'][] = [
  TIMEOUT,
  { ...TIMEOUT, isData: true },
  { ...TIMEOUT, role: 'limit' },
  { kind: 'durable', method: 'm', args: '[]' },
];
const FAR = 1e9;

/** A scheduler with an operation under way that has started so many distant timers. */
function withTimers(count: number) {
  const scheduler = new Scheduler('a', 0);
  scheduler.open(scheduler.boot(), { policy: serial, checkpointHoldMs: 1000, operationTimeoutMs: Infinity });
  let position = 0;
  const begin = (): number => {
    scheduler.request({ position: ++position, method: 'm', args: '[]', key: undefined, caller: undefined });
    return scheduler.next()!['thread'];
  };
  const thread = begin();
  repeat(count, (id) => scheduler.startTimer(thread, id, FAR, 'far', TIMEOUT));
  return { scheduler, thread, begin };
}

test('the timers answer as a plain list does', () => {
  const step = fc.record({
    kind: fc.constantFrom('start', 'stop', 'stop', 'ask'),
    id: fc.nat(200),
    time: fc.nat(4),
    owner: fc.nat(2),
    action: fc.constantFrom(...ACTIONS),
  });
  fc.assert(
    fc.property(fc.array(step, { maxLength: 800, size: 'max' }), (script) => {
      const threads = [0, 1, 2].map((id) => new Thread(id, new Lane(), undefined, '', undefined));
      const timers = new Timers();
      let naive: Timer[] = [];
      script.forEach(({ kind, id, time, owner, action }, sequence) => {
        const thread = threads[owner];
        if (kind !== 'ask') {
          expect(timers.remove(id)).toBe(naive.find((timer) => timer.id === id));
          naive = naive.filter((timer) => timer.id !== id);
          if (kind === 'stop') return;
          naive.push({
            id,
            dueAt: time,
            sequence,
            label: '',
            action,
            thread,
            key: undefined,
            message: undefined,
          });
          return timers.add(naive.at(-1)!, false);
        }
        const suspended = naive.filter((timer) => timer.action['isData'] === false);
        const own = suspended.filter((timer) => timer.thread === thread);
        const ids = (list: Timer[]) => list.map((timer) => timer.id);
        expect([timers.size, ids(timers.all()), timers.nextDueAt]).toEqual([
          naive.length,
          ids(naive),
          Math.min(...naive.map(({ dueAt }) => dueAt)),
        ]);
        expect(timers.suspended.hasDueBy(time >> 2)).toBe(suspended.some(({ dueAt }) => dueAt <= time >> 2));
        expect(timers.suspendedBy(thread)).toEqual(ids(own.filter((timer) => !timer.action['role'])));
        expect(timers.limitOf(thread)).toBe(own.find((timer) => timer.action['role']));
      });
    }),
    { numRuns: runs(20) },
  );
});

test('a timer that is started again and again keeps its entry, and those that are stopped lose theirs', () => {
  const { scheduler, thread } = withTimers(1000);
  const restarts = () => repeat(500, () => scheduler.startTimer(thread, 0, FAR, 'again', TIMEOUT));
  expect(watchMaps(restarts).returns).toBe(0);
  const guard = (id: number) =>
    scheduler.startTimer(thread, id, FAR, 'guard', TIMEOUT) && scheduler.stopTimer(id);
  expect(watchMaps(() => repeat(10_000, (index) => guard(1000 + index))).largest).toBeLessThan(2500);
});

test('entries that come while a checkpoint waits for one timer do not look at the others', () => {
  const visits = (count: number) => {
    const { scheduler, thread } = withTimers(count);
    scheduler.startTimer(thread, count, 500, 'near', TIMEOUT);
    scheduler.finish(thread);
    scheduler.mark();
    expect(scheduler.next()).toBeUndefined();
    const decisions: unknown[] = [];
    const made = countVisits(() =>
      repeat(100, (now) => (scheduler.advance(now), decisions.push(scheduler.next()))),
    );
    expect(decisions.filter(Boolean)).toEqual([]);
    scheduler.stopTimer(count);
    expect(scheduler.next()).toMatchObject({ kind: 'give-up-checkpoint' });
    return made;
  };
  expect(visits(1000)).toBe(visits(10));
});

test("an operation's own timers are found without a look at the others", () => {
  const visits = (count: number) => {
    const { scheduler, thread, begin } = withTimers(count);
    expect(scheduler.suspendedBy(thread)).toHaveLength(count);
    scheduler.finish(thread);
    const next = begin();
    scheduler.startTimer(next, count, FAR, 'own', TIMEOUT);
    expect(scheduler.suspendedBy(next)).toEqual([count]);
    return countVisits(() => scheduler.suspendedBy(next));
  };
  expect(visits(1000)).toBe(visits(10));
});

test('a busy lock keeps its entry beside many that are held, and locks that are used once lose theirs', () => {
  const locks = new Locks();
  let id = 0;
  const use = (lock: number) => (locks.hold(++id, lock, undefined), locks.unhold(id));
  repeat(1000, (lock) => locks.hold(++id, 2 + lock, undefined));
  expect(watchMaps(() => repeat(500, () => use(1))).returns).toBe(0);
  expect(watchMaps(() => repeat(10_000, (index) => use(2000 + index))).largest).toBeLessThan(2500);
});

test("a busy key keeps its lane between calls, and idle keys' lanes do not pile up", () => {
  const scheduler = new Scheduler('a', 0);
  const rules = { policy: concurrent(10), checkpointHoldMs: 1000, operationTimeoutMs: Infinity };
  scheduler.open(scheduler.boot(), rules);
  let position = 0;
  const call = (key: string) => {
    scheduler.request({ position: ++position, method: 'm', args: '[]', key, caller: undefined });
    scheduler.finish(scheduler.next()!['thread']);
    scheduler.next();
  };
  expect(watchMaps(() => repeat(1000, () => call('busy'))).returns).toBe(0);
  expect(watchMaps(() => repeat(1000, (n) => call(`key ${n}`))).largest).toBeLessThan(100);
});
