/** Writes groups into a new data folder, each up to a position, and checks what it has written. */
import { realpath, writeFile } from 'node:fs/promises';
import { basename, dirname, join, resolve, sep } from 'node:path';
import { assert } from '../../base/assert.js';
import { badOption } from '../../base/bad-option.js';
import { LockstepError } from '../../base/errors.js';
import { BlobStores } from '../../logging/blob-stores.js';
import { decodeBatch, encodeBatch, type Skip } from '../../logging/entries.js';
import { GroupFolder } from '../../logging/group-folder.js';
import { copyLog } from '../../logging/log-copy.js';
import { writeProgress } from '../../logging/progress.js';
import type { LogRecord } from '../../logging/storage.js';
import { realDisk } from '../../platform/disk.js';
import { hasStartMark, START_MARK } from '../folder.js';
import { type Examined, type Range, rangeHolding } from './examine.js';
import { fillFolder, refuseTaken } from './fill.js';
import { inspect } from './inspect.js';
import { type Manifest, writeManifest } from './manifest.js';

export interface Cut {
  readonly group: Examined;
  /** The last position to keep. With 0 the group is left out. */
  readonly position: number;
}

export interface Watcher {
  readonly show: (progress: string) => void;
  /** Hears of the folder that is being filled, which nothing else needs should the process be stopped. */
  readonly filling: (partial: string) => void;
}

/** The path with its links followed, as far as it is there. */
async function placeOf(path: string): Promise<string> {
  const real = await realpath(path).catch(() => undefined);
  return real ?? (dirname(path) === path ? path : join(await placeOf(dirname(path)), basename(path)));
}

export async function checkTarget(data: string, target: string): Promise<void> {
  await refuseTaken(target);
  if ((await placeOf(resolve(target))).startsWith(join(await placeOf(data), sep)))
    throw badOption(`${resolve(target)} lies inside ${data}. Name a folder outside it.`);
}

/** Whether the log may have held entries after this range, which can no longer be seen. */
export function isShort(group: Examined, range: Range): boolean {
  return range.last < group.end || group.log.isEndLost;
}

/**
 * A skip stands later in the log than the step that it leaves out, which would hang again without it. An operation that
 * held its place until after the cut gives it up in the first entry that is added.
 */
function skipsToCarry({ group, position }: Cut): Skip[] {
  return group.skips
    .filter(([at, { step }]) => at > position && step.position <= position)
    .map(([, skip]) => ((skip.until ?? 0) > position ? { ...skip, until: position + 1 } : skip));
}

/** The record without its entries after this position. Its digests are of earlier records, so they still hold. */
export function upTo(record: LogRecord, last: number): LogRecord {
  const [{ first, payload }, count] = [record, last - record.first + 1];
  if (record.count <= count) return record;
  const { witnesses, entries } = decodeBatch(payload);
  return { first, count, payload: encodeBatch({ witnesses, entries: entries.slice(0, count) }) };
}

function endingOf(
  records: readonly LogRecord[],
  cut: Cut,
  range: Range,
): Pick<LogRecord, 'count' | 'payload'>[] {
  const kept = records
    .filter(({ first }) => first <= cut.position)
    .map((record) => upTo(record, cut.position));
  const [skips, last] = [skipsToCarry(cut), kept.at(-1)];
  if (skips.length === 0) return kept;
  const time = (last && decodeBatch(last.payload).entries.at(-1)?.time) ?? range.time;
  const entries = skips.map((entry) => ({ time, entry }));
  return [...kept, { count: skips.length, payload: encodeBatch({ witnesses: [], entries }) }];
}

async function writeGroup(cut: Cut, data: string): Promise<void> {
  const { group, position } = cut;
  const range = rangeHolding(group, position);
  assert(range, 'a cut lies in a range');
  const folder = new GroupFolder(realDisk, join(data, group.name));
  await folder.prepare();
  // Entries before the start are only there to be read, and may be what is wrong.
  const first = group.faults.length > 0 ? range.start + 1 : 1;
  const ending = (records: LogRecord[]): ReturnType<typeof endingOf> => endingOf(records, cut, range);
  await copyLog(group.folder, { run: range.run, first, last: position, ending }, folder);

  const from = new BlobStores(group.folder, group.contents);
  const to = new BlobStores(folder, await folder.survey());
  for (const id of group.code) await to.code.write(id, await from.code.read(id));
  for (const at of group.checkpoints.filter((each) => each >= range.start && each <= position))
    await to.checkpoints.write(at, await from.checkpoints.read(at));
  // A skip may have been lost with the rest, and then its step must not count as one that ends.
  if (!isShort(group, range))
    await writeProgress(realDisk, folder.progressPath, Math.min(group.reached, position));
}

/** With `backupTime` the folder is marked as a backup. Like any new folder it gets an id of its own at its first start. */
export function writeCuts(
  data: string,
  cuts: readonly Cut[],
  target: string,
  watcher: Watcher,
  backupTime?: number,
): Promise<void> {
  const kept = cuts.filter(({ position }) => position > 0);
  const groups: Manifest['groups'] = kept.map((cut) => [
    cut.group.name,
    cut.position + skipsToCarry(cut).length,
  ]);
  return fillFolder(
    target,
    () => undefined,
    async (_, partial) => {
      watcher.filling(partial);
      for (const cut of kept) {
        watcher.show(`Copying ${cut.group.folder.path}`);
        await writeGroup(cut, partial);
      }
      if (hasStartMark(data)) await writeFile(join(partial, START_MARK), '', { mode: 0o600 });
      if (backupTime !== undefined) await writeManifest(partial, { time: backupTime, groups });
      await checkCopy(partial, groups, watcher);
    },
  );
}

function checkCopy(partial: string, expected: Manifest['groups'], watcher: Watcher): Promise<void> {
  return inspect(partial, watcher.show, ({ faults, groups }) => {
    const [fault] = [...faults, ...groups.flatMap((group) => group.faults)];
    const ends = groups.map(({ name, end, canStart }) => [name, canStart && end]);
    if (fault === undefined && JSON.stringify(ends) === JSON.stringify(expected)) return Promise.resolve();
    const cause = fault?.text ?? 'It does not hold what was written.';
    throw new LockstepError('storage-failed', `The copy failed its check, and is deleted. ${cause}`);
  });
}
