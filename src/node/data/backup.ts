import { resolve } from 'node:path';
import { LockstepError } from '../../base/errors.js';
import { SEE_VERIFY } from '../../logging/files.js';
import { hasMoved } from '../folder.js';
import { checkTarget, type Watcher, writeCuts } from './copy.js';
import { inspect } from './inspect.js';
import { checkSource } from './source.js';

export interface Backup {
  readonly folder: string;
  /** The instant that it shows. */
  readonly time: string;
  /** The last position of each. */
  readonly groups: Readonly<Record<string, { readonly position: number }>>;
  /** Damage in the data folder that the backup could do without. */
  readonly warnings: readonly string[];
}

/** Copies a data folder, which a node may be using, into a new one. That has all that was acknowledged before this call. */
export async function backUp(folder: string, target: string, watcher: Watcher): Promise<Backup> {
  const data = resolve(folder);
  await checkSource(data);
  await checkTarget(data, target);
  if (hasMoved(data)) {
    throw new LockstepError(
      'data-locked',
      `The groups in ${data} have been moved into a cluster, and have gone on there. Back that up with \`lockstep cluster export\`.`,
    );
  }
  return inspect(data, watcher.show, async ({ time: now, manifest, faults, groups }) => {
    const [fatal] = [...faults, ...groups.flatMap((group) => (group.isWhole ? [] : group.faults))];
    if (fatal) throw new LockstepError(fatal.code, `No backup was made. ${fatal.text} ${SEE_VERIFY}`);
    const cuts = groups.map((group) => ({ group, position: group.end })).filter((cut) => cut.position > 0);
    if (cuts.length === 0) throw new LockstepError('data-missing', `The logs in ${data} are still empty.`);
    const time = manifest?.time ?? now;
    await writeCuts(data, cuts, target, watcher, time);
    return {
      folder: resolve(target),
      time: new Date(time).toISOString(),
      groups: Object.fromEntries(cuts.map(({ group, position }) => [group.name, { position }])),
      warnings: groups.flatMap((group) =>
        group.faults.map(({ text }) => `${text} The backup needs none of that.`),
      ),
    };
  });
}
