/** A segment is one file of the log: a header that says where it joins the one before, then frames. */
import { crc32 } from 'node:zlib';
import type { Disk, DiskFile } from '../base/disk.js';
import { indexHolding } from './contract.js';
import { damaged, installFile, readBytes, writeAll } from './files.js';
import { breakInChain, type FrameHeader, hasSoundBody, headerAt, type Link, linkAfter } from './frame.js';
import { checkPreamble, PREAMBLE_BYTES, readUInt64, writePreamble, writeUInt64 } from './preamble.js';
import { judgeTail, type Tail } from './tail.js';

const AT = { first: PREAMBLE_BYTES, previous: 24, origin: 28, checksum: 32 } as const;
export const SEGMENT_HEADER_BYTES = 36;
/** A read starts at most this far, and one frame, before the record that it wants. */
const INDEX_STEP_BYTES = 64 * 1024;
const CHUNK_BYTES = 256 * 1024;

/** Where in a segment a frame starts. */
export interface Place extends Link {
  readonly offset: number;
}

/** What is known of a segment's good frames. */
export class Segment {
  readonly first: number;
  /** What the next frame must follow. */
  link: Link;
  /** The offset after the last frame. */
  end = SEGMENT_HEADER_BYTES;
  /** The offset of the last frame; `end` if there is none. */
  lastFrame = SEGMENT_HEADER_BYTES;
  readonly #start: Place;
  readonly #index: Place[] = [];

  constructor(
    readonly path: string,
    link: Link,
  ) {
    this.first = link.first;
    this.link = link;
    this.#start = { ...link, offset: this.end };
  }

  get isEmpty(): boolean {
    return this.end === SEGMENT_HEADER_BYTES;
  }

  add(header: FrameHeader): void {
    const indexed = this.#index.at(-1) ?? this.#start;
    if (this.end - indexed.offset >= INDEX_STEP_BYTES) this.#index.push({ ...this.link, offset: this.end });
    this.lastFrame = this.end;
    this.end += header.length;
    this.link = linkAfter(header);
  }

  /** A frame at, or shortly before, the one that holds `position`. */
  seek(position: number): Place {
    return this.#index[indexHolding(this.#index, position)] ?? this.#start;
  }
}

/** A segment gets its name only once its header is synced, so no crash leaves half a header. */
export async function createSegment(disk: Disk, path: string, link: Link): Promise<Segment> {
  const header = Buffer.alloc(SEGMENT_HEADER_BYTES);
  writePreamble(header, 'log segment');
  writeUInt64(header, link.first, AT.first);
  header.writeUInt32LE(link.previous, AT.previous);
  header.writeUInt32LE(link.origin, AT.origin);
  header.writeUInt32LE(crc32(header.subarray(PREAMBLE_BYTES, AT.checksum)), AT.checksum);
  await installFile(disk, path, (file) => writeAll(file, header, 0));
  return new Segment(path, link);
}

/** What the first frame must follow, in the file whose name says that it starts at `first`. */
export function startOf(bytes: Buffer, path: string, first: number): Link {
  checkPreamble(bytes, 'log segment', path);
  if (bytes.length < SEGMENT_HEADER_BYTES)
    throw damaged(path, bytes.length, 'the file ends inside its header');
  if (bytes.readUInt32LE(AT.checksum) !== crc32(bytes.subarray(PREAMBLE_BYTES, AT.checksum))) {
    throw damaged(path, 0, 'its header fails its checksum');
  }
  const stated = readUInt64(bytes, AT.first);
  if (stated !== first) throw damaged(path, 0, `it starts at position ${stated}, which is not its name`);
  return { first, previous: bytes.readUInt32LE(AT.previous), origin: bytes.readUInt32LE(AT.origin) };
}

export interface Frame {
  readonly header: FrameHeader;
  readonly offset: number;
}

export const placeAfter = ({ header, offset }: Frame): Place => ({
  ...linkAfter(header),
  offset: offset + header.length,
});

/** Some of the bytes from a frame's `offset` up to `end`: at least all of that frame, if it lies within them. */
export async function chunkAt(file: DiskFile, offset: number, end: number): Promise<Buffer> {
  const chunk = await readBytes(file, offset, Math.min(CHUNK_BYTES, end - offset));
  const needed = Math.min(headerAt(chunk, 0)?.length ?? 0, end - offset);
  return needed > chunk.length ? readBytes(file, offset, needed) : chunk;
}

/** The frames from `place` on, for as long as each is sound and follows the one before. */
export function* soundFrames(bytes: Buffer, place: Place): Generator<Frame> {
  for (let link: Link = place, { offset } = place; ;) {
    const header = headerAt(bytes, offset);
    if (!header || breakInChain(header, link) || !hasSoundBody(bytes, offset, header)) return;
    yield { header, offset };
    link = linkAfter(header);
    offset += header.length;
  }
}

/** Checks a whole file, whose name says that it starts at `first`, and which must follow `before`. */
export function scanSegment(
  bytes: Buffer,
  path: string,
  first: number,
  before: Segment | undefined,
): { readonly segment: Segment; readonly tail: Tail } {
  const start = startOf(bytes, path, first);
  const gap = before && breakInChain(start, before.link);
  if (gap)
    throw damaged(path, 0, `${gap} (the segment before, ${before.path}, ends at offset ${before.end})`);

  const segment = new Segment(path, start);
  for (const { header } of soundFrames(bytes, { ...start, offset: segment.end })) segment.add(header);
  return { segment, tail: judgeTail(bytes, segment.end, segment.link) };
}
