/**
 * A frame holds the records of one write and one sync. The next is written only after that sync, so a crash
 * can interrupt the last frame of a log and no other. docs/storage.md gives the layout.
 *
 * A frame starts and ends with a guard byte and has one in every 512 bytes. So whatever its payloads hold, none
 * of its sectors is all zeros, or one flipped bit away from that: a blank sector is one that was never written.
 */
import { crc32 } from 'node:zlib';
import { readUInt64, writeUInt64 } from './preamble.js';
import type { LogRecord } from './storage.js';

const GUARD = 0xa5;
export const FRAME_MAGIC = Buffer.of(GUARD, 0x4c, 0x53, 0xf7);
export const FRAME_HEADER_BYTES = 40;
export const RECORD_HEADER_BYTES = 8;
const TRAILER_BYTES = 5;
/** Bytes of records between two guards. */
const PIECE_BYTES = 448;
const AT = { origin: 4, first: 8, last: 16, length: 24, previous: 28, body: 32, checksum: 36 } as const;

/** A place between two frames: all that the next one must agree with. */
export interface Link {
  /** The position that comes next. */
  readonly first: number;
  /** The checksum of the frame before. */
  readonly previous: number;
  /** The checksum of the log's very first frame, which tells this log from others; 0 before that frame. */
  readonly origin: number;
}

export const START_OF_LOG: Link = { first: 1, previous: 0, origin: 0 };

export interface FrameHeader extends Link {
  readonly last: number;
  /** Of the whole frame, in bytes. */
  readonly length: number;
  /** Of the header, which holds those of the body and of the frame before. */
  readonly checksum: number;
}

export function linkAfter({ first, last, checksum, origin }: FrameHeader): Link {
  return { first: last + 1, previous: checksum, origin: first === 1 ? checksum : origin };
}

/** Why `found` can't stand where `expected` should, if there is a reason. */
export function breakInChain(found: Link, expected: Link): string | undefined {
  if (found.first > expected.first) return `positions ${expected.first} to ${found.first - 1} are missing`;
  if (found.first < expected.first)
    return `position ${found.first} is repeated where ${expected.first} belongs`;
  if (found.previous === expected.previous && found.origin === expected.origin) return undefined;
  return `position ${found.first} and the one before it come from different logs`;
}

export function encodeFrame(
  link: Link,
  records: readonly Pick<LogRecord, 'count' | 'payload'>[],
): { readonly bytes: Buffer; readonly header: FrameHeader } {
  let contentBytes = 0;
  for (const { payload } of records) contentBytes += RECORD_HEADER_BYTES + payload.length;
  const pieces = Math.ceil(contentBytes / PIECE_BYTES);
  const length = FRAME_HEADER_BYTES + contentBytes + pieces + TRAILER_BYTES;
  const bytes = Buffer.allocUnsafe(length);

  let end = FRAME_HEADER_BYTES;
  let last = link.first - 1;
  for (const { count, payload } of records) {
    bytes.writeUInt32LE(count, end);
    bytes.writeUInt32LE(payload.length, end + 4);
    bytes.set(payload, end + RECORD_HEADER_BYTES);
    end += RECORD_HEADER_BYTES + payload.length;
    last += count;
  }
  // Spreads the pieces out in place, from the back, to make room for the guard after each.
  for (let piece = pieces - 1; piece >= 0; piece--) {
    const start = FRAME_HEADER_BYTES + piece * PIECE_BYTES;
    if (piece > 0) bytes.copyWithin(start + piece, start, end);
    bytes[end + piece] = GUARD;
    end = start;
  }
  bytes.writeUInt32LE(length, length - TRAILER_BYTES);
  bytes[length - 1] = GUARD;

  const { first, previous, origin } = link;
  bytes.set(FRAME_MAGIC);
  bytes.writeUInt32LE(origin, AT.origin);
  writeUInt64(bytes, first, AT.first);
  writeUInt64(bytes, last, AT.last);
  bytes.writeUInt32LE(length, AT.length);
  bytes.writeUInt32LE(previous, AT.previous);
  bytes.writeUInt32LE(crc32(bytes.subarray(FRAME_HEADER_BYTES)), AT.body);
  const checksum = crc32(bytes.subarray(0, AT.checksum));
  bytes.writeUInt32LE(checksum, AT.checksum);
  return { bytes, header: { first, previous, origin, last, length, checksum } };
}

function hasMagic(bytes: Buffer, offset: number): boolean {
  return bytes.readUInt32LE(offset) === FRAME_MAGIC.readUInt32LE(0);
}

/** The header at `offset`, if a whole and sound one is there. */
export function headerAt(bytes: Buffer, offset: number): FrameHeader | undefined {
  if (offset + FRAME_HEADER_BYTES > bytes.length || !hasMagic(bytes, offset)) return undefined;
  const checksum = bytes.readUInt32LE(offset + AT.checksum);
  if (checksum !== crc32(bytes.subarray(offset, offset + AT.checksum))) return undefined;
  const header = {
    first: readUInt64(bytes, offset + AT.first),
    previous: bytes.readUInt32LE(offset + AT.previous),
    origin: bytes.readUInt32LE(offset + AT.origin),
    last: readUInt64(bytes, offset + AT.last),
    length: bytes.readUInt32LE(offset + AT.length),
    checksum,
  };
  return header.last >= header.first && header.length > FRAME_HEADER_BYTES + TRAILER_BYTES
    ? header
    : undefined;
}

export function hasSoundBody(bytes: Buffer, offset: number, { length }: FrameHeader): boolean {
  if (offset + length > bytes.length) return false;
  const body = bytes.subarray(offset + FRAME_HEADER_BYTES, offset + length);
  return crc32(body) === bytes.readUInt32LE(offset + AT.body);
}

/**
 * Whether the bytes from `offset` to `end`, which are at least as many as a header's, show any sign of being the
 * frame that follows `link`: its magic, its position, or its trailer.
 */
export function resemblesFrame(bytes: Buffer, offset: number, end: number, link: Link): boolean {
  return (
    hasMagic(bytes, offset) ||
    readUInt64(bytes, offset + AT.first) === link.first ||
    (bytes[end - 1] === GUARD && bytes.readUInt32LE(end - TRAILER_BYTES) === end - offset)
  );
}

/** The records of a sound frame, whose bytes it overwrites. Each payload has a buffer of its own. */
export function takeRecords(bytes: Buffer, offset: number, header: FrameHeader): LogRecord[] {
  const start = offset + FRAME_HEADER_BYTES;
  const bodyEnd = offset + header.length - TRAILER_BYTES;
  let end = start;
  for (let piece = start; piece < bodyEnd; piece += PIECE_BYTES + 1) {
    const guard = Math.min(piece + PIECE_BYTES, bodyEnd - 1);
    if (piece > start) bytes.copyWithin(end, piece, guard);
    end += guard - piece;
  }
  const records: LogRecord[] = [];
  for (let at = start, first = header.first; at < end;) {
    const count = bytes.readUInt32LE(at);
    const next = at + RECORD_HEADER_BYTES + bytes.readUInt32LE(at + 4);
    records.push({ first, count, payload: new Uint8Array(bytes.subarray(at + RECORD_HEADER_BYTES, next)) });
    first += count;
    at = next;
  }
  return records;
}
