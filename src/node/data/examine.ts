/** Checks all files of one group without running its code, and finds the positions to which it can be restored. */
import { LockstepError, messageOf } from '../../base/errors.js';
import { readBundle } from '../../group/recovery.js';
import { withRetainedReplies } from '../../group/retained.js';
import { BlobStores } from '../../logging/blob-stores.js';
import { readOnlyRefusal } from '../../logging/contract.js';
import { type Batch, decodeBatch, type Skip } from '../../logging/entries.js';
import { type Fault, faultOf, recordsOf, type Run } from '../../logging/salvage.js';
import type { GroupStore, LogRecord } from '../../logging/storage.js';
import { decodeCheckpoint, digestOf } from '../../replica/checkpoint.js';
import type { FrozenGroup } from './instant.js';

/** A start, and how far the sound data leads from it. */
export interface Range {
  /** A checkpoint's position, or 0. */
  readonly start: number;
  /** The time at the start, and when the group was made. Both are 0 at the beginning of the log. */
  readonly time: number;
  readonly origin: number;
  readonly last: number;
  /** Undefined if the checkpoint is all there is. */
  readonly run: Run | undefined;
}

export interface Examined extends FrozenGroup, Readonly<Pick<Claims, 'skips' | 'unreadable'>> {
  readonly faults: readonly Fault[];
  /** Oldest first. */
  readonly ranges: readonly Range[];
  /** The last position that any file tells of. */
  readonly end: number;
  /** Whether it can be restored with nothing lost. */
  readonly isWhole: boolean;
  /** Whether a node would start on it as it is. */
  readonly canStart: boolean;
  /** The checkpoints and the code that are sound. */
  readonly checkpoints: readonly number[];
  readonly code: readonly string[];
  /** Reads a range as a node would. */
  storeOf(range: Range | undefined): GroupStore;
}

/** What the entries say of the other files. */
interface Claims {
  readonly code: (readonly [position: number, id: string])[];
  readonly skips: (readonly [position: number, Skip])[];
  readonly digests: Map<number, Set<string>>;
  /** The first positions of the records that can't be decoded. */
  readonly unreadable: number[];
}

interface Start extends Pick<Range, 'start' | 'time' | 'origin'> {
  readonly code?: string;
}

function storeOf(group: FrozenGroup, all: readonly FrozenGroup[], range: Range | undefined): GroupStore {
  const { folder, contents } = group;
  const { checkpoints, code } = new BlobStores(folder, contents);
  const { run, start = 0, last = 0 } = range ?? {};
  const refuse = (): Promise<never> => Promise.reject(readOnlyRefusal(folder.path));
  async function* read(from: number): AsyncGenerator<LogRecord> {
    for await (const record of run ? recordsOf(folder, run, from) : []) {
      if (record.first > last) return;
      yield record;
    }
  }
  const log = { first: run?.first ?? start + 1, last, read, append: refuse, trim: refuse };
  const store = { location: folder.path, log, checkpoints, code, close: () => Promise.resolve() };
  return withRetainedReplies(store, (name) => {
    const keeper = all.find((each) => each.name === name);
    return Promise.resolve(keeper && new BlobStores(keeper.folder, keeper.contents).code);
  });
}

/** Bytes that pass their checksum and yet can't be decoded are damage too. */
function faultIn(path: string, what: string, error: unknown): Fault {
  if (error instanceof LockstepError) return faultOf(path, error);
  return { path, code: 'data-damaged', text: `${what} in ${path} can't be decoded: ${messageOf(error)}` };
}

function decode({ first, count, payload }: LogRecord): Batch {
  const batch = decodeBatch(payload);
  if (batch.entries.length !== count)
    throw new Error(`it has ${batch.entries.length} entries, not ${count}.`);
  if (batch.entries.some(({ entry }, index) => (entry.kind === 'genesis') !== (first + index === 1)))
    throw new Error("a log's first entry, and no other, is its genesis.");
  return batch;
}

async function readClaims({ folder, log }: FrozenGroup, faults: Fault[]): Promise<Claims> {
  const claims: Claims = { code: [], skips: [], digests: new Map(), unreadable: [] };
  for (const run of log.runs) {
    for await (const record of recordsOf(folder, run, run.first)) {
      try {
        const { witnesses, entries } = decode(record);
        for (const { position, digest } of witnesses.filter(({ of }) => of === 'state'))
          claims.digests.set(position, (claims.digests.get(position) ?? new Set<string>()).add(digest));
        entries.forEach(({ entry }, index) => {
          const position = record.first + index;
          if (entry.kind === 'genesis' || entry.kind === 'upgrade') claims.code.push([position, entry.code]);
          if (entry.kind === 'skip') claims.skips.push([position, entry]);
        });
      } catch (error) {
        const fault = faultIn(folder.logPath, `The record at position ${record.first}`, error);
        // A later release may have written any number.
        if (faults.at(-1)?.text !== fault.text) faults.push(fault);
        claims.unreadable.push(record.first);
      }
    }
  }
  return claims;
}

/** Gives those that are sound, and the newest that a node would take for that. */
async function readCheckpoints(
  { folder, contents }: FrozenGroup,
  store: GroupStore,
  { digests }: Claims,
  faults: Fault[],
): Promise<{ readonly sound: Start[]; readonly newest: number }> {
  const found = { sound: [] as Start[], newest: 0 };
  for (const start of contents.checkpoints) {
    const path = folder.checkpointPath(start);
    try {
      const bytes = await store.checkpoints.read(start);
      found.newest = start;
      const { header, bootstrap } = decodeCheckpoint(bytes);
      if (header.position !== start || digests.get(start)?.has(digestOf(bytes)) === false)
        throw new LockstepError('data-damaged', `${path} is not the checkpoint that the log records there.`);
      const [first] = decodeBatch(bootstrap).entries;
      const origin = (first?.entry.kind === 'genesis' && first.entry.upgrade?.origin) || (first?.time ?? 0);
      found.sound.push({ start, time: header.time, origin, code: header.code });
    } catch (error) {
      faults.push(faultIn(path, 'The checkpoint', error));
    }
  }
  return found;
}

/** Gives the ids of the sound files. Those that nothing names are old code, or replies kept for another group. */
async function readCode(
  { folder, contents }: FrozenGroup,
  store: GroupStore,
  needed: ReadonlySet<string>,
  faults: Fault[],
): Promise<string[]> {
  const sound: string[] = [];
  for (const id of new Set([...contents.code, ...needed])) {
    try {
      await (needed.has(id) ? readBundle(store, id) : store.code.read(id));
      sound.push(id);
    } catch (error) {
      faults.push(faultIn(folder.codePath(id), 'The code', error));
    }
  }
  return sound;
}

/** What shows that the log once went further than it does. */
function shortfalls(group: FrozenGroup, last: number, promised: number): Fault[] {
  const { folder, contents, reached } = group;
  const checkpoint = contents.checkpoints.at(-1) ?? 0;
  const signs = [
    [reached, folder.progressPath],
    [checkpoint, folder.checkpointPath(checkpoint)],
    [promised, "the backup's list of groups"],
  ] as const;
  const [position, sign] = signs.reduce((most, each) => (each[0] > most[0] ? each : most));
  if (position <= last) return [];
  const text = `The log ends at position ${last}, but ${sign} shows that it reached ${position}.`;
  return [{ path: folder.logPath, code: 'data-damaged', text }];
}

/** `promised` is the position that a backup says it holds, or 0. */
export async function examine(
  group: FrozenGroup,
  all: readonly FrozenGroup[],
  promised: number,
): Promise<Examined> {
  const { log, contents, reached } = group;
  const [first, last] = [log.runs[0]?.first ?? 1, log.runs.at(-1)?.last ?? 0];
  const faults = [...log.faults, ...shortfalls(group, last, promised)];
  const store = storeOf(group, all, undefined);
  const claims = await readClaims(group, faults);
  const { sound, newest } = await readCheckpoints(group, store, claims, faults);
  const starts: Start[] = first === 1 ? [{ start: 0, time: 0, origin: 0 }, ...sound] : sound;
  const named = claims.code.filter(([position]) => position > (starts[0]?.start ?? Infinity));
  const needed = new Set([...sound.flatMap(({ code }) => code ?? []), ...named.map(([, id]) => id)]);
  const code = await readCode(group, store, needed, faults);

  const barriers = [...claims.unreadable, ...named.flatMap(([at, id]) => (code.includes(id) ? [] : at))];
  const isUsable = !log.isMixed && faults.every((fault) => fault.code !== 'data-too-new');
  const ranges = starts
    .filter((each) => isUsable && (each.code === undefined || code.includes(each.code)))
    .map(({ start, time, origin }): Range => {
      const run = log.runs.find((each) => each.first <= start + 1 && start <= each.last);
      const barrier = barriers.reduce((least, at) => (at > start ? Math.min(least, at) : least), Infinity);
      return { start, time, origin, run, last: Math.min(run?.last ?? start, barrier - 1) };
    });
  const leadsToEnd = (range: Range): boolean => range.last === last && range.start + 1 >= first;
  if (faults.length === 0 && !ranges.some(leadsToEnd)) {
    const text = `${group.folder.path} has no checkpoint to start from, and its log begins at position ${first}.`;
    faults.push({ path: group.folder.path, code: 'data-damaged', text });
  }
  const witnessed = Math.max(last, reached, contents.checkpoints.at(-1) ?? 0);
  const end = Math.max(witnessed, promised);
  const opens = log.faults.length === 0 && witnessed === last;
  return {
    ...{ ...group, faults, ranges, end, code, skips: claims.skips, unreadable: claims.unreadable },
    isWhole: !log.isEndLost && ranges.some((range) => range.last === end),
    canStart: opens && ranges.some((range) => range.start === newest && leadsToEnd(range)),
    checkpoints: sound.filter((each) => code.includes(each.code ?? '')).map(({ start }) => start),
    storeOf: (range) => storeOf(group, all, range),
  };
}

/** The range that holds this position and begins earliest. */
export function rangeHolding({ ranges }: Examined, position: number): Range | undefined {
  return ranges.find(({ start, last }) => start <= position && position <= last);
}

/** The positions to which it can be restored, as stretches that don't touch. */
export function restorable({ ranges }: Examined): [first: number, last: number][] {
  const stretches: [number, number][] = [];
  for (const { start, last } of ranges.filter((range) => range.last > 0)) {
    const before = stretches.at(-1);
    if (before && start <= before[1] + 1) before[1] = Math.max(before[1], last);
    else stretches.push([Math.max(start, 1), last]);
  }
  return stretches;
}

export function describeStretches(stretches: readonly (readonly [number, number])[]): string {
  const parts = stretches.map(([first, last]) => (first === last ? `${first}` : `${first} to ${last}`));
  return parts.length === 0 ? 'no position' : `position ${parts.join(', or ')}`;
}
