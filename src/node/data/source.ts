/** A data folder that a command is to read. */
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { badOption } from '../../base/bad-option.js';
import { LockstepError } from '../../base/errors.js';
import { choices } from '../../base/suggest.js';
import { quote } from '../../base/text.js';
import { CLUSTER_FOLDER } from '../../cluster/identity.js';
import { openFileStorage } from '../../logging/file-storage.js';
import { GroupFolder, holdsGroup } from '../../logging/group-folder.js';
import { realDisk } from '../../platform/disk.js';
import { refuseUnfinished } from '../folder.js';

/** The names of its groups, sorted. */
export async function groupsIn(data: string): Promise<string[]> {
  const storage = await openFileStorage(realDisk, data, { report: () => undefined, readOnly: true });
  return storage.groups().finally(() => storage.close());
}

/** The same, but it throws if this is no folder for such a command. */
export async function checkSource(folder: string): Promise<string[]> {
  const data = resolve(folder);
  const groups = await groupsIn(data);
  refuseUnfinished(data);
  if (groups.length > 0) return groups;
  const advice = existsSync(join(data, CLUSTER_FOLDER))
    ? 'It belongs to a node of a cluster, whose logs are in etcd. `lockstep cluster export` writes them to a folder.'
    : holdsGroup(await new GroupFolder(realDisk, data).survey())
      ? "It is one group's folder. Give the folder above it."
      : 'Give the folder that was passed as --data.';
  throw new LockstepError('data-missing', `${data} holds no groups. ${advice}`);
}

export function checkGroup(name: string, groups: readonly string[], folder: string): void {
  if (!groups.includes(name))
    throw badOption(`${folder} has no group ${quote(name)}. ${choices(name, groups)}`);
}
