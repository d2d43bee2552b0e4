import { describe, expect, test } from 'vitest';
import { diskError, MemoryDisk } from '../support/memory-disk.js';
import {
  bytes,
  checkpointPath,
  failureOf,
  noise,
  openBank,
  recordsOf,
  same,
  segmentPath,
  text,
  textsOf,
} from './support.js';

const segmentsOn = (disk: MemoryDisk) => Object.keys(disk.files()).filter((path) => path.includes('/log/'));

async function bankWith(names: string, segmentBytes?: number) {
  const disk = new MemoryDisk();
  const bank = await openBank(disk, { segmentBytes });
  for (const name of names) await bank.log.append(1, bytes(name));
  disk.history = [];
  return { disk, ...bank };
}

async function textsAfterPowerLoss(disk: MemoryDisk) {
  disk.losePower(() => 1);
  return (await textsOf((await openBank(disk)).log)).join('');
}

describe('appending', () => {
  const COMMIT = [`write ${segmentPath(1)}`, `sync ${segmentPath(1)}`];

  test('takes one write and one sync, which all that wait together share', async () => {
    const { disk, log } = await bankWith('');
    const during: Promise<unknown>[] = [];
    disk.intercept = (operation) => {
      if (operation === 'sync' && during.length === 0)
        during.push(...[...'cde'].map((name) => log.append(1, bytes(name))));
    };
    await Promise.all([log.append(1, bytes('a')), log.append(1, bytes('b'))]);
    await Promise.all(during);
    expect(disk.history).toEqual([...COMMIT, ...COMMIT]);
    expect((await textsOf(log)).join('')).toBe('abcde');
  });

  test('shows no record before its sync', async () => {
    const { disk, log } = await bankWith('a');
    const lasts: number[] = [];
    disk.intercept = () => lasts.push(log.last);
    await log.append(1, bytes('b'));
    expect([...lasts, log.last]).toEqual([1, 1, 2]);
  });

  test('splits a large backlog over several syncs, all of which `close` waits for', async () => {
    const { disk, log, close } = await bankWith('');
    const appends = [1, 2, 3].map(() => log.append(1, new Uint8Array(3 * 1024 * 1024)));
    await close();
    expect([log.last, disk.history]).toEqual([3, [...COMMIT, ...COMMIT, ...COMMIT]]);
    await Promise.all(appends);
  });

  test('keeps payloads of every length round the guard bytes, also one byte at a time', async () => {
    const { disk, log } = await bankWith('', 5000);
    const payloads = [430, 878].flatMap((from) =>
      Array.from({ length: 20 }, (_, more) => noise(from + more)),
    );
    for (const [index, payload] of payloads.entries()) {
      disk.maxTransfer = index === 10 ? 1 : 100;
      await log.append(1, payload);
    }
    expect((await recordsOf(log)).map(({ payload }) => payload)).toEqual(payloads);
  });
});

describe('reading', () => {
  test('a recent position costs a small part of its segment, before a restart and after', async () => {
    const { disk, log } = await bankWith('');
    const payload = noise(10_000);
    for (let count = 0; count < 150; count++) await log.append(1, payload);
    disk.killProcess();
    for (const reader of [log, (await openBank(disk)).log]) {
      disk.maxTransfer = 1000;
      disk.history = [];
      expect((await recordsOf(reader, 149)).map(({ first }) => first)).toEqual([149, 150]);
      expect(disk.history.filter((line) => line.startsWith('read')).length).toBeLessThan(100);
      const all = await recordsOf(reader);
      expect(all.map((record) => same(record.payload, payload) && record.first)).toEqual(
        all.map((_, at) => at + 1),
      );
      expect(all).toHaveLength(150);
    }
  });

  test('a reader that is left half way holds no file', async () => {
    const { disk, log } = await bankWith('ab');
    const before = disk.openFiles;
    await log.read(1)[Symbol.asyncIterator]().next();
    expect(disk.openFiles).toBe(before);
  });
});

describe('trimming', () => {
  test('deletes whole segments, oldest first, and never the newest', async () => {
    const { disk, log } = await bankWith('abcd', 1);
    await log.trim(99);
    expect(disk.history.filter((line) => line.startsWith('remove'))).toEqual(
      [1, 2, 3].map((first) => `remove ${segmentPath(first)}`),
    );
    expect([log.first, log.last, segmentsOn(disk)]).toEqual([4, 4, [segmentPath(4)]]);
  });

  test('ends a segment with trimmable records at the next append, and only that one', async () => {
    const { disk, log } = await bankWith('ab');
    await log.trim(99);
    for (const name of 'cde') await log.append(1, bytes(name));
    expect(segmentsOn(disk)).toEqual([segmentPath(1), segmentPath(3)]);
    await log.trim(3);
    expect([log.first, segmentsOn(disk)]).toEqual([3, [segmentPath(3)]]);
  });

  test('tries a failed deletion again at the next trim', async () => {
    const { disk, log } = await bankWith('abc', 1);
    disk.failNext('remove', 'EIO');
    expect(await failureOf(log.trim(3))).toMatchObject({ code: 'storage-failed' });
    await log.trim(3);
    expect(segmentsOn(disk)).toEqual([segmentPath(3)]);
  });
});

describe('a full disk', () => {
  test.each([
    ['in a segment', undefined],
    ['while a segment is made', 1],
  ])('%s stores nothing, at any amount of room, until there is more', async (_, segmentBytes) => {
    for (let room = 0; room < 55; room++) {
      const { disk, log } = await bankWith('a', segmentBytes);
      disk.capacity = disk.usedBytes + room;
      const error = await failureOf(log.append(1, bytes('b')));
      expect(error).toMatchObject({ mayBeStored: false, fatal: false });
      expect(error.message).toMatch(/^Can't append to \/data\/bank\/log\/\d+\.segment: the disk is full/);
      expect(segmentsOn(disk).filter((path) => path.endsWith('.tmp'))).toEqual([]);
      disk.capacity = Infinity;
      expect(await log.append(1, bytes('c'))).toMatchObject({ first: 2 });
      expect(await textsAfterPowerLoss(disk)).toBe('ac');
    }
  });

  test('fails the appends behind the one that did not fit, though they would fit', async () => {
    const { disk, log } = await bankWith('a');
    disk.capacity = disk.usedBytes + 100;
    const behind: Promise<unknown>[] = [];
    disk.intercept = (operation) => {
      if (operation === 'truncate') behind.push(failureOf(log.append(1, bytes('c'))));
    };
    await failureOf(log.append(1, noise(500)));
    expect(await Promise.all(behind)).toMatchObject([{ mayBeStored: false, fatal: false }]);
    expect(log.last).toBe(1);
  });

  test('can be opened and trimmed, which makes room', async () => {
    const { disk } = await bankWith('abcd', 1);
    disk.capacity = disk.usedBytes;
    disk.killProcess();
    const { log } = await openBank(disk);
    await failureOf(log.append(1, bytes('e')));
    await log.trim(4);
    expect(await log.append(1, bytes('e'))).toMatchObject({ first: 5 });
  });

  test.each(['truncate', 'sync'] as const)('is fatal if the %s that undoes the write fails', async (step) => {
    const { disk, log } = await bankWith('a');
    disk.capacity = disk.usedBytes + 10;
    disk.failNext(step, 'EIO');
    const error = await failureOf(log.append(1, bytes('b')));
    expect(error).toMatchObject({ mayBeStored: true, fatal: true });
    expect(error.message).toMatch(/the disk is full.*Undoing the write failed too \(EIO/);
  });

  test('leaves the old checkpoint in place, and no debris', async () => {
    const { disk, checkpoints } = await bankWith('a');
    await checkpoints.write(1, bytes('old'));
    const before = disk.files();
    disk.capacity = disk.usedBytes + 100;
    for (const position of [1, 2]) {
      const error = await failureOf(checkpoints.write(position, noise(500)));
      expect(error.code).toBe('storage-failed');
      expect(error.message).toContain(`${checkpointPath(position)}: the disk is full`);
    }
    expect([disk.files(), checkpoints.positions, text(await checkpoints.read(1))]).toEqual([
      before,
      [1],
      'old',
    ]);
  });
});

describe('a failed sync', () => {
  test.each([
    ['of a record', 'sync', undefined, '', true],
    ['of a new segment', 'sync', 1, '', false],
    ["of a new segment's name", 'syncDirectory', 1, '/log', false],
  ] as const)(
    '%s acknowledges nothing, and ends all writing',
    async (_, operation, segmentBytes, path, mayBeStored) => {
      const { disk, log } = await bankWith('a', segmentBytes);
      disk.failNext(operation, 'EIO', path);
      const error = await failureOf(log.append(1, bytes('b')));
      expect(error).toMatchObject({ mayBeStored, fatal: true });
      expect(error.message).toMatch(/syncing \/data\/bank\/log.* failed \(EIO/);

      disk.history = [];
      expect(await failureOf(log.append(1, bytes('c')))).toMatchObject({ mayBeStored: false, fatal: true });
      expect(await failureOf(log.trim(2))).toMatchObject({ code: 'storage-failed' });
      expect(disk.history).toEqual([]);
      expect([log.last, await textsOf(log)]).toEqual([1, ['a']]);
    },
  );

  test('leaves a record in the cache alone, which the next start stores before it counts it', async () => {
    const { disk, log, storage } = await bankWith('a');
    disk.failNext('sync', 'EIO');
    await failureOf(log.append(1, bytes('b')));
    await storage.close();
    expect((await openBank(disk)).log.last).toBe(2);
    expect(await textsAfterPowerLoss(disk)).toBe('ab');
  });

  test.each(['sync', 'syncDirectory'] as const)(
    '(%s) of a checkpoint leaves no debris',
    async (operation) => {
      const { disk, checkpoints } = await bankWith('a');
      const before = disk.files();
      disk.failNext(operation, 'EIO');
      expect(await failureOf(checkpoints.write(1, bytes('state')))).toMatchObject({ code: 'storage-failed' });
      expect([disk.files(), checkpoints.positions]).toEqual([before, []]);
    },
  );

  test('is not what running out of descriptors is: the log goes on afterwards', async () => {
    const { disk, log } = await bankWith('a', 1);
    disk.intercept = (operation, path) => {
      if (operation === 'syncDirectory') throw diskError('EMFILE', 'open', path);
    };
    expect(await failureOf(log.append(1, bytes('b')))).toMatchObject({ mayBeStored: false, fatal: false });
    disk.intercept = () => undefined;
    await log.append(1, bytes('c'));
    expect(await textsAfterPowerLoss(disk)).toBe('ac');
  });
});
