import * as fs from 'node:fs';
import { mkdir, open as openHandle, readdir, rename, rmdir, unlink } from 'node:fs/promises';
import { promisify } from 'node:util';
import { assert } from '../base/assert.js';
import { type Disk, type DiskFile, hasCode } from '../base/disk.js';
import { lockFile } from './file-lock.js';

const open = promisify(fs.open);
const close = promisify(fs.close);
const fstat = promisify(fs.fstat);
const read = promisify(fs.read);
const write = promisify(fs.write);
const ftruncate = promisify(fs.ftruncate);
const fdatasync = promisify(fs.fdatasync);

const FLAGS = { read: 'r', write: 'r+', create: 'w+' } as const;
/** Node refuses 2 GiB in one call. */
const MAX_TRANSFER_BYTES = 2 ** 30;

const transferOf = (bytes: Uint8Array): number => Math.min(bytes.length, MAX_TRANSFER_BYTES);

/**
 * The way to the thread pool and back is a fifth of a lone caller's wait. So after this many quick syncs in a row, each
 * for a lone caller and of the same file, the next is made on this thread. A slow one ends that.
 */
const STREAK_SYNCS = 16;
const QUICK_SYNC_MS = 1;
const streak: { file?: DiskFile; syncs: number } = { syncs: 0 };

class RealFile implements DiskFile {
  #openDescriptor: number | undefined;

  constructor(descriptor: number) {
    this.#openDescriptor = descriptor;
  }

  /** After `close` the number may belong to another file. */
  get #descriptor(): number {
    assert(this.#openDescriptor !== undefined, 'a file is used only while it is open');
    return this.#openDescriptor;
  }

  async size(): Promise<number> {
    return (await fstat(this.#descriptor)).size;
  }

  async read(into: Uint8Array, offset: number): Promise<number> {
    return (await read(this.#descriptor, into, 0, transferOf(into), offset)).bytesRead;
  }

  async write(bytes: Uint8Array, offset: number): Promise<number> {
    return (await write(this.#descriptor, bytes, 0, transferOf(bytes), offset)).bytesWritten;
  }

  writeNow(bytes: Uint8Array, offset: number): number {
    return fs.writeSync(this.#descriptor, bytes, 0, transferOf(bytes), offset);
  }

  truncate(size: number): Promise<void> {
    return ftruncate(this.#descriptor, size);
  }

  async sync(isLone = false): Promise<void> {
    if (!isLone || streak.file !== this) [streak.file, streak.syncs] = [this, 0];
    const isHere = streak.syncs >= STREAK_SYNCS;
    // The caller has work to hand out first.
    if (isHere) await Promise.resolve();
    const start = performance.now();
    if (isHere) fs.fdatasyncSync(this.#descriptor);
    else await fdatasync(this.#descriptor);
    streak.syncs = performance.now() - start < QUICK_SYNC_MS ? streak.syncs + 1 : 0;
  }

  close(): Promise<void> {
    const descriptor = this.#descriptor;
    this.#openDescriptor = undefined;
    return close(descriptor);
  }
}

async function syncDirectory(path: string): Promise<void> {
  // Node can't sync a folder on Windows.
  if (process.platform === 'win32') return;
  const folder = await openHandle(path, 'r');
  try {
    await folder.sync();
  } catch (error) {
    // These say that the file system has no such operation, as with some shared folders, not that it failed.
    if (!hasCode(error, 'EINVAL', 'ENOTSUP')) throw error;
  } finally {
    await folder.close();
  }
}

export const realDisk: Disk = {
  open: async (path, mode) => new RealFile(await open(path, FLAGS[mode], 0o600)),
  list: (path) => readdir(path),
  rename,
  remove: unlink,
  makeDirectory: (path) => mkdir(path, 0o700),
  removeDirectory: (path) => rmdir(path),
  syncDirectory,
  lock: (path) => Promise.resolve(path).then(lockFile),
};
