import { expect, test } from 'vitest';
import { realClock } from '../../src/platform/system.js';
import type Ledger from '../services/ledger.js';
import { inlineNode, InlineWorkers } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { programOf } from '../support/realm.js';
import { diskWith, ids, ledger, replay } from './disks.js';

test('a start with edited code that fails says so, and the old code serves', async () => {
  const disk = await diskWith(0);
  const edited = await programOf("export default class { onStart() { throw new Error('oops'); } }");
  const node = await inlineNode({ ledger: edited }, { disk });
  expect(node.texts()).toEqual([
    expect.stringMatching(/^ledger was not upgraded, and its old code goes on\..*oops/),
  ]);
  expect(await ids(node)).toEqual(['0']);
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

const calling = (then: string) =>
  programOf(`import { group } from 'lockstep/service';
    export default class { async onStart() { await group('ledger').add('grant'); ${then} } }`);

test('a bootstrap that fails after it has called another group never makes that call again', async () => {
  const disk = new MemoryDisk();
  const a = await calling("throw new Error('oops');");
  for (let start = 0; start < 3; start++)
    await expect(inlineNode({ a, ledger }, { disk })).rejects.toThrow('oops');
  expect(await ids(await inlineNode({ ledger }, { disk }))).toEqual(['grant']);
});

test('a first start that lacks a group, or has two broken ones, can be mended', async () => {
  const disk = new MemoryDisk();
  const [a, broken] = [await calling(''), await programOf('export default 1')];
  await expect(inlineNode({ a }, { disk })).rejects.toThrow('no group "ledger"');
  await expect(inlineNode({ a: broken, ledger: broken }, { disk })).rejects.toThrow('must be a class');
  expect(await ids(await inlineNode({ a, ledger }, { disk }))).toEqual(['grant']);
});

test('a clean stop lets another engine take over groups that call each other on timers', async () => {
  const disk = new MemoryDisk();
  const a = await calling("setInterval(() => group('ledger').echo(1), 1);");
  for (const engine of ['first', 'second', 'third']) {
    const node = await inlineNode(
      { a, ledger },
      { disk, workers: Object.assign(new InlineWorkers(), { engine }) },
    );
    const { position } = node.status('ledger');
    await expect.poll(() => node.status('ledger').position).toBeGreaterThan(position + 5);
    await node.close();
  }
});
