/** Has a data folder filled under another name, so that one which is there is whole. */
import { existsSync, renameSync, rmSync } from 'node:fs';
import { lstat, mkdir, mkdtemp, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { badOption } from '../../base/bad-option.js';
import { hasCode } from '../../base/disk.js';
import type { Reporter } from '../../base/environment.js';
import { openFileStorage } from '../../logging/file-storage.js';
import { attempt } from '../../logging/files.js';
import type { Storage } from '../../logging/storage.js';
import { realDisk } from '../../platform/disk.js';
import { UNFINISHED_MARK } from '../folder.js';

const PARTIAL = '.partial-';

export async function refuseTaken(folder: string): Promise<void> {
  const path = resolve(folder);
  // A link that leads nowhere counts too. Any other trouble with the path shows when the folder is made.
  if (await lstat(path).catch(() => undefined))
    throw badOption(`${path} is there already. Name a new folder.`);
}

/** A writer takes the lock before it makes the mark, so a marked folder whose lock is free has been abandoned. */
async function sweep(path: string): Promise<void> {
  for (const name of await readdir(dirname(path))) {
    const partial = join(dirname(path), name);
    const isMarked = (): boolean => existsSync(join(partial, UNFINISHED_MARK));
    if (!name.startsWith(basename(path) + PARTIAL) || !isMarked()) continue;
    const lock = await realDisk.lock(join(partial, '.lock'));
    if (!lock.granted) continue;
    await lock.release();
    // Its writer may have finished just now, and be about to rename it.
    if (isMarked()) await rm(partial, { recursive: true, force: true });
  }
}

/** `work` makes what it writes durable. It is given the empty folder both as a storage and by its passing name. */
export function fillFolder<Result>(
  folder: string,
  report: Reporter,
  work: (storage: Storage, partial: string) => Promise<Result>,
): Promise<Result> {
  const path = resolve(folder);
  return attempt(`write ${path}`, async () => {
    await refuseTaken(path);
    await mkdir(dirname(path), { recursive: true, mode: 0o700 });
    await sweep(path);
    const partial = await mkdtemp(path + PARTIAL);
    try {
      const storage = await openFileStorage(realDisk, partial, { report });
      const filling = async (): Promise<Result> => {
        await writeFile(join(partial, UNFINISHED_MARK), '', { mode: 0o600 });
        await realDisk.syncDirectory(partial);
        const result = await work(storage, partial);
        await rm(join(partial, UNFINISHED_MARK));
        return result;
      };
      const result = await filling().finally(() => storage.close());
      await rm(join(partial, '.lock'));
      await realDisk.syncDirectory(partial);
      await refuseTaken(path);
      await rename(partial, path);
      await realDisk.syncDirectory(dirname(path));
      return result;
    } finally {
      await rm(partial, { recursive: true, force: true });
    }
  });
}

/** For a process that is about to end. The folder changes its name first, so a rename under way moves all of it or nothing. */
export function abandon(partial: string): void {
  try {
    renameSync(partial, `${partial}-`);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return;
    throw error;
  }
  rmSync(`${partial}-`, { recursive: true, force: true, maxRetries: 3 });
}
