import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { folder, ROOT } from '../support/files.js';
import { CLI, launch, lockstep } from '../support/process.js';
import { runs, SOAK } from '../support/scale.js';

const COUNTER = `export default class {
  n = 0;
  add(by: number) { return (this.n += by); }
  nap() { return new Promise((resolve) => setTimeout(resolve, 20_000)); }
  spin() { for (;;); }
  hoard() { for (const all = []; ; ) all.push({ all }); }
}`;

const scenario = (fields: string) => `export default {
  services: ['counter.ts'], operations: 4, replicas: 1, faults: [],
  workload: ({ counter }, { integer }) => counter.add(integer(1, 9)),
  ${fields}
};`;
const withScenario = (fields = '') => folder({ 'counter.ts': COUNTER, 's.ts': scenario(fields) });

async function json(args: string[], cwd: string) {
  const { code, output } = await lockstep(['test', ...args, '--json'], cwd);
  return { code, ...JSON.parse(output.split('\n').find((line) => line.startsWith('{'))!) };
}

test.runIf(SOAK)('a pass is the same on any number of jobs, and leaves no file', async () => {
  const seeds = runs(6);
  const cwd = withScenario(`seeds: ${seeds}, faults: [{ fault: 'crash-node', after: 2 }]`);
  const [one, several] = await Promise.all([
    json(['s.ts', '--jobs', '1'], cwd),
    json(['s.ts', '--jobs', '5'], cwd),
  ]);
  expect(one).toMatchObject({
    code: 0,
    status: 'passed',
    summary: { seeds, reached: { 'fault crash-node': seeds } },
  });
  expect(several.summary).toEqual(one.summary);
  expect(readdirSync(cwd).sort()).toEqual(['counter.ts', 's.ts']);
});

test('the lowest failing seed is reported though a higher fails sooner, and its command and plan repeat it', async () => {
  // The first thread to meet a failure is held until another thread has met a later one.
  const cwd = folder({
    'counter.ts': COUNTER,
    's.ts': `import { existsSync, mkdirSync } from 'node:fs';
      import assert from 'node:assert';
      let isFirst = false;
      function hold() {
        try { mkdirSync('first'); isFirst = true; } catch { if (!isFirst) mkdirSync('second', { recursive: true }); }
        while (isFirst && !existsSync('second'));
      }
      ${scenario(`invariants: (_, history) => {
        if (history.some(({ args }) => args[0] === 9)) hold(), assert.fail('a nine');
      }`)}`,
  });
  const found = await json(['s.ts', '--jobs', '2'], cwd);
  expect(found).toMatchObject({ code: 1, check: 'invariants', plan: { steps: [{ draws: [8] }] } });
  expect(found.message).toContain(`${join(cwd, 's.ts')}:12:`);
  expect(found.command).toBe(`npx lockstep test s.ts --seed ${found.seed}`);
  if (!SOAK) return;
  const [alone, replayed, planned] = await Promise.all([
    json(['s.ts', '--jobs', '1', '--no-shrink', '--output', 'elsewhere'], cwd),
    json(found.command.split(' ').slice(3), cwd),
    json(['s.ts', '--plan', found.timeline.replace(/html$/, 'json')], cwd),
  ]);
  expect(alone).toMatchObject({ code: 1, seed: found.seed, timeline: expect.stringMatching(/^elsewhere/) });
  expect(alone.plan.steps.length).toBeGreaterThan(3);
  expect(replayed.message).toBe(found.message);
  expect(planned).toMatchObject({ code: 1, check: 'invariants', plan: found.plan });
});

test('a scenario imports what a module can, and each file knows where it is', async () => {
  const cwd = folder({
    'tests é/counter.ts': COUNTER,
    'other.js': 'export default class { ping() {} }',
    'tests é/lib/where.ts': Buffer.from('\ufeffexport const where: string = import.meta.url;\r\n', 'utf16le'),
    'tests é/old.cjs': `exports.old = [__filename, typeof require('lockstep/testing').simulate, require('node:path').sep];`,
    'node_modules/dice/package.json': '{ "type": "module", "exports": { "import": "./main.js" } }',
    'node_modules/dice/main.js': 'export default import.meta.url;',
    'tests é/s.ts': `\ufeffimport { CallError } from 'lockstep';
      import dice from 'dice';
      import { where } from './lib/where.js';
      import { old } from './old.cjs';
      console.log(JSON.stringify([await import.meta.url, where, dice, ...old]));
      export default {
        services: ['counter.ts', 'other.js'], seed: 3, operations: 2, faults: [{ fault: 'crash-node', after: 1 }],
        workload: ({ counter }) => counter.add(1n).catch((error) => { if (!(error instanceof CallError)) throw error; }),
      };`,
  });
  const { code, output } = await lockstep(['test', 'tests é/s.ts'], cwd);
  const urls = ['tests é/s.ts', 'tests é/lib/where.ts', 'node_modules/dice/main.js'].map((name) =>
    pathToFileURL(join(cwd, name)),
  );
  expect(output).toContain(JSON.stringify([...urls, join(cwd, 'tests é/old.cjs'), 'function', '/']));
  expect([code, output]).toEqual([
    0,
    expect.stringMatching(/1 seed passed.*\n2 calls: 0 ok, 2 failed.*\nFaults:\n +1 +crash-node/),
  ]);
});

test('a plan keeps the file that it upgrades to, and passes once its bug is gone, even with no call', async () => {
  const fields = `seeds: 1, workload: () => {}, shrink: false,
    faults: [{ fault: 'upgrade', after: 0, to: new URL('next.ts', import.meta.url) }]`;
  const cwd = folder({
    ...{ 'counter.ts': COUNTER, 'next.ts': `${COUNTER} export const version = 2;` },
    ...{ 's.ts': scenario(`${fields}, invariants: () => false`), 'fixed.ts': scenario(fields) },
  });
  const { plan } = await json(['s.ts'], cwd);
  expect(plan.steps[0].to).toBe(pathToFileURL(join(cwd, 'next.ts')).href);
  writeFileSync(join(cwd, 'plan.json'), JSON.stringify(plan));
  expect(await json(['fixed.ts', '--plan', 'plan.json'], cwd)).toMatchObject({
    code: 0,
    summary: { reached: { 'fault upgrade': 1 } },
  });
});

test.runIf(SOAK)(
  "the runs that try to prove a suspected race don't count against the seed's time",
  async () => {
    const cwd = folder({
      'counter.ts': `export default class {
      static lockstep = { scheduling: 'concurrent' };
      n = 0; calls = 0;
      async add() {
        const [n, isLate] = [this.n, ++this.calls > 20];
        await new Promise((resolve) => setTimeout(resolve, 1));
        if (isLate) return (this.n = n + 1);
      }
    }`,
      // The second run is the first of the search. It is held for longer than a seed may take, and then ends the test.
      's.ts': `let runs = 0;
      ${scenario(`operations: 30, clients: 3, effects() {
        if (++runs !== 2) return {};
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20_000);
        process.exit();
      }`)}`,
    });
    expect((await json(['s.ts', '--seed', '1', '--timeout', '10'], cwd)).message).toContain(
      'called process.exit()',
    );
  },
);

test('a pass warns of what it left untested', async () => {
  const cwd =
    withScenario(`seeds: 1, operations: 1, timeoutMs: 100_000, checkpointEvery: 1e9, styles: ['active'],
    workload: ({ counter }) => counter.nap(), faults: [{ fault: 'checkpoint', when: 'logged', method: 'nap' }]`);
  expect(await lockstep(['test', 's.ts'], cwd)).toEqual({
    code: 0,
    output: expect.stringContaining('Warning: Every checkpoint was held up'),
  });
});

test('a wrong command or file exits with 2, and says what is wanted', async () => {
  const cwd = folder({
    'counter.ts': COUNTER,
    'bank.test.ts': "import { test } from 'vitest'; test('it', () => {});",
    'syntax.ts': 'export default {\n  services: [import.meta.url,\n};',
    'throws.ts': "type Unused = 1;\n\nthrow new Error('\\u001b[2J');\nexport default {};",
    'idle.ts': scenario('seeds: 1, workload: () => {}'),
    'plan.json': '{',
    ...(SOAK && {
      'typo.ts': scenario('fault: []'),
      'exits.ts': scenario('workload: () => process.exit(0)'),
    }),
  });
  const cases: [string, RegExp][] = [
    ['syntax.ts', /syntax.ts:3:1: Unexpected "}"/],
    ['throws.ts', /threw while it was loading: \\u001b\[2J\n +at .*throws.ts:3:7/],
  ];
  if (SOAK)
    cases.push(
      ['counter.ts', /counter.ts seems to be a service.*default export is a scenario/],
      ['bank.test.ts', /is for a test runner.*default export is a scenario/],
      ['idle.ts', /The workload made no call/],
      ['none.ts', /none.ts does not exist/],
      ['idle.ts --seeds 0', /--seeds must be a whole number from 1/],
      ['idle.ts --plan plan.json', /--plan takes the .json file of a failure/],
      ['typo.ts', /"fault" is not an option/],
      ['exits.ts', /called process.exit/],
    );
  expect(await Promise.all(cases.map(([args]) => lockstep(['test', ...args.split(' ')], cwd)))).toEqual(
    cases.map(([, text]) => ({ code: 2, output: expect.stringMatching(text) })),
  );
});

test.runIf(SOAK)('a seed that loops or hoards memory fails by name', async () => {
  const ending = (method: string, ...flags: string[]) =>
    json(
      ['s.ts', '--seed', '7', '--seeds', '4', ...flags],
      withScenario(`workload: ({ counter }) => counter.${method}()`),
    );
  expect(
    await Promise.all([ending('spin', '--timeout', '1'), ending('hoard', '--memory', '64')]),
  ).toMatchObject([
    { code: 1, seed: 7, message: expect.stringMatching(/after 1 second[^]*--seed 7 --timeout 1/) },
    { code: 1, seed: 7, message: expect.stringMatching(/more than 64 MB[^]*--seed 7 --memory 64/) },
  ]);
});

test.runIf(SOAK).each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
] as const)('%s stops it even in a seed that never yields', async (signal, code) => {
  const cwd = withScenario("workload: ({ counter }) => (console.log('begun'), counter.spin())");
  const running = launch([CLI, 'test', 's.ts', '--jobs', '1', '--timeout', '3600'], cwd);
  await running.printed(/(begun)/);
  expect([await running.stop(signal), running.output]).toEqual([code, expect.stringContaining('no verdict')]);
});

test('the other commands load none of the means of testing', async () => {
  const cwd = folder({
    'hooks.mjs': `export function load(url, context, next) {
      if (/piscina|fast-check|dist.testing/.test(url)) throw new Error('loaded ' + url);
      return next(url, context);
    }`,
  });
  writeFileSync(
    join(cwd, 'watch.mjs'),
    "(await import('node:module')).register('./hooks.mjs', import.meta.url);",
  );
  const watched = (...args: string[]) => launch(['--import', './watch.mjs', CLI, ...args], cwd);
  const [node, tests] = [
    watched('run', join(ROOT, 'examples/bank.ts'), '--port', '0', '--replicas', '1'),
    watched('test', 's.ts'),
  ];
  expect(await node.printed(/(serving)/)).toBe('serving');
  expect([await tests.exited, tests.output]).toEqual([2, expect.stringContaining('loaded file:')]);
});

test.runIf(SOAK)('the example has its race found', async () => {
  const found = await json([join(ROOT, 'examples/seats/scenario.ts')], folder());
  expect(found).toMatchObject({ code: 1, check: expect.stringMatching(/invariants|linearizability/) });
});

test('--nodes runs a scenario on a cluster', async () => {
  const cwd = withScenario(`seeds: 1, faults: [{ fault: 'rolling-restart', after: 1 }]`);
  expect(await json(['s.ts', '--nodes', '3', '--jobs', '1'], cwd)).toMatchObject({
    code: 0,
    summary: { reached: { 'fault rolling-restart': 1 } },
  });
});
