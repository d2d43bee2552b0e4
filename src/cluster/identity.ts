/** Ties a node's data folder to one cluster, so that a wrong address or an emptied etcd is not taken for a new start. */
import { dirname, join } from 'node:path';
import type { Disk } from '../base/disk.js';
import type { Entropy } from '../base/environment.js';
import { toHex } from '../base/text.js';
import { tooNew } from '../logging/entries.js';
import {
  attempt,
  damaged,
  installFile,
  makeFolder,
  readBytes,
  syncFolder,
  unless,
  withFile,
  writeAll,
} from '../logging/files.js';

const FORMAT = 1;
const MAX_BYTES = 4096;

/** All that a node of a cluster keeps in its data folder lies in here. */
export const CLUSTER_FOLDER = '.cluster';

export interface FolderIdentity {
  readonly cluster: string;
  /** Tells this folder from all others. */
  readonly disk: string;
}

const pathOf = (data: string): string => join(data, CLUSTER_FOLDER, 'identity');

export async function readIdentity(disk: Disk, data: string): Promise<FolderIdentity | undefined> {
  const path = pathOf(data);
  const reading = withFile(disk.open(path, 'read'), (file) => readBytes(file, 0, MAX_BYTES));
  const text = (await attempt(`read ${path}`, () => unless(['ENOENT', 'ENOTDIR'], reading)))?.toString(
    'latin1',
  );
  if (text === undefined) return undefined;
  const [, format = FORMAT] = /^(\d+) /.exec(text) ?? [];
  if (Number(format) !== FORMAT) throw tooNew(`${path} has format ${format}`);
  const [, cluster, own] = /^\d+ ([\da-f]{16}) ([\da-f]{16})\n$/.exec(text) ?? [];
  if (cluster === undefined || own === undefined) throw damaged(path, 0, 'it does not name a cluster');
  return { cluster, disk: own };
}

export function writeIdentity(
  disk: Disk,
  entropy: Entropy,
  data: string,
  cluster: string,
): Promise<FolderIdentity> {
  const [path, own] = [pathOf(data), toHex(entropy.bytes(8))];
  return attempt(`write ${path}`, async () => {
    await makeFolder(disk, dirname(path));
    await installFile(disk, path, (file) => writeAll(file, Buffer.from(`${FORMAT} ${cluster} ${own}\n`), 0));
    for (const folder of [dirname(path), data]) await syncFolder(disk, folder);
    return { cluster, disk: own };
  });
}
