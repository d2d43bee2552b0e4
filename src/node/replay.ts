import type { Reporter } from '../base/environment.js';
import { LockstepError } from '../base/errors.js';
import { didYouMean } from '../base/suggest.js';
import { listOf, quote } from '../base/text.js';
import { type Replayed, replayGroup } from '../group/replay.js';
import { openFileStorage } from '../logging/file-storage.js';
import type { GroupStore } from '../logging/storage.js';
import { realDisk } from '../platform/disk.js';
import { realClock } from '../platform/system.js';
import { Threads } from '../platform/threads.js';
import { buildPrelude } from '../realm/bundle/prelude.js';
import { checkSource } from './data/source.js';
import { Stores } from './stores.js';

const LONG_LOG = 1000;

export interface ReplayResult {
  readonly group: string;
  readonly outcome: Replayed | LockstepError;
}

/** Opens a data folder for reading only. `groups` are all that it has, or the one named. */
export async function openGroups(
  folder: string,
  only: string | undefined,
  report: Reporter,
): Promise<{ groups: string[]; stores: Stores; close: () => Promise<void> }> {
  const groups = await checkSource(folder);
  if (only !== undefined && !groups.includes(only)) {
    throw new LockstepError(
      'data-missing',
      `${folder} has no group ${quote(only)}.${didYouMean(only, groups)} It has: ${listOf(groups)}.`,
    );
  }
  const storage = await openFileStorage(realDisk, folder, { report, readOnly: true });
  try {
    const stores = await Stores.of(storage);
    return { groups: only === undefined ? groups : [only], stores, close: () => storage.close() };
  } catch (error) {
    await storage.close();
    throw error;
  }
}

export function warnOfEngine(group: string, recorded: string, own: string, report: Reporter): void {
  const text = `The log was written on ${recorded}, and is replayed on ${own}.`;
  if (recorded !== own) report({ source: 'lockstep', group, level: 'warn', text });
}

/** Gives what to tell of each position that is reached, unless the log is short. */
export function progressOf(
  group: string,
  { log }: GroupStore,
  show: ((text: string) => void) | undefined,
): ((position: number, last: number) => void) | undefined {
  if (show === undefined || log.last - log.first < LONG_LOG) return undefined;
  const reading = `${group}: reading the log`;
  const grouped = new Intl.NumberFormat('en-US');
  show(reading);
  return (position, last) =>
    show(
      position === 0 ? reading : `${group}: position ${grouped.format(position)} of ${grouped.format(last)}`,
    );
}

/** Replays each group in a data folder, or the one named, and changes nothing there. */
export async function* replayFolder(
  folder: string,
  only: string | undefined,
  report: Reporter,
  progress?: (text: string) => void,
  timeoutMs?: number,
): AsyncGenerator<ReplayResult> {
  const { groups, stores, close } = await openGroups(folder, only, report);
  const workers = new Threads(false);
  try {
    for (const group of groups) {
      try {
        const store = await stores.open(group);
        const outcome = await replayGroup(
          store,
          { prelude: await buildPrelude(), workers, clock: realClock, timeoutMs },
          progressOf(group, store, progress),
        );
        warnOfEngine(group, outcome.engine ?? workers.engine, workers.engine, report);
        yield { group, outcome };
      } catch (error) {
        if (!(error instanceof LockstepError)) throw error;
        yield { group, outcome: error };
      }
    }
  } finally {
    await workers.close();
    await close();
  }
}
