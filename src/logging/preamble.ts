/**
 * The 16 bytes that start every stored file: what it is, its format version, and a checksum of the two. Every
 * version keeps this layout, so a newer file can be told from a damaged one.
 */
import { crc32 } from 'node:zlib';
import { LockstepError } from '../base/errors.js';
import { damaged } from './files.js';

export const PREAMBLE_BYTES = 16;
const FORMAT_VERSION = 1;
const MAGIC = {
  'log segment': 'LKSTPLOG',
  checkpoint: 'LKSTPCKP',
  'code file': 'LKSTPCOD',
  'progress file': 'LKSTPPRG',
} as const;

export type FileKind = keyof typeof MAGIC;

export function writePreamble(into: Buffer, kind: FileKind): void {
  into.write(MAGIC[kind], 0, 'latin1');
  into.writeUInt32LE(FORMAT_VERSION, 8);
  into.writeUInt32LE(crc32(into.subarray(0, 12)), 12);
}

export function checkPreamble(bytes: Buffer, kind: FileKind, path: string): void {
  if (bytes.length < PREAMBLE_BYTES) throw damaged(path, bytes.length, 'the file ends inside its header');
  if (bytes.toString('latin1', 0, 8) !== MAGIC[kind])
    throw damaged(path, 0, `it does not start as a ${kind} does`);
  const version = bytes.readUInt32LE(8);
  if (bytes.readUInt32LE(12) !== crc32(bytes.subarray(0, 12)) || version === 0) {
    throw damaged(path, 0, 'its header fails its checksum');
  }
  if (version > FORMAT_VERSION) {
    throw new LockstepError(
      'data-too-new',
      `${path} has format version ${version}, and this Lockstep reads up to version ${FORMAT_VERSION}. ` +
        'Use the release that wrote it, or a later one.',
    );
  }
}

export function readUInt64(bytes: Buffer, offset: number): number {
  return bytes.readUInt32LE(offset) + bytes.readUInt32LE(offset + 4) * 2 ** 32;
}

export function writeUInt64(into: Buffer, value: number, offset: number): void {
  into.writeUInt32LE(value >>> 0, offset);
  into.writeUInt32LE(Math.floor(value / 2 ** 32), offset + 4);
}
