import type { Reporter } from '../base/environment.js';
import { LockstepError } from '../base/errors.js';
import { listOf, quote } from '../base/text.js';
import { type Replayed, replayGroup } from '../group/replay.js';
import { openFileStorage } from '../logging/file-storage.js';
import { realDisk } from '../platform/disk.js';
import { realClock } from '../platform/system.js';
import { Threads } from '../platform/threads.js';
import { buildPrelude } from '../realm/bundle/prelude.js';
import { Stores } from './stores.js';

export interface ReplayResult {
  readonly group: string;
  readonly outcome: Replayed | LockstepError;
}

/** Replays each group in a data folder, or the one named, and changes nothing there. */
export async function* replayFolder(
  folder: string,
  only: string | undefined,
  report: Reporter,
): AsyncGenerator<ReplayResult> {
  const storage = await openFileStorage(realDisk, folder, { report, readOnly: true });
  const workers = new Threads(false);
  try {
    const stores = await Stores.of(storage);
    const groups = [...stores.names];
    if (groups.length === 0) {
      throw new LockstepError(
        'data-missing',
        `${folder} holds no group's data. Give the folder that was passed as --data, or for a cluster one from \`lockstep cluster export\`.`,
      );
    }
    if (only !== undefined && !groups.includes(only)) {
      throw new LockstepError(
        'data-missing',
        `${folder} has no group ${quote(only)}. It has: ${listOf(groups)}.`,
      );
    }
    for (const group of only === undefined ? groups : [only]) {
      try {
        const outcome = await replayGroup(await stores.open(group), {
          prelude: await buildPrelude(),
          workers,
          clock: realClock,
        });
        if (outcome.engine !== undefined && outcome.engine !== workers.engine) {
          const text = `The log was written on ${outcome.engine}, and is replayed on ${workers.engine}.`;
          report({ source: 'lockstep', group, level: 'warn', text });
        }
        yield { group, outcome };
      } catch (error) {
        if (!(error instanceof LockstepError)) throw error;
        yield { group, outcome: error };
      }
    }
  } finally {
    await workers.close();
    await storage.close();
  }
}
