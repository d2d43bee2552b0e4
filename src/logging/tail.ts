/**
 * Judges the bytes after a segment's last good frame. An interrupted write leaves a frame short, or with
 * sectors that read as zeros, and with nothing after it. Anything else may have been acknowledged.
 */
import {
  breakInChain,
  FRAME_HEADER_BYTES,
  FRAME_MAGIC,
  type FrameHeader,
  headerAt,
  type Link,
  linkAfter,
  resemblesFrame,
} from './frame.js';

/** The least that a disk writes whole. Larger sectors and pages are multiples of it. */
const SECTOR_BYTES = 512;

export type Tail =
  { readonly kind: 'clean' } | { readonly kind: 'torn' | 'damaged'; readonly reason: string };

const torn = (reason: string): Tail => ({ kind: 'torn', reason });
const damage = (reason: string): Tail => ({ kind: 'damaged', reason });

/** Where the zeros start that run up to `to`; no earlier than `from`. */
function startOfZeros(bytes: Buffer, from: number, to: number): number {
  let at = to;
  while (at > from && bytes[at - 1] === 0) at--;
  return at;
}

/** Whether a sector that overlaps `from` to `to` is blank, leaving aside what it holds before `from`. */
function hasBlankSector(bytes: Buffer, from: number, to: number): boolean {
  for (let start = from; start < to;) {
    const end = Math.min(start - (start % SECTOR_BYTES) + SECTOR_BYTES, bytes.length);
    if (startOfZeros(bytes, start, end) === start) return true;
    start = end;
  }
  return false;
}

/** A frame inside a payload is not taken for one: it has an earlier position, or another log's origin. */
function hasLaterFrame(bytes: Buffer, offset: number, link: Link): boolean {
  for (let at = offset; (at = bytes.indexOf(FRAME_MAGIC, at + 1)) >= 0;) {
    const header = headerAt(bytes, at);
    if (header && header.first >= link.first && (link.first === 1 || header.origin === link.origin))
      return true;
  }
  return false;
}

function judgeBody(bytes: Buffer, offset: number, written: number, header: FrameHeader, link: Link): Tail {
  const end = offset + header.length;
  const gap = breakInChain(header, link);
  // Part of an old frame holds nothing new, but part of a later one proves that others came before it.
  if (gap && (written >= end || header.first > link.first)) return damage(gap);
  // Bytes lost from the middle of a file also make a frame run past its end.
  if (written > end || hasLaterFrame(bytes, offset, gap ? link : linkAfter(header))) {
    return damage('a record fails its checksum, and more was written after it');
  }
  if (written < end) return torn('the data ends inside a record');
  if (hasBlankSector(bytes, offset, end)) return torn('a record has a sector that was never written');
  return damage('a complete record fails its checksum');
}

/** `bytes` is the whole file, and no good frame follows `link` at `offset`. */
export function judgeTail(bytes: Buffer, offset: number, link: Link): Tail {
  const written = startOfZeros(bytes, offset, bytes.length);
  if (written === offset) return { kind: 'clean' };
  const header = headerAt(bytes, offset);
  if (header) return judgeBody(bytes, offset, written, header, link);
  if (hasLaterFrame(bytes, offset, link))
    return damage("a record's header is broken, and other records follow it");
  if (written - offset < FRAME_HEADER_BYTES) return torn("the data ends inside a record's header");
  if (hasBlankSector(bytes, offset, offset + FRAME_HEADER_BYTES)) {
    return torn('a record has a sector that was never written');
  }
  if (resemblesFrame(bytes, offset, written, link)) return damage("a record's header fails its checksum");
  return torn('the data ends with bytes that are no record');
}
