/** Reads a log that may be damaged: it notes each fault, and goes on to find all that is still sound. */
import { LockstepError } from '../base/errors.js';
import { attempt, Damage, damaged, readBytes, withFile } from './files.js';
import { breakInChain, FRAME_MAGIC, hasSoundBody, headerAt, type Link, takeRecords } from './frame.js';
import type { Contents, GroupFolder } from './group-folder.js';
import type { TornTail } from './log-scan.js';
import { type Frame, type Place, placeAfter, SEGMENT_HEADER_BYTES, soundFrames, startOf } from './segment.js';
import type { LogRecord } from './storage.js';
import { judgeTail } from './tail.js';

/** Sound frames that lie side by side in one file. There may be none. */
export interface Piece {
  readonly path: string;
  readonly start: Place;
  readonly end: Place;
}

/** Pieces of which each follows the one before. `last` is `first - 1` if they hold nothing. */
export interface Run {
  readonly first: number;
  readonly last: number;
  readonly pieces: readonly Piece[];
}

export interface Fault {
  readonly path: string;
  readonly code: LockstepError['code'];
  readonly text: string;
}

export interface Salvage {
  /** Oldest first. A sound log has one, and a new one may have none. */
  readonly runs: readonly Run[];
  readonly faults: readonly Fault[];
  readonly torn: TornTail | undefined;
  /** Records may have followed the last run. */
  readonly isEndLost: boolean;
  /** Its files come from several logs, and nothing tells which is meant. */
  readonly isMixed: boolean;
}

/** Any other error is thrown on. */
export function faultOf(path: string, error: unknown): Fault {
  if (!(error instanceof LockstepError)) throw error;
  return { path, code: error.code, text: error instanceof Damage ? error.fact : error.message };
}

/** The first sound frame from `place.offset` on that may belong to the same log, at that position or a later one. */
export function nextSoundFrame(bytes: Buffer, { offset, first, origin }: Place): Place | undefined {
  for (let at = offset - 1; (at = bytes.indexOf(FRAME_MAGIC, at + 1)) >= 0;) {
    const header = headerAt(bytes, at);
    if (!header || header.first < first || (origin !== 0 && header.origin !== origin)) continue;
    if (hasSoundBody(bytes, at, header))
      return { first: header.first, previous: header.previous, origin: header.origin, offset: at };
  }
  return undefined;
}

function readSegment(folder: GroupFolder, path: string, size: number | undefined): Promise<Buffer> {
  return attempt(`read ${path}`, () =>
    withFile(folder.disk.open(path, 'read'), async (file) => readBytes(file, 0, size ?? (await file.size()))),
  );
}

class Salvager {
  readonly runs: { readonly first: number; last: number; readonly pieces: Piece[] }[] = [];
  readonly faults: Fault[] = [];
  torn: TornTail | undefined;
  /** A fault lies after the last piece, and accounts for any gap before the next. */
  isEndLost = false;
  isMixed = false;

  get #link(): Link | undefined {
    return this.runs.at(-1)?.pieces.at(-1)?.end;
  }

  lose(fault: Fault): void {
    this.faults.push(fault);
    this.isEndLost = true;
  }

  scan(bytes: Buffer, path: string, first: number, isNewest: boolean): void {
    for (let start = this.#startIn(bytes, path, first); start;) {
      let end = start;
      for (const frame of soundFrames(bytes, start)) end = placeAfter(frame);
      this.#add({ path, start, end });
      const tail = judgeTail(bytes, end.offset, end);
      if (tail.kind === 'clean') return;
      if (tail.kind === 'torn' && isNewest) {
        this.torn = { path, offset: end.offset, bytes: bytes.length - end.offset, reason: tail.reason };
        return;
      }
      const reason = tail.kind === 'torn' ? `${tail.reason}, and another segment follows` : tail.reason;
      this.lose(faultOf(path, damaged(path, end.offset, reason)));
      start = nextSoundFrame(bytes, end);
    }
  }

  /** Each frame says where it belongs, so a segment can do without its header. */
  #startIn(bytes: Buffer, path: string, first: number): Place | undefined {
    try {
      return { ...startOf(bytes, path, first), offset: SEGMENT_HEADER_BYTES };
    } catch (error) {
      const fault = faultOf(path, error);
      this.lose(fault);
      if (fault.code === 'data-too-new') return undefined;
      return nextSoundFrame(bytes, { first: 1, previous: 0, origin: 0, ...this.#link, offset: 0 });
    }
  }

  #add(piece: Piece): void {
    const { path, start, end } = piece;
    const [run, link] = [this.runs.at(-1), this.#link];
    const gap = link && breakInChain(start, link);
    if (run && gap === undefined) {
      run.pieces.push(piece);
      run.last = end.first - 1;
    } else {
      this.runs.push({ first: start.first, last: end.first - 1, pieces: [piece] });
    }
    if (link && gap !== undefined) {
      const isForeign = link.origin !== 0 && start.origin !== link.origin;
      const isMixed = isForeign || start.first <= link.first;
      const reason = isForeign ? 'it comes from another log than the segment before' : gap;
      if (isMixed || !this.isEndLost) this.faults.push(faultOf(path, damaged(path, 0, reason)));
      this.isMixed ||= isMixed;
    }
    this.isEndLost = false;
  }
}

/** `sizes` says of segments that are being written how much of them to read. */
export async function salvageLog(
  folder: GroupFolder,
  { spans, segments, checkpoints }: Contents,
  sizes: ReadonlyMap<string, number>,
): Promise<Salvage> {
  const found = new Salvager();
  const [span, other] = spans;
  const missing = (path: string, text: string): void => found.lose({ path, code: 'data-damaged', text });
  const needs = (first: number): void => {
    const path = folder.segmentPath(first);
    if (!segments.includes(first)) missing(path, `The log's segment ${path} is missing.`);
  };
  if (span && other) {
    const [one, two] = [folder.spanPath(span), folder.spanPath(other)];
    missing(two, `${one} and ${two} come from two copies of the group.`);
    found.isMixed = true;
  }
  if (!span && segments.length === 0 && checkpoints.length > 0)
    missing(folder.logPath, `${folder.path} has checkpoints, but its log, ${folder.logPath}, is missing.`);
  if (span && span.oldest !== span.newest) needs(span.oldest);
  // Those before the span are what an interrupted trim left.
  for (const first of segments.filter((each) => each >= (span?.oldest ?? 0))) {
    const path = folder.segmentPath(first);
    const bytes = await readSegment(folder, path, sizes.get(path)).catch((error: unknown) =>
      found.lose(faultOf(path, error)),
    );
    if (bytes) found.scan(bytes, path, first, first === Math.max(segments.at(-1) ?? 0, span?.newest ?? 0));
  }
  if (span) needs(span.newest);
  return found;
}

/** The bytes of a piece's frames, and where each lies in them. It throws if they are no longer as they were found. */
export async function readPiece(
  folder: GroupFolder,
  { path, start, end }: Piece,
): Promise<{ readonly bytes: Buffer; readonly frames: Frame[] }> {
  const bytes = await readSegment(folder, path, end.offset);
  const frames = [...soundFrames(bytes, start)];
  const last = frames.at(-1);
  const reached = last ? placeAfter(last) : start;
  if (breakInChain(reached, end)) throw damaged(path, reached.offset, 'it has changed while it was read');
  return { bytes, frames };
}

/** From the record that holds position `from`. */
export async function* recordsOf(folder: GroupFolder, run: Run, from: number): AsyncGenerator<LogRecord> {
  for (const piece of run.pieces.filter(({ end }) => end.first > from)) {
    const { bytes, frames } = await readPiece(folder, piece);
    for (const { header, offset } of frames.filter((frame) => frame.header.last >= from))
      yield* takeRecords(bytes, offset, header).filter(({ first, count }) => first + count > from);
  }
}
