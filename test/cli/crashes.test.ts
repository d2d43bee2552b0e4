import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test, vi } from 'vitest';
import { connect } from '../../dist/client.js';
import type Ledger from '../services/ledger.js';
import { folder, ROOT } from '../support/files.js';
import { CLI, http, launch, LEDGER, lockstep, serve, statusOf } from '../support/process.js';
import { runs, SOAK } from '../support/scale.js';

/** An allocation that the engine answers by ending the process. */
const ABORT = "'x'.repeat(3e8).split('').length";
const byIndex = (a, b) => a.index - b.index;

test('killed again and again under load, a node keeps every acknowledged call once, with the reply that it gave', async () => {
  const source = readFileSync(LEDGER, 'utf8');
  const cwd = folder({ 'ledger.ts': source, 'mirror.ts': source });
  const args = ['ledger.ts', 'mirror.ts', '--checkpoint-every', '40'];
  let node = await serve(args, cwd);
  const { url } = node;
  const client = connect(url, { timeoutMs: 80_000 });
  const ledger = client.group<Ledger>('ledger');

  let isRunning = true;
  onTestFinished(() => {
    isRunning = false;
    return client.close();
  });
  let retries = 0;
  const withKey = async (id: string) => {
    for (const deadline = Date.now() + 80_000; Date.now() < deadline; retries++) {
      const request = { body: JSON.stringify([id]), headers: { 'idempotency-key': id } };
      const response = await http(`${url}/call/ledger/add`, request).catch(() => undefined);
      if (response && response.status !== 503) return response.json;
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
    throw new Error('the node did not come back');
  };
  const ways = {
    key: withKey,
    typed: (id) => ledger.add(id),
    slow: (id) => ledger.add(id, 2),
    both: (id) => ledger.addBoth(id, 'mirror'),
  };
  const acknowledged = [];
  const callers = [...Object.entries(ways), ...Object.entries(ways), ...Object.entries(ways)].map(
    async ([way, call], caller) => {
      for (let n = 0; isRunning && n < 100_000; n++) acknowledged.push(await call(`${way} ${caller} ${n}`));
    },
  );

  for (let round = 0; round < runs(4); round++) {
    const { checkpoint, members } = (await statusOf(url)).ledger;
    if (round % 2 === 1) await http(`${url}/admin/groups/ledger/members/${members[round % 3].id}/kill`);
    // Each round sees a checkpoint, and then dies after another number of calls.
    await expect.poll(async () => (await statusOf(url)).ledger.checkpoint).not.toBe(checkpoint);
    const target = acknowledged.length + ((round * 37) % 90);
    await expect.poll(() => acknowledged.length, { interval: 1 }).toBeGreaterThan(target);
    expect(await node.stop('SIGKILL')).toBe('SIGKILL');
    expect(node.output).not.toMatch(/differ|damaged|No checkpoint/);
    node = await serve([...args, '--port', new URL(url).port], cwd);
  }
  isRunning = false;
  await Promise.all(callers);

  expect(await ledger.entries()).toEqual(acknowledged.sort(byIndex));
  const both = acknowledged
    .filter(({ id }) => id.startsWith('both'))
    .flatMap(({ id }) => [id, `${id} one-way`]);
  const mirrored = async () => (await client.group<Ledger>('mirror').entries()).map(({ id }) => id).sort();
  await expect.poll(mirrored).toEqual(both.sort());
  expect([retries > 0, both.length > 0]).toEqual([true, true]);
  expect(readdirSync(join(cwd, '.lockstep/ledger/log'))).not.toContain('0000000000000001.segment');
  await node.stop('SIGKILL');
  expect(await lockstep(['replay', '.lockstep'], cwd)).toMatchObject({ code: 0 });
});

test('SIGTERM answers the call under way, takes a checkpoint, and exits with 0', async () => {
  const data = folder();
  const node = await serve([LEDGER, '--data', data]);
  const slow = http(`${node.url}/call/ledger/add`, { body: '["slow", 500]' });
  await expect.poll(async () => (await statusOf(node.url)).ledger.position).toBeGreaterThan(1);
  expect(await node.stop('SIGTERM')).toBe(0);
  expect((await slow).json).toMatchObject({ id: 'slow' });
  expect(readdirSync(join(data, 'ledger/checkpoints'))).toHaveLength(1);
  const { code, output } = await lockstep(['replay', data]);
  expect([code, output]).toEqual([
    0,
    expect.stringMatching(/^ledger: ok\. .* digests and 1 checkpoint\.\n$/),
  ]);
});

test('SIGTERM ends a start that hangs', async () => {
  const cwd = folder({
    'spin.ts':
      "export default class { async onStart() { console.log('begun'); await new Promise((go) => setTimeout(go)); for (;;); } }",
  });
  const node = launch([CLI, 'run', 'spin.ts', '--port', '0', '--replicas', '1'], cwd);
  await node.printed(/(begun)/);
  expect(await node.stop('SIGTERM')).toBe(0);
});

test('a call that makes the engine abort the process is left out, and the node comes back', async () => {
  const source = `export default class {
    n = 0;
    add() { return ++this.n; }
    explode() { this.n = -1; return ${ABORT}; }
  }`;
  const cwd = folder({ 'a.ts': source });
  const args = ['a.ts', '--replicas', '1'];
  const explode = (url) => http(`${url}/call/a/explode`, { headers: { 'idempotency-key': 'k' } });
  const first = await serve(args, cwd);
  await http(`${first.url}/call/a/add`);
  await expect(explode(first.url)).rejects.toThrow();
  expect(await first.exited).toMatch(/^SIG/);
  expect((await lockstep(['run', '--port', '0', ...args], cwd)).code).toMatch(/^SIG/);

  const third = await serve(args, cwd);
  expect(third.output).toMatch(
    /earlier start did not end[^]*left out from now on: its process ended with SIG/,
  );
  expect((await explode(third.url)).json).toMatchObject({ code: 'isolated', outcome: 'not-executed' });
  expect((await http(`${third.url}/call/a/add`)).json).toBe(2);
  expect(readdirSync(join(cwd, '.lockstep'))).not.toContain('.starting');
});

test.runIf(SOAK)(
  'the last call before a crash is not skipped by a start that has too small a heap for it',
  async () => {
    const source = `export default class {
    static lockstep = { replicas: 1, memoryLimitMb: 1e6, monitorTimeoutMs: 1e6 };
    n = 0;
    add() { return (this.n += Array.from({ length: 1000 }, () => new Array(12_500).fill(0.5)).length); }
  }`;
    const cwd = folder({ 'a.ts': source });
    vi.stubEnv('NODE_OPTIONS', '--max-old-space-size=48');
    onTestFinished(() => void vi.unstubAllEnvs());
    const addWithRoom = async () => {
      const node = launch(['--max-old-space-size=500', CLI, 'run', 'a.ts', '--port', '0'], cwd);
      const { json } = await http(`${await node.printed(/serving on (\S+),/)}/call/a/add`);
      await node.stop('SIGKILL');
      return json;
    };
    expect(await addWithRoom()).toBe(1000);
    expect(await lockstep(['run', 'a.ts', '--port', '0'], cwd)).toEqual({
      code: 1,
      output: expect.stringContaining('keep ending as they start: it ran out of memory'),
    });
    // Members in processes of their own need the flag too.
    writeFileSync(join(cwd, '.lockstep/.starting'), '');
    expect(await addWithRoom()).toBe(2000);
  },
);

test.runIf(SOAK)(
  'a created group whose constructor aborts the process does not keep the others down',
  async () => {
    const cwd = folder({
      'a.ts': 'export default class { get() { return 1; } }',
      'boom.ts': `export default class { n = ${ABORT}; }`,
    });
    const first = await serve(['a.ts'], cwd);
    await lockstep(['group', 'create', 'boom.ts', '--url', first.url], cwd);
    expect(await first.exited).toMatch(/^SIG/);
    expect((await lockstep(['run', 'a.ts', '--port', '0'], cwd)).code).toMatch(/^SIG/);
    await (await serve(['a.ts'], cwd)).stop('SIGTERM');
    const { url } = await serve(['a.ts'], cwd);
    expect((await http(`${url}/call/a/get`)).json).toBe(1);
    expect(await lockstep(['group', 'delete', 'boom', '--yes', '--url', url], cwd)).toMatchObject({
      code: 0,
    });
  },
);

test.runIf(SOAK)('an upgrade that aborts the process leaves the old code serving', async () => {
  const source = 'export default class { n = 0; add() { return ++this.n; } }';
  const [cwd, args] = [folder({ 'a.ts': source }), ['a.ts', '--replicas', '1']];
  await (await serve(args, cwd)).stop('SIGTERM');
  writeFileSync(join(cwd, 'a.ts'), source.replace('n = 0;', `n = 0; onUpgrade() { this.n = ${ABORT}; }`));
  expect((await lockstep(['run', '--port', '0', ...args], cwd)).code).toMatch(/^SIG/);
  for (const expected of [1, 2]) {
    const node = await serve(args, cwd);
    expect([node.output, (await http(`${node.url}/call/a/add`)).json]).toEqual([
      expect.stringContaining('not upgraded'),
      expected,
    ]);
    await node.stop('SIGTERM');
  }
});

test.runIf(SOAK)(
  'a node whose getState() aborts the process serves from other processes, until that stops',
  async () => {
    const source = `export default class {
    n = 0;
    add(k) { return (this.n += k); }
    getState() { return this.n === 0 ? 0 : ${ABORT}; }
    setState(n) { this.n = n; }
  }`;
    const [cwd, args] = [folder({ 'a.ts': source }), ['a.ts', '--replicas', '1', '--checkpoint-every', '3']];
    const add = async ({ url }, k) => (await http(`${url}/call/a/add`, { body: `[${k}]` })).json;
    const first = await serve(args, cwd);
    expect(await add(first, 5)).toBe(5);
    expect(await first.stop('SIGTERM')).toMatch(/^SIG/);
    // As the next start would leave it.
    writeFileSync(join(cwd, '.lockstep/.starting'), '');
    const apart = await serve(args, cwd);
    expect(apart.output).toContain('each member runs in a process of its own');
    expect(await add(apart, -5)).toBe(0);
    await apart.stop('SIGTERM');
    expect(await add(await serve(args, cwd), 0)).toBe(0);
    expect(readdirSync(join(cwd, '.lockstep'))).not.toContain('.starting');
  },
);

test.runIf(SOAK)('after a first start that aborts the process, each start says what to delete', async () => {
  const cwd = folder({ 'a.ts': `export default class { n = ${ABORT}; }` });
  const start = () => lockstep(['run', 'a.ts', '--port', '0', '--replicas', '1'], cwd);
  expect((await start()).code).toMatch(/^SIG/);
  const refusal = { code: 1, output: expect.stringMatching(/never served.* delete .*\.lockstep\/a\./) };
  expect([await start(), await start()]).toEqual([refusal, refusal]);
});

test("a member's process that can't be started is reported as lost", async () => {
  const script = `import { openSync } from 'node:fs';
    import { Processes } from ${JSON.stringify(pathToFileURL(join(ROOT, 'dist/platform/processes.js')))};
    const [processes, { stdout }] = [new Processes(), process];
    try { for (let n = 0; n < 200; n++) openSync('/dev/null'); } catch {}
    const cause = await new Promise((exit) => processes.spawn({ exit }).post({ kind: 'resume' }));
    await processes.close();
    stdout.write(cause);`;
  const args = ['-c', 'ulimit -n 200; exec "$@"', '-', process.execPath, '--input-type=module', '-e', script];
  expect(execFileSync('sh', args).toString()).toMatch(/^its process failed: .*EMFILE/);
});
