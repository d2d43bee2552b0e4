import { basename, dirname, join, sep } from 'node:path';
import { type Disk, type DiskFile, hasCode, type LockAttempt } from '../../base/disk.js';
import { type Chance, File, Folder } from './files.js';

export type DiskOperation = keyof Disk | Exclude<keyof DiskFile, 'writeNow'>;

const LOSE_ALL: Chance = () => 0;

export function diskError(code: string, operation: string, path: string): Error {
  return Object.assign(new Error(`${code}: ${operation} '${path}'`), { code });
}

/** A disk that keeps only what it was made to promise. A failed sync drops dirty sectors, as Linux does. */
export class MemoryDisk implements Disk {
  /** Bytes that all files together may hold. */
  capacity = Infinity;
  /** Bytes that one read or write moves at most. */
  maxTransfer = Infinity;
  /** Decides which sectors a failed sync stores. */
  chance = LOSE_ALL;
  /** Runs before each operation, which fails if this throws. With `EHALTED`, a sync fails without a trace. */
  intercept: (operation: DiskOperation, path: string) => void = () => undefined;
  openFiles = 0;
  protected readonly root = new Folder();
  #life = 0;
  readonly #locked: File[] = [];

  /** Closes all files and frees all locks. Unsynced data can still be read, and can still be lost. */
  killProcess(): void {
    this.#life++;
    this.openFiles = 0;
    for (const file of this.#locked.splice(0)) file.isLocked = false;
  }

  losePower(chance = LOSE_ALL): void {
    this.killProcess();
    this.root.losePower(chance);
  }

  get usedBytes(): number {
    return [...this.walk()].reduce((sum, [, file]) => sum + file.cached.length, 0);
  }

  *walk(folder = this.root, path: string = sep): Iterable<[path: string, File]> {
    for (const [name, node] of folder.cached) {
      if (node instanceof File) yield [join(path, name), node];
      else yield* this.walk(node, join(path, name));
    }
  }

  /** The files that a loss of power would leave whole. */
  *durable(folder = this.root, path: string = sep): Iterable<string> {
    for (const [name, node] of folder.stored) {
      if (node instanceof Folder) yield* this.durable(node, join(path, name));
      else if (node.dirty.size === 0) yield join(path, name);
    }
  }

  open(path: string, mode: 'read' | 'write' | 'create'): Promise<DiskFile> {
    return this.#later('open', path, () => {
      const file = mode === 'create' ? this.#fileOrNew(path) : this.#file(path);
      if (mode === 'create') file.truncate(0);
      return this.#handle(file, path, mode !== 'read');
    });
  }

  list(path: string): Promise<string[]> {
    return this.#later('list', path, () => [...this.#folder(path).cached.keys()].reverse());
  }

  rename(from: string, to: string): Promise<void> {
    return this.#later('rename', from, () => {
      if (dirname(from) !== dirname(to)) throw diskError('EXDEV', 'rename', from);
      this.#folder(dirname(from)).change({ node: this.#node(from), from: basename(from), to: basename(to) });
    });
  }

  remove(path: string): Promise<void> {
    return this.#later('remove', path, () => {
      this.#folder(dirname(path)).change({ node: this.#file(path), from: basename(path) });
    });
  }

  makeDirectory(path: string): Promise<void> {
    return this.#later('makeDirectory', path, () => {
      const parent = this.#folder(dirname(path));
      if (parent.cached.has(basename(path))) throw diskError('EEXIST', 'mkdir', path);
      parent.change({ node: new Folder(), to: basename(path) });
    });
  }

  removeDirectory(path: string): Promise<void> {
    return this.#later('removeDirectory', path, () => {
      const node = this.#folder(path);
      if (node.cached.size > 0) throw diskError('ENOTEMPTY', 'rmdir', path);
      this.#folder(dirname(path)).change({ node, from: basename(path) });
    });
  }

  syncDirectory(path: string): Promise<void> {
    return this.#later('syncDirectory', path, () => this.#folder(path).sync());
  }

  lock(path: string): Promise<LockAttempt> {
    return this.#later('lock', path, (): LockAttempt => {
      const file = this.#fileOrNew(path);
      if (file.isLocked) return { granted: false, holderPid: undefined };
      const life = this.#life;
      file.isLocked = true;
      this.#locked.push(file);
      const release = (): Promise<void> => {
        if (life === this.#life) file.isLocked = false;
        return Promise.resolve();
      };
      return { granted: true, release };
    });
  }

  protected begin(operation: DiskOperation, path: string): void {
    this.intercept(operation, path);
  }

  #handle(file: File, path: string, isWritable: boolean): DiskFile {
    const life = this.#life;
    let isOpen = true;
    this.openFiles++;
    const check = (writes: boolean): void => {
      if (!isOpen || life !== this.#life || (writes && !isWritable)) throw diskError('EBADF', 'use', path);
    };
    const writeNow = (bytes: Uint8Array, offset: number): number => {
      check(true);
      this.begin('write', path);
      const free = this.capacity === Infinity ? Infinity : Math.max(0, this.capacity - this.usedBytes);
      const count = Math.min(bytes.length, this.maxTransfer, file.cached.length - offset + free);
      if (count <= 0) throw diskError('ENOSPC', 'write', path);
      file.write(bytes.subarray(0, count), offset);
      return count;
    };
    const later = <T>(operation: DiskOperation, writes: boolean, action: () => T): Promise<T> =>
      this.#later(operation, path, () => {
        check(writes);
        return action();
      });
    return {
      writeNow,
      write: (bytes, offset) => Promise.resolve().then(() => writeNow(bytes, offset)),
      size: () => later('size', false, () => file.cached.length),
      truncate: (size) => later('truncate', true, () => file.truncate(size)),
      read: (into, offset) =>
        later('read', false, () => {
          const bytes = file.cached.subarray(offset, offset + Math.min(into.length, this.maxTransfer));
          into.set(bytes);
          return bytes.length;
        }),
      sync: () =>
        later('sync', true, () => file.flush(file.cached.length, () => true)).catch((error: unknown) => {
          if (life === this.#life && !hasCode(error, 'EHALTED'))
            file.flush(file.stored.length, () => this.chance(2) > 0);
          throw error;
        }),
      close: () =>
        new Promise((resolve) => {
          check(false);
          isOpen = false;
          this.openFiles--;
          resolve();
        }),
    };
  }

  async #later<T>(operation: DiskOperation, path: string, action: () => T): Promise<T> {
    const life = this.#life;
    await Promise.resolve();
    if (life !== this.#life) throw diskError('EHALTED', operation, path);
    this.begin(operation, path);
    return action();
  }

  #node(path: string): File | Folder {
    const node = dirname(path) === path ? this.root : this.#folder(dirname(path)).cached.get(basename(path));
    if (!node) throw diskError('ENOENT', 'find', path);
    return node;
  }

  #folder(path: string): Folder {
    const node = this.#node(path);
    if (node instanceof File) throw diskError('ENOTDIR', 'find', path);
    return node;
  }

  #file(path: string): File {
    const node = this.#node(path);
    if (node instanceof Folder) throw diskError('EISDIR', 'find', path);
    return node;
  }

  #fileOrNew(path: string): File {
    const parent = this.#folder(dirname(path));
    if (!parent.cached.has(basename(path))) parent.change({ node: new File(), to: basename(path) });
    return this.#file(path);
  }
}
