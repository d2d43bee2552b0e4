/** The checkpoints that this host holds, in a folder for each group. */
import { join } from 'node:path';
import type { Disk } from '../base/disk.js';
import { type BlobName, readBlob, writeBlob } from '../logging/blob.js';
import { attempt, makeFolder, removeFile, syncFolder, unless } from '../logging/files.js';
import { sortable } from '../logging/etcd/keys.js';
import { Turns } from '../logging/turns.js';

/** One checkpoint. Two leaders may each have taken one at a position, and the digest tells them apart. */
export interface Copy {
  /** The `id` of its group's record. */
  readonly group: string;
  readonly position: number;
  readonly digest: string;
}

const GROUP_FOLDER = /^[\da-f]{16}$/;
const FILE = /^(\d{16})-[\da-f]{32}\.checkpoint/;

export class Shelf {
  readonly #turns = new Map<string, Turns>();
  /** Files that this run has written, or read whole. */
  readonly #sound = new Set<string>();

  constructor(
    private readonly disk: Disk,
    private readonly folder: string,
  ) {}

  /** Whether it is there, whole and durable. */
  holds(copy: Copy): Promise<boolean> {
    const { path } = this.#nameOf(copy);
    const look = async (): Promise<boolean> => {
      if (this.#sound.has(path)) return (await this.#list(copy.group)).some((file) => path.endsWith(file));
      await readBlob(this.disk, this.#nameOf(copy));
      // The run that wrote it may have ended before this.
      await this.#sync(copy.group);
      return this.#sound.add(path).has(path);
    };
    return this.#inTurn(copy.group, look).catch(() => false);
  }

  write(copy: Copy, bytes: Uint8Array): Promise<void> {
    const name = this.#nameOf(copy);
    return this.#inTurn(copy.group, () =>
      attempt(`write ${name.path}`, async () => {
        await makeFolder(this.disk, join(this.folder, copy.group));
        await writeBlob(this.disk, name, bytes);
        await this.#sync(copy.group);
        this.#sound.add(name.path);
      }),
    );
  }

  read(copy: Copy): Promise<Uint8Array> {
    const name = this.#nameOf(copy);
    return this.#inTurn(copy.group, () => readBlob(this.disk, name)).catch((error: unknown) => {
      this.#sound.delete(name.path);
      throw error;
    });
  }

  /** Deletes the others before the newest of these. A later one may be a later leader's. */
  keepOnly(group: string, positions: readonly number[]): Promise<void> {
    const newest = Math.max(...positions);
    return this.#inTurn(group, () => this.#remove(group, (at) => at < newest && !positions.includes(at)));
  }

  async groups(): Promise<string[]> {
    return (await this.#list('')).filter((name) => GROUP_FOLDER.test(name));
  }

  async drop(group: string): Promise<void> {
    await this.#inTurn(group, async () => {
      await this.#remove(group, () => true);
      await unless(['ENOENT', 'ENOTEMPTY'], this.disk.removeDirectory(join(this.folder, group)));
    });
    this.#turns.delete(group);
  }

  async finished(): Promise<void> {
    await Promise.all([...this.#turns.values()].map((turns) => turns.finished()));
  }

  async #sync(group: string): Promise<void> {
    for (const path of [join(this.folder, group), this.folder]) await syncFolder(this.disk, path);
  }

  async #list(group: string): Promise<string[]> {
    return (await unless(['ENOENT'], this.disk.list(join(this.folder, group)))) ?? [];
  }

  async #remove(group: string, isUnwanted: (position: number) => boolean): Promise<void> {
    for (const file of await this.#list(group)) {
      const [position, path] = [FILE.exec(file)?.[1], join(this.folder, group, file)];
      if (position === undefined || !isUnwanted(Number(position))) continue;
      this.#sound.delete(path);
      await removeFile(this.disk, path);
    }
  }

  #nameOf({ group, position, digest }: Copy): BlobName {
    const key = `${sortable(position)}-${digest}`;
    return { kind: 'checkpoint', key, path: join(this.folder, group, `${key}.checkpoint`) };
  }

  #inTurn<Result>(group: string, work: () => Promise<Result>): Promise<Result> {
    const turns = this.#turns.get(group) ?? new Turns();
    this.#turns.set(group, turns);
    return turns.take(work);
  }
}
