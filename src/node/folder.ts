/** What a data folder says of how it was last used. One set of groups must never run in two places. */
import { existsSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { badOption } from '../base/bad-option.js';
import { LockstepError } from '../base/errors.js';
import { CLUSTER_FOLDER } from '../cluster/identity.js';

/** It lies in the data folder while the log is replayed, and stays there if that ends the process. */
export const START_MARK = '.starting';
/** Its groups have gone, or are going, into a cluster. */
export const MOVED_MARK = '.moved';

/** It is a backup, on which no node has run. */
export const BACKUP_MARK = '.backup';
/** A backup, an export or a restore is filling it, or was until it was cut short. */
export const UNFINISHED_MARK = '.unfinished';

export const hasStartMark = (data: string): boolean => existsSync(join(data, START_MARK));
export const hasMoved = (data: string): boolean => existsSync(join(data, MOVED_MARK));

/** The mark is only a hint, so a disk that refuses it stops no start. */
export async function marking(data: string, isKept: boolean, start: () => Promise<void>): Promise<void> {
  const mark = join(data, START_MARK);
  await rm(join(data, BACKUP_MARK)).catch(() => undefined);
  await writeFile(mark, '', { mode: 0o600 }).catch(() => undefined);
  await start().finally(() => isKept || rm(mark).catch(() => undefined));
}

export function refuseUnfinished(data: string): void {
  if (existsSync(join(data, UNFINISHED_MARK)))
    throw new LockstepError(
      'data-damaged',
      `${data} is what a backup, an export or a restore has written so far, and may lack anything. If that was cut short, delete it.`,
    );
}

/** For a node on its own. */
export function refuseClustered(data: string): void {
  refuseUnfinished(data);
  if (existsSync(join(data, CLUSTER_FOLDER)))
    throw badOption(
      `${data} is the data folder of a node in a cluster, whose logs are in etcd. Pass --etcd and --node, or use another folder.`,
    );
  if (hasMoved(data))
    throw new LockstepError(
      'data-locked',
      `The groups in ${data} have been moved into a cluster. If that is gone for good, and you want them as they were before, delete ${join(data, MOVED_MARK)}.`,
    );
}
