import { resolve } from 'node:path';
import { badOption } from '../../base/bad-option.js';
import { LockstepError } from '../../base/errors.js';
import { listOf } from '../../base/text.js';
import { decodeBatch, type TimedEntry } from '../../logging/entries.js';
import { SEE_VERIFY } from '../../logging/files.js';
import { recordsOf } from '../../logging/salvage.js';
import { BACKUP_MARK, hasMoved } from '../folder.js';
import { fitCuts, type Fitted, type Wish } from './consistent.js';
import { checkTarget, type Watcher, writeCuts } from './copy.js';
import { describeStretches, type Examined, rangeHolding, restorable } from './examine.js';
import { inspect } from './inspect.js';
import { checkGroup, checkSource } from './source.js';
import { adviceFor } from './verify.js';

export interface RestoreRequest {
  /** The last position to keep, for some groups. A folder's only group needs no name. */
  readonly positions: readonly (readonly [group: string | undefined, position: number])[];
  /** The other groups keep no entry that is later than this. */
  readonly time: number | undefined;
  /** Only finds the cuts. */
  readonly isDryRun: boolean;
}

export interface RestoredGroup {
  /** The last position that is kept, and its time. With 0 the group is left out, since it did not exist then. */
  readonly position: number;
  readonly time: string | null;
  /** How many of the source's entries are not kept, and how many calls are known to be among those. */
  readonly dropped: { readonly entries: number; readonly calls: number };
  /** Why it ends earlier than was asked, in order to fit the other groups. */
  readonly reason: string | null;
}

export interface Restored {
  readonly folder: string;
  readonly isWritten: boolean;
  readonly groups: Readonly<Record<string, RestoredGroup>>;
  readonly warnings: readonly string[];
}

const REWIND =
  'Whatever came later is forgotten, even if it was acknowledged. A retry with an idempotency key from then runs as a new ' +
  'call. Effects and calls to other domains are not undone, and may be made again. Random values and the ids of events ' +
  'are given out again. Never run this folder beside the original.';

const iso = (time: number): string => new Date(time).toISOString();

async function* entriesOf(group: Examined, from: number): AsyncGenerator<TimedEntry & { position: number }> {
  for (const run of group.log.runs) {
    for await (const { first, payload } of recordsOf(group.folder, run, from)) {
      if (group.unreadable.includes(first)) continue;
      for (const [index, timed] of decodeBatch(payload).entries.entries())
        if (first + index >= from) yield { ...timed, position: first + index };
    }
  }
}

/** The last position at this time. Undefined if it lies at the end of the log, or beyond. */
async function positionAt(group: Examined, time: number): Promise<number | undefined> {
  const [oldest] = group.ranges;
  if (oldest === undefined) return undefined;
  if (oldest.origin > time) return 0;
  let last: number | undefined;
  for await (const each of entriesOf(group, oldest.start + 1)) {
    if (each.time <= time) continue;
    last = each.position - 1;
    break;
  }
  const range = rangeHolding(group, last ?? group.end);
  if (range === undefined || range.time <= time) return last;
  throw new LockstepError(
    'data-missing',
    `${group.name} can't be restored to ${iso(time)}. It goes back only to its checkpoint at position ${range.start}, ` +
      `of ${iso(range.time)}. Choose a later time, or an older backup.`,
  );
}

async function wishFor(
  group: Examined,
  fixed: number | undefined,
  time: number | undefined,
  folder: string,
): Promise<Wish> {
  const position = fixed ?? (time === undefined ? undefined : await positionAt(group, time));
  if (position === undefined) {
    if (group.isWhole) return { group, position: group.end, isFixed: false };
    const text = `${group.name} can't be restored to its end. ${group.faults[0]?.text ?? ''} ${adviceFor(group, folder)}`;
    throw new LockstepError(group.faults[0]?.code ?? 'data-damaged', text);
  }
  if (position === 0 || rangeHolding(group, position))
    return { group, position, isFixed: fixed !== undefined };
  const stretches = restorable(group);
  const advice = position < (stretches[0]?.[0] ?? 0) ? ' An older backup may hold that one.' : '';
  throw new LockstepError(
    'data-missing',
    `${group.name} can't be restored to position ${position}. The folder allows ${describeStretches(stretches)}.${advice}`,
  );
}

function positionsBy(request: RestoreRequest, names: readonly string[], folder: string): Map<string, number> {
  const positions = new Map<string, number>();
  for (const [given, position] of request.positions) {
    const name = given ?? (names.length === 1 ? names[0] : undefined);
    if (name === undefined) {
      throw badOption(
        `Each group has positions of its own, so say whose is meant, as in --to ${names[0] ?? ''}=${position}. There are: ${listOf(names)}.`,
      );
    }
    checkGroup(name, names, folder);
    if (positions.has(name)) throw badOption(`--to gives two positions for ${name}.`);
    positions.set(name, position);
  }
  return positions;
}

async function summaryOf({ group, position, reason }: Fitted): Promise<RestoredGroup> {
  let [time, calls] = [rangeHolding(group, position)?.time ?? 0, 0];
  for await (const each of entriesOf(group, position)) {
    if (each.position === position) time = each.time;
    else if (each.entry.kind === 'call') calls++;
  }
  const dropped = { entries: group.end - position, calls };
  return { position, time: position === 0 ? null : iso(time), dropped, reason: reason ?? null };
}

/** Writes a new data folder from a backup, or from any other data folder, which may be damaged or in use. */
export async function restoreFolder(
  folder: string,
  target: string,
  request: RestoreRequest,
  watcher: Watcher,
): Promise<Restored> {
  const data = resolve(folder);
  const positions = positionsBy(request, await checkSource(data), folder);
  await checkTarget(data, target);
  const { show } = watcher;
  return inspect(data, show, async ({ faults: [fault], groups }) => {
    if (fault) {
      const advice = `To go on with what is there, delete ${resolve(data, BACKUP_MARK)}. ${SEE_VERIFY}`;
      throw new LockstepError(fault.code, `${fault.text} ${advice}`);
    }
    const wishes: Wish[] = [];
    for (const group of groups)
      wishes.push(await wishFor(group, positions.get(group.name), request.time, folder));
    const isAll = wishes.every(({ group, position }) => group.isWhole && position === group.end);
    const cuts =
      isAll || wishes.length === 1
        ? wishes.map((wish) => ({ ...wish, reason: undefined }))
        : await fitCuts(wishes, show);
    if (cuts.every(({ position }) => position === 0))
      throw new LockstepError('data-missing', `No group of ${data} had begun by then.`);
    const summaries: [string, RestoredGroup][] = [];
    for (const cut of cuts) summaries.push([cut.group.name, await summaryOf(cut)]);
    if (!request.isDryRun) await writeCuts(data, cuts, target, watcher);
    const warnings = [
      ...groups.flatMap((group) => group.faults.map(({ text }) => text)),
      ...(hasMoved(data) ? ['These groups were moved into a cluster, and may still be running there.'] : []),
      REWIND,
    ];
    return {
      folder: resolve(target),
      isWritten: !request.isDryRun,
      groups: Object.fromEntries(summaries),
      warnings,
    };
  });
}
