import { LockstepError } from '../base/errors.js';
import { closedStore, indexHolding, trimmedAway } from './contract.js';
import { attempt, damaged, unless, withFile } from './files.js';
import { breakInChain, hasSoundBody, headerAt, linkAfter, takeRecords } from './frame.js';
import type { GroupFolder } from './group-folder.js';
import { chunkAt, type Place, type Segment } from './segment.js';
import type { LogRecord } from './storage.js';

/** The durable part of a file log. Its writer, if it has one, adds to and drops from `segments`. */
export class LogReader {
  isClosed = false;
  readonly #folder: GroupFolder;
  readonly #segments: readonly Segment[];

  constructor(folder: GroupFolder, segments: readonly Segment[]) {
    this.#folder = folder;
    this.#segments = segments;
  }

  get first(): number {
    return this.#segments[0]?.first ?? 1;
  }

  get last(): number {
    return (this.#segments.at(-1)?.link.first ?? 1) - 1;
  }

  /** No file is open while it yields, so a reader that is slow or abandoned holds nothing up. */
  async *read(from: number): AsyncIterable<LogRecord> {
    const { last } = this;
    for (let position = from; position <= last;) {
      const segment = this.#segments[indexHolding(this.#segments, position)];
      if (!segment) throw trimmedAway(this.#folder.path, position, this.first);
      for (let place = segment.seek(position); place.offset < segment.end && position <= last;) {
        const chunk = await this.#chunk(segment, place, position);
        for (let at = 0; ;) {
          const header = headerAt(chunk, at);
          // A chunk may end inside any frame but its first. The next chunk then starts with that frame.
          if (at > 0 && (!header || at + header.length > chunk.length)) break;
          if (!header || !hasSoundBody(chunk, at, header)) {
            throw damaged(segment.path, place.offset, 'a record is cut short or fails its checksum');
          }
          const gap = breakInChain(header, place);
          if (gap) throw damaged(segment.path, place.offset, gap);
          if (header.last >= position) {
            for (const record of takeRecords(chunk, at, header)) {
              if (record.first + record.count > position) yield record;
            }
            position = header.last + 1;
          }
          at += header.length;
          place = { ...linkAfter(header), offset: place.offset + header.length };
        }
      }
    }
  }

  async #chunk({ path, end }: Segment, { offset }: Place, position: number): Promise<Buffer> {
    if (this.isClosed) throw closedStore(this.#folder.path);
    const reading = withFile(this.#folder.disk.open(path, 'read'), (file) => chunkAt(file, offset, end));
    const chunk = await attempt(`read ${path}`, () => unless(['ENOENT'], reading));
    if (chunk) return chunk;
    if (position < this.first) throw trimmedAway(this.#folder.path, position, this.first);
    throw new LockstepError('data-missing', `${path} was deleted while in use. Restore it from a backup.`);
  }
}
