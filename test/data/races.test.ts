/** What a node, or another command, does while a folder is being read. */
import { appendFileSync, existsSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { startNode } from '../../src/index.js';
import { backUp } from '../../src/node/data/backup.js';
import { realDisk } from '../../src/platform/disk.js';
import type Purse from '../services/purse.js';
import { folder } from '../support/files.js';
import { audit, copyOf, entriesIn, filesIn, PURSE, purses, QUIET } from './support.js';

const { open, lock } = realDisk;
afterEach(() => void vi.restoreAllMocks());

/** Holds up the next process that opens this segment at its first read, which comes after its instant. */
function beforeReading(segment: string, meanwhile: () => Promise<unknown>) {
  const spy = vi.spyOn(realDisk, 'open').mockImplementation(async (path, mode) => {
    const file = await open(path, mode);
    if (path !== segment) return file;
    spy.mockRestore();
    const read = file.read.bind(file);
    let held: Promise<unknown> | undefined;
    file.read = (into, offset) => (held ??= meanwhile()).then(() => read(into, offset));
    return file;
  });
}

async function payEast(data: string) {
  const node = await purses(data);
  await node.group<Purse>('west').transfer('late', 'east', 1);
  await node.crash();
}

test.each([
  ['a torn tail', 7, false],
  ['zeros', 0, false],
  ['a torn tail of just their length', 7, true],
])('records that take the place of %s after the instant are in no backup alone', async (_, byte, isExact) => {
  const data = folder();
  await (await purses(data)).crash();
  const segmentOf = (root: string) => filesIn(join(root, 'east/log')).at(-1)!;
  const [segment, trial] = [segmentOf(data), copyOf(data)];
  if (isExact) await payEast(trial);
  const length = isExact ? statSync(segmentOf(trial)).size - statSync(segment).size : 8000;
  appendFileSync(segment, Buffer.alloc(length, byte));

  beforeReading(segment, () => payEast(data));
  const { folder: backup } = await backUp(data, join(folder(), 'backup'), QUIET);
  expect((await audit(backup)).faults).toEqual([]);
});

test('a poison call that is left out just after the instant is left out of the backup too', async () => {
  const data = folder();
  const options = { services: [PURSE], replicas: 2, monitorTimeoutMs: 300, report: () => {} };
  const node = await startNode({ ...options, data });
  const purse = node.group<Purse>('purse');
  const isolated = expect(purse.spin()).rejects.toMatchObject({ code: 'isolated' });
  await expect.poll(async () => (await entriesIn(data, 'purse')).at(-1).kind).not.toBe('configure');
  let looks = 0;
  vi.spyOn(realDisk, 'open').mockImplementation(async (path, mode) => {
    if (path === join(data, 'purse/lockstep-progress') && ++looks > 1) await isolated;
    return open(path, mode);
  });
  const { folder: backup } = await backUp(data, join(folder(), 'backup'), QUIET);
  await isolated;
  await node.close();

  const again = await startNode({ ...options, data: backup });
  expect(
    await again
      .group<Purse>('purse')
      .echo(1)
      .finally(() => again.close()),
  ).toBe(1);
});

test("another backup's folder that is finished while it is looked at is left alone", async () => {
  const data = folder();
  await (await purses(data, ['east'])).crash();
  const parent = folder({ 'new.partial-other/.unfinished': '', 'new.partial-other/kept': '' });
  const other = join(parent, 'new.partial-other');
  vi.spyOn(realDisk, 'lock').mockImplementation((path) => {
    if (path === join(other, '.lock')) rmSync(join(other, '.unfinished'));
    return lock(path);
  });
  await backUp(data, join(parent, 'new'), QUIET);
  expect(existsSync(join(other, 'kept'))).toBe(true);
});
