/** A blob is a file that is written once and read whole: a checkpoint or a bundle. docs/storage.md gives the layout. */
import { crc32 } from 'node:zlib';
import type { Disk, DiskFile } from '../base/disk.js';
import { LockstepError } from '../base/errors.js';
import { attempt, damaged, installFile, readBytes, readInto, unless, withFile, writeAll } from './files.js';
import {
  checkPreamble,
  type FileKind,
  PREAMBLE_BYTES,
  readUInt64,
  writePreamble,
  writeUInt64,
} from './preamble.js';

const AT = { length: PREAMBLE_BYTES, keyLength: 24, key: 28 } as const;
const CHECKSUM_BYTES = 4;
/** Checksummed and moved in one step, so that a large blob doesn't hold up the thread. */
const STEP_BYTES = 1024 * 1024;

export interface BlobName {
  readonly kind: Exclude<FileKind, 'log segment'>;
  /** Its position or id. It is stored inside too, so a file under another's name is noticed. */
  readonly key: string;
  readonly path: string;
}

/** The blob's name is durable once its folder is synced. */
export function writeBlob(disk: Disk, { kind, key, path }: BlobName, payload: Uint8Array): Promise<void> {
  const header = Buffer.alloc(AT.key + key.length);
  writePreamble(header, kind);
  writeUInt64(header, payload.length, AT.length);
  header.writeUInt32LE(key.length, AT.keyLength);
  header.write(key, AT.key, 'latin1');

  return installFile(disk, path, async (file) => {
    await writeAll(file, header, 0);
    let checksum = crc32(header.subarray(PREAMBLE_BYTES));
    for (let at = 0; at < payload.length; at += STEP_BYTES) {
      const step = payload.subarray(at, at + STEP_BYTES);
      checksum = crc32(step, checksum);
      await writeAll(file, step, header.length + at);
    }
    const trailer = Buffer.alloc(CHECKSUM_BYTES);
    trailer.writeUInt32LE(checksum);
    await writeAll(file, trailer, header.length + payload.length);
  });
}

async function payloadOf(file: DiskFile, { kind, key, path }: BlobName): Promise<Uint8Array> {
  const size = await file.size();
  const start = AT.key + key.length;
  const header = await readBytes(file, 0, start);
  checkPreamble(header, kind, path);
  if (header.length < start) throw damaged(path, header.length, 'the file ends inside its header');
  if (header.readUInt32LE(AT.keyLength) !== key.length || header.toString('latin1', AT.key) !== key) {
    throw damaged(path, AT.keyLength, `its header names another ${kind} than ${key}`);
  }
  const end = start + readUInt64(header, AT.length);
  if (size !== end + CHECKSUM_BYTES) {
    throw damaged(path, AT.length, `it has ${size} bytes, and its header says ${end + CHECKSUM_BYTES}`);
  }

  const payload = new Uint8Array(end - start);
  let checksum = crc32(header.subarray(PREAMBLE_BYTES));
  for (let at = 0; at < payload.length; at += STEP_BYTES) {
    const step = payload.subarray(at, at + STEP_BYTES);
    await readInto(file, step, start + at);
    checksum = crc32(step, checksum);
  }
  const trailer = await readBytes(file, end, CHECKSUM_BYTES);
  if (trailer.length < CHECKSUM_BYTES || trailer.readUInt32LE() !== checksum) {
    throw damaged(path, start, 'what follows fails its checksum');
  }
  return payload;
}

export async function readBlob(disk: Disk, name: BlobName): Promise<Uint8Array> {
  const payload = await attempt(`read ${name.path}`, () =>
    unless(
      ['ENOENT'],
      withFile(disk.open(name.path, 'read'), (file) => payloadOf(file, name)),
    ),
  );
  if (payload) return payload;
  const advice = "If it should be there, restore the group's folder from a backup.";
  throw new LockstepError('data-missing', `The ${name.kind} ${name.path} is missing. ${advice}`);
}
