import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { folder, ROOT } from '../support/files.js';
import { CLI, launch, lockstep } from '../support/process.js';
import { SOAK } from '../support/scale.js';

const COUNTER = 'export default class { n = 0; add() { return ++this.n; } }';
const READABLE = COUNTER.replace(
  'n = 0;',
  "static lockstep = { reads: ['get'] }; n = 0; get() { return this.n; }",
);

const project = (fields: string, counter = COUNTER, others = {}) =>
  folder({
    'counter.ts': counter,
    's.ts': `export default { services: ['counter.ts'], clients: 4, replicas: 1, workload: ({ counter }) => counter.add(), ${fields} };`,
    ...others,
  });

async function chaos(cwd: string, args: string[], file = 's.ts') {
  const { code, output } = await lockstep(['chaos', file, '--data', 'data', '--json', ...args], cwd);
  return { code, ...JSON.parse(output.split('\n').find((line) => line.startsWith('{'))!) };
}

/** The states of the nodes that run on data in this folder. */
const nodesIn = (cwd: string) =>
  execFileSync('ps', ['-A', '-ww', '-o', 'stat=,args='], { encoding: 'utf8' })
    .split('\n')
    .filter((line) => line.includes(join(cwd, 'data')))
    .map((line) => line.trim()[0]);

const STYLES = SOAK ? ['active', 'voting', 'semi-active', 'warm-passive', 'cold-passive'] : ['warm-passive'];

test.each(STYLES)('a sound service passes real faults under %s, and nothing is left', async (style) => {
  const kinds = [
    'crash-member',
    'checkpoint',
    'pause-node',
    'crash-node',
    'restart-node',
    'partition-replies',
  ];
  const script = kinds.map((fault) =>
    JSON.stringify({ fault, after: fault.startsWith('partition') ? 0 : 2, forMs: 50 }),
  );
  const cwd = project(
    `faults: [${script}, 'flip-bit', { fault: 'crash-node', when: 'logged' }],
    invariants: async ({ counter }) => (await counter.add()) > 1 && (await counter.get()) > 1`,
    READABLE,
    // Meant for the user's own node. The one under test would not start with it.
    { 'lockstep.config.json': '{ "tokenFile": "missing" }' },
  );
  const result = await chaos(cwd, ['--seconds', '1', '--replicas', SOAK ? '3' : '1', '--style', style]);
  expect(result).toMatchObject({
    code: 0,
    style,
    leftOut: ['flip-bit', 'crash-node at the moment "logged"'],
  });
  expect(result.summary.reached).toMatchObject({
    ...Object.fromEntries(kinds.map((kind) => [`fault ${kind}`, 1])),
    'node recovered': 2,
    'log replayed at the end': 1,
  });
  expect([readdirSync(join(cwd, 'data')), nodesIn(cwd)]).toEqual([[], []]);
});

test('a field that getState() leaves out is found, and the data is kept', async () => {
  const forgetful = `export default class {
    n = 0; total = 0;
    add() { return [++this.n, ++this.total]; }
    getState() { return this.n; }
    setState(n) { this.n = n; }
  }`;
  const cwd = project(
    "faults: [{ fault: 'restart-node', after: 8, forMs: 0 }], invariants: ({ counter }) => counter.add()",
    forgetful,
  );
  const result = await chaos(cwd, ['--seconds', '1']);
  expect(result).toMatchObject({
    code: 1,
    message: expect.stringContaining('look for a field that they leave out'),
  });
  expect([existsSync(join(result.data, 'counter')), nodesIn(cwd)]).toEqual([true, []]);
});

test('a run in which no call succeeds is no pass', async () => {
  const cwd = project('faults: []', "export default class { add() { throw new Error('No.'); } }");
  expect(await chaos(cwd, ['--seconds', '1'])).toMatchObject({
    code: 2,
    message: expect.stringContaining("None of the workload's calls succeeded"),
  });
});

test.runIf(SOAK)('a member that the node takes out by itself fails the run', async () => {
  const cwd = project('faults: []', COUNTER.replace('n = 0;', 'n = 0; isAlive() { return this.n < 5; }'));
  expect(await chaos(cwd, ['--seconds', '60'])).toMatchObject({
    code: 1,
    message: expect.stringMatching(/The node reports of counter: Member r\d is out/),
  });
});

test('a member that is taken out, and not replaced, fails the run', async () => {
  const ailing = "static lockstep = { membership: 'manual' }; n = 0; isAlive() { return this.n < 5; }";
  const cwd = project('faults: []', COUNTER.replace('n = 0;', ailing));
  expect(await chaos(cwd, ['--seconds', '60'])).toMatchObject({
    code: 1,
    message: expect.stringMatching(/The node reports of counter: Member r\d is out: .*isAlive/),
  });
});

test('a killed member need not be replaced in a group that still has its minimum', async () => {
  const lean = COUNTER.replace('n = 0;', 'static lockstep = { minReplicas: 1 }; n = 0;');
  const cwd = project("faults: [{ fault: 'crash-member', after: 2, all: false }], timeoutMs: 30000", lean);
  expect(await chaos(cwd, ['--seconds', '1', '--replicas', '2'])).toMatchObject({
    code: 0,
    summary: { reached: { 'fault crash-member': 1 } },
  });
});

test.runIf(SOAK)('the race in the example is found', async () => {
  const result = await chaos(
    folder(),
    ['--clients', '40', '--replicas', '1'],
    join(ROOT, 'examples/seats/scenario.ts'),
  );
  expect(result).toMatchObject({ code: 1, check: expect.stringMatching(/invariants|linearizability/) });
});

/** Runs `code` in each node before it starts, with its folder as `data`. */
function tampered(fields: string, code: string) {
  const cwd = project(fields, COUNTER, {
    'tamper.cjs': `const fs = require('node:fs');
      const data = process.argv[process.argv.indexOf('--data') + 1];
      if (process.argv[2] === 'run' && require('node:worker_threads').isMainThread) { ${code} }`,
  });
  vi.stubEnv('NODE_OPTIONS', `--require ${JSON.stringify(join(cwd, 'tamper.cjs'))}`);
  onTestFinished(() => void vi.unstubAllEnvs());
  return cwd;
}

test.runIf(SOAK)('a folder that loses its newest acknowledged records is found', async () => {
  const cwd = tampered(
    "checkpointEvery: 1e9, faults: [{ fault: 'crash-node', after: 12, forMs: 0 }]",
    `const segment = data + '/counter/log/0000000000000001.segment';
    // With this file, the node would notice the loss itself.
    fs.rmSync(data + '/counter/lockstep-progress', { force: true });
    if (fs.existsSync(segment)) fs.truncateSync(segment, fs.readFileSync(segment).indexOf('add'));`,
  );
  expect(await chaos(cwd, [])).toMatchObject({
    code: 1,
    check: 'durability',
    message: expect.stringContaining('The log of counter had reached position'),
  });
});

test.runIf(SOAK).each([
  [
    'ends by itself',
    'setTimeout(() => process.exit(3), 4000);',
    /The node (ended by itself|can't start) \(exit code 3/,
  ],
  [
    "can't start again",
    'if (fs.existsSync(data + "/counter")) process.exit(4);',
    /can't start \(exit code 4/,
  ],
  ['fails on SIGTERM', 'process.on("SIGTERM", () => process.exit(5));', /did not stop cleanly/],
])('a node that %s fails the run', async (_, code, text) => {
  const cwd = tampered("faults: [{ fault: 'crash-node', after: 12, forMs: 0 }]", code);
  expect(await chaos(cwd, ['--seconds', '8'])).toMatchObject({
    code: 1,
    check: 'progress',
    message: expect.stringMatching(text),
  });
});

test.runIf(SOAK)(
  'no child outlives the command, even one that is stopped when the command is killed',
  async () => {
    const end = async (signal: NodeJS.Signals) => {
      const cwd = project("faults: [{ fault: 'pause-node', after: 0, forMs: 600000 }]");
      const running = launch([CLI, 'chaos', 's.ts', '--data', 'data'], cwd);
      await expect.poll(() => nodesIn(cwd), { interval: 200 }).toEqual(['T']);
      const code = await running.stop(signal);
      await expect.poll(() => nodesIn(cwd)).toEqual([]);
      return [code, readdirSync(join(cwd, 'data')).length];
    };
    expect(await Promise.all([end('SIGINT'), end('SIGKILL')])).toEqual([
      [130, 0],
      ['SIGKILL', 1],
    ]);
  },
);

test.runIf(SOAK)('a workload that never yields fails the run', async () => {
  const cwd = project('workload() { for (;;); }');
  expect(await chaos(cwd, ['--timeout', '10'])).toMatchObject({
    code: 1,
    message: expect.stringContaining('no headway'),
  });
  await expect.poll(() => nodesIn(cwd)).toEqual([]);
});

test.runIf(SOAK)('a minute of every fault passes against a model', async () => {
  const cwd = project(
    'model: { init: () => 0, step: (n, _, output) => [(output ?? n + 1) === n + 1, n + 1] }',
  );
  const seed = process.env.SEED ?? String(Date.now());
  const result = await chaos(cwd, ['--seconds', '60', '--clients', '16', '--replicas', '3', '--seed', seed]);
  expect(result, result.message).toMatchObject({ code: 0 });
  expect(Object.keys(result.summary.reached)).toEqual(
    expect.arrayContaining(['log trimmed', 'retry got the retained reply']),
  );
});
