import { assert } from '../base/assert.js';
import type { DiskFile } from '../base/disk.js';
import { messageOf } from '../base/errors.js';
import { closedLog, closedStore, indexHolding, refusalOf } from './contract.js';
import { attempt, explain, removeFile, SyncFailure, syncFile, syncFolder, writeAllNow } from './files.js';
import { encodeFrame, RECORD_HEADER_BYTES } from './frame.js';
import type { GroupFolder, Span } from './group-folder.js';
import { LogReader } from './log-reader.js';
import { spanOf } from './log-scan.js';
import { createSegment, type Segment } from './segment.js';
import { AppendError, type Log, type LogRecord } from './storage.js';
import { Turns } from './turns.js';

/** Waiting records share a frame up to this size. A larger record has a frame to itself. */
const SHARED_FRAME_BYTES = 4 * 1024 * 1024;

interface Waiting {
  readonly count: number;
  readonly payload: Uint8Array;
  readonly placed: ((record: LogRecord) => void) | undefined;
  readonly resolve: (record: LogRecord) => void;
  readonly reject: (error: AppendError) => void;
}

/**
 * The writer of a log that has been scanned and repaired.
 *
 * Between turns, every segment holds synced frames and nothing else, unless the log has failed. A record is
 * written only to a segment that the durable span names, and a segment is deleted only once that span omits it.
 */
export class FileLog implements Log {
  readonly #folder: GroupFolder;
  readonly #segmentBytes: number;
  readonly #segments: Segment[];
  readonly #reader: LogReader;
  /** Frames, new segments and changes to the span. */
  readonly #writes = new Turns();
  /** Apart from the writes, because deleting a large file is slow. */
  readonly #trims = new Turns();
  readonly #waiting: Waiting[] = [];
  /** Segments that have left the log, but not yet the disk. */
  readonly #trimmed: Segment[] = [];
  /** The newest segment's, once that is ready for records. */
  #file: DiskFile | undefined;
  /** As it is named on the disk. */
  #span: Span;
  #trimBefore = 0;
  #isCommitDue = false;
  /** Why the log takes no more writes. */
  #failure: string | undefined;

  constructor(folder: GroupFolder, segments: Segment[], file: DiskFile, segmentBytes: number) {
    this.#folder = folder;
    this.#segments = segments;
    this.#reader = new LogReader(folder, segments);
    this.#file = file;
    this.#span = spanOf(segments);
    this.#segmentBytes = segmentBytes;
  }

  get first(): number {
    return this.#reader.first;
  }

  get last(): number {
    return this.#reader.last;
  }

  get #newest(): Segment {
    const segment = this.#segments.at(-1);
    assert(segment, 'a log has a segment');
    return segment;
  }

  read(from: number): AsyncIterable<LogRecord> {
    return this.#reader.read(from);
  }

  append(count: number, payload: Uint8Array, placed?: Waiting['placed']): Promise<LogRecord> {
    const refusal = this.#reader.isClosed ? closedLog(this.#folder.path) : refusalOf(count, payload);
    if (refusal) return Promise.reject(refusal);
    return new Promise((resolve, reject) => {
      this.#waiting.push({ count, payload, placed, resolve, reject });
      this.#scheduleCommit();
    });
  }

  trim(before: number): Promise<void> {
    if (this.#reader.isClosed) return Promise.reject(closedStore(this.#folder.path));
    this.#trimBefore = Math.max(this.#trimBefore, Math.min(before, this.last + 1));
    return this.#trims.take(() =>
      attempt(`trim the log in ${this.#folder.logPath}`, async () => {
        await this.#writes.take(() => this.#dropSegments(before));
        // The folder needs no sync: a segment that comes back after a crash is outside the span.
        for (const { path } of [...this.#trimmed]) {
          await removeFile(this.#folder.disk, path);
          this.#trimmed.shift();
        }
      }),
    );
  }

  async close(): Promise<void> {
    this.#reader.isClosed = true;
    await this.#trims.finished();
    do await this.#writes.finished();
    while (this.#isCommitDue);
    await this.#closeFile();
  }

  #scheduleCommit(): void {
    if (this.#isCommitDue || this.#waiting.length === 0) return;
    this.#isCommitDue = true;
    // A commit never rejects: it hands its failure to the appends.
    void this.#writes.take(() => this.#commit());
  }

  async #commit(): Promise<void> {
    const batch = this.#takeBatch();
    let isOnDisk = false;
    try {
      if (this.#failure !== undefined) throw new Error(this.#failure);
      if (this.#shouldRoll()) await this.#roll();
      const file = this.#file ?? (await this.#openNewest());
      const segment = this.#newest;
      const { bytes, header } = encodeFrame(segment.link, batch);
      isOnDisk = true;
      try {
        writeAllNow(file, bytes, segment.end);
      } catch (error) {
        isOnDisk = !(await this.#rollBack(file, error));
        throw error;
      }
      const synced = syncFile(file, segment.path, header.last === header.first);
      let next = header.first;
      const records = batch.map(({ count, payload }) => ({ first: (next += count) - count, count, payload }));
      records.forEach((record, index) => batch[index]?.placed?.(record));
      await synced;
      segment.add(header);
      records.forEach((record, index) => batch[index]?.resolve(record));
    } catch (error) {
      this.#refuse(batch, error, isOnDisk);
    }
    this.#isCommitDue = false;
    this.#scheduleCommit();
  }

  #takeBatch(): Waiting[] {
    let bytes = 0;
    const excess = this.#waiting.findIndex(({ payload }, index) => {
      bytes += RECORD_HEADER_BYTES + payload.length;
      return index > 0 && bytes > SHARED_FRAME_BYTES;
    });
    return this.#waiting.splice(0, excess < 0 ? Infinity : excess);
  }

  /** Whether the part of a frame that was written is gone for good. If it isn't, the log has failed. */
  async #rollBack(file: DiskFile, cause: unknown): Promise<boolean> {
    try {
      await file.truncate(this.#newest.end);
      await file.sync();
      return true;
    } catch (error) {
      const undoing = `Undoing the write failed too (${messageOf(error)}), so start the node again.`;
      this.#failure = `${explain(cause)} ${undoing}`;
      return false;
    }
  }

  /** The appends behind a failed one fail with it, so that none overtakes it. */
  #refuse(batch: readonly Waiting[], cause: unknown, mayBeStored: boolean): void {
    if (cause instanceof SyncFailure) this.#failure = explain(cause);
    const message = `Can't append to ${this.#newest.path}: ${this.#failure ?? explain(cause)}`;
    const isFatal = this.#failure !== undefined;
    for (const { reject } of batch) reject(new AppendError(message, mayBeStored, isFatal, { cause }));
    for (const { reject } of this.#waiting.splice(0))
      reject(new AppendError(message, false, isFatal, { cause }));
  }

  /** Once true, this stays true until a roll succeeds. So no record lands behind a half-made segment. */
  #shouldRoll(): boolean {
    const { isEmpty, end, first } = this.#newest;
    return !isEmpty && (end >= this.#segmentBytes || first < this.#trimBefore);
  }

  async #roll(): Promise<void> {
    const { link } = this.#newest;
    await this.#closeFile();
    this.#segments.push(await createSegment(this.#folder.disk, this.#folder.segmentPath(link.first), link));
  }

  async #openNewest(): Promise<DiskFile> {
    await this.#storeSpan(spanOf(this.#segments));
    this.#file = await this.#folder.disk.open(this.#newest.path, 'write');
    return this.#file;
  }

  async #closeFile(): Promise<void> {
    const file = this.#file;
    this.#file = undefined;
    await file?.close();
  }

  /** Each step is safe to repeat after a failure, other than a failed sync. */
  async #storeSpan(span: Span): Promise<void> {
    const folder = this.#folder;
    if (span.newest !== this.#span.newest) await syncFolder(folder.disk, folder.logPath);
    await folder.moveSpan(this.#span, span);
    this.#span = span;
    await syncFolder(folder.disk, folder.path);
  }

  async #dropSegments(before: number): Promise<void> {
    if (this.#failure !== undefined) throw new Error(this.#failure);
    const count = indexHolding(this.#segments, before);
    if (count <= 0) return;
    try {
      await this.#storeSpan(spanOf(this.#segments.slice(count)));
    } catch (error) {
      if (error instanceof SyncFailure) this.#failure = explain(error);
      throw error;
    }
    for (const segment of this.#segments.splice(0, count)) this.#trimmed.push(segment);
  }
}
