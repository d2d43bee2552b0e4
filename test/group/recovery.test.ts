import { expect, test } from 'vitest';
import { replayGroup } from '../../src/group/replay.js';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { realClock } from '../../src/platform/system.js';
import type Ledger from '../services/ledger.js';
import { inlineNode, InlineWorkers } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { programOf } from '../support/realm.js';
import { programAt } from '../support/world.js';

const ledger = await programAt('test/services/ledger.ts');
const ids = async (node, name = 'ledger') => (await node.group(name).entries()).map(({ id }) => id);
const paths = (disk: MemoryDisk, ending: string) =>
  Object.keys(disk.files())
    .filter((path) => path.endsWith(ending))
    .sort();

function damage(disk: MemoryDisk, path: string) {
  const bytes = disk.files()[path];
  bytes[bytes.length >> 1] ^= 1;
  disk.put(path, bytes);
}

async function replay(disk: MemoryDisk, workers = new InlineWorkers()) {
  const storage = await openFileStorage(disk, '/data', { report: () => undefined, readOnly: true });
  return replayGroup(await storage.open('ledger'), ledger.prelude, workers);
}

/** A crashed node's disk, with this many checkpoints and a call after each. */
async function diskWith(checkpoints: number) {
  const disk = new MemoryDisk();
  const node = await inlineNode({ ledger }, { disk });
  for (let n = 0; n <= checkpoints; n++) {
    if (n > 0) await node.domain.checkpoint('ledger');
    await node.group<Ledger>('ledger').add(`${n}`);
  }
  await node.crash();
  return disk;
}

test('a log cut at any byte gives exactly the calls that were whole, with their first replies', async () => {
  const disk = new MemoryDisk();
  const options = { replicas: 1 };
  const node = await inlineNode({ ledger }, { disk, ...options });
  const [segment] = paths(disk, '.segment');
  const start = disk.files()[segment].length;
  const calls = [];
  for (const id of ['a', 'b', 'c']) {
    const reply = await node.group<Ledger>('ledger', { idempotencyKey: id }).add(id);
    calls.push({ reply, end: disk.files()[segment].length });
  }
  await node.crash();
  const files = disk.files();
  for (let size = start; size <= files[segment].length; size++) {
    const cut = await inlineNode(
      { ledger },
      { disk: new MemoryDisk({ ...files, [segment]: files[segment].slice(0, size) }), ...options },
    );
    const whole = calls.filter(({ end }) => end <= size).map(({ reply }) => reply);
    expect(await cut.group<Ledger>('ledger').entries()).toEqual(whole);
    for (const id of ['a', 'b', 'c']) await cut.group<Ledger>('ledger', { idempotencyKey: id }).add(id);
    expect(await ids(cut)).toEqual(['a', 'b', 'c']);
    await cut.crash();
  }
});

test('a reply is not given before its record is synced', async () => {
  const disk = new MemoryDisk();
  const node = await inlineNode({ ledger }, { disk });
  const call = { group: 'ledger', method: 'add', args: '["a"]', identity: { kind: 'none' } } as const;
  await new Promise((resolve) => node.domain.call(call, () => resolve(disk.losePower())));
  await expect(node.crash()).rejects.toThrow('EBADF');
  expect(await ids(await inlineNode({ ledger }, { disk }))).toEqual(['a']);
});

test('two checkpoints are kept, and the log is trimmed behind the older', async () => {
  const disk = await diskWith(6);
  expect(paths(disk, '.checkpoint')).toHaveLength(2);
  expect(paths(disk, '0000001.segment')).toEqual([]);
  expect(await replay(disk)).toMatchObject({
    from: Number(/(\d+)\.check/.exec(paths(disk, '.checkpoint')[0])![1]),
    checkpoints: 1,
  });
  expect(await ids(await inlineNode({ ledger }, { disk }))).toEqual([...'0123456']);
});

test.each([1, 6])(
  'with the newest of %i checkpoints damaged, a start falls back and loses nothing',
  async (count) => {
    const disk = await diskWith(count);
    const newest = paths(disk, '.checkpoint').at(-1)!;
    damage(disk, newest);
    await expect(replay(disk)).rejects.toMatchObject({ code: 'data-damaged' });
    const node = await inlineNode({ ledger }, { disk });
    expect(await ids(node)).toHaveLength(count + 1);
    expect(node.texts()).toEqual([expect.stringContaining(newest)]);
    await node.domain.checkpoint('ledger');
    expect(paths(disk, '.checkpoint')).not.toContain(newest);
    await expect(replay(disk)).resolves.toMatchObject({ checkpoints: 1 });
  },
);

test('with both checkpoints damaged and the log trimmed, a start is refused and changes nothing', async () => {
  const disk = await diskWith(6);
  for (const path of paths(disk, '.checkpoint')) damage(disk, path);
  const before = disk.files();
  await expect(inlineNode({ ledger }, { disk })).rejects.toThrow(
    /no usable checkpoint.*\.checkpoint.*\.checkpoint/,
  );
  expect({ ...disk.files(), '/data/.lock': 0 }).toEqual({ ...before, '/data/.lock': 0 });
});

test('state that no checkpoint can hold is warned of early and refused by its path, and nothing is trimmed', async () => {
  const disk = new MemoryDisk();
  const a = await programOf(`export default class {
    #jobs = new Map();
    begin() { this.#jobs.set('x', { done: new Promise(() => {}) }); }
    end() { this.#jobs.clear(); }
  }`);
  const node = await inlineNode({ a }, { disk });
  await node.group('a').begin();
  await expect
    .poll(() => node.texts()[0])
    .toMatch(/^A checkpoint would be refused now.*this\.#jobs\.get\("x"\)\.done/);
  for (let n = 0; n < 3; n++)
    await expect(node.domain.checkpoint('a')).rejects.toThrow('this.#jobs.get("x").done');
  expect(node.status()).toMatchObject({
    checkpoint: null,
    checkpointProblem: expect.stringContaining('#jobs'),
  });
  expect(paths(disk, '0000001.segment')).toHaveLength(1);
  await node.group('a').end();
  expect(await node.domain.checkpoint('a')).toBe(node.status().checkpoint);
  expect(node.status().checkpointProblem).toBeNull();
});

test.each([
  ['throws', "throw new Error('typo')", 'typo'],
  ['forgets something', '', 'does not give the same state back'],
])('a checkpoint is not stored if setState %s', async (_, body, message) => {
  const a = await programOf(
    `export default class { n = 0; add() { this.n++; } getState() { return this.n; } setState() { ${body} } }`,
  );
  const node = await inlineNode({ a });
  await node.group('a').add();
  await expect(node.domain.checkpoint('a')).rejects.toThrow(message);
  expect(node.status().checkpoint).toBeNull();
});

test('a full disk acknowledges nothing and says so, and the group goes on when there is room', async () => {
  const disk = new MemoryDisk();
  const node = await inlineNode({ ledger }, { disk });
  const position = node.status().position;
  const sleeping = node.group<Ledger>('ledger').add('sleeping', 100);
  await expect.poll(() => node.status().position).toBeGreaterThan(position + 1);
  disk.capacity = disk.usedBytes + 10;
  await expect(node.group<Ledger>('ledger', { timeoutMs: 150 }).add('refused')).rejects.toMatchObject({
    outcome: 'not-executed',
    message: expect.stringMatching(/full|space/),
  });
  expect(node.domain.isReady).toBe(false);
  disk.capacity = Infinity;
  await Promise.all([sleeping, node.group<Ledger>('ledger').add('after')]);
  expect([node.domain.isReady, await ids(node)]).toEqual([true, ['sleeping', 'after']]);
});

test('a failed sync acknowledges nothing and stops the group, and after a restart the retry runs once', async () => {
  const disk = new MemoryDisk();
  const node = await inlineNode({ ledger }, { disk });
  disk.failNext('sync', 'EIO');
  await expect(
    node.group<Ledger>('ledger', { timeoutMs: 100, idempotencyKey: 'k' }).add('a'),
  ).rejects.toMatchObject({ outcome: 'unknown' });
  expect(node.status()).toMatchObject({ state: 'failed', problem: expect.stringContaining('EIO') });
  await node.crash();
  const again = await inlineNode({ ledger }, { disk });
  await again.group<Ledger>('ledger', { idempotencyKey: 'k' }).add('a');
  expect(await ids(again)).toEqual(['a']);
});

test('edited code is refused, and the old code still runs', async () => {
  const disk = await diskWith(0);
  const edited = await programOf('export default class {}');
  await expect(inlineNode({ ledger: edited }, { disk })).rejects.toMatchObject({ code: 'code-changed' });
  expect(await ids(await inlineNode({ ledger }, { disk }))).toEqual(['0']);
});

test('a first start that fails leaves nothing in the way of the mended code', async () => {
  const disk = new MemoryDisk();
  const broken = await programOf("export default class { constructor() { throw new Error('oops'); } }");
  await expect(inlineNode({ ledger: broken }, { disk })).rejects.toThrow(
    /ledger failed to start: Error: oops\n.*service\.ts:1/,
  );
  expect(await ids(await inlineNode({ ledger }, { disk }))).toEqual([]);
});

test('a bootstrap that fails on a log with calls in it deletes nothing', async () => {
  const disk = await diskWith(0);
  const workers = new InlineWorkers();
  workers.says = () => ({ kind: 'failed', code: 'bootstrap-failed', message: 'another engine throws' });
  await expect(inlineNode({ ledger }, { disk, workers })).rejects.toThrow('another engine throws');
  expect(await ids(await inlineNode({ ledger }, { disk }))).toEqual(['0']);
});

test('another engine may take over after a clean stop, but after a crash only on trust', async () => {
  const disk = await diskWith(0);
  const on = (engine: string) => Object.assign(new InlineWorkers(), { engine });
  await expect(inlineNode({ ledger }, { disk, workers: on('second') })).rejects.toMatchObject({
    code: 'engine-changed',
  });
  const trusting = await inlineNode({ ledger }, { disk, workers: on('second'), trustReplay: true });
  await trusting.group<Ledger>('ledger').add('1');
  await trusting.close();
  expect(await ids(await inlineNode({ ledger }, { disk, workers: on('third') }))).toEqual(['0', '1']);
});

test('a log that does not reproduce its digests is refused by a start and by a replay, unless it is trusted', async () => {
  const disk = new MemoryDisk();
  const workers = new InlineWorkers();
  const node = await inlineNode({ ledger }, { disk, workers });
  workers.says = (_, message) => (message.kind === 'applied' ? { ...message, digest: 'other' } : message);
  workers.told = (_, message) => (message.kind === 'apply' ? { ...message, checkAfter: Infinity } : message);
  for (const id of 'abc') await node.group<Ledger>('ledger').add(id);
  await node.crash();
  await expect(replay(disk)).rejects.toMatchObject({ code: 'diverged' });
  await expect(inlineNode({ ledger }, { disk })).rejects.toThrow(
    /does not replay as it first ran.*--trust-replay/,
  );
  await (await inlineNode({ ledger }, { disk, trustReplay: true })).crash();
  expect(await ids(await inlineNode({ ledger }, { disk }))).toEqual([...'abc']);
});

test('a call that may have reached a group waits while that group is not run, and is not called "not executed"', async () => {
  const disk = new MemoryDisk();
  const both = { ledger, mirror: ledger };
  const node = await inlineNode(both, { disk });
  for (const member of [4, 5, 6]) node.workers.paused.add(member);
  const call = (on) => on.group('ledger', { idempotencyKey: 'k' }).addBoth('a', 'mirror');
  const first = call(node).catch((error) => error.outcome);
  await expect.poll(() => node.status('mirror').position).toBe(2);
  await node.crash();
  expect(await first).toBe('unknown');

  const alone = await inlineNode({ ledger }, { disk });
  expect(alone.texts()).toEqual([expect.stringContaining('until that group is run again')]);
  await alone.crash();
  const again = await inlineNode(both, { disk });
  await call(again);
  await expect.poll(() => ids(again, 'mirror')).toEqual(['a', 'a one-way']);
});

test('closing answers the calls under way, and does not wait for those that are parked', async () => {
  const a = await programOf(`import { park } from 'lockstep/service';
    export default class { wait() { return (this.reply = park()); } slow() { return new Promise((done) => setTimeout(done, 30, 'done')); } }`);
  let longestWaitMs = 0;
  const after = (ms, callback) =>
    realClock.after(ms, () => callback((longestWaitMs = Math.max(longestWaitMs, ms))));
  const { domain } = await inlineNode({ a }, { clock: { ...realClock, after } });
  const call = (method) =>
    new Promise((resolve) =>
      domain.call({ group: 'a', method, args: '[]', identity: { kind: 'none' } }, resolve),
    );
  const calls = [call('wait'), call('slow')];
  const closed = domain.close();
  expect(await call('slow')).toContain('"unavailable"');
  expect(await Promise.all(calls)).toEqual([expect.stringContaining('"interrupted"'), '="done"']);
  await closed;
  expect(longestWaitMs).toBeLessThan(10_000);
});
