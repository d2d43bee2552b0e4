/** Writes part of a log into a new group's folder, frame for frame. */
import { assert } from '../base/assert.js';
import { syncFile, syncFolder, withFile, writeAll } from './files.js';
import { encodeFrame, type Link, takeRecords } from './frame.js';
import type { GroupFolder } from './group-folder.js';
import { readPiece, type Run } from './salvage.js';
import { createSegment, SEGMENT_HEADER_BYTES } from './segment.js';
import type { LogRecord } from './storage.js';

export interface Stretch {
  /** Without one the log is empty, and goes on after `last`. */
  readonly run: Run | undefined;
  /** The copy begins with the frame that holds this position, or `last` if that is earlier. */
  readonly first: number;
  readonly last: number;
  /** Is given the records of the frame that holds `last`, and returns those that end the copy in their place. */
  ending(records: LogRecord[]): readonly Pick<LogRecord, 'count' | 'payload'>[];
}

/** The folder must be prepared and empty. All is durable once this resolves. */
export async function copyLog(from: GroupFolder, stretch: Stretch, to: GroupFolder): Promise<void> {
  const { run, last } = stretch;
  const first = Math.min(stretch.first, last);
  const written: number[] = [];
  const write = async (link: Link, frames: Uint8Array): Promise<void> => {
    const { path } = await createSegment(to.disk, to.segmentPath(link.first), link);
    await withFile(to.disk.open(path, 'write'), async (file) => {
      await writeAll(file, frames, SEGMENT_HEADER_BYTES);
      await syncFile(file, path);
    });
    written.push(link.first);
  };
  for (const piece of run?.pieces.filter(({ start, end }) => end.first > first && start.first <= last) ??
    []) {
    const { bytes, frames } = await readPiece(from, piece);
    const kept = frames.filter(({ header }) => header.last >= first && header.first <= last);
    const [oldest, newest] = [kept[0], kept.at(-1)];
    if (!oldest || !newest) continue;
    const { header, offset } = newest;
    const end =
      header.last < last
        ? bytes.subarray(offset, offset + header.length)
        : encodeFrame(header, stretch.ending(takeRecords(bytes, offset, header))).bytes;
    await write(oldest.header, Buffer.concat([bytes.subarray(oldest.offset, offset), end]));
  }
  if (written.length === 0) {
    const link = { first: last + 1, previous: 0, origin: run?.pieces[0]?.start.origin ?? 0 };
    const records = stretch.ending([]);
    await write(link, records.length > 0 ? encodeFrame(link, records).bytes : new Uint8Array());
  }
  const [oldest, newest] = [written[0], written.at(-1)];
  assert(oldest !== undefined && newest !== undefined, 'a log has a segment');
  await syncFolder(to.disk, to.logPath);
  await to.moveSpan(undefined, { oldest, newest });
  await syncFolder(to.disk, to.path);
}
