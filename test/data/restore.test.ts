import { existsSync, readdirSync, rmSync, statSync, symlinkSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { afterAll, expect, test } from 'vitest';
import { startNode } from '../../src/index.js';
import { decodeBatch } from '../../src/logging/entries.js';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { writeCuts } from '../../src/node/data/copy.js';
import { inspect } from '../../src/node/data/inspect.js';
import { restoreFolder } from '../../src/node/data/restore.js';
import { realDisk } from '../../src/platform/disk.js';
import { recordsOf } from '../logging/support.js';
import type Purse from '../services/purse.js';
import { folder } from '../support/files.js';
import { seeded } from '../support/memory-disk.js';
import { runs } from '../support/scale.js';
import {
  audit,
  copyOf,
  entriesIn,
  filesIn,
  fingerprintOf,
  PAIR,
  PURSE,
  purses,
  QUIET,
  restore,
  transfers,
  verify,
} from './support.js';

const root = folder({}, afterAll);
let made: ReturnType<typeof record> | undefined;
const recorded = () => (made ??= record());

/** Both groups have trimmed their logs, under load. `idle` has dealt with neither, and `late` was made last. */
async function record() {
  const data = join(root, 'pair');
  const node = await purses(data, [...PAIR, 'idle']);
  await node.group<Purse>('idle').echo('early');
  for (const round of [1, 2, 3, 4]) {
    for (const name of PAIR) {
      const busy = transfers(node, `before-${round}-${name}`, 6);
      await node.domain.checkpoint(name);
      await busy;
    }
  }
  const start = node.status('east').position;
  const early = await transfers(node, 'early', 12);
  const time = Date.now() + 20;
  while (Date.now() <= time) await setTimeout(5);
  for (const round of [1, 2, 3]) await transfers(node, `late-${round}`, 12);
  await node.group<Purse>('idle').echo('late');
  await node.domain.createGroup(PURSE, { name: 'late', properties: { replicas: 1 } });
  await node.crash();
  return { data, start, time, early, groups: (await verify(data)).groups };
}

test('at any position of one group, the other is cut so that no transfer is lost or repeated', async () => {
  const { data, start, groups } = await recorded();
  const [before, chance] = [fingerprintOf(data), seeded(Number(process.env.SEED ?? 1))];
  const entries = await entriesIn(data, 'east');
  let moved = 0;
  for (let run = 0; run < runs(3); run++) {
    const position = start + chance(groups.east.last - start);
    const restored = await restore(data, { positions: [['east', position]] });
    expect(await entriesIn(restored.folder, 'east')).toEqual(
      entries.filter((each) => each.position <= position),
    );
    expect(restored.groups.idle).toMatchObject({ position: groups.idle.last, reason: null });
    moved += Number(restored.groups.west.reason !== null);
    expect((await audit(restored.folder)).faults, `at ${position}`).toEqual([]);
  }
  expect(moved).toBeGreaterThan(0);
  expect(fingerprintOf(data)).toEqual(before);
});

test('cuts that do not fit make money up, and are refused', async () => {
  const { data, start, groups } = await recorded();
  const unfit = join(folder(), 'unfit');
  await inspect(data, QUIET.show, (found) => {
    const cuts = found.groups.map((group) => ({
      group,
      position: group.name === 'east' ? start : group.end,
    }));
    return writeCuts(data, cuts, unfit, QUIET);
  });
  const node = await purses(unfit);
  const [east, west] = await Promise.all(PAIR.map((name) => node.group<Purse>(name).books()));
  expect(west.received.filter((id) => !east.sent.includes(id))).toContain('early-0');

  const positions = [
    ['east', start],
    ['west', groups.west.last],
  ] as const;
  await expect(restore(data, { positions })).rejects.toThrow(
    /can't be cut there\. In west, position \d+ holds a (call|reply) that east had not (made|given) by its position \d+\. Give a position for one group only/,
  );
});

test('at a past time, all groups hold what had happened by then', async () => {
  const { data, time, early } = await recorded();
  const restored = await restore(data, { time });
  expect(restored.groups.late).toMatchObject({ position: 0, time: null });
  expect(restored.groups.idle.dropped.calls).toBe(1);
  expect(readdirSync(restored.folder).sort()).toEqual(['east', 'idle', 'west']);
  expect(restored.warnings.join()).toMatch(/idempotency key .* Effects /);
  const { faults, ids } = await audit(restored.folder);
  expect(faults).toEqual([]);
  expect(ids.filter((id) => !id.startsWith('before')).sort()).toEqual([...early].sort());
});

test('when a log has lost its end, the other group goes back to before the calls that were in it', async () => {
  const { data, start } = await recorded();
  const copy = copyOf(data);
  const segment = filesIn(join(copy, 'east/log')).at(-1)!;
  truncateSync(segment, Math.floor(statSync(segment).size * 0.6));
  const { restorable } = (await verify(copy)).groups.east;
  const last = restorable.at(-1)![1];
  expect(last).toBeGreaterThan(start);
  await expect(restore(copy)).rejects.toThrow(`--to east=${last}`);
  const restored = await restore(copy, { positions: [['east', last]] });
  expect(restored.groups.west.reason).toMatch(/that east had not/);
  expect((await audit(restored.folder)).faults).toEqual([]);
});

test('what the folder no longer holds, or never did, is refused with what it does hold', async () => {
  const { data, groups } = await recorded();
  const [[first, last]] = groups.east.restorable;
  const allowed = `The folder allows position ${first} to ${last}.`;
  await expect(restore(data, { positions: [['east', first - 1]] })).rejects.toThrow(
    `${allowed} An older backup`,
  );
  await expect(restore(data, { positions: [['east', last + 1]] })).rejects.toThrow(allowed);
  await expect(restore(data, { time: 0 })).rejects.toThrow(/No group of .* had begun by then/);
  const born = Date.parse((await entriesIn(data, 'idle')).at(2).time);
  await expect(restore(data, { time: born })).rejects.toThrow(/goes back only to its checkpoint at position/);
  // West's oldest checkpoint is the later one.
  await expect(restore(data, { positions: [['east', first]] })).rejects.toThrow(
    /In west, its checkpoint at \d+ holds .* No earlier state of west is kept/,
  );
  await expect(restore(data, { positions: [['eats', 5]] })).rejects.toThrow('Did you mean east?');
  await expect(restore(data, { positions: [[undefined, 5]] })).rejects.toThrow('as in --to east=5');
});

test('it writes only into a new folder, and a dry run into none', async () => {
  const { data } = await recorded();
  const parent = folder({ 'taken/file': 'mine' });
  symlinkSync(data, join(parent, 'link'));
  const into = (target: string, isDryRun = false) =>
    restoreFolder(data, join(parent, target), { positions: [], time: undefined, isDryRun }, QUIET);
  await expect(into('taken')).rejects.toThrow('is there already');
  await expect(into('link/inner')).rejects.toThrow('lies inside');
  await expect(into('taken/file/inner')).rejects.toThrow(/Can't write .*inner/);
  expect(await into('new', true)).toMatchObject({
    isWritten: false,
    groups: { east: { dropped: { entries: 0 } } },
  });
  expect(readdirSync(parent).sort()).toEqual(['link', 'taken']);
});

test('a cut inside a record keeps its first calls, and drops later checkpoints and keys', async () => {
  const data = folder();
  const node = await purses(data, ['east']);
  const credit = (on: typeof node, id: string) =>
    on.group<Purse>('east', { idempotencyKey: id }).credit(id, 1);
  await Promise.all(['a', 'b', 'c', 'd'].map((id) => credit(node, id)));
  await node.close();
  const storage = await openFileStorage(realDisk, data, { report: () => {}, readOnly: true });
  const records = await recordsOf((await storage.open('east')).log).finally(() => storage.close());
  const shared = records.find(({ payload }) => decodeBatch(payload).entries[0].entry.kind === 'call')!;
  expect(shared.count).toBe(4);

  const restored = await restore(data, { positions: [[undefined, shared.first + 1]] });
  expect(restored.groups.east.dropped.calls).toBe(2);
  expect((await verify(data)).groups.east.checkpoints).toHaveLength(1);
  expect((await verify(restored.folder)).groups.east.checkpoints).toEqual([]);
  const again = await purses(restored.folder, ['east']);
  for (const id of ['b', 'd']) await credit(again, id);
  expect((await again.group<Purse>('east').books()).received).toEqual(['a', 'b', 'd']);
});

test('a call that was left out stays left out, though its skip lies beyond the cut', async () => {
  const data = folder();
  const options = { services: [PURSE], replicas: 2, report: () => {} };
  const node = await startNode({ ...options, data, monitorTimeoutMs: 300 });
  await expect(node.group<Purse>('purse').spin()).rejects.toMatchObject({ code: 'isolated' });
  await node.close();
  const { position } = (await entriesIn(data, 'purse')).find(({ method }) => method === 'spin');

  const restored = await restore(data, { positions: [[undefined, position]] });
  expect((await entriesIn(restored.folder, 'purse')).slice(-2)).toMatchObject([
    { position, method: 'spin' },
    { kind: 'skip', step: { position } },
  ]);
  const again = await purses(restored.folder, ['purse']);
  expect(await again.group<Purse>('purse').echo(1)).toBe(1);
});

test('a checkpoint whose log is gone can still be restored', async () => {
  const data = folder();
  const node = await purses(data, ['east']);
  await node.group<Purse>('east').credit('kept', 1);
  const position = await node.domain.checkpoint('east');
  await node.group<Purse>('east').credit('lost', 1);
  await node.crash();
  rmSync(join(data, 'east/log'), { recursive: true });
  expect((await verify(data)).groups.east).toMatchObject({
    canStart: false,
    restorable: [[position, position]],
  });
  const restored = await restore(data, { positions: [['east', position]] });
  expect(existsSync(join(restored.folder, 'east/lockstep-progress'))).toBe(false);
  const again = await purses(restored.folder, ['east']);
  await again.group<Purse>('east').credit('new', 1);
  await again.crash();
  expect((await (await purses(restored.folder, ['east'])).group<Purse>('east').books()).received).toEqual([
    'kept',
    'new',
  ]);
});
