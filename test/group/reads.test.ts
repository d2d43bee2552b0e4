import { expect, test } from 'vitest';
import { realClock } from '../../src/platform/system.js';
import { inlineNode } from '../support/inline.js';
import { programOf } from '../support/realm.js';

const program = await programOf(`import { schedule } from 'lockstep/service';
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  export default class {
    static lockstep = { reads: ['get', 'draw', 'now', 'count', 'countIfOdd', 'nap'] };
    n = 0;
    add() { return ++this.n; }
    async addTwice() { this.n++; await sleep(30); return ++this.n; }
    addIn(ms) { schedule(ms).add(); }
    token() { return crypto.randomUUID(); }
    async get() { return this.n; }
    draw() { return crypto.randomUUID(); }
    now() { return Date.now(); }
    count() { return ++this.n; }
    countIfOdd(k) { if (k % 2) this.n += 100; }
    async nap() { await sleep(1); return this.n; }
  }`);
/** The members are 1 to 3. */
const READER = 4;

test('a read skips the log, and sees every call that has returned', async () => {
  const node = await inlineNode({ a: program });
  const a = node.group('a');
  await a.add();
  const { position } = node.status();
  for (let n = 1; n < 20; n++) expect([await a.get(), await a.add()]).toEqual([n, n + 1]);
  expect(node.status().position).toBe(position + 19);
});

test('a read never sees an operation half done', async () => {
  const node = await inlineNode({ a: program });
  const a = node.group('a');
  await a.get();
  const { position } = node.status();
  const twice = a.addTwice();
  await expect.poll(() => node.status().position, { interval: 1 }).toBeGreaterThan(position);
  expect([await a.get(), await twice]).toEqual([2, 2]);
});

test('a read sees the time, and the timers that are due by then', async () => {
  let offsetMs = 0;
  const node = await inlineNode(
    { a: program },
    { clock: { ...realClock, now: () => Date.now() + offsetMs } },
  );
  const a = node.group('a');
  await a.addIn(3_600_000);
  const before = Date.now();
  offsetMs = 1_800_000;
  expect(await a.now()).toBeGreaterThanOrEqual(before + offsetMs);
  offsetMs = 3_600_001;
  expect(await a.get()).toBe(1);
});

test("a read's random numbers are its own, and give away none of the group's", async () => {
  const node = await inlineNode({ a: program });
  const a = node.group('a');
  const tokens = [await a.draw(), await a.token(), await a.draw(), await a.draw(), await a.token()];
  await node.domain.checkpoint('a');
  expect([new Set(tokens).size, node.texts()]).toEqual([5, []]);
});

test.each([
  ['count', 'changes the state', [1, 2, 2]],
  ['nap', 'uses a timer', [0, 0, 0]],
])('%s() is found to be no read, and goes through the log', async (method, what, results) => {
  const node = await inlineNode({ a: program });
  const a = node.group('a');
  expect([await a[method](), await a[method](), await a.get()]).toEqual(results);
  expect(node.texts()).toEqual([
    expect.stringContaining(`${method}() is listed in lockstep.reads, but it ${what}`),
  ]);
});

test('a write that slips past those checks reaches no member, and no checkpoint', async () => {
  const node = await inlineNode({ a: program });
  const a = node.group('a');
  for (const k of [0, 0, 0, 0, 1]) await a.countIfOdd(k);
  expect(await a.add()).toBe(1);
  await node.domain.checkpoint('a');
  await expect.poll(() => node.texts()).toEqual([expect.stringMatching(/^Member reader1 is out.*differs/)]);
  expect([await a.get(), node.status().members.map(({ id }) => id)]).toEqual([1, ['r1', 'r2', 'r3']]);
});

test('only a stale read is answered by a reader that is behind', async () => {
  const node = await inlineNode({ a: program });
  node.workers.paused.add(READER);
  for (let n = 0; n < 300; n++) await node.group('a').add();
  expect(await node.group('a').get()).toBe(300);
  const stale = node.group('a', { stale: true }).get();
  node.workers.resume(READER);
  expect(await stale).toBeLessThan(300);
});
