import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import type { Reporter } from '../../base/environment.js';
import { openFileStorage } from '../../logging/file-storage.js';
import type { Storage } from '../../logging/storage.js';
import { realDisk } from '../../platform/disk.js';
import { bad } from '../options.js';

/** Has a data folder filled under another name, so that one which is there is whole. */
export async function fillFolder<Result>(
  folder: string,
  report: Reporter,
  work: (storage: Storage) => Promise<Result>,
): Promise<Result> {
  const path = resolve(folder);
  if (existsSync(path)) throw bad(`${path} is there already. Name a new folder.`);
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  const partial = await mkdtemp(`${path}.partial-`);
  try {
    const storage = await openFileStorage(realDisk, partial, { report });
    const result = await work(storage).finally(() => storage.close());
    await rename(partial, path);
    await realDisk.syncDirectory(dirname(path));
    return result;
  } finally {
    await rm(partial, { recursive: true, force: true });
  }
}
