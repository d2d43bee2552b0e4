import { execFileSync, spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { simulate } from '../../src/testing.js';
import { MOMENTS } from '../../src/testing/faults.js';
import { checkPlan } from '../../src/testing/plan.js';
import { planOf } from '../../src/testing/planner.js';
import { prepare } from '../../src/testing/scenario.js';
import { folder, ROOT } from '../support/files.js';
import market from './market.js';
import { failureOf, servicesOf } from './support.js';

const counter = () => ({
  services: servicesOf({ counter: 'n = 0; add(k = 1) { return (this.n += k); } get() { return this.n; }' }),
  workload: ({ counter }) => counter.add(),
});
const planWith = (step: object) => ({
  ...{ format: 1, seed: 1, replicas: 1, checkpointEvery: 100, segmentBytes: 512 },
  ...{ clients: [{ identity: 'key' }], steps: [{ gapMs: 0, seed: 1, ...step }] },
});
const BUILT = JSON.stringify(pathToFileURL(join(ROOT, 'dist/testing.js')).href);

describe('a seed', () => {
  test('gives the same run each time, also beside other simulations, and another seed gives another', async () => {
    const runs = await Promise.all([3, 3, 7].map((seed) => simulate({ ...market, seed, seeds: 2 })));
    expect(runs[1]).toEqual(runs[0]);
    expect(runs[2].fingerprint).not.toBe(runs[0].fingerprint);
  });

  test('gives the same run in another process, zone and folder', async () => {
    const services = [join(ROOT, 'test/services/ledger.ts')];
    const script = `const { simulate } = await import(${BUILT});
      const summary = await simulate({ services: ${JSON.stringify(services)}, seeds: 5, workload: ({ ledger }, { integer }) => ledger.add('a', integer(0, 3)) });
      console.log(JSON.stringify(summary));`;
    const [one, other] = ['UTC', 'Asia/Kathmandu'].map((TZ) =>
      execFileSync(process.execPath, ['--input-type=module', '-e', script], {
        cwd: folder(),
        env: { ...process.env, TZ },
      }).toString(),
    );
    expect(JSON.parse(one)).toMatchObject({ seeds: 5 });
    expect(other).toBe(one);
  });

  test.each([1, 3])('gives a plan that may be stored and run again, on %i nodes', async (nodes) => {
    const scenario = await prepare({ ...counter(), nodes, effects: () => ({}) });
    for (let seed = 1; seed <= 300; seed++)
      expect(() => checkPlan(JSON.parse(JSON.stringify(planOf(seed, scenario))), scenario)).not.toThrow();
  });

  test('picks the number of clients, replicas and operations, unless they are given', async () => {
    const clients = new Set();
    const workload = ({ counter }, { client }) => clients.add(client) && counter.add();
    const given = await simulate({
      ...counter(),
      workload,
      seeds: 3,
      operations: 10,
      clients: 1,
      faults: [],
    });
    expect([given.calls.ok + given.calls.unknown, ...clients]).toEqual([30, 1]);
    await simulate({ ...counter(), workload, seeds: 5 });
    expect(clients.size).toBeGreaterThan(2);
  });
});

test('an hour of timers passes, with every one of them fired', async () => {
  const services = servicesOf({
    clock: `minutes = 0; rung = false;
      onStart() { setInterval(() => this.minutes++, 60_000); schedule(3_600_000)._ring(); }
      _ring() { this.rung = true; }
      read() { return [this.minutes, this.rung]; }`,
  });
  const readings: unknown[] = [];
  const workload = async ({ clock }, { sleep }) => {
    await sleep(3_630_000);
    readings.push(await clock.read());
  };
  const { elapsedMs } = await simulate({ services, workload, seed: 1, operations: 1, faults: [] });
  expect(readings).toEqual([[60, true]]);
  expect(elapsedMs).toBeGreaterThan(3_600_000);
});

describe('a scripted fault', () => {
  test('crashes every replica after the call is logged and before it replies, and the call runs once', async () => {
    const invariants = async ({ counter }) => (await counter.get()) === 1;
    const faults = [{ fault: 'crash-member', when: 'executed', method: 'add', all: true }] as const;
    const { reached, calls } = await simulate({
      ...counter(),
      invariants,
      faults,
      seed: 1,
      operations: 1,
      replicas: 3,
    });
    expect(reached).toMatchObject({
      'crash-member at executed': 1,
      "member rebuilt from the log's first entry": 3,
    });
    expect(calls.ok).toBe(1);
  });

  test.each([
    ['minReplicas: 2', 1],
    ["membership: 'manual'", 1],
    ['minReplicas: 2', 3],
  ])('that ends a member is no failure if %s leaves it at that, on %i nodes', async (property, nodes) => {
    const services = servicesOf({ counter: `static lockstep = { ${property} }; add() {}` });
    const faults = [{ fault: 'crash-member', after: 3, all: false }] as const;
    const settings = { seeds: 3, operations: 6, replicas: 3, nodes, output: false, shrink: false } as const;
    const { reached } = await simulate({ ...counter(), services, faults, ...settings });
    expect(reached['fault crash-member']).toBe(3);
  });

  test.each([
    ['crash-node', 'written', ['unacknowledged record survived a crash', 'retry got the retained reply']],
    ['crash-node', 'replying', ['retry got the retained reply']],
    ['failed-sync', 'received', ['node restarted after a failed sync']],
    ['full-disk', 'received', ['log written again after a full disk']],
  ] as const)('%s at "%s" leads to its recovery path', async (fault, when, paths) => {
    const { reached } = await simulate({
      ...counter(),
      faults: [{ fault, when, forMs: 300 }],
      seeds: 4,
      operations: 40,
    });
    expect(Object.keys(reached)).toEqual(expect.arrayContaining([...paths]));
  });

  test('can strike at every moment', async () => {
    const faults = MOMENTS.map((when, after) => ({ fault: 'power-loss', when, after, forMs: 5 }) as const);
    const { reached } = await simulate({
      ...market,
      faults,
      seed: 1,
      operations: 40,
      checkpointEvery: 20,
      replicas: 1,
    });
    expect(MOMENTS.filter((moment) => reached[`power-loss at ${moment}`] !== 1)).toEqual([]);
  });

  test('flips a bit that is then refused, or passed over for an older checkpoint', async () => {
    const faults = [
      { fault: 'flip-bit', after: 25 },
      { fault: 'crash-node', after: 25, forMs: 5 },
    ] as const;
    const { reached } = await simulate({
      ...counter(),
      faults,
      seeds: 12,
      operations: 30,
      checkpointEvery: 8,
      replicas: 1,
    });
    expect(Object.keys(reached)).toEqual(
      expect.arrayContaining(['start refused as data-damaged', 'fell back from a damaged checkpoint']),
    );
  });

  test('that never strikes is an error', async () => {
    const faults = [{ fault: 'crash-node', when: 'logged', method: 'ad' }] as const;
    await expect(simulate({ ...counter(), faults, seeds: 2 })).rejects.toThrow(
      '"crash-node at the moment "logged" in ad()" never struck',
    );
  });
});

describe("a user's bug", () => {
  const workload = ({ a }) => a.step();

  test.each([
    [
      'a field that getState leaves out',
      'n = 0; m = 0; step() { return ++this.n + ++this.m; } getState() { return this.n; } setState(n) { this.n = n; }',
      /recovery\. Member a\/r\d.*, restored from the checkpoint .* differs from a replica that never stopped/,
    ],
    [
      'a setState that does nothing',
      'n = 0; step() { return ++this.n; } getState() { return this.n; } setState() {}',
      /recovery\. The checkpoint of a .* getState\(\) does not give the same state back/,
      { faults: [] },
    ],
    [
      'state that no checkpoint can hold',
      'step() { this.rest = [1].values(); }',
      /recovery\. No checkpoint .* this\.rest is/,
    ],
    [
      'a call that never ends',
      'step() { return new Promise(() => {}); }',
      /progress\. a\.step\(\) never ended/,
    ],
    [
      'a call that outlasts every time-out',
      'static lockstep = { operationTimeoutMs: Infinity }; step() { return sleep(1e9); }',
      /progress\. With no fault for 120000 ms, a\.step\(\) at position \d+ has no reply/,
    ],
  ])('%s is found', async (_, a, message, options = {}) => {
    expect((await failureOf({ services: servicesOf({ a }), workload, ...options })).message).toMatch(message);
  });

  test('against a model is found, at the first call that does not fit', async () => {
    const model = {
      init: () => 0,
      step: (n, _, output) => [output === undefined || (output === n + 1 && n < 2), n + 1],
    };
    const { message, plan } = await failureOf({ ...counter(), model, shrink: true });
    expect(message).toContain(
      "can't place counter.add() → 3. After the longest order that does, its state is 2.",
    );
    expect(plan.steps).toHaveLength(3);
  });

  test('that an assertion in the workload catches comes with that error as its cause, and small arguments', async () => {
    const workload = async ({ counter }, { integer }) =>
      expect(await counter.add(integer(1, 1000))).toBeLessThan(100);
    const { cause, message } = await failureOf({ ...counter(), workload, shrink: true });
    expect(cause).toMatchObject({ name: 'AssertionError', actual: 100 });
    expect(message).toContain('counter.add(100) → 100');
  });

  test('that needs a crash shrinks to that crash and a few calls', async () => {
    const services = servicesOf({
      a: 'n = 0; m = 0; step() { return ++this.n + ++this.m; } getState() { return this.n; } setState(n) { this.n = n; }',
    });
    const { plan } = await failureOf({ services, workload, shrink: true });
    expect(plan.steps.filter((step) => 'fault' in step).length).toBeGreaterThan(0);
    expect(plan.steps.length).toBeLessThanOrEqual(5);
  });
});

describe('a failure', () => {
  const invariants = { small: async ({ counter }) => (await counter.get()) < 2 };

  test('writes a timeline, and a plan that fails again', async () => {
    const [output, scenario] = [folder(), { ...counter(), invariants }];
    const { timeline = '', message, command } = await failureOf({ ...scenario, output, shrink: true });
    expect(readdirSync(output)).toHaveLength(2);
    expect(readFileSync(timeline, 'utf8')).toContain('counter.add()');
    expect(command).toBe('LOCKSTEP_SEED=1 npx vitest run test/testing/simulate.test.ts');
    expect(message).toContain(`Replay:   ${command}\nTimeline: ${timeline}`);
    const plan = JSON.parse(readFileSync(timeline.replace(/html$/, 'json'), 'utf8'));
    expect((await failureOf({ ...scenario, plan })).message).toMatch(
      /"small" does not hold\.\n\nThe run has 2 steps/,
    );
  });

  test('prints a command that makes it fail again, at that seed alone', () => {
    const script = `import { simulate } from ${BUILT};
      let runs = 0;
      await simulate({
        services: ${JSON.stringify(counter().services)}, operations: 1, shrink: false, output: false,
        workload: ({ counter }, { integer }) => counter.add(integer(0, 9), runs++),
        invariants: async ({ counter }) => (await counter.get()) !== 7,
      }).catch(({ seed, command }) => console.log(JSON.stringify({ seed, command, runs })));`;
    const options = {
      cwd: folder({ "it's mine.mjs": script }),
      env: { PATH: process.env.PATH },
      encoding: 'utf8',
    } as const;
    const first = JSON.parse(spawnSync(process.execPath, ["it's mine.mjs"], options).stdout);
    expect(first.runs).toBeGreaterThan(2);
    expect(JSON.parse(spawnSync('sh', ['-c', first.command], options).stdout)).toEqual({ ...first, runs: 2 });
  });

  test('is replayed by its command, however large its seed', async () => {
    const scenario = { ...counter(), invariants, operations: 3, faults: [] };
    const { command } = await failureOf({ ...scenario, seed: Number.MAX_SAFE_INTEGER });
    vi.stubEnv('LOCKSTEP_SEED', /=(\d+)/.exec(command)![1]);
    onTestFinished(() => void vi.unstubAllEnvs());
    expect((await failureOf(scenario)).seed).toBe(Number.MAX_SAFE_INTEGER);
  });

  test("shows a service's control characters, and does not send them to the terminal", async () => {
    const invariants = () => Promise.reject(new Error('\u001b[2Jgone'));
    expect((await failureOf({ ...counter(), invariants })).message).toContain('\\u001b[2Jgone');
  });

  test('is still reported if its files cannot be written', async () => {
    const output = join(folder({ file: '' }), 'file');
    expect((await failureOf({ ...counter(), invariants, output })).message).toContain(
      'The timeline could not be written',
    );
  });
});

test('an error that no caller hears of fails a run unless that is allowed, and no listener is left behind', async () => {
  const listeners = process.listenerCount('unhandledRejection');
  const services = servicesOf({ a: "step() { void Promise.reject(new Error('ignored')); }" });
  const workload = ({ a }) => a.step();
  expect((await simulate({ services, workload, seeds: 2, allowUncaught: true })).seeds).toBe(2);
  expect((await failureOf({ services, workload })).message).toMatch(
    /No caller hears of this error in a.*Error: ignored/,
  );
  const timer = servicesOf({
    a: "step() { schedule(1)._fire(); return sleep(3); } _fire() { throw new Error('late'); }",
  });
  expect((await failureOf({ services: timer, workload })).message).toContain(
    'Uncaught in _fire(): Error: late',
  );
  expect(process.listenerCount('unhandledRejection')).toBe(listeners);
});

test.each([
  [{ seedz: 1 }, '"seedz" is not an option. Did you mean seed? There are: services, workload'],
  [{ services: [class {}] }, 'A service is given as the path of its file'],
  [{ services: ['missing.ts'] }, 'missing.ts: There is no such file'],
  [{ workload: undefined }, 'workload must be a function, or an object of functions'],
  [{ workload: {} }, 'workload must have at least one function'],
  [{ workload: () => 1 }, 'The workload made no call'],
  [
    { workload: ({ conter }) => conter.add() },
    'There is no group "conter". Did you mean counter? The groups are: counter.',
  ],
  [{ workload: ({ counter }) => counter.ad().catch(() => 0) }, /A call was refused\. .*"ad"/],
  [
    { workload: ({ counter }) => counter.add().then(() => void counter.ad()), clients: 1, operations: 1 },
    /A call was refused\. .*"ad"/,
  ],
  [{ workload: ({ counter }) => counter.add(() => 1) }, 'arguments[0] is a function'],
  [
    { workload: () => new Promise((resolve) => setTimeout(resolve, 1)) },
    'waits for something outside the simulation',
  ],
  [{ workload: (_, { pick }) => pick([]) }, 'pick() takes an array with at least one item'],
  [{ workload: (_, { integer }) => integer(5, 1) }, 'integer() takes two whole numbers'],
  [{ invariants: ({ counter }) => counter.total() }, /A call was refused\. .*"total"/],
  [{ workload: ({ counter }) => counter.add(1n), seeds: 2 }, "None of the workload's calls succeeded"],
  [{ styles: ['passive'] }, '"passive" is not a style'],
  [{ notAtomic: ['bank.pay'] }, 'notAtomic must list groups or their methods'],
  [{ model: {} }, 'model must be false, or have the functions'],
  [{ faults: 'all' }, 'faults must be a list'],
  [{ faults: ['crash'] }, '"crash" is not a fault. Did you mean crash-member? There are: crash-member'],
  [{ faults: [{ fault: 'crash-node', when: 'later' }] }, '"later" is not a moment'],
  [{ faults: [{ fault: 'crash-node', group: 'bank' }] }, '"bank" is not a group'],
  [{ faults: [{ fault: 'crash-node', method: 'add' }] }, "A fault's method needs one of these"],
  [{ seeds: 0 }, 'seeds must be a whole number of at least 1'],
  [{ timeoutMs: 5 }, 'timeoutMs must be a whole number of at least 30000'],
  [{ plan: { format: 2 } }, 'a later release'],
  [{ plan: {} }, 'plan must be the `plan` of a failure'],
  [{ plan: null }, 'plan must be the `plan` of a failure'],
  [{ plan: planWith({ operaton: 'workload' }) }, 'Step 1 of the plan is no operation, fault or check'],
  [{ plan: planWith({ fault: 'upgrade', to: 'next.ts' }) }, 'The plan upgrades to "next.ts"'],
  [{ shrink: 'no' }, 'shrink must be true or false'],
])('a mistake in the scenario is named: %o', async (options, message) => {
  const simulation = simulate({ ...counter(), seeds: 1, operations: 3, faults: [], ...options } as never);
  await expect(simulation).rejects.toThrow(message);
  await expect(simulation).rejects.toMatchObject({ name: 'LockstepError' });
});

test("a service that can't start is reported with its own error", async () => {
  const services = servicesOf({ a: "onStart() { throw new Error('no licence'); } step() {}" });
  await expect(simulate({ services, workload: ({ a }) => a.step() })).rejects.toThrow(
    /a failed to start: Error: no licence/,
  );
});

test("a fake's sleep that is given no time is a mistake, even if the service copes with the error", async () => {
  const services = servicesOf({ a: "step() { return fetch('http://localhost/').then(() => 1, () => 0); }" });
  const effects = ({ sleep }) => ({ fetch: () => sleep().then(() => new Response()) });
  const workload = ({ a }) => a.step();
  await expect(
    simulate({ services, effects, workload, seed: 1, faults: [], output: false }),
  ).rejects.toMatchObject({
    name: 'LockstepError',
    message: 'sleep() takes milliseconds, not undefined.',
  });
});
