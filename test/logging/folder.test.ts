import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { realDisk } from '../../src/platform/disk.js';
import { folder } from '../support/files.js';
import { MemoryDisk } from '../support/memory-disk.js';
import {
  bytes,
  checkpointPath,
  failureOf,
  noise,
  openBank,
  openData,
  recordsOf,
  segmentPath,
  text,
  textsOf,
  written,
} from './support.js';

const tree = (path: string) => readdirSync(path, { recursive: true, encoding: 'utf8' }).sort();

describe('the data folder', () => {
  test('is made with the folders above it, and only its owner can read any of it', async () => {
    const root = folder();
    const { checkpoints, code, storage } = await openBank(realDisk, {}, join(root, 'a/data'));
    await checkpoints.write(5, bytes('state'));
    await code.write('ab', bytes('code'));
    await storage.close();
    expect(
      tree(root).map((name) => `${(statSync(join(root, name)).mode & 0o777).toString(8)} ${name}`),
    ).toEqual([
      '700 a',
      '700 a/data',
      '600 a/data/.lock',
      '700 a/data/bank',
      '700 a/data/bank/checkpoints',
      '600 a/data/bank/checkpoints/0000000000000005.checkpoint',
      '700 a/data/bank/code',
      '600 a/data/bank/code/ab.code',
      '600 a/data/bank/lockstep-progress',
      '600 a/data/bank/lockstep-segments-1-1',
      '700 a/data/bank/log',
      '600 a/data/bank/log/0000000000000001.segment',
    ]);
  });

  test("may hold others' files, which are neither listed nor deleted", async () => {
    const names = ['notes.txt', 'photos/log/1.txt', 'photos/code/ab.code', 'bank/a.ts', 'bank/log/a.tmp'];
    const root = folder(Object.fromEntries(names.map((name) => [name, 'mine'])));
    const before = tree(root);
    const { storage } = await openData(realDisk, {}, root);
    expect(await storage.groups()).toEqual([]);
    const bank = await storage.open('bank');
    await bank.checkpoints.write(1, bytes('state'));
    await bank.close();
    expect(await storage.groups()).toEqual(['bank']);
    for (const group of ['bank', 'photos', 'notes.txt']) await storage.discard(group);
    expect((await failureOf(storage.open('notes.txt'))).message).toContain(
      'a file is where a folder should be',
    );
    await storage.close();
    expect(tree(root)).toEqual(['.lock', ...before]);
  });

  test('is refused clearly if it is a file, or lies in one', async () => {
    const file = join(folder({ file: '' }), 'file');
    for (const path of [file, join(file, 'data')]) {
      const error = await failureOf(openData(realDisk, {}, path));
      expect(error.code).toBe('storage-failed');
      expect(error.message).toContain(
        `Can't use the data folder ${path}: a file is where a folder should be`,
      );
    }
  });

  test.each(['EACCES', 'EROFS'])('is refused clearly if it cannot be written (%s)', async (code) => {
    const disk = new MemoryDisk();
    disk.failNext('lock', code);
    expect((await failureOf(openData(disk))).message).toContain(
      "Can't use the data folder /data: access is denied",
    );
  });

  test('says so if it holds a folder that cannot be read', async () => {
    const disk = new MemoryDisk((await written([])).files);
    const { storage, reports } = await openData(disk);
    disk.failNext('list', 'EACCES', 'bank');
    expect([await storage.groups(), reports]).toMatchObject([
      [],
      [{ text: expect.stringContaining('/data/bank') }],
    ]);
  });

  test('cannot be checked while it holds a folder that cannot be read', async () => {
    const disk = new MemoryDisk((await written([])).files);
    const storage = await openFileStorage(disk, '/data', { report: () => undefined, readOnly: true });
    disk.failNext('list', 'EACCES', 'bank');
    expect((await failureOf(storage.groups())).message).toContain('may not read /data/bank');
  });

  test('refuses a second name for one folder, where the file system ignores case', async () => {
    const disk = new MemoryDisk();
    const { storage } = await openBank(disk);
    const list = disk.list.bind(disk);
    disk.list = (path) => list(path.toLowerCase());
    for (const action of [() => storage.open('Bank'), () => storage.discard('Bank')]) {
      expect(await failureOf(action())).toMatchObject({ code: 'bad-option' });
    }
  });

  test.each([0, 1.5, NaN, 2 ** 31])('takes no segment size of %d', async (segmentBytes) => {
    expect(await failureOf(openData(new MemoryDisk(), { segmentBytes }))).toMatchObject({
      code: 'bad-option',
    });
  });
});

describe('reading only', () => {
  const readOnly = true;

  test('reports a torn tail and reads up to it, and alters nothing whatever is asked', async () => {
    const { files, ends } = await written([[bytes('a')], [bytes('b')]]);
    const disk = new MemoryDisk({
      ...files,
      [segmentPath(1)]: files[segmentPath(1)]!.slice(0, -1),
      [`${checkpointPath(1)}.tmp`]: bytes('debris'),
    });
    const before = disk.files();
    const { log, checkpoints, code, storage, reports } = await openBank(disk, { readOnly });
    expect(await textsOf(log)).toEqual(['a']);
    expect(reports).toMatchObject([{ level: 'warn', text: expect.stringContaining(`offset ${ends[1]}`) }]);
    for (const change of [
      () => log.append(1, bytes('c')),
      () => log.trim(2),
      () => checkpoints.write(1, bytes('c')),
      () => checkpoints.remove(1),
      () => code.write('c', bytes('c')),
      () => storage.discard('bank'),
    ]) {
      expect((await failureOf(change())).message).toContain('reading only');
    }
    await storage.close();
    expect(new Set(disk.history.map((line) => line.split(' ')[0]))).toEqual(
      new Set(['list', 'open', 'size', 'read']),
    );
    expect([disk.files(), disk.openFiles]).toEqual([before, 0]);
  });

  test('refuses damage, and keeps no file open', async () => {
    const { files } = await written([[bytes('a')]]);
    const disk = new MemoryDisk({ ...files, [segmentPath(1)]: files[segmentPath(1)]!.with(50, 9) });
    expect([(await failureOf(openBank(disk, { readOnly }))).code, disk.openFiles]).toEqual([
      'data-damaged',
      0,
    ]);
  });

  test('finds no data in a missing folder, a file or a missing group, and makes none', async () => {
    const root = folder({ file: '' });
    for (const path of [join(root, 'absent'), join(root, 'file'), root]) {
      expect(await failureOf(openBank(realDisk, { readOnly }, path))).toMatchObject({ code: 'data-missing' });
    }
    expect([tree(root), existsSync(join(root, '.lock'))]).toEqual([['file'], false]);
  });

  test('keeps what it opened while the writer trims it and removes its checkpoints', async () => {
    const root = folder();
    const writer = await openBank(realDisk, { segmentBytes: 1 }, root);
    for (const name of 'abc') await writer.log.append(1, bytes(name));
    await writer.checkpoints.write(1, bytes('state'));
    const reader = await openBank(realDisk, { readOnly }, root);
    await writer.log.append(1, bytes('d'));
    await Promise.all([writer.log.trim(4), writer.checkpoints.remove(1)]);
    expect([await textsOf(reader.log), text(await reader.checkpoints.read(1))]).toEqual([
      ['a', 'b', 'c'],
      'state',
    ]);
    await Promise.all([reader.storage.close(), writer.storage.close()]);
  });

  test('sees a log and checkpoints that fit, whichever of its steps the writer overtakes', async () => {
    for (let step = 1, isReached = true; isReached; step++) {
      const disk = new MemoryDisk();
      const writer = await openBank(disk, { segmentBytes: 1 });
      const advance = async () => {
        for (let count = 0; count < 2; count++) await writer.log.append(1, noise(10));
        const { last } = writer.log;
        await writer.checkpoints.write(last, bytes('state'));
        await Promise.all([writer.log.trim(last), writer.checkpoints.remove(Math.max(0, last - 2))]);
      };
      await advance();
      let steps = 0;
      const overtaken = new Proxy(disk, {
        get:
          (_, name: 'list') =>
          async (...args: [string]) => {
            if (++steps === step) await advance();
            return disk[name](...args);
          },
      });
      const { log, checkpoints } = await openBank(overtaken, { readOnly });
      expect(checkpoints.positions).toEqual([log.last]);
      expect([text(await checkpoints.read(log.last)), (await recordsOf(log)).length]).toEqual(['state', 1]);
      isReached = steps >= step;
    }
  });
});
