/** The limits of the simulator, its commands and the checker. Each is tried at the figure that docs/limits.md gives. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { checkLinearizable, simulate } from '../../src/testing.js';
import { Alone } from '../../src/testing/alone/rerun.js';
import { stepsOf } from '../../src/testing/chaos/steps.js';
import { prepare } from '../../src/testing/scenario.js';
import { inProcess } from '../support/command.js';
import { folder, project } from '../support/files.js';
import { lockstep } from '../support/process.js';
import { SOAK } from '../support/scale.js';
import { failureOf, servicesOf } from '../testing/support.js';
import { limit } from './page.js';

const COUNTER = `n = 0; add() { return ++this.n; } spin() { for (;;); }
  hoard() { for (const all = []; ; ) all.push(new Uint8Array(2 ** 20).fill(1)); }`;

const counter = () => ({
  ...{ services: servicesOf({ counter: COUNTER }), workload: ({ counter }) => counter.add() },
  ...{ faults: [], replicas: 1, operations: 3 },
});

/** Runs a command on a scenario that has these fields besides. */
function command([name, ...flags]: string[], fields = '') {
  const scenario = `export default { ...${JSON.stringify(counter())}, workload: ({ counter }) => counter.add(), ${fields} };`;
  return lockstep([name, 's.ts', ...flags], folder({ 's.ts': scenario }));
}

/** Real time stands still, but for what the test adds. */
function heldTime() {
  const time = { ms: 0 };
  vi.spyOn(performance, 'now').mockImplementation(() => time.ms);
  return time;
}

afterEach(() => void vi.restoreAllMocks());

test.each(['operations', 'clients', 'nodes'])('a scenario with too many %s is refused', async (name) => {
  const most = limit('A scenario', { nth: ['operations', 'clients', 'nodes'].indexOf(name) });
  expect(await prepare({ ...counter(), [name]: most })).toMatchObject({ [name]: most });
  await expect(simulate({ ...counter(), [name]: most + 1 })).rejects.toMatchObject({
    code: 'bad-option',
    message: `${name} must be a whole number from 1 to ${most}, not ${most + 1}.`,
  });
});

test('a scenario runs with the most clients, on the most nodes', async () => {
  const [clients, nodes] = [1, 2].map((nth) => limit('A scenario', { nth }));
  const seen = new Set();
  const workload = async ({ counter }, { client, sleep }) => {
    seen.add(client);
    await sleep(60_000);
    if (client % 100 === 0) await counter.add();
  };
  const { calls } = await simulate({ ...counter(), workload, seed: 1, clients, nodes, operations: clients });
  expect([seen.size, calls.ok + calls.unknown]).toEqual([clients, clients / 100]);
});

test('more jobs than the limit are refused, and the limit itself is taken', async () => {
  const most = limit('Seeds that run at once');
  const withJobs = (jobs: number) => command(['test', '--seeds', '2', '--jobs', String(jobs)]);
  expect(await Promise.all([withJobs(most + 1), withJobs(most)])).toEqual([
    { code: 2, output: expect.stringContaining(`--jobs must be a whole number from 1 to ${most}`) },
    { code: 0, output: expect.stringContaining('2 seeds passed') },
  ]);
});

test.runIf(SOAK)(
  'a seed fails once it has taken its time',
  async () => {
    const seconds = limit('A seed of `lockstep test`');
    expect(await command(['test', '--seed', '1'], 'workload: ({ counter }) => counter.spin()')).toEqual({
      code: 1,
      output: expect.stringContaining(`had not ended after ${seconds} seconds`),
    });
  },
  600_000,
);

test.runIf(SOAK)('a seed fails once it has taken its memory', async () => {
  const megabytes = limit('A seed of `lockstep test`', { nth: 1 });
  expect(await command(['test', '--seed', '1'], 'workload: ({ counter }) => counter.hoard()')).toEqual({
    code: 1,
    output: expect.stringContaining(`more than ${megabytes} MB of memory`),
  });
});

/** A failure that no smaller plan repeats, as it needs all that its first operation draws. */
async function shrinking(draws: number, operations: number, onRun: () => void = () => undefined) {
  let [runs, first] = [0, ''];
  const { message } = await failureOf({
    ...{ ...counter(), seed: 1, clients: 1, operations, shrink: true },
    effects: () => (runs++, onRun(), {}),
    workload(_, { integer }) {
      const drawn = String(Array.from({ length: draws }, () => integer(0, 2 ** 40)));
      if (drawn === (first ||= drawn)) throw new Error('The very numbers.');
    },
  });
  expect(message).toMatch(/The very numbers[^]*Shrinking stopped at its limit/);
  // One found the failure, and one saw it repeat.
  return runs - 2;
}

test('shrinking stops after a minute, and reports the smallest run so far', async () => {
  const time = heldTime();
  expect(await shrinking(10, 1, () => (time.ms += 7000))).toBe(Math.ceil(60_000 / 7000));
});

test.runIf(SOAK)(
  'shrinking stops after its runs',
  async () => {
    heldTime();
    const most = limit('Shrinking a failure');
    const runs = await shrinking(100, 1);
    // A plan that it has settled on counts too.
    expect(runs).toBeLessThanOrEqual(most);
    expect(runs).toBeGreaterThan(most - 20);
  },
  600_000,
);

test.runIf(SOAK)(
  'a simulated run that would never end fails the check of progress',
  async () => {
    const workload = (_, { sleep }) => sleep(1e15);
    expect((await failureOf({ ...counter(), workload, seed: 1 })).message).toMatch(
      /progress\. The run had not ended after 2000\d{4} events/,
    );
  },
  1_200_000,
);

test.runIf(SOAK)('shrinking stops after its steps', async () => {
  heldTime();
  // The first few simpler plans keep all the steps, and so use the allowance up.
  expect(await shrinking(10, 100_000)).toBe(3);
});

test.runIf(SOAK)('a task that never ends is a mistake in the scenario', async () => {
  const path = project({
    'task.js': 'export default () => new Promise(() => setInterval(() => {}, 1000));',
    'a.js': `import Piscina from 'piscina';
      const pool = new Piscina({ filename: new URL('./task.js', import.meta.url).href });
      export default class { step() { return pool.run(1); } }`,
  });
  const services = [join(path, 'a.js')];
  await expect(
    simulate({ ...counter(), services, workload: ({ a }) => a.step(), seed: 1, operations: 1 }),
  ).rejects.toThrow(
    RegExp(`The task .* had not ended after ${1000 * limit('A piscina task in the simulator')} ms`),
  );
});

const SEARCH = "A test's search for an order of the calls";
const UNDECIDED = { 'linearizability left undecided': 1 };

test.runIf(SOAK)('the search for an order that fits a model ends undecided after its steps', async () => {
  let steps = 0;
  const { reached } = await simulate({
    ...{ ...counter(), seed: 1, clients: 12, operations: 12 },
    services: servicesOf({ counter: 'add() { return sleep(100); }' }),
    workload: ({ counter }, { client }) => counter.add(client),
    // Every order leads to a state of its own, and is refused only at its end.
    model: {
      init: () => '',
      step: (state, { args }) => (steps++, [state.length < 11, state + args[0].toString(36)]),
    },
  });
  expect(reached).toMatchObject(UNDECIDED);
  expect(steps / limit(SEARCH)).toBeCloseTo(1, 2);
});

test('so does the search without a model, after its fresh starts', async () => {
  const runs = vi.spyOn(Alone.prototype, 'run');
  // Every order leads to a state of its own, and in none does a call see the others under way.
  const body = `static lockstep = { scheduling: 'concurrent' }; open = 0; order = [];
    async add(client) { this.order.push(client); this.open++; await sleep(100); return this.open-- === 8; }`;
  const { reached } = await simulate({
    ...{ ...counter(), seed: 1, clients: 8, operations: 8 },
    services: servicesOf({ counter: body }),
    workload: ({ counter }, { client }) => counter.add(client),
  });
  expect(reached).toMatchObject(UNDECIDED);
  expect(new Set(runs.mock.contexts).size).toBe(limit(SEARCH, { nth: 1 }));
});

test.runIf(SOAK)(
  "a long failure's timeline has the events around the first wrong step, and counts the rest",
  async () => {
    const [most, output] = [limit("A failure's timeline"), folder()];
    const workload = async ({ counter }) => {
      if ((await counter.add()) === most) throw new Error('The last straw.');
    };
    await failureOf({ ...counter(), workload, seed: 1, operations: most, output });
    const name = readdirSync(output, { recursive: true, encoding: 'utf8' }).find((each) =>
      each.endsWith('.html'),
    )!;
    const page = readFileSync(join(output, name), 'utf8');
    // A few that began earlier last into them.
    expect(page.match(/<tr id=/g)!.length / most).toBeCloseTo(1, 2);
    expect(page).toMatch(/Left out.*\d earlier events and /);
    expect(page).toContain('first wrong step');
  },
);

test('chaos takes only so many seconds and clients', async () => {
  const clients = limit('`--seconds` and `--clients` of `lockstep chaos`');
  for (const [flag, most] of [
    ['--seconds', 86_400],
    ['--clients', clients],
  ] as const) {
    const run = (value: number) => inProcess(['chaos', join(folder(), 'absent.ts'), flag, String(value)]);
    expect(await run(most + 1)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(`${flag} must be a whole number from 1 to ${most}`),
    });
    expect((await run(most)).stderr).toContain('absent.ts');
  }
});

test.runIf(SOAK)('chaos runs with the most clients', async () => {
  const clients = String(limit('`--seconds` and `--clients` of `lockstep chaos`'));
  expect(await command(['chaos', '--seconds', '3', '--clients', clients])).toMatchObject({ code: 0 });
});

test('chaos spreads its operations over a run that would have more', async () => {
  const [most, durationMs] = [limit('Operations of `lockstep chaos`'), 3_600_000];
  let [now, made, inFirstHalf] = [0, 0, 0];
  const timing = { durationMs, now: () => now, servingMs: () => now };
  // Operations take no time here, so there is room for any number.
  for (const { gapMs } of stepsOf(1, await prepare(counter()), timing)) {
    made++;
    if ((now += gapMs) < durationMs / 2) inFirstHalf++;
  }
  expect([made, inFirstHalf, now]).toEqual([most, most / 2, durationMs - durationMs / most]);
});

test.runIf(SOAK)('chaos does not wait for ever for an operation that never ends', async () => {
  const fields = 'timeoutMs: 30_000, workload: () => new Promise(() => {})';
  expect(await command(['chaos', '--seconds', '1', '--data', '.'], fields)).toEqual({
    code: 2,
    output: expect.stringContaining('has waited 30000 ms for something that is neither a call nor'),
  });
});

/** Appends that all overlap, and a read that fits none of their orders. */
function appends(count: number, onStep: () => void, padding = '') {
  const operation = (input: string, call: number) => ({
    client: input,
    input,
    output: '?',
    call,
    return: call + 1,
  });
  const model = {
    init: () => padding,
    step: (state: string, input: string) => (onStep(), [input !== 'read', state + input] as const),
  };
  const history = Array.from({ length: count }, (_, index) => operation(`${index},`, 0));
  return [model, [...history, operation('read', 2)]] as const;
}

test('the checker gives no verdict once its time is up', () => {
  const [time, mostMs] = [heldTime(), 1000 * limit('`checkLinearizable`')];
  expect(checkLinearizable(...appends(20, () => time.ms++))).toEqual({
    verdict: 'unknown',
    message: expect.stringContaining(`timeoutMs (${mostMs})`),
  });
  expect(time.ms - mostMs).toBeGreaterThan(0);
  expect(time.ms - mostMs).toBeLessThan(20);
});

test('the checker gives no verdict once its memory is full', () => {
  const most = limit('`checkLinearizable`', { nth: 1 });
  const [model, history] = appends(20, () => undefined, 'x'.repeat(2 ** 24));
  const result = checkLinearizable({ ...model, key: (state) => String(state.length) }, history, {
    timeoutMs: Infinity,
  });
  expect(result).toEqual({
    verdict: 'unknown',
    message: expect.stringContaining(`memory limit (${most / 2 ** 20} MiB)`),
  });
});
