/** What every stored file needs from a `Disk`: whole reads and writes, atomic creation, and clear errors. */
import { dirname } from 'node:path';
import { type Disk, type DiskFile, hasCode } from '../base/disk.js';
import { LockstepError, messageOf } from '../base/errors.js';

export const TEMPORARY_SUFFIX = '.tmp';

/** A sync failed, so what the disk holds is unknown, and another sync would not tell. */
export class SyncFailure extends Error {
  constructor(path: string, cause: unknown) {
    super(`syncing ${path} failed (${messageOf(cause)})`, { cause });
  }
}

/** The cause of a disk's error, and what to do about it. */
export function explain(error: unknown): string {
  if (error instanceof SyncFailure) {
    return `${error.message}. Check the disk and its free space, then start the node again.`;
  }
  const detail = messageOf(error);
  if (hasCode(error, 'ENOSPC', 'EDQUOT')) return `the disk is full (${detail}). Free some space.`;
  if (hasCode(error, 'EACCES', 'EPERM', 'EROFS')) {
    return `access is denied (${detail}). Check the owner, the permissions and the mount, or use another folder.`;
  }
  if (hasCode(error, 'ENOTDIR')) {
    return `a file is where a folder should be (${detail}). Move it, or use another folder.`;
  }
  if (hasCode(error, 'EMFILE', 'ENFILE')) return `too many files are open (${detail}). Raise the limit.`;
  return detail.endsWith('.') ? detail : `${detail}.`;
}

/** Runs `action`, and turns a disk's error into one that starts "Can't `goal`". */
export async function attempt<T>(goal: string, action: () => Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    if (error instanceof LockstepError) throw error;
    throw new LockstepError('storage-failed', `Can't ${goal}: ${explain(error)}`, { cause: error });
  }
}

/** What every message about damaged data ends with. */
export const SEE_VERIFY = '`lockstep verify` tells what can be recovered.';

export class Damage extends LockstepError {
  /** The message without its advice. */
  readonly fact: string;

  constructor(path: string, offset: number, reason: string) {
    const fact = `${path} is damaged at offset ${offset}: ${reason}.`;
    super('data-damaged', `${fact} Nothing was changed. Check the disk, and restore a backup. ${SEE_VERIFY}`);
    this.fact = fact;
  }
}

export function damaged(path: string, offset: number, reason: string): Damage {
  return new Damage(path, offset, reason);
}

/** Gives undefined if the disk fails with one of these codes. */
export async function unless<T>(codes: readonly string[], result: Promise<T>): Promise<T | undefined> {
  try {
    return await result;
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}

export async function withFile<T>(
  opening: Promise<DiskFile>,
  use: (file: DiskFile) => Promise<T>,
): Promise<T> {
  const file = await opening;
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}

/** Fills `into`, and gives the number of bytes read, which is less only at the end of the file. */
export async function readInto(file: DiskFile, into: Uint8Array, offset: number): Promise<number> {
  let done = 0;
  while (done < into.length) {
    const count = await file.read(into.subarray(done), offset + done);
    if (count === 0) break;
    done += count;
  }
  return done;
}

/** Up to `length` bytes: fewer only at the end of the file. */
export async function readBytes(file: DiskFile, offset: number, length: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(length);
  return bytes.subarray(0, await readInto(file, bytes, offset));
}

function progress(count: number): number {
  if (count === 0) throw new Error('the disk took none of the bytes');
  return count;
}

export async function writeAll(file: DiskFile, bytes: Uint8Array, offset: number): Promise<void> {
  for (let done = 0; done < bytes.length;) {
    done += progress(await file.write(bytes.subarray(done), offset + done));
  }
}

export function writeAllNow(file: DiskFile, bytes: Uint8Array, offset: number): void {
  for (let done = 0; done < bytes.length;) {
    done += progress(file.writeNow(done === 0 ? bytes : bytes.subarray(done), offset + done));
  }
}

export async function syncFile(file: DiskFile, path: string, isLone?: boolean): Promise<void> {
  try {
    await file.sync(isLone);
  } catch (error) {
    throw new SyncFailure(path, error);
  }
}

export async function syncFolder(disk: Disk, path: string): Promise<void> {
  try {
    await disk.syncDirectory(path);
  } catch (error) {
    // With these the folder was never opened, so no sync was tried and it is safe to try again.
    if (hasCode(error, 'EMFILE', 'ENFILE', 'EACCES', 'ENOENT')) throw error;
    throw new SyncFailure(path, error);
  }
}

/** Makes a folder and those above it. The caller syncs them. */
export async function makeFolder(disk: Disk, path: string): Promise<void> {
  try {
    await unless(['EEXIST'], disk.makeDirectory(path));
  } catch (error) {
    if (!hasCode(error, 'ENOENT') || dirname(path) === path) throw error;
    await makeFolder(disk, dirname(path));
    await unless(['EEXIST'], disk.makeDirectory(path));
  }
}

export async function removeFile(disk: Disk, path: string): Promise<void> {
  await unless(['ENOENT'], disk.remove(path));
}

/** Cleans up after `failure`, and throws it. If the clean-up fails too, the message tells of both. */
export async function undoAndThrow(failure: unknown, undo: () => Promise<void>): Promise<never> {
  try {
    await undo();
  } catch (error) {
    if (failure instanceof Error) failure.message += `; cleaning up failed too (${messageOf(error)})`;
  }
  throw failure;
}

/** Puts a whole, synced file at `path`, or leaves nothing. Its name is durable once the folder is synced. */
export async function installFile(
  disk: Disk,
  path: string,
  fill: (file: DiskFile) => Promise<void>,
): Promise<void> {
  const temporary = path + TEMPORARY_SUFFIX;
  try {
    await withFile(disk.open(temporary, 'create'), async (file) => {
      await fill(file);
      await syncFile(file, temporary);
    });
    await disk.rename(temporary, path);
  } catch (error) {
    await undoAndThrow(error, () => removeFile(disk, temporary));
  }
}
