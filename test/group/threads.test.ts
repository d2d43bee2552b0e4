// Styles, poison calls and upgrades on real threads.
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, type TestContext } from 'vitest';
import { lockstep } from '../support/process.js';
import { load, realNode, sorted, STYLES, upTo } from './support.js';

const COUNTER = 'export default class { n = 0; add() { return ++this.n; } }';
const isWhole = (node, size = 3) =>
  node.status().groups.a.members.filter(({ state }) => state === 'live').length === size;

test.each(STYLES)('under %s, killing the primary under load loses and repeats nothing', async (style) => {
  const { node } = await realNode({ a: COUNTER }, { style, checkpointEvery: 150 });
  const calls = load(() => node.group('a').add());
  const killed = [];
  for (let round = 0; round < 3; round++) {
    await calls.more(100);
    await expect.poll(() => isWhole(node)).toBe(true);
    const { primary, members } = node.status().groups.a;
    expect(primary === null).toBe(style === 'active' || style === 'voting');
    node.kill('a', killed[killed.push(primary ?? members[round].id) - 1]);
  }
  await calls.more(100);
  const results = await calls.stop();
  expect(sorted(results)).toEqual(upTo(results.length));
  expect(new Set(killed).size).toBe(3);
});

test('a stateless group spreads its calls, logs none, and outlives each of its members', async () => {
  const source = 'export default class { me; who() { return (this.me ??= crypto.randomUUID()); } }';
  const { node } = await realNode({ a: source }, { style: 'stateless' });
  const { position, members } = node.status().groups.a;
  const calls = load(() => node.group('a').who());
  await calls.more(100);
  expect(new Set(calls.results).size).toBe(3);
  for (const { id } of members) node.kill('a', id);
  await expect.poll(() => new Set(calls.results).size).toBe(6);
  await calls.stop();
  expect(node.status().groups.a.position).toBe(position);
});

test('a switch through every style, and then an upgrade, fail no call, and the log replays', async () => {
  const { node, cwd } = await realNode({ a: COUNTER }, { checkpointEvery: 1e9 });
  const calls = load(() => node.group('a').add());
  for (const style of ['semi-active', 'cold-passive', 'voting', 'warm-passive', 'active'] as const) {
    await node.configure('a', { style });
    await calls.more(50);
    expect(node.status().groups.a.style).toBe(style);
  }
  writeFileSync(join(cwd, 'a.ts'), COUNTER.replace('return ++this.n', 'return -++this.n'));
  await node.upgrade('a', join(cwd, 'a.ts'));
  await calls.more(50);
  const results = (await calls.stop()) as number[];
  const [old, upgraded] = [results.filter((n) => n > 0), results.filter((n) => n < 0)];
  expect([...sorted(old), ...sorted(upgraded.map(Math.abs))]).toEqual(upTo(results.length));
  expect(upgraded.length).toBeGreaterThan(0);
  await node.close();
  expect(await lockstep(['replay', 'data'], cwd)).toEqual({
    code: 0,
    output: expect.stringContaining('from the beginning'),
  });
});

const POISON = `const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  export default class {
    n = 0;
    add() { return ++this.n; }
    spin() { this.n = -1; for (;;); }
    async spinLater() { this.n = -1; await sleep(5); for (;;); }
    spinAfterwards() { setTimeout(() => { this.n = -1; for (;;); }, 1); return ++this.n; }
    hoard() { this.n = -1; for (const all = []; ; ) all.push(new Uint8Array(1 << 20).fill(1)); }
  }`;

async function expectIsolated(
  { expect, onTestFinished }: TestContext,
  method: string,
  cause: string,
  options: object,
) {
  const { node, again, cwd } = await realNode({ a: POISON }, { replicas: 2, ...options }, onTestFinished);
  const a = node.group('a');
  await a.add();
  const [poisoned, behind] = await Promise.allSettled([a[method](), a.add()]);
  expect([poisoned, behind]).toMatchObject([
    { reason: { code: 'isolated', outcome: 'not-executed' } },
    { value: 2 },
  ]);
  expect(node.events(0, { kinds: ['fault'] })).toContainEqual(expect.objectContaining({ cause }));
  expect(node.events(0, { kinds: ['isolated'] })).toHaveLength(1);
  // A copy is what a crash would leave: no checkpoint, so the poison is replayed.
  cpSync(join(cwd, 'data'), join(cwd, 'crashed'), { recursive: true });
  expect(await (await again({ data: join(cwd, 'crashed') })).group('a').add()).toBe(3);
}

// These spin until a time-out, which costs no more for five than for one.
describe.concurrent('with a member that hangs', () => {
  test.for([
    ['an endless loop', 'spin', 'active'],
    ['an endless loop after an await', 'spinLater', 'warm-passive'],
  ])('%s is isolated with none of its effects, also after a restart', ([, method, style], context) =>
    expectIsolated(context, method, 'hung', { style, monitorTimeoutMs: 1500 }),
  );

  test('a call that has been answered is not skipped when work that it left behind hangs', async ({
    expect,
    onTestFinished,
  }) => {
    const { node } = await realNode({ a: POISON }, { replicas: 2, monitorTimeoutMs: 1500 }, onTestFinished);
    expect(await node.group('a').spinAfterwards()).toBe(1);
    await expect.poll(() => node.events(0, { kinds: ['isolated'] })).toHaveLength(1);
    expect(await node.group('a').add()).toBe(2);
  });

  test('a poison call that a crash left in the log is isolated at the next start', async ({
    expect,
    onTestFinished,
  }) => {
    const { node, again, cwd } = await realNode(
      { a: POISON },
      { replicas: 1, monitorTimeoutMs: 1500 },
      onTestFinished,
    );
    await node.group('a').add();
    const { position } = node.status().groups.a;
    const poisoned = node
      .group('a', { idempotencyKey: 'k' })
      .spin()
      .catch(({ code }) => code);
    await expect.poll(() => node.status().groups.a.position).toBe(position + 1);
    cpSync(join(cwd, 'data'), join(cwd, 'crashed'), { recursive: true });
    const restarted = await again({ data: join(cwd, 'crashed') });
    await expect(restarted.group('a', { idempotencyKey: 'k' }).spin()).rejects.toMatchObject({
      code: 'isolated',
    });
    expect([await restarted.group('a').add(), await poisoned]).toEqual([2, 'isolated']);
  });

  test('a read that never ends is refused, and no member notices', async ({ expect, onTestFinished }) => {
    const source = `export default class { static lockstep = { reads: ['spin', 'get'] }; spin() { for (;;); } get() { return 1; } }`;
    const { node } = await realNode({ a: source }, { replicas: 1, monitorTimeoutMs: 1500 }, onTestFinished);
    const outcomes = await Promise.allSettled([node.group('a').spin(), node.group('a').get()]);
    expect(outcomes).toMatchObject([{ reason: { code: 'isolated' } }, { value: 1 }]);
    expect(node.status().groups.a.members).toMatchObject([{ id: 'r1' }]);
  });
});

test('a call that exhausts memory is isolated with none of its effects, also after a restart', (context) =>
  expectIsolated(context, 'hoard', 'out-of-memory', {
    style: 'semi-active',
    memoryLimitMb: 64,
    monitorIntervalMs: 20,
  }));

test('a reader that dies of the same poison does not make a start give up', async () => {
  const a = POISON.replace('n = 0;', "static lockstep = { reads: ['get'] }; n = 0; get() { return this.n; }");
  const { node, again, cwd } = await realNode(
    { a },
    { replicas: 1, memoryLimitMb: 64, monitorIntervalMs: 20 },
  );
  await node.group('a').add();
  const { position } = node.status().groups.a;
  const poisoned = node
    .group('a')
    .hoard()
    .catch(({ code }) => code);
  await expect.poll(() => node.status().groups.a.position, { interval: 1 }).toBeGreaterThan(position);
  cpSync(join(cwd, 'data'), join(cwd, 'crashed'), { recursive: true });
  expect(await poisoned).toBe('isolated');
  expect(await (await again({ data: join(cwd, 'crashed') })).group('a').add()).toBe(2);
});

test('a call that was answered is not skipped by a start with a shorter time-out', async () => {
  const source =
    'export default class { n = 0; work() { for (let i = 0; i < 6e8; i++) this.x = i; return ++this.n; } }';
  const { node, again, cwd } = await realNode({ a: source }, { replicas: 1, monitorTimeoutMs: 60_000 });
  await node.group('a', { idempotencyKey: 'k' }).work();
  cpSync(join(cwd, 'data'), join(cwd, 'crashed'), { recursive: true });
  const restarted = await again({ data: join(cwd, 'crashed'), monitorTimeoutMs: 200 });
  expect(await restarted.group('a', { idempotencyKey: 'k' }).work()).toBe(1);
});

test('a short time-out does not count the start of a thread, or a long bootstrap', async () => {
  const source =
    'export default class { n = 0; constructor() { for (let i = 0; i < 2e8; i++) this.n = i; } }';
  const { node } = await realNode({ a: source }, { monitorTimeoutMs: 100 });
  expect(node.events(0, { kinds: ['fault'] })).toEqual([]);
});
