/** A group's `Progress`, in a file that is written over and never synced. */
import { crc32 } from 'node:zlib';
import type { Disk, DiskFile } from '../base/disk.js';
import { readBytes, unless, writeAllNow } from './files.js';
import { PREAMBLE_BYTES, readUInt64, writePreamble, writeUInt64 } from './preamble.js';
import type { Progress } from './storage.js';

const CHECKSUM_OFFSET = PREAMBLE_BYTES + 8;
const FILE_BYTES = CHECKSUM_OFFSET + 4;
const NO_ROOM = ['ENOSPC', 'EDQUOT'];

export class ProgressFile implements Progress {
  inherited = 0;
  readonly #bytes = Buffer.alloc(FILE_BYTES);
  #file: DiskFile | undefined;

  private constructor(file: DiskFile | undefined) {
    this.#file = file;
    writePreamble(this.#bytes, 'progress file');
  }

  /** A file that is torn, or is ahead of a log that ends at `last`, says nothing. A full disk may leave it without one. */
  static async open(disk: Disk, path: string, last: number): Promise<ProgressFile> {
    const file =
      (await unless(['ENOENT'], disk.open(path, 'write'))) ??
      (await unless(NO_ROOM, disk.open(path, 'create')));
    const progress = new ProgressFile(file);
    const stored = file && (await readBytes(file, 0, FILE_BYTES).catch(() => undefined));
    const position = stored?.length === FILE_BYTES ? readUInt64(stored, PREAMBLE_BYTES) : 0;
    if (position <= last && stored?.equals(progress.#encode(position))) progress.inherited = position;
    return progress;
  }

  note(position: number): void {
    try {
      if (this.#file) writeAllNow(this.#file, this.#encode(position), 0);
    } catch {
      // The same as a loss of power, which the log copes with. The next append reports a disk that fails.
    }
  }

  async close(): Promise<void> {
    const file = this.#file;
    this.#file = undefined;
    await file?.close();
  }

  #encode(position: number): Buffer {
    const bytes = this.#bytes;
    writeUInt64(bytes, position, PREAMBLE_BYTES);
    bytes.writeUInt32LE(crc32(bytes.subarray(PREAMBLE_BYTES, CHECKSUM_OFFSET)), CHECKSUM_OFFSET);
    return bytes;
  }
}
