// Speakers run a record while it is being synced.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '../../src/base/waiting.js';
import { realDisk } from '../../src/platform/disk.js';
import { realClock } from '../../src/platform/system.js';
import { folder } from '../support/files.js';
import { inlineNode } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { programOf } from '../support/realm.js';

const program = await programOf(`
  import { oneWay } from 'lockstep/service';
  export default class {
    count = 0;
    add() { return ++this.count; }
    shout() { console.log('heard'); oneWay('b').add(); return ++this.count; }
  }`);

/** A node whose members have all run `a.shout()`, which the disk has not synced. */
async function stalled(options = {}) {
  const disk = new MemoryDisk();
  const open = disk.open.bind(disk);
  const gate = deferred();
  let isShut = false;
  disk.open = async (path, mode) => {
    const file = await open(path, mode);
    const sync = async () => (isShut && (await gate.promise), file.sync());
    return path.includes('/a/log/') ? { ...file, sync } : file;
  };
  const node = await inlineNode({ a: program, b: program }, { disk, ...options });
  onTestFinished(() => gate.resolve());
  await node.group('a', { idempotencyKey: 'first', replies: 'all' }).add();
  const { position } = node.status();
  let ran = 0;
  node.workers.says = (_, message) => {
    if (message.kind === 'applied' && message.through > position) ran++;
    return message;
  };
  isShut = true;
  const outcomes: unknown[] = [];
  const note = (outcome) => outcomes.push(outcome);
  node.group('a', { idempotencyKey: 'k', timeoutMs: 60_000 }).shout().then(note, note);
  await expect.poll(() => ran).toBe(3);
  await setImmediate();
  const seen = () => ({
    outcomes,
    printed: node.texts('service'),
    calls: node.status('b').position - 1,
    applied: node.status().members.map(({ applied }) => applied - position),
  });
  return { node, disk, seen, release: () => gate.resolve() };
}

const NOTHING = { outcomes: [], printed: [], calls: 0, applied: [0, 0, 0] };

test('no reply, console line or call leaves before the sync, and each leaves once after it', async () => {
  const { seen, release } = await stalled();
  expect(seen()).toEqual(NOTHING);
  release();
  await expect.poll(seen).toMatchObject({ outcomes: [2], printed: ['heard'], calls: 1 });
});

test('if the sync fails, nothing leaves, and after a loss of power the call has not run', async () => {
  const { node, disk, seen, release } = await stalled();
  disk.failNext('sync', 'EHALTED', '/a/log/');
  release();
  await expect.poll(() => node.status().state).toBe('failed');
  expect(seen()).toEqual(NOTHING);
  await node.crash();
  disk.losePower(() => 0);
  const again = await inlineNode({ a: program, b: program }, { disk });
  expect([await again.group('a').add(), await again.group('b').add()]).toEqual([2, 1]);
});

test('an upgrade that is under way when the sync fails is refused, and does not wait for ever', async () => {
  const next = await programOf('export default class { add() {} }');
  const { node, disk, release } = await stalled({ build: () => Promise.resolve(next.bundle) });
  const upgrading = node.domain.upgrade('a', 'a.ts');
  disk.failNext('sync', 'EIO', '/a/log/');
  release();
  await expect(upgrading).rejects.toThrow("The log can't be written");
});

test('members that are killed before the sync are replaced by ones that answer the call', async () => {
  const { node, seen, release } = await stalled();
  for (const id of ['r1', 'r2', 'r3']) node.domain.kill('a', id);
  await expect.poll(() => node.status().members.map(({ state }) => state)).toEqual(['live', 'live', 'live']);
  expect(seen()).toEqual(NOTHING);
  release();
  await expect.poll(seen).toMatchObject({ outcomes: [2], printed: ['heard'], calls: 1 });
});

test('a disk that stands still for longer than monitorTimeoutMs does not make members look hung', async () => {
  // The node's time runs a hundred times as fast, from the moment that the members have answered.
  let speed = 1;
  const clock = {
    ...realClock,
    elapsed: () => speed * realClock.elapsed(),
    after: (delayMs, callback) => realClock.after(delayMs / speed, callback),
  };
  const { node, seen, release } = await stalled({ clock, monitorTimeoutMs: 3000 });
  speed = 100;
  await new Promise<void>((resolve) => clock.after(60_000, resolve));
  speed = 1;
  release();
  await expect.poll(seen).toMatchObject({ outcomes: [2] });
  expect(node.texts()).toEqual([]);
});

test("a lone caller's syncs move to its own thread while the disk is quick, and off it after a slow one", async () => {
  const file = await realDisk.open(join(folder({}), 'file'), 'create');
  let [now, takesMs] = [0, 0.2];
  vi.spyOn(performance, 'now').mockImplementation(() => (now += takesMs));
  const here = vi.spyOn(fs, 'fdatasyncSync');
  syncBuiltinESMExports();
  onTestFinished(async () => {
    vi.restoreAllMocks();
    syncBuiltinESMExports();
    await file.close();
  });
  const madeHere = async (syncs: number, isLone: boolean) => {
    here.mockClear();
    for (let n = 0; n < syncs; n++) await file.sync(isLone);
    return here.mock.calls.length;
  };
  expect([await madeHere(20, true), await madeHere(20, false), await madeHere(20, true)]).toEqual([4, 0, 5]);
  takesMs = 5;
  expect(await madeHere(20, true)).toBe(1);
});
