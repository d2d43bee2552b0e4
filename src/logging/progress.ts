/** A group's `Progress`, in a file that is written over and never synced. */
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import type { Disk, DiskFile } from '../base/disk.js';
import { LockstepError } from '../base/errors.js';
import {
  installFile,
  readBytes,
  SEE_VERIFY,
  syncFolder,
  unless,
  withFile,
  writeAll,
  writeAllNow,
} from './files.js';
import { PREAMBLE_BYTES, readUInt64, writePreamble, writeUInt64 } from './preamble.js';
import type { Progress } from './storage.js';

const CHECKSUM_OFFSET = PREAMBLE_BYTES + 8;
const FILE_BYTES = CHECKSUM_OFFSET + 4;
const NO_ROOM = ['ENOSPC', 'EDQUOT'];

function blank(): Buffer {
  const bytes = Buffer.alloc(FILE_BYTES);
  writePreamble(bytes, 'progress file');
  return bytes;
}

function encode(bytes: Buffer, position: number): Buffer {
  writeUInt64(bytes, position, PREAMBLE_BYTES);
  bytes.writeUInt32LE(crc32(bytes.subarray(PREAMBLE_BYTES, CHECKSUM_OFFSET)), CHECKSUM_OFFSET);
  return bytes;
}

/**
 * The noted position, or 0 if the file is missing or torn. Replicas only get records that are synced, so a position
 * beyond `last`, the end of the log, shows that some of those are gone.
 */
export async function checkProgress(disk: Disk, path: string, last: number): Promise<number> {
  const read = withFile(disk.open(path, 'read'), (file) => readBytes(file, 0, FILE_BYTES));
  const stored = await read.catch(() => undefined);
  const position = stored?.length === FILE_BYTES ? readUInt64(stored, PREAMBLE_BYTES) : 0;
  if (!stored?.equals(encode(blank(), position))) return 0;
  if (position <= last) return position;
  throw new LockstepError(
    'data-damaged',
    `The log ends at position ${last}, but ${path} shows that it reached ${position}, so acknowledged calls may be ` +
      `missing. Nothing was changed. Restore a backup, or delete that file to go on without them. ${SEE_VERIFY}`,
  );
}

export class ProgressFile implements Progress {
  readonly #bytes = blank();
  #file: DiskFile | undefined;

  private constructor(
    file: DiskFile | undefined,
    readonly inherited: number,
  ) {
    this.#file = file;
  }

  /** A full disk may leave it without a file. */
  static async open(disk: Disk, path: string, inherited: number): Promise<ProgressFile> {
    const file =
      (await unless(['ENOENT'], disk.open(path, 'write'))) ??
      (await unless(NO_ROOM, disk.open(path, 'create')));
    return new ProgressFile(file, inherited);
  }

  note(position: number): void {
    try {
      if (this.#file) writeAllNow(this.#file, encode(this.#bytes, position), 0);
    } catch {
      // The same as a loss of power, which the log copes with. The next append reports a disk that fails.
    }
  }

  async close(): Promise<void> {
    const file = this.#file;
    this.#file = undefined;
    await file?.close();
  }
}

/** For a folder that is being filled. Its name is durable once this resolves. */
export async function writeProgress(disk: Disk, path: string, position: number): Promise<void> {
  await installFile(disk, path, (file) => writeAll(file, encode(blank(), position), 0));
  await syncFolder(disk, dirname(path));
}
