import {
  appendFileSync,
  cpSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join, relative } from 'node:path';
import { crc32 } from 'node:zlib';
import { afterAll, expect, test } from 'vitest';
import { Library } from '../../src/group/library.js';
import { newestStart, readHistory } from '../../src/group/recovery.js';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { backUp } from '../../src/node/data/backup.js';
import { realDisk } from '../../src/platform/disk.js';
import type Purse from '../services/purse.js';
import { folder } from '../support/files.js';
import { seeded } from '../support/memory-disk.js';
import { lockstep, serve } from '../support/process.js';
import { runs } from '../support/scale.js';
import {
  copyOf,
  entriesIn,
  filesIn,
  fingerprintOf,
  flip,
  purses,
  QUIET,
  restore,
  verify,
} from './support.js';

/** Several segments, and two checkpoints with log behind each. */
async function record(data: string) {
  const node = await purses(data, ['east'], { segmentBytes: 600 });
  for (let index = 1; index <= 40; index++) {
    await node.group<Purse>('east').credit(`c${index}`, 1);
    if (index % 10 === 0 && index < 40) await node.domain.checkpoint('east');
  }
  await node.crash();
  return data;
}

const root = folder({}, afterAll);
let made: Promise<string> | undefined;

async function sample() {
  const data = copyOf(await (made ??= record(root)));
  const [segments, checkpoints, code] = ['log', 'checkpoints', 'code'].map((part) =>
    filesIn(join(data, 'east', part)),
  );
  return { data, segments, checkpoints, code, sound: (await verify(data)).groups.east };
}

/** All that a node reads before it runs anything. It may repair the folder. */
async function opens(data: string) {
  const storage = await openFileStorage(realDisk, data, { report: () => {} });
  try {
    const store = await storage.open('east');
    const start = await newestStart(store, () => {});
    await new Library(store, start.position, await readHistory(store, start)).loadFor(start);
    return true;
  } catch {
    return false;
  } finally {
    await storage.close();
  }
}

test('any flipped bit, cut or lost file is found, and all that is said to be left can be restored', async () => {
  const { data: original, sound } = await sample();
  expect(sound).toMatchObject({ ok: true, canStart: true, isWhole: true, advice: null, notes: [] });
  const [entries, chance] = [await entriesIn(original, 'east'), seeded(Number(process.env.SEED ?? 1))];
  const outcomes = new Set<string>();
  const storedIn = (data: string) =>
    filesIn(data).filter((path) => /\.(segment|checkpoint|code)$/.test(path));
  const { length: count } = storedIn(original);
  // Each file in turn, and after that two at a time.
  for (let run = 0; run < count + runs(5); run++) {
    const data = copyOf(original);
    const files = storedIn(data);
    const harms = Array.from({ length: run < count ? 1 : 2 }, () => {
      const [path] = files.splice(run < count ? run : chance(files.length), 1);
      const [kind, offset] = [chance(4), chance(statSync(path).size)];
      if (kind === 0 && !path.endsWith('.checkpoint')) rmSync(path);
      else if (kind === 1) truncateSync(path, offset);
      else flip(path, offset);
      return `${kind} ${relative(data, path)} ${offset}`;
    }).join();
    const before = fingerprintOf(data);
    const { ok, canStart, isWhole, restorable } = (await verify(data)).groups.east;
    expect(fingerprintOf(data)).toEqual(before);
    expect(ok, harms).toBe(false);
    outcomes.add(isWhole ? 'whole' : restorable.length > 0 ? 'part' : 'none');
    const last = restorable.at(-1)?.[1];
    if (isWhole) expect(last, harms).toBe(sound.last);
    if (last !== undefined) {
      const restored = await restore(data, { positions: isWhole ? [] : [['east', last]] });
      const kept = await entriesIn(restored.folder, 'east');
      const first = kept[0]?.position ?? Infinity;
      expect(kept, harms).toEqual(entries.filter(({ position }) => position >= first && position <= last));
      expect(await opens(restored.folder), harms).toBe(true);
    }
    expect(canStart, harms).toBe(await opens(data));
  }
  expect([...outcomes].sort()).toEqual(['none', 'part', 'whole']);
});

test('the command lists all damage, and its advice works', async () => {
  const { data, segments, checkpoints, sound } = await sample();
  flip(segments[0], 50);
  flip(checkpoints[0], -10);
  flip(segments.at(-1)!, -10);
  const { code, output } = await lockstep(['verify', data]);
  expect(code).toBe(1);
  for (const path of [segments[0], checkpoints[0], segments.at(-1)])
    expect(output).toContain(`- ${path} is damaged`);
  expect(output).toContain(
    `No node can start on it. It can be restored to position ${sound.checkpoints[1]} to`,
  );
  const target = join(folder(), 'mended');
  const advised = /`lockstep (restore .*)` keeps all/.exec(output)![1].replace('NEWDIR', target);
  expect(await lockstep(advised.split(' '))).toMatchObject({
    code: 0,
    output: expect.stringContaining('It gives up 1 later entry'),
  });
  const { received } = await (await purses(target, ['east'])).group<Purse>('east').books();
  expect(received).toEqual(Array.from({ length: 39 }, (_, index) => `c${index + 1}`));
});

// macOS takes the two names for one.
test.runIf(process.platform === 'linux')(
  "a group's folder whose accents a copy has respelt is not passed over",
  async () => {
    const cwd = folder({ 'café.ts': 'export default class {}', ['data/résumé/notes'.normalize('NFD')]: '' });
    const [proper, respelt] = ['NFC', 'NFD'].map((form) => join(cwd, 'data', 'café'.normalize(form)));
    await (await serve(['café.ts', '--data', 'data', '--replicas', '1'], cwd)).stop('SIGTERM');
    renameSync(proper, respelt);
    for (const command of ['run café.ts --port 0 --data data', 'verify data', 'backup data copy'])
      expect(await lockstep(command.split(' '), cwd)).toEqual({
        code: 1,
        output: expect.stringContaining(`Rename it to ${proper}`),
      });
    renameSync(respelt, proper);
    expect(await lockstep(['backup', 'data', 'copy'], cwd)).toMatchObject({ code: 0 });
  },
);

test('a segment that is cut short is no torn tail, though the one after it is lost', async () => {
  const { data, segments } = await sample();
  rmSync(segments.pop()!);
  truncateSync(segments.at(-1)!, statSync(segments.at(-1)!).size - 1);
  const { problems, notes } = (await verify(data)).groups.east;
  expect(problems[0]).toMatchObject({ path: segments.at(-1), code: 'data-damaged' });
  expect(notes).toEqual([]);
});

test('a torn tail is no damage', async () => {
  const { data, segments } = await sample();
  appendFileSync(segments.at(-1)!, readFileSync(segments.at(-1)!).subarray(36, 60));
  expect((await verify(data)).groups.east).toMatchObject({
    ok: true,
    notes: [expect.stringContaining('torn tail of 24 bytes')],
  });
});

test('a backup does without damage that costs nothing, and refuses any other', async () => {
  const { data, segments, checkpoints, sound } = await sample();
  flip(checkpoints[1], 100);
  flip(segments[1], 20);
  const backup = await backUp(data, join(folder(), 'one'), QUIET);
  expect(backup).toMatchObject({ groups: { east: { position: sound.last } }, warnings: { length: 2 } });
  expect(await verify(backup.folder)).toMatchObject({ ok: true, backup: backup.time });
  flip(segments.at(-1)!, -10);
  await expect(backUp(data, join(folder(), 'two'), QUIET)).rejects.toThrow('No backup was made.');
});

test('a backup that has lost a group, or the end of a log, does not pass for whole', async () => {
  const { data } = await sample();
  cpSync(join(data, 'east'), join(data, 'west'), { recursive: true });
  const { folder: backup } = await backUp(data, join(folder(), 'backup'), QUIET);
  rmSync(join(backup, 'west'), { recursive: true });
  rmSync(join(backup, 'east/lockstep-progress'));
  const segment = filesIn(join(backup, 'east/log')).at(-1)!;
  truncateSync(segment, statSync(segment).size - 1);
  expect(await verify(backup)).toMatchObject({
    ok: false,
    problems: [{ text: expect.stringContaining('The backup held the group west') }],
    groups: {
      east: { ok: false, isWhole: false, problems: [{ text: expect.stringContaining("backup's list") }] },
    },
  });
  await expect(restore(backup)).rejects.toThrow('The backup held the group west');
});

test('files of another log are found, though each is sound, and nothing is made of the mixture', async () => {
  const [{ data, segments, checkpoints }, other] = [await sample(), await record(folder())];
  const foreign = (path: string) => cpSync(join(other, relative(data, path)), path);
  foreign(checkpoints[1]);
  expect((await verify(data)).groups.east).toMatchObject({
    problems: [{ text: `${checkpoints[1]} is not the checkpoint that the log records there.` }],
    isWhole: true,
  });
  cpSync(filesIn(join(other, 'east/log')).at(-1)!, segments.at(-1)!);
  expect((await verify(data)).groups.east).toMatchObject({
    restorable: [],
    advice: expect.stringContaining('other copy'),
  });
});

test('a file of a later release is not called damaged', async () => {
  const { data, segments } = await sample();
  const bytes = readFileSync(segments[0]);
  bytes.writeUInt32LE(2, 8);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, 12)), 12);
  writeFileSync(segments[0], bytes);
  expect((await verify(data)).groups.east).toMatchObject({
    problems: [{ code: 'data-too-new' }],
    restorable: [],
    advice: expect.stringContaining('the release of Lockstep that wrote it'),
  });
});

test('a folder that is not for these commands is named for what it is', async () => {
  const [{ data }, node] = [await sample(), folder()];
  await expect(verify(join(node, 'none'))).rejects.toThrow('does not exist');
  await expect(verify(node)).rejects.toThrow('Give the folder that was passed as --data');
  await expect(verify(join(data, 'east'))).rejects.toThrow('Give the folder above it');
  mkdirSync(join(node, '.cluster'));
  await expect(backUp(node, join(folder(), 'new'), QUIET)).rejects.toThrow('lockstep cluster export');
  writeFileSync(join(data, '.moved'), '{}');
  await expect(backUp(data, join(folder(), 'new'), QUIET)).rejects.toThrow('moved into a cluster');
  expect((await restore(data)).warnings.join()).toContain('may still be running there');
});
