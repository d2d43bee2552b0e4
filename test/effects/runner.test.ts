import { expect, test } from 'vitest';
import { ABORT, EFFECTS, type Policy, type Target } from '../../src/base/effects.js';
import type { Attempt, Ending } from '../../src/base/performer.js';
import { failure } from '../../src/base/reply.js';
import { Effects } from '../../src/group/effects.js';
import { Loop } from '../../src/testing/simulator/loop.js';

const FETCH: Target = { kind: 'fetch' };
const FAILED: Ending = { reply: failure('interrupted', 'no'), retry: 'again' };
const OUTSIDE = { folder: '', units: { '/w.js': { code: '', map: '' } } };
const task = (maxThreads: number, workerData = '0'): Target => ({
  ...{ kind: 'task', module: '/w.js', name: 'default' },
  pool: { maxThreads, concurrentTasksPerWorker: 1, workerData },
});

/** A runner on a virtual clock. Its attempts end when the test says. */
function runner(
  onAttempt: (end: (ending: Ending) => void) => void = () => undefined,
  codeOf = async () => OUTSIDE,
) {
  const loop = new Loop();
  const after = (delayMs: number, callback: () => void) => loop.root.after(delayMs, callback);
  const clock = {
    now: () => loop.now,
    elapsed: () => loop.now,
    after,
    soon: (callback) => after(0, callback),
  };
  const running = new Map<Attempt, (ending: Ending) => void>();
  const [starts, replies, reports] = [[] as number[], [] as [number, string][], [] as string[]];
  const perform = (attempt: Attempt, onEnd: (ending: Ending) => void) => {
    starts.push(loop.now);
    running.set(attempt, onEnd);
    after(0, () => onAttempt(onEnd));
    return () => void running.delete(attempt);
  };
  const effects = new Effects(clock, { perform }, codeOf);
  const from = {
    deliver: ({ call, reply }) => replies.push([call, reply]),
    report: (_, text) => reports.push(text),
  };
  let calls = 0;
  const send = (method: string, args: unknown[], call = ++calls) => {
    const entry = {
      kind: 'call',
      method,
      args: JSON.stringify(args),
      identity: { kind: 'group', group: 'a/1' },
    };
    effects.take(from, { group: EFFECTS, call, entry, isRepeat: false, code: '' });
    return call;
  };
  return {
    ...{ effects, running, starts, replies, reports, send },
    start: (target: Target, policy: Policy = {}, call?: number, method = 'GET') =>
      send('f', [1, target, policy, JSON.stringify([{ method }])], call),
    run: (untilMs = loop.now) => loop.run(() => loop.nextAt <= untilMs),
    calls: () => [...running.keys()].map(({ call }) => call),
  };
}

test('pauses double up to ten seconds, and are at least what the other side asks for', async () => {
  const plain = runner((end) => end(FAILED));
  plain.start(FETCH, { retries: 5, retryDelayMs: 1500 });
  await plain.run(1e9);
  expect(plain.starts).toEqual([0, 1500, 4500, 10_500, 20_500, 30_500]);
  expect(plain.replies).toEqual([[1, FAILED.reply]]);

  const asked = runner((end) => end({ ...FAILED, retryAfterMs: 300 }));
  asked.start(FETCH, { retries: 2 });
  await asked.run(1e9);
  expect(asked.starts).toEqual([0, 300, 700]);
});

test('256 effects run at once, the rest in order, and waiting does not count against a time-out', async () => {
  const { start, run, calls, starts, replies } = runner();
  for (let made = 0; made < 258; made++) start(FETCH, { timeoutMs: 100 });
  await run(99);
  expect(calls()).toHaveLength(256);
  await run(199);
  expect([calls(), starts.at(-1), replies.length]).toEqual([[257, 258], 100, 256]);
});

test('a pool runs as many tasks as it has threads, and 16 pools are busy at once', async () => {
  const { start, run, calls, running } = runner();
  for (let made = 0; made < 3; made++) start(task(2));
  for (let pool = 1; pool <= 16; pool++) start(task(1, String(pool)));
  await run();
  expect([calls().length, calls().includes(3), calls().includes(19)]).toEqual([17, false, false]);
  [...running.values()][0]({ reply: '=1' });
  await run();
  expect(calls().at(-1)).toBe(3);
  [...running.values()][1]({ reply: '=1' });
  await run();
  expect(calls().at(-1)).toBe(19);
});

test('an abort ends an effect that runs, waits or pauses, and is answered after it', async () => {
  const { start, send, run, running, replies, starts } = runner();
  const [first, queued, pausing] = [start(task(1)), start(task(1)), start(FETCH, { retries: 1 })];
  await run();
  [...running].find(([{ call }]) => call === pausing)![1](FAILED);
  for (const call of [first, queued, pausing]) send(ABORT, [call]);
  await run(1e9);
  expect([replies.map(([call]) => call), running.size, starts.length]).toEqual([[1, 4, 2, 5, 3, 6], 0, 2]);
});

test('a repeat of a running effect is dropped, and a stop ends all with no reply', async () => {
  const { effects, start, run, running, replies, starts } = runner();
  for (const call of [1, 1, 2, 3]) start(task(2), {}, call);
  await run();
  effects.stop();
  start(FETCH, {}, 4);
  await run(1e9);
  expect([starts.length, running.size, replies]).toEqual([2, 0, []]);
});

test.each([
  ['a GET', FETCH, 'GET', false],
  ['a task', task(1), 'POST', false],
  ['a POST', FETCH, 'POST', true],
])('whether %s counts as having changed the world', async (_, target, method, hasActed) => {
  const { effects, start, run } = runner((end) => end({ reply: '=1' }));
  start(target, {}, 1, method);
  await run();
  expect(effects.hasActed).toBe(hasActed);
});

test("an effect that can't be understood, or whose code can't be read, is left for another start", async () => {
  const { start, send, run, replies, reports } = runner(undefined, () => Promise.reject(new Error('EIO')));
  send('f', [2]);
  start(task(1));
  await run(1e9);
  expect([replies, reports]).toEqual([
    [],
    [expect.stringMatching(/later release/), expect.stringMatching(/EIO/)],
  ]);
});
