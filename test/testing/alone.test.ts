// The default model: the service itself, run one call at a time.
import { expect, test } from 'vitest';
import { simulate } from '../../src/testing.js';
import { planOf } from '../../src/testing/planner.js';
import { prepare } from '../../src/testing/scenario.js';
import { runPlan } from '../../src/testing/simulator/run.js';
import { runs } from '../support/scale.js';
import { failureOf, servicesOf } from './support.js';

const CONCURRENT = "static lockstep = { scheduling: 'concurrent' }; n = 0;";
const other = 'n = 0; next() { return ++this.n; } price() { return 7; } back() { return group("a").get(); }';
const workload = ({ a }, { pick, integer }) => a[pick(['step', 'step', 'get'])](integer(0, 2));
const scenario = (body: string, head = '') => ({
  services: servicesOf({ a: `${head} class { ${CONCURRENT} get() { return this.n; } ${body} }`, other }),
  workload,
  faults: [],
  replicas: 1,
  operations: 30,
});
const UPDATE =
  'const n = this.n; await sleep(1 + k); return [(this.n = n + 1), crypto.randomUUID(), Math.random(), Date.now()];';

test.each([
  ['a mutex', `lock = new Mutex(); step(k) { return this.lock.runExclusive(async () => { ${UPDATE} }); }`],
  [
    'async-mutex',
    `lock = new Lock(); step(k) { return this.lock.runExclusive(async () => { ${UPDATE} }); }`,
    "import { Mutex as Lock } from 'async-mutex';",
  ],
  [
    'p-queue',
    `queue = new Queue({ concurrency: 1 }); step(k) { return this.queue.add(async () => { ${UPDATE} }); }`,
    "import Queue from 'p-queue';",
  ],
  [
    'an update after the wait',
    'async step(k) { const id = await group("other").next(); await sleep(1 + k); return [id, ++this.n]; }',
  ],
  ['an update before the wait', 'async step(k) { const n = ++this.n; await sleep(1 + 2 * k); return n; }'],
  [
    'an optimistic retry',
    'async step(k) { for (;;) { const n = this.n, id = await group("other").next(); if (n === this.n) return [id, ++this.n]; } }',
  ],
  [
    'a cache that two calls fill',
    'async step() { this.price ??= await group("other").price(); return (this.n += this.price); }',
  ],
  [
    'a load that calls share',
    'async step() { await (this.load ??= group("other").next().finally(() => (this.load = undefined))); return ++this.n; }',
  ],
  ['a call that comes back', 'async step() { await group("other").back(); return ++this.n; }'],
  [
    'work that nothing awaits',
    'async step(k) { void group("other").next().then(() => this.n++); await sleep(1 + k); }',
  ],
  [
    'timers that calls cancel',
    'async step(k) { await sleep(1); const was = this.timer?.cancel(); this.timer = schedule(k)._fire(); return was; } _fire() { this.n++; }',
  ],
  [
    'an interval that awaits',
    'onStart() { setInterval(async () => { this.n++; await sleep(2); this.n++; }, 5); } async step(k) { await sleep(1 + k); return this.n; }',
  ],
  [
    'calls that meet',
    'met = new Condition(); async step() { if (++this.n % 2) return this.met.wait(5); this.met.notify(); }',
  ],
])('a correct service with %s raises no alarm', async (_, body, head = '') => {
  expect((await simulate({ ...scenario(body, head), seeds: runs(3) })).calls.ok).toBeGreaterThan(60);
});

test.each([
  ['an update that is lost', `async step(k) { ${UPDATE} }`, 2],
  [
    'an update that is lost, which only a later read shows',
    'async step() { const n = this.n; await sleep(1); this.n = n + 1; }',
    3,
  ],
  ['a read of a half-done change', 'async step() { this.n++; await group("other").next(); this.n++; }', 2],
  [
    'a check outside its lock',
    'lock = new Mutex(); step() { if (this.n > 0) throw new Error("Gone."); return this.lock.runExclusive(async () => { await sleep(1); this.n++; }); }',
    2,
  ],
])('%s is found', async (_, body, calls) => {
  const { check, plan } = await failureOf({ ...scenario(body), seeds: 20, shrink: true });
  expect(check).toBe('linearizability');
  expect(plan.steps.length).toBeLessThanOrEqual(calls + 1);
});

test.each([{ model: false }, { notAtomic: ['a'] }, { notAtomic: ['a.step'] }] as const)(
  '%o lets calls see each other half done',
  async (option) => {
    const halfDone = scenario('async step() { this.n++; await sleep(1); this.n++; }');
    expect((await simulate({ ...halfDone, ...option, seeds: 3 })).seeds).toBe(3);
  },
);

test("a race that is only suspected in one group does not hide another group's that is proven", async () => {
  const racingAfter = (calls: number) =>
    `${CONCURRENT} calls = 0; async step() { if (++this.calls <= ${calls}) return sleep(1); const n = this.n; await sleep(1); return (this.n = n + 1); }`;
  const runWith = async (bodies: Record<string, string>) => {
    const prepared = await prepare({
      ...{ services: servicesOf(bodies), faults: [], replicas: 1, clients: 3, operations: 30 },
      workload: (groups) => Promise.all(Object.values(groups).map((each) => each.step())),
    });
    return runPlan(prepared, planOf(1, prepared));
  };
  expect(await runWith({ a: racingAfter(20) })).toMatchObject({
    violations: [],
    suspicion: { call: { group: 'a' } },
  });
  expect((await runWith({ a: racingAfter(20), b: racingAfter(0) })).violations).toMatchObject([
    { check: 'linearizability', call: { group: 'b' } },
  ]);
});
