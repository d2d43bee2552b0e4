import { expect, test } from 'vitest';
import { realClock } from '../../src/platform/system.js';
import type Ledger from '../services/ledger.js';
import { inlineNode } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { programOf } from '../support/realm.js';
import { damage, diskWith, ids, ledger, paths, replay } from './disks.js';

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
  // A crash in the middle of a write leaves no progress beyond it.
  const files = Object.fromEntries(
    Object.entries(disk.files()).filter(([path]) => !path.endsWith('progress')),
  );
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

test('a group whose disk was full becomes ready again with no call, and retries on one timer', async () => {
  const disk = new MemoryDisk();
  const retries = new Set();
  const after = (ms, callback) => {
    if (ms === 200) retries.add(callback);
    return realClock.after(ms, () => callback(retries.delete(callback)));
  };
  const { domain } = await inlineNode({ ledger }, { disk, clock: { ...realClock, after } });
  disk.capacity = disk.usedBytes;
  const call = { group: 'ledger', method: 'add', args: '["a"]', identity: { kind: 'none' } } as const;
  for (let n = 0; n < 20; n++)
    expect(await new Promise((resolve) => domain.call(call, resolve))).toContain('unavailable');
  expect([domain.isReady, retries.size]).toEqual([false, 1]);
  disk.capacity = Infinity;
  await expect.poll(() => domain.isReady).toBe(true);
});

test('after a failed sync, a call that waits for a timer is told at once', async () => {
  const disk = new MemoryDisk();
  const node = await inlineNode({ ledger }, { disk });
  const call = { group: 'ledger', method: 'add', args: '["a",50000]', identity: { kind: 'none' } } as const;
  const waiting = new Promise((resolve) => node.domain.call(call, resolve));
  await expect.poll(() => node.status().position).toBeGreaterThan(1);
  disk.failNext('sync', 'EIO');
  expect(await waiting).toContain('"interrupted"');
});

test('a late verdict on one checkpoint does not pass the next', async () => {
  const node = await inlineNode({ ledger });
  node.workers.says = (_, message) => {
    if (message.kind !== 'answer') return message;
    setImmediate(() =>
      setImmediate(() =>
        node.workers.members.forEach(({ say }) => say({ ...message, answer: 'It is broken.' })),
      ),
    );
    return { ...message, id: message.id - 1 };
  };
  await expect(node.domain.checkpoint('ledger')).rejects.toThrow('It is broken.');
});

test('a timer that a call leaves behind, and that would hold up checkpoints, is warned of early', async () => {
  const a = await programOf(`export default class {
    async nap() { await new Promise((resolve) => setTimeout(resolve, 1)); setTimeout(() => {}, 500); }
    login() { setTimeout(() => {}, 3_600_000); }
  }`);
  const node = await inlineNode({ a });
  await Promise.all([node.group('a').nap(), node.group('a').login()]);
  await expect
    .poll(() => node.texts()[0])
    .toMatch(
      /refused now\. It is held up by setTimeout\(callback, 3600000\), left pending by login\(\)\. .*schedule\(\)/,
    );
});
