/**
 * The names in a group's folder. Only files with these names are ever read or deleted.
 *
 * Two empty files carry facts in their names, so they change atomically, and also on a full disk. The span
 * names the oldest and the newest segment: without it, a lost file at either end would pass for a trim or for
 * a shorter log. The tombstone says that the group is discarded, whatever is left of it.
 */
import { dirname, join } from 'node:path';
import type { Disk } from '../base/disk.js';
import { makeFolder, removeFile, syncFolder, TEMPORARY_SUFFIX, unless } from './files.js';

/** The positions at which the oldest and the newest segment start. */
export interface Span {
  readonly oldest: number;
  readonly newest: number;
}

const SPAN = /^lockstep-segments-(\d{1,16})-(\d{1,16})$/;
const TOMBSTONE = 'lockstep-discarded';
const PARTS = {
  log: /^(\d{16})\.segment$/,
  checkpoints: /^(\d{16})\.checkpoint$/,
  code: /^([0-9a-f]{1,128})\.code$/,
} as const;
const PART_NAMES = Object.keys(PARTS) as (keyof typeof PARTS)[];

export interface Contents {
  readonly spans: readonly Span[];
  readonly isDiscarded: boolean;
  /** Their first positions, oldest first. */
  readonly segments: readonly number[];
  /** Their positions, oldest first. */
  readonly checkpoints: readonly number[];
  readonly code: readonly string[];
  /** The paths of files whose writing was interrupted. */
  readonly leftovers: readonly string[];
}

export function holdsGroup({ isDiscarded, spans, segments, checkpoints }: Contents): boolean {
  return !isDiscarded && spans.length + segments.length + checkpoints.length > 0;
}

const padded = (position: number): string => String(position).padStart(16, '0');

export class GroupFolder {
  readonly logPath: string;
  readonly progressPath: string;

  constructor(
    readonly disk: Disk,
    readonly path: string,
  ) {
    this.logPath = join(path, 'log');
    this.progressPath = join(path, 'lockstep-progress');
  }

  segmentPath(first: number): string {
    return join(this.logPath, `${padded(first)}.segment`);
  }

  checkpointPath(position: number): string {
    return join(this.path, 'checkpoints', `${padded(position)}.checkpoint`);
  }

  codePath(id: string): string {
    return join(this.path, 'code', `${id}.code`);
  }

  spanPath({ oldest, newest }: Span): string {
    return join(this.path, `lockstep-segments-${oldest}-${newest}`);
  }

  /** The paths of the segments, checkpoints and code. */
  dataPaths({ segments, checkpoints, code }: Contents): string[] {
    return [
      ...segments.map((first) => this.segmentPath(first)),
      ...checkpoints.map((position) => this.checkpointPath(position)),
      ...code.map((id) => this.codePath(id)),
    ];
  }

  /** A folder that isn't there, or isn't a folder, has no contents. */
  async survey(): Promise<Contents> {
    const list = async (path: string): Promise<string[]> =>
      ((await unless(['ENOENT', 'ENOTDIR'], this.disk.list(path))) ?? []).sort();
    const leftovers: string[] = [];
    const keysIn = async (part: keyof typeof PARTS): Promise<string[]> => {
      const names = await list(join(this.path, part));
      for (const name of names) {
        if (name.endsWith(TEMPORARY_SUFFIX) && PARTS[part].test(name.slice(0, -TEMPORARY_SUFFIX.length))) {
          leftovers.push(join(this.path, part, name));
        }
      }
      return names.flatMap((name) => PARTS[part].exec(name)?.[1] ?? []);
    };
    const names = await list(this.path);
    return {
      spans: names.flatMap((name) => {
        const match = SPAN.exec(name);
        return match ? { oldest: Number(match[1]), newest: Number(match[2]) } : [];
      }),
      isDiscarded: names.includes(TOMBSTONE),
      checkpoints: (await keysIn('checkpoints')).map(Number),
      segments: (await keysIn('log')).map(Number),
      code: await keysIn('code'),
      leftovers,
    };
  }

  /** Makes the folders that are missing, and makes durable every name that a killed process left unsynced. */
  async prepare(): Promise<void> {
    for (const part of PART_NAMES) {
      await makeFolder(this.disk, join(this.path, part));
      await syncFolder(this.disk, join(this.path, part));
    }
    await syncFolder(this.disk, this.path);
    await syncFolder(this.disk, dirname(this.path));
  }

  /** Durable once the group's folder is synced. */
  async moveSpan(from: Span | undefined, to: Span): Promise<void> {
    if (from) await this.disk.rename(this.spanPath(from), this.spanPath(to));
    else await this.#touch(this.spanPath(to));
  }

  /** Discards the group, or finishes doing so. Folders that hold anyone else's files stay. */
  async discard(contents: Contents): Promise<void> {
    const { disk, path } = this;
    const removeIfEmpty = (folder: string): Promise<unknown> =>
      unless(['ENOENT', 'ENOTEMPTY', 'EEXIST', 'ENOTDIR', 'EBUSY'], disk.removeDirectory(folder));
    if (!contents.isDiscarded) await this.#touch(join(path, TOMBSTONE));
    await syncFolder(disk, path);

    const spans = contents.spans.map((span) => this.spanPath(span));
    for (const file of [this.progressPath, ...spans, ...this.dataPaths(contents), ...contents.leftovers])
      await removeFile(disk, file);
    for (const part of PART_NAMES) {
      await unless(['ENOENT'], syncFolder(disk, join(path, part)));
      await removeIfEmpty(join(path, part));
    }
    await syncFolder(disk, path);

    await removeFile(disk, join(path, TOMBSTONE));
    await syncFolder(disk, path);
    await removeIfEmpty(path);
  }

  async #touch(path: string): Promise<void> {
    await (await this.disk.open(path, 'create')).close();
  }
}
