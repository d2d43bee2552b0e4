import { crc32 } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { MemoryDisk, SECTOR } from '../support/memory-disk.js';
import {
  bytes,
  checkpointPath,
  failureOf,
  noise,
  openBank,
  recordsOf,
  same,
  segmentPath,
  textsOf,
  written,
} from './support.js';

type Files = Record<string, Uint8Array>;
const FIRST = segmentPath(1);
const join = (...parts: Uint8Array[]) => new Uint8Array(Buffer.concat(parts));
const without = (files: Files, part: string) =>
  Object.fromEntries(Object.entries(files).filter(([path]) => !path.includes(part)));

function flipped(file: Uint8Array, at: number, bit = at % 8) {
  const copy = file.slice();
  copy[at]! ^= 1 << bit;
  return copy;
}

/** The message with which these files are refused, having checked that they were left as they were. */
async function refusal(files: Files, code = 'data-damaged') {
  const disk = new MemoryDisk(files);
  const error = await failureOf(openBank(disk));
  const after = disk.files();
  const isUntouched =
    Object.keys(after).length === Object.keys(files).length &&
    Object.entries(files).every(([path, file]) => same(file, after[path]!));
  expect([error.code, isUntouched, disk.openFiles], error.message).toEqual([code, true, 0]);
  return error.message;
}

/** Opens, appends, loses power and opens again. Gives the payloads that were kept, and the warnings. */
async function recovery(files: Files) {
  const disk = new MemoryDisk(files);
  const { log, reports } = await openBank(disk);
  await log.append(1, bytes('next'));
  disk.losePower();
  const again = await openBank(disk);
  const kept = (await recordsOf(again.log)).map(({ payload }) => payload);
  expect([kept.pop(), again.reports]).toEqual([bytes('next'), []]);
  return { kept, warnings: reports.map(({ level, group, text }) => `${level} ${group}: ${text}`) };
}

/** Its last frame is made to be mistaken for a torn one: blank sectors, one of them but for a single bit. */
const BATCHES = [
  [bytes('seed')],
  [bytes('two'), bytes(''), noise(500)],
  [bytes('last'), flipped(new Uint8Array(1300), 700)],
];

describe('a torn tail', () => {
  test.each([
    ['cut', (file: Uint8Array, at: number) => file.slice(0, at)],
    ['zero-filled', (file: Uint8Array, at: number) => join(file, new Uint8Array(100)).fill(0, at)],
  ])('%s at any byte leaves the syncs before it', async (_, tear) => {
    const { files, ends } = await written(BATCHES);
    for (let at = ends[0]!; at <= ends.at(-1)!; at++) {
      const file = tear(files[FIRST]!, at);
      const whole = ends.findLastIndex((end) => end <= at);
      const { kept, warnings } = await recovery({ ...files, [FIRST]: file });
      const expected = BATCHES.slice(0, whole).flat();
      expect(
        kept.length === expected.length && kept.every((payload, index) => same(payload, expected[index]!)),
      ).toBe(true);
      const warning = `warn bank: Cut a torn tail of ${file.length - ends[whole]!} bytes at offset ${ends[whole]} of ${FIRST}`;
      expect(warnings).toEqual(at === ends[whole] ? [] : [expect.stringContaining(warning)]);
    }
  });

  test('is cut durably, before anything is appended', async () => {
    const { files, ends } = await written(BATCHES);
    const disk = new MemoryDisk({ ...files, [FIRST]: files[FIRST]!.slice(0, -1) });
    await openBank(disk);
    disk.losePower();
    expect(disk.files()[FIRST]).toHaveLength(ends[2]!);
  });

  test('may lack any of its sectors, wherever in a sector it starts', async () => {
    for (const start of [SECTOR - 41, SECTOR - 40, SECTOR - 39, SECTOR - 4, SECTOR - 1, SECTOR, SECTOR + 1]) {
      const { files, ends } = await written([[noise(start - 90)], [noise(600), bytes('b'), noise(600)]]);
      expect(ends[1]).toBe(start);
      const sectors = [0, 1, 2, 3].filter((sector) => (sector + 1) * SECTOR > start);
      for (let lost = 1; lost < 2 ** sectors.length; lost++) {
        const file = files[FIRST]!.slice();
        for (const [index, sector] of sectors.entries()) {
          if (lost & (1 << index)) file.fill(0, Math.max(start, sector * SECTOR), (sector + 1) * SECTOR);
        }
        expect((await recovery({ ...files, [FIRST]: file })).kept).toHaveLength(1);
      }
    }
  });

  test('may be bytes that are no record, or the start of an old one', async () => {
    const { files, ends } = await written(BATCHES);
    const stale = files[FIRST]!.slice(ends[1], ends[1]! + 100);
    for (const junk of [
      bytes('x'),
      bytes('garbage '.repeat(20)),
      noise(5000),
      new Uint8Array(64).fill(255),
      stale,
    ]) {
      const { kept, warnings } = await recovery({ ...files, [FIRST]: join(files[FIRST]!, junk) });
      expect([kept.length, warnings.length]).toEqual([6, 1]);
    }
  });

  test('may hold payloads that look like records, of this log or of another', async () => {
    const frames = async (names: string) =>
      (await written([...names].map((name) => [bytes(name)]))).files[FIRST]!.slice(36);
    const lookalikes = join(noise(SECTOR), await frames('a'), await frames('uvwxyz'));
    const { files, ends } = await written([[bytes('a')], [lookalikes]]);
    for (const file of [files[FIRST]!.slice().fill(0, ends[1], SECTOR), files[FIRST]!.slice(0, -7)]) {
      expect((await recovery({ ...files, [FIRST]: file })).kept).toEqual([bytes('a')]);
    }
  });
});

describe('damage to a segment', () => {
  test.each([0, 700])(
    'a flipped bit at any byte is refused with its offset (%i zeros follow)',
    async (zeros) => {
      const { files, ends } = await written(BATCHES);
      const file = join(files[FIRST]!, new Uint8Array(zeros));
      for (let at = 0; at < ends.at(-1)!; at++) {
        const offset = ends.findLast((end) => end <= at) ?? 0;
        const bits =
          offset === ends[2] && (at < offset + 40 || file[at] !== 0) ? [0, 1, 2, 3, 4, 5, 6, 7] : [at % 8];
        for (const bit of bits) {
          const message = await refusal({ ...files, [FIRST]: flipped(file, at, bit) });
          expect(message).toContain(`${FIRST} is damaged at offset ${offset}:`);
        }
      }
    },
  );

  test('a flipped bit in a last header is refused wherever a sector ends in it', async () => {
    for (let start = SECTOR - 41; start <= SECTOR; start++) {
      const { files } = await written([[noise(start - 90)], [bytes('')]]);
      for (let at = start; at < start + 40; at += 3)
        await refusal({ ...files, [FIRST]: flipped(files[FIRST]!, at) });
    }
  });

  test('a blank sector or an overwritten header is refused if the record was complete or has a successor', async () => {
    const { files, ends } = await written([[noise(SECTOR - 90)], [noise(2000)], [bytes('c')]]);
    const file = files[FIRST]!;
    for (const [broken, offset] of [
      [file.slice().fill(0, SECTOR, 2 * SECTOR), ends[1]],
      [file.slice().fill(0, 2 * SECTOR, 3 * SECTOR), ends[1]],
      [file.slice(0, -20).fill(0, 2 * SECTOR, 3 * SECTOR), ends[1]],
      [file.slice().fill(0x55, ends[1], ends[1]! + 40), ends[1]],
      [file.slice().fill(0x55, ends[2], ends[2]! + 40), ends[2]],
      [join(file.slice(0, 600), file.slice(1600)), ends[1]],
      [join(file.slice(0, ends[2]), noise(77), file.slice(ends[2])), ends[2]],
    ] as const) {
      expect(await refusal({ ...files, [FIRST]: broken })).toContain(`offset ${offset}:`);
    }
  });

  test('a missing, swapped, repeated or foreign record is refused', async () => {
    const framesOf = async (names: string) => {
      const { files, ends } = await written([...names].map((name) => [bytes(name)]));
      return { files, parts: ends.map((end, index) => files[FIRST]!.slice(ends[index - 1] ?? 0, end)) };
    };
    const { files, parts } = await framesOf('abc');
    const [header, a, b, c] = parts as [Uint8Array, Uint8Array, Uint8Array, Uint8Array];
    const foreign = (await framesOf('xbc')).parts[3]!;
    const refused = (...frames: Uint8Array[]) => refusal({ ...files, [FIRST]: join(header, ...frames) });
    expect(await refused(a, c)).toContain('positions 2 to 2 are missing');
    expect(await refused(a, c.slice(0, -3))).toContain('positions 2 to 2 are missing');
    expect(await refused(b, a, c)).toContain('positions 1 to 1 are missing');
    expect(await refused(a, b, c, c)).toContain('position 3 is repeated');
    expect(await refused(a, b, foreign)).toContain('different logs');
  });

  test('damage that comes after opening stops a read, which never skips', async () => {
    const { files, ends } = await written([[bytes('a')], [bytes('b')], [bytes('c')]]);
    const disk = new MemoryDisk(files);
    const { log } = await openBank(disk);
    for (const file of [flipped(files[FIRST]!, ends[1]! + 48), files[FIRST]!.slice(0, ends[1])]) {
      disk.put(FIRST, file);
      const error = await failureOf(recordsOf(log));
      expect([error.code, error.message]).toEqual([
        'data-damaged',
        expect.stringContaining(`offset ${ends[1]}:`),
      ]);
    }
    await disk.remove(FIRST);
    expect(await failureOf(recordsOf(log))).toMatchObject({ code: 'data-missing' });
  });
});

describe('damage across segments', () => {
  const segmented = async (names: string) =>
    (
      await written(
        [...names].map((name) => [bytes(name)]),
        { segmentBytes: 1 },
      )
    ).files;

  test('a missing segment is refused, be it the oldest, a middle one, the newest or all', async () => {
    const files = await segmented('abc');
    expect(await refusal(without(files, segmentPath(1)))).toContain(`${segmentPath(1)} is missing`);
    expect(await refusal(without(files, segmentPath(2)))).toContain('positions 2 to 2 are missing');
    expect(await refusal(without(files, segmentPath(3)))).toContain(`${segmentPath(3)} is missing`);
    expect(await refusal(without(files, '.segment'))).toContain('is missing');
  });

  test('a swapped, repeated or foreign segment is refused', async () => {
    const [files, other] = [await segmented('abc'), await segmented('xbc')];
    const [second, third] = [segmentPath(2), segmentPath(3)];
    expect(await refusal({ ...files, [second]: files[third]!, [third]: files[second]! })).toContain(
      'not its name',
    );
    expect(await refusal({ ...files, [segmentPath(4)]: files[third]! })).toContain('not its name');
    for (const path of [FIRST, second, third]) {
      expect(await refusal({ ...files, [path]: other[path]! })).toContain('different logs');
    }
  });

  test('a segment before the newest can end in zeros, but is refused if cut at any byte', async () => {
    const files = await segmented('ab');
    expect(
      (await recovery({ ...files, [FIRST]: join(files[FIRST]!, new Uint8Array(99)) })).kept,
    ).toHaveLength(2);
    for (let at = 0; at < files[FIRST]!.length; at++) {
      expect(await refusal({ ...files, [FIRST]: files[FIRST]!.slice(0, at) })).toContain(FIRST);
    }
  });

  test('deleting the span accepts the segments that are there, with a warning', async () => {
    const files = without(without(await segmented('abc'), segmentPath(3)), 'lockstep-segments');
    const { kept, warnings } = await recovery(files);
    expect([kept.length, warnings]).toEqual([2, [expect.stringContaining('holds positions 1 to 2')]]);
  });

  test('two spans, or checkpoints without a log, are refused', async () => {
    const files = await segmented('ab');
    expect(await refusal({ ...files, '/data/bank/lockstep-segments-1-1': bytes('') })).toContain(
      'two copies',
    );
    const orphan = { '/data/.lock': bytes(''), [checkpointPath(5)]: bytes('') };
    expect(await refusal(orphan)).toContain('has checkpoints, but its log');
  });
});

describe('checkpoints and code', () => {
  const CODE = '/data/bank/code/ab.code';
  async function stored() {
    const disk = new MemoryDisk();
    const store = await openBank(disk);
    await store.checkpoints.write(7, noise(50));
    await store.code.write('ab', noise(50));
    return { disk, store, files: disk.files() };
  }

  test('a flipped bit, a cut or an extra byte is refused, naming the file', async () => {
    const { disk, store, files } = await stored();
    for (const [path, read] of [
      [checkpointPath(7), () => store.checkpoints.read(7)],
      [CODE, () => store.code.read('ab')],
    ] as const) {
      const file = files[path]!;
      const broken = [...file.keys()].flatMap((at) => [flipped(file, at), file.slice(0, at)]);
      for (const content of [...broken, join(file, bytes('x'))]) {
        disk.put(path, content);
        const error = await failureOf(read());
        expect([error.code, error.message]).toEqual(['data-damaged', expect.stringContaining(path)]);
      }
    }
  });

  test("a file under another's name is refused", async () => {
    const { disk, store, files } = await stored();
    disk.put(checkpointPath(8), files[checkpointPath(7)]!);
    disk.put('/data/bank/code/7.code', files[checkpointPath(7)]!);
    expect((await failureOf(store.checkpoints.read(8))).message).toContain('names another checkpoint than 8');
    expect((await failureOf(store.code.read('7'))).message).toContain('does not start as a code file does');
  });

  test('a newer format is refused as too new, as is that of a segment', async () => {
    const { disk, store, files } = await stored();
    const newer = (path: string) => {
      const file = Buffer.from(files[path]!);
      file.writeUInt32LE(2, 8);
      file.writeUInt32LE(crc32(file.subarray(0, 12)), 12);
      return file;
    };
    for (const path of [checkpointPath(7), CODE]) disk.put(path, newer(path));
    expect(await failureOf(store.checkpoints.read(7))).toMatchObject({ code: 'data-too-new' });
    expect(await failureOf(store.code.read('ab'))).toMatchObject({ code: 'data-too-new' });
    expect(await refusal({ ...files, [FIRST]: newer(FIRST) }, 'data-too-new')).toContain('format version 2');
  });
});

test('the bytes of format version 1 stay as they are, and stay readable', async () => {
  const disk = new MemoryDisk();
  const { log, checkpoints, code, progress } = await openBank(disk, { segmentBytes: 1 });
  await log.append(1, bytes('one'));
  progress!.note(1);
  await Promise.all([log.append(2, bytes('two')), log.append(1, bytes('x'.repeat(440)))]);
  await checkpoints.write(3, bytes('state'));
  await code.write('ab', bytes('code'));
  const recorded = Object.entries(disk.files()).map(([path, file]) =>
    `${path} ${Buffer.from(file).toString('hex')}`.trim(),
  );
  await expect(`${recorded.sort().join('\n')}\n`).toMatchFileSnapshot('format-1.txt');
  disk.losePower();
  expect(await textsOf((await openBank(disk)).log)).toEqual(['one', 'two', 'x'.repeat(440)]);
});

test('progress outlasts the process, and says nothing if it is damaged', async () => {
  const inheritedAfter = async (noted: number, flipped?: number) => {
    const disk = new MemoryDisk();
    const { log, progress } = await openBank(disk);
    await log.append(5, bytes('five'));
    progress!.note(noted);
    disk.killProcess();
    const [, file] = [...disk.walk()].find(([path]) => path.endsWith('progress'))!;
    if (flipped !== undefined) file.cached[flipped] ^= 1;
    return (await openBank(disk)).progress!.inherited;
  };
  expect([await inheritedAfter(4), await inheritedAfter(5)]).toEqual([4, 5]);
  for (let offset = 0; offset < 28; offset++) expect(await inheritedAfter(4, offset)).toBe(0);
});

test('a log that has lost records which replicas had applied is refused, however it was cut', async () => {
  const disk = new MemoryDisk();
  const store = await openBank(disk);
  await store.log.append(1, bytes('one'));
  const end = disk.files()[FIRST].findLastIndex((byte) => byte !== 0) + 1;
  await store.log.append(1, bytes('two'));
  store.progress!.note(2);
  await store.close();
  const files = disk.files();
  for (const length of [end, end + 10]) {
    const cut = { ...files, [FIRST]: files[FIRST].slice(0, length) };
    expect(await refusal(cut)).toMatch(/ends at position 1, but .*lockstep-progress shows that it reached 2/);
    expect(await textsOf((await openBank(new MemoryDisk(without(cut, 'progress')))).log)).toEqual(['one']);
  }
});
