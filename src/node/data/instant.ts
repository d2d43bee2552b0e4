/**
 * A view of all groups of a data folder as they stood at one instant, while a node goes on writing. It is what a SIGKILL
 * at that instant would have left, so calls between the groups are as safe in it as they are after a crash.
 *
 * Logs only grow. So if the sizes of their newest segments are read twice, and come out the same, they all held at once
 * between the two readings. That takes microseconds, and needs no help from the node.
 *
 * A size says that much only if a frame ends there. Later records take the place of a torn tail, of zeros, or of a write
 * that failed. A log with such an end has to be found to end at one position both before the instant and after it.
 */
import { closeSync, openSync, readdirSync, readSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { type Disk, hasCode } from '../../base/disk.js';
import { LockstepError } from '../../base/errors.js';
import { groupNamesAmong } from '../../base/group-name.js';
import { attempt, readBytes, withFile } from '../../logging/files.js';
import { type Contents, GroupFolder, holdsGroup } from '../../logging/group-folder.js';
import { checkProgress } from '../../logging/progress.js';
import { type Salvage, salvageLog } from '../../logging/salvage.js';
import { type Snapshot, takeSnapshot } from '../../logging/snapshot.js';
import { realDisk } from '../../platform/disk.js';

const MAX_ROUNDS = 200;
const MAX_READINGS = 1000;
/** Enough for a frame's trailer. */
const ENDING_BYTES = 16;

export interface FrozenGroup {
  readonly name: string;
  /** Its files stay readable, whatever the node deletes. */
  readonly folder: GroupFolder;
  readonly contents: Contents;
  readonly log: Salvage;
  /** What the progress file showed before the instant. A later note may rest on a skip that the view lacks. */
  readonly reached: number;
}

export interface Instant {
  readonly time: number;
  readonly groups: readonly FrozenGroup[];
}

/** A folder that is, or may become, a group's. */
interface Pin extends Snapshot {
  readonly name: string;
  readonly live: GroupFolder;
  /** What its progress file showed when it was pinned. */
  readonly reached: number;
  /** The segments that may grow, and which file each was. */
  readonly growing: ReadonlyMap<string, number | undefined>;
  /** The log's last position in the round before. */
  last?: number;
}

const look = (path: string): { readonly ino?: number; readonly size?: number } =>
  statSync(path, { throwIfNoEntry: false }) ?? {};

/** A new segment takes no record before the span names it, and code is stored before an entry names it. */
const shapeOf = ({ spans, isDiscarded, code }: Contents): string =>
  JSON.stringify([spans.map(({ newest }) => newest), isDiscarded, code]);

async function pin(data: string, name: string): Promise<Pin> {
  const inodes = new Map<string, number | undefined>();
  const disk: Disk = {
    ...realDisk,
    // On this thread, since each trip to the pool gives the node time to roll a log.
    list: (path) => Promise.resolve(path).then((each) => readdirSync(each)),
    open(path, mode) {
      inodes.set(path, look(path).ino);
      return realDisk.open(path, mode);
    },
  };
  const live = new GroupFolder(disk, join(data, name));
  const snapshot = await takeSnapshot(live);
  const { segments, spans } = snapshot.contents;
  const paths = segments
    .filter((first) => first >= (spans[0]?.newest ?? 0))
    .map((first) => live.segmentPath(first));
  const growing = new Map(paths.map((path) => [path, inodes.get(path)]));
  const reached = await checkProgress(realDisk, live.progressPath, Infinity);
  return { ...snapshot, name, live, growing, reached };
}

type Reading = ReadonlyMap<string, ReturnType<typeof look>>;

function readTwice(paths: readonly string[]): Reading | undefined {
  let before = paths.map(look);
  for (let readings = 0; readings < MAX_READINGS; readings++) {
    const after = paths.map(look);
    if (after.every(({ size }, index) => size === before[index]?.size))
      return new Map(paths.map((path, index) => [path, after[index] ?? {}]));
    before = after;
  }
  return undefined;
}

/** A file's last bytes, read with no wait. Undefined if it has gone. */
function endingOf(path: string, size: number): Buffer | undefined {
  let descriptor;
  try {
    descriptor = openSync(path, 'r');
    const bytes = Buffer.alloc(Math.min(size, ENDING_BYTES));
    return bytes.subarray(0, readSync(descriptor, bytes, 0, bytes.length, size - bytes.length));
  } catch (error) {
    // Reading the log names any such fault.
    if (hasCode(error, 'ENOENT', 'EIO', 'EISDIR')) return undefined;
    throw error;
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

/** Whether the segment's frames end at this size, and did so when it had this ending. */
async function endsAt(
  { folder, log }: FrozenGroup,
  path: string,
  size: number,
  ending: Buffer | undefined,
): Promise<boolean> {
  const piece = log.runs.flatMap(({ pieces }) => pieces).findLast((each) => each.path === path);
  if (ending === undefined || piece?.end.offset !== size) return false;
  const offset = Math.max(0, size - ENDING_BYTES);
  return ending.equals(
    await withFile(folder.disk.open(path, 'read'), (file) => readBytes(file, offset, size - offset)),
  );
}

async function isCurrent({ live, contents, growing }: Pin, reading: Reading): Promise<boolean> {
  if ([...growing].some(([path, inode]) => reading.get(path)?.ino !== inode)) return false;
  return shapeOf(await live.survey()) === shapeOf(contents);
}

const namesIn = (data: string): string[] => groupNamesAmong(readdirSync(data));

/** Undefined if the node has got in the way. Pins that it has outrun are dropped. */
async function tryInstant(data: string, pins: Map<string, Pin>): Promise<Instant | undefined> {
  const wanted = namesIn(data).filter((name) => !pins.has(name));
  await Promise.all(wanted.map(async (name) => pins.set(name, await pin(data, name))));
  const all = [...pins.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
  const reading = readTwice(all.flatMap(({ growing }) => [...growing.keys()]));
  const time = Date.now();
  if (reading === undefined) return undefined;
  const sizes = new Map([...reading].map(([path, { size = 0 }]) => [path, size]));
  const endings = new Map([...sizes].map(([path, size]) => [path, endingOf(path, size)]));
  // No shape comes back once it has changed, so one that holds now held at the instant.
  const current = await Promise.all(all.map((each) => isCurrent(each, reading)));
  const outrun = all.filter((_, index) => !current[index]);
  for (const each of outrun) if (pins.delete(each.name)) await each.release();
  if (outrun.length > 0 || namesIn(data).some((name) => !pins.has(name))) return undefined;

  const groups: FrozenGroup[] = [];
  let isSure = true;
  for (const each of all.filter(({ contents }) => holdsGroup(contents))) {
    const { name, folder, contents, reached, growing } = each;
    const group = { name, folder, contents, reached, log: await salvageLog(folder, contents, sizes) };
    const last = group.log.runs.at(-1)?.last ?? 0;
    for (const path of last === each.last ? [] : growing.keys())
      isSure &&= await endsAt(group, path, sizes.get(path) ?? 0, endings.get(path));
    each.last = last;
    groups.push(group);
  }
  return isSure ? { time, groups } : undefined;
}

/** It holds every call that was acknowledged before this one. The view lasts until `use` has ended. */
export async function atOneInstant<Result>(
  data: string,
  use: (instant: Instant) => Promise<Result>,
): Promise<Result> {
  const pins = new Map<string, Pin>();
  try {
    for (let rounds = 0; rounds < MAX_ROUNDS; rounds++) {
      const instant = await attempt(`read ${data}`, () => tryInstant(data, pins));
      if (instant) return await use(instant);
    }
    const message = `The files in ${data} change too quickly to be read at one instant, in ${MAX_ROUNDS} attempts. Try again, or stop the node.`;
    throw new LockstepError('data-locked', message);
  } finally {
    for (const each of pins.values()) await each.release();
  }
}
