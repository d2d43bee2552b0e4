/** Opening a log: first checking all of it, which alters nothing, then putting right what a crash left. */
import { assert } from '../base/assert.js';
import { LockstepError } from '../base/errors.js';
import {
  damaged,
  readBytes,
  removeFile,
  SEE_VERIFY,
  syncFile,
  syncFolder,
  withFile,
  writeAll,
} from './files.js';
import { START_OF_LOG } from './frame.js';
import type { Contents, GroupFolder, Span } from './group-folder.js';
import { createSegment, scanSegment, type Segment } from './segment.js';

export interface TornTail {
  readonly path: string;
  readonly offset: number;
  readonly bytes: number;
  readonly reason: string;
}

export interface Scan {
  /** Oldest first; none in a new log. */
  readonly segments: readonly Segment[];
  readonly torn: TornTail | undefined;
}

function incomplete(problem: string): LockstepError {
  const advice = `Nothing was changed. Restore a backup. ${SEE_VERIFY}`;
  return new LockstepError('data-damaged', `${problem}. ${advice}`);
}

/** The segments that make up the log. Older ones are what an interrupted trim left. */
function segmentsIn(folder: GroupFolder, { spans, segments, checkpoints }: Contents): readonly number[] {
  const [span, other] = spans;
  if (!span) {
    if (segments.length > 0 || checkpoints.length === 0) return segments;
    throw incomplete(`${folder.path} has checkpoints, but its log, ${folder.logPath}, is missing`);
  }
  if (other) {
    throw incomplete(
      `${folder.spanPath(span)} and ${folder.spanPath(other)} come from two copies of the group`,
    );
  }
  const lost = [span.oldest, span.newest].find((first) => !segments.includes(first));
  if (lost !== undefined) throw incomplete(`The log's segment ${folder.segmentPath(lost)} is missing`);
  return segments.filter((first) => first >= span.oldest);
}

export async function scanLog(folder: GroupFolder, contents: Contents): Promise<Scan> {
  const firsts = segmentsIn(folder, contents);
  const segments: Segment[] = [];
  let torn: TornTail | undefined;
  for (const first of firsts) {
    const path = folder.segmentPath(first);
    const bytes = await withFile(folder.disk.open(path, 'read'), async (file) =>
      readBytes(file, 0, await file.size()),
    );
    const { segment, tail } = scanSegment(bytes, path, first, segments.at(-1));
    segments.push(segment);
    if (tail.kind === 'clean') continue;
    if (tail.kind === 'damaged') throw damaged(path, segment.end, tail.reason);
    // A segment is synced before the next is made, so only the newest can be torn.
    if (first !== firsts.at(-1))
      throw damaged(path, segment.end, `${tail.reason}, and another segment follows`);
    torn = { path, offset: segment.end, bytes: bytes.length - segment.end, reason: tail.reason };
  }
  return { segments, torn };
}

/**
 * The last frame may have been read from the cache alone: its writer was killed before the sync, or the sync
 * failed. After a failure the kernel takes those pages for written, so they must be written again to be synced.
 */
async function secureEnd(
  folder: GroupFolder,
  { path, lastFrame, end }: Segment,
  cut: boolean,
): Promise<void> {
  await withFile(folder.disk.open(path, 'write'), async (file) => {
    if (cut) await file.truncate(end);
    await writeAll(file, await readBytes(file, lastFrame, end - lastFrame), lastFrame);
    await syncFile(file, path);
  });
}

export function spanOf(segments: readonly Segment[]): Span {
  const [oldest, newest] = [segments[0], segments.at(-1)];
  assert(oldest && newest, 'a log has a segment');
  return { oldest: oldest.first, newest: newest.first };
}

/** Makes all that the scan found durable, and drops the rest. Gives the segments, of which there is at least one. */
export async function repairLog(folder: GroupFolder, contents: Contents, scan: Scan): Promise<Segment[]> {
  const { disk } = folder;
  await folder.prepare();
  for (const path of contents.leftovers) await removeFile(disk, path);

  const segments = [...scan.segments];
  const newest = segments.at(-1);
  if (newest) {
    await secureEnd(folder, newest, scan.torn !== undefined);
  } else {
    segments.push(await createSegment(disk, folder.segmentPath(START_OF_LOG.first), START_OF_LOG));
    await syncFolder(disk, folder.logPath);
  }

  const span = spanOf(segments);
  if (contents.spans[0]?.newest !== span.newest) {
    await folder.moveSpan(contents.spans[0], span);
    await syncFolder(disk, folder.path);
  }
  for (const first of contents.segments) {
    if (first < span.oldest) await removeFile(disk, folder.segmentPath(first));
  }
  return segments;
}
