/** What `lockstep verify` finds in a data folder. */
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { shellWord } from '../../base/text.js';
import { readHistory, readStart } from '../../group/recovery.js';
import type { Fault } from '../../logging/salvage.js';
import { engineId } from '../../realm/outside/engine.js';
import { dataIdFault } from '../data-id.js';
import { hasMoved, hasStartMark } from '../folder.js';
import { describeStretches, type Examined, restorable } from './examine.js';
import { inspect } from './inspect.js';
import { checkGroup, checkSource } from './source.js';

export interface GroupVerdict {
  readonly ok: boolean;
  readonly canStart: boolean;
  /** The positions in the log. */
  readonly first: number;
  readonly last: number;
  /** Those that are sound. */
  readonly checkpoints: readonly number[];
  readonly problems: readonly Fault[];
  /** What is no damage, but worth knowing. */
  readonly notes: readonly string[];
  readonly restorable: readonly (readonly [first: number, last: number])[];
  /** Whether a restore would lose nothing. */
  readonly isWhole: boolean;
  /** What to do about the problems. */
  readonly advice: string | null;
}

export interface Verdict {
  readonly ok: boolean;
  readonly folder: string;
  /** If it is a backup, when that was taken. */
  readonly backup: string | null;
  readonly problems: readonly Fault[];
  readonly notes: readonly string[];
  readonly groups: Readonly<Record<string, GroupVerdict>>;
}

export function adviceFor(group: Examined, folder: string): string {
  const { name, faults, end, canStart, isWhole, log } = group;
  const [stretches, restore] = [restorable(group), `lockstep restore ${shellWord(folder)} NEWDIR`];
  const last = stretches.at(-1)?.[1];
  if (faults.some(({ code }) => code === 'data-too-new'))
    return 'Use the release of Lockstep that wrote it, or a later one.';
  if (log.isMixed)
    return "Take out the files of the other copy, or restore a backup. Two copies can't be merged.";
  const start = canStart ? 'A node can start on it.' : 'No node can start on it.';
  if (isWhole) return `${start} Nothing is lost: \`${restore}\` writes a sound folder.`;
  if (last === undefined) return `${start} Nothing can be recovered from these files. Restore a backup.`;
  const lost =
    end > last
      ? `positions ${last + 1} to ${end}${log.isEndLost ? ' and any later' : ''}`
      : `whatever followed`;
  return (
    `${start} It can be restored to ${describeStretches(stretches)}. Unless a backup has more, ` +
    `\`${restore} --to ${shellWord(`${name}=${last}`)}\` keeps all that is left, and gives up ${lost}.`
  );
}

async function notesOn(group: Examined): Promise<string[]> {
  const { log, contents, folder, ranges, canStart } = group;
  const notes: string[] = [];
  if (log.torn) {
    const { bytes, offset, path } = log.torn;
    notes.push(
      `${path} has a torn tail of ${bytes} bytes at offset ${offset}. A crash leaves that, and the next start cuts it off.`,
    );
  }
  if (contents.spans.length === 0 && contents.segments.length > 0)
    notes.push(`${folder.path} has no span, so a segment lost at either end of the log may go unnoticed.`);
  const range = ranges.at(-1);
  if (!canStart || range === undefined) return notes;
  const store = group.storeOf(range);
  const history = await readHistory(store, await readStart(store, range.start));
  if (history && !history.isSealed && history.engine !== engineId()) {
    notes.push(
      `Its last entries ran on ${history.engine}, with no clean stop. Start it on that Node first, or with --trust-replay.`,
    );
  }
  return notes;
}

async function verdictOn(group: Examined, folder: string): Promise<GroupVerdict> {
  const { faults, canStart, isWhole, log, checkpoints } = group;
  return {
    ...{
      ok: faults.length === 0,
      canStart,
      first: log.runs[0]?.first ?? 1,
      last: log.runs.at(-1)?.last ?? 0,
    },
    ...{ checkpoints, problems: faults, notes: await notesOn(group), restorable: restorable(group), isWhole },
    advice: faults.length === 0 ? null : adviceFor(group, folder),
  };
}

function isOpenToOthers(path: string): boolean {
  const mode = statSync(path, { throwIfNoEntry: false })?.mode ?? 0;
  return process.platform !== 'win32' && (mode & 0o001) !== 0;
}

/** Checks every group, and tells of those in `only`, or of all. */
export async function verifyFolder(
  folder: string,
  only: readonly string[] | undefined,
  show: (progress: string) => void,
): Promise<Verdict> {
  const data = resolve(folder);
  const names = await checkSource(data);
  for (const name of only ?? []) checkGroup(name, names, folder);
  return inspect(data, show, async ({ manifest, faults, groups }) => {
    const verdicts: [string, GroupVerdict][] = [];
    for (const group of groups.filter(({ name }) => only?.includes(name) ?? true))
      verdicts.push([group.name, await verdictOn(group, folder)]);
    const isExposed = isOpenToOthers(data) && groups.some((group) => isOpenToOthers(group.folder.path));
    const notes = [
      await dataIdFault(data),
      hasMoved(data) && 'Its groups have been moved into a cluster, so no node runs on it.',
      hasStartMark(data) && 'A start is under way, or the last one did not end.',
      isExposed && 'Other users can enter it, and its logs hold secrets. Run `chmod -R go=` on it.',
    ];
    return {
      ok: faults.length === 0 && verdicts.every(([, { ok }]) => ok),
      folder: data,
      backup: manifest ? new Date(manifest.time).toISOString() : null,
      problems: faults,
      notes: notes.filter((note) => typeof note === 'string'),
      groups: Object.fromEntries(verdicts),
    };
  });
}
