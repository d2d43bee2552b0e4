/** Reads a file log that a node may be writing, rolling and trimming. It takes no lock and keeps no file open. */
import type { DiskFile } from '../base/disk.js';
import { attempt, damaged, readBytes, readInto, unless, withFile } from './files.js';
import { FRAME_HEADER_BYTES, headerAt, takeRecords } from './frame.js';
import { type Contents, type GroupFolder, holdsGroup } from './group-folder.js';
import { checkProgress } from './progress.js';
import { faultOf, nextSoundFrame } from './salvage.js';
import { chunkAt, type Place, placeAfter, SEGMENT_HEADER_BYTES, soundFrames, startOf } from './segment.js';
import type { LogRecord } from './storage.js';
import { judgeTail } from './tail.js';

export type Sighting =
  /** The records of one frame. They may yet be lost unless `isSynced`, which only the log's last frame can lack. */
  | { readonly kind: 'records'; readonly records: readonly LogRecord[]; readonly isSynced: boolean }
  /** The last frame is not known to be synced, and is left for later. */
  | { readonly kind: 'held' }
  /** Some records can't be given. */
  | { readonly kind: 'gap'; readonly text: string }
  /** The log is no longer the one that was read, so the reading begins again. */
  | { readonly kind: 'replaced' };

interface Cursor {
  readonly segment: number;
  readonly place: Place;
  /** The last header that was read. While it stands, so does all that came before it. */
  readonly anchor: { readonly offset: number; readonly bytes: Buffer };
}

const anchorAt = (bytes: Buffer, at: number, length: number, offset: number): Cursor['anchor'] => ({
  offset,
  bytes: Buffer.from(bytes.subarray(at, at + length)),
});

export class LogFollower {
  #cursor: Cursor | undefined;
  /** The segment and the size at which it last found no way on, so that it looks and tells only once. */
  #stuck = '';
  /** The last position that it has told of as missing from the end. */
  #missed = 0;

  constructor(
    private readonly folder: GroupFolder,
    /** Earlier records may be passed over. */
    private readonly from: number,
  ) {}

  /** All that the log has gained since the last call. Unless `isEager`, only what is known to be synced. */
  async *catchUp(isEager: boolean): AsyncGenerator<Sighting, void> {
    const { folder } = this;
    // A replica gets past only what is synced.
    const reached = await checkProgress(folder.disk, folder.progressPath, Infinity);
    const contents = await attempt(`read ${folder.path}`, () => folder.survey());
    let isAtEnd = holdsGroup(contents);
    for (const first of yield* this.#ahead(contents)) {
      const path = folder.segmentPath(first);
      const file = await attempt(`read ${path}`, () => unless(['ENOENT'], folder.disk.open(path, 'read')));
      // It has been trimmed just now. The next segment shows whether anything was missed.
      isAtEnd = file !== undefined;
      if (file === undefined) continue;
      const isNewest = first === contents.segments.at(-1);
      try {
        if (this.#cursor?.segment !== first) yield* this.#enter(file, path, first);
        yield* this.#read(file, path, isNewest ? reached : Infinity, isEager);
      } finally {
        await file.close();
      }
    }
    const next = Math.max(this.#cursor?.place.first ?? contents.spans[0]?.oldest ?? 1, this.from);
    if (!isAtEnd || reached < Math.max(next, this.#missed + 1)) return;
    this.#missed = reached;
    yield { kind: 'gap', text: `Positions ${next} to ${reached} are missing from the log's end.` };
  }

  /** The segments that are still to be read. */
  async *#ahead(contents: Contents): AsyncGenerator<Sighting, readonly number[]> {
    const all = holdsGroup(contents) ? contents.segments : [];
    if (this.#cursor && !(await this.#stands(this.#cursor, all))) {
      [this.#cursor, this.#stuck, this.#missed] = [undefined, '', 0];
      yield { kind: 'replaced' };
    }
    const oldest =
      this.#cursor?.segment ??
      Math.max(contents.spans[0]?.oldest ?? 0, all.findLast((first) => first <= this.from) ?? 0);
    return all.filter((first) => first >= oldest);
  }

  async #stands({ segment, anchor }: Cursor, segments: readonly number[]): Promise<boolean> {
    const path = this.folder.segmentPath(segment);
    const reading = withFile(this.folder.disk.open(path, 'read'), (file) =>
      readBytes(file, anchor.offset, anchor.bytes.length),
    );
    const bytes = await attempt(`read ${path}`, () => unless(['ENOENT', 'ENOTDIR'], reading));
    if (bytes) return bytes.equals(anchor.bytes);
    // A trim leaves a later segment, which the listing may be too old to show.
    return [...segments, ...(await this.folder.survey()).segments].some((first) => first > segment);
  }

  async *#enter(file: DiskFile, path: string, first: number): AsyncGenerator<Sighting, void> {
    const header = await attempt(`read ${path}`, () => readBytes(file, 0, SEGMENT_HEADER_BYTES));
    const expected = this.#cursor?.place.first ?? (this.from > 0 ? this.from : first);
    if (first > expected)
      yield { kind: 'gap', text: `Positions ${expected} to ${first - 1} are no longer in the log.` };
    const anchor = anchorAt(header, 0, header.length, 0);
    let link = { first, previous: 0, origin: 0 };
    try {
      link = startOf(header, path, first);
    } catch (error) {
      const { code, text } = faultOf(path, error);
      if (code === 'data-too-new') throw error;
      yield { kind: 'gap', text };
    }
    this.#cursor = { segment: first, place: { ...link, offset: SEGMENT_HEADER_BYTES }, anchor };
  }

  /** Frames up to position `synced` need no other proof. */
  async *#read(
    file: DiskFile,
    path: string,
    synced: number,
    isEager: boolean,
  ): AsyncGenerator<Sighting, void> {
    const size = await attempt(`read ${path}`, () => file.size());
    for (let cursor; (cursor = this.#cursor) && cursor.place.offset < size;) {
      const { segment, place } = cursor;
      const chunk = await attempt(`read ${path}`, () => chunkAt(file, place.offset, size));
      for (const { header, offset: at } of soundFrames(chunk, { ...place, offset: 0 })) {
        const offset = place.offset + at;
        // The next frame is begun only after this one's sync.
        const isSynced = header.first <= synced || (await hasFrameAt(file, chunk, at + header.length, place));
        if (!isSynced && !isEager) {
          yield { kind: 'held' };
          return;
        }
        const anchor = anchorAt(chunk, at, FRAME_HEADER_BYTES, offset);
        this.#cursor = { segment, place: placeAfter({ header, offset }), anchor };
        if (header.last >= this.from)
          yield { kind: 'records', records: takeRecords(chunk, at, header), isSynced };
      }
      if (this.#cursor === cursor && !(yield* this.#getPast(file, path, size, cursor))) break;
    }
  }

  /** No sound frame is at the cursor. Returns whether it has found a later one. */
  async *#getPast(
    file: DiskFile,
    path: string,
    size: number,
    cursor: Cursor,
  ): AsyncGenerator<Sighting, boolean> {
    const { place } = cursor;
    const spot = `${path} ${place.offset} ${size}`;
    if (this.#stuck === spot) return false;
    const bytes = Buffer.alloc(size);
    await attempt(`read ${path}`, () => readInto(file, bytes.subarray(place.offset), place.offset));
    // A start has written over a torn tail in the meantime.
    if (!soundFrames(bytes, place).next().done) return true;
    const tail = judgeTail(bytes, place.offset, place);
    // A write may be under way, or a start about to cut it off.
    if (tail.kind !== 'damaged') return false;
    this.#stuck = spot;
    const next = nextSoundFrame(bytes, place);
    const lost =
      next && next.first > place.first ? ` Positions ${place.first} to ${next.first - 1} are lost.` : '';
    // With no loss, at the start of a segment, it is only the header that was damaged, and that has been told.
    if (next?.offset !== place.offset || lost !== '')
      yield { kind: 'gap', text: damaged(path, place.offset, tail.reason).fact + lost };
    if (next) this.#cursor = { ...cursor, place: next };
    return next !== undefined;
  }
}

/** `chunk` was read at `place`, and `at` is an offset in it. */
async function hasFrameAt(file: DiskFile, chunk: Buffer, at: number, place: Place): Promise<boolean> {
  if (headerAt(chunk, at)) return true;
  return headerAt(await readBytes(file, place.offset + at, FRAME_HEADER_BYTES), 0) !== undefined;
}
