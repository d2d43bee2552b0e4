import { basename, dirname, join } from 'node:path';
import type { Disk, DiskFile, LockAttempt } from '../../src/base/disk.js';

export const SECTOR = 512;

export type Operation = keyof Disk | Exclude<keyof DiskFile, 'writeNow'>;

/** Decides what a fault does: gives a whole number below `bound`. 0 always means "it was lost". */
export type Chance = (bound: number) => number;

export const LOSE_ALL: Chance = () => 0;

export function seeded(seed: number): Chance {
  let state = seed | 0;
  return (bound) => {
    state = (state + 0x9e3779b9) | 0;
    const mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    return ((mixed ^ (mixed >>> 13)) >>> 0) % bound;
  };
}

export function diskError(code: string, operation: string, path: string) {
  return Object.assign(new Error(`${code}: ${operation} '${path}'`), { code });
}

function resized(bytes: Uint8Array, size: number) {
  const copy = new Uint8Array(size);
  copy.set(bytes.subarray(0, size));
  return copy;
}

class File {
  /** What a read sees. */
  cached: Uint8Array;
  /** What a power loss is sure to leave. */
  stored: Uint8Array;
  dirty = new Set<number>();
  isLocked = false;

  constructor(bytes: Uint8Array = new Uint8Array()) {
    this.cached = new Uint8Array(bytes);
    this.stored = new Uint8Array(bytes);
  }

  write(bytes: Uint8Array, offset: number) {
    if (offset + bytes.length > this.cached.length) this.cached = resized(this.cached, offset + bytes.length);
    this.cached.set(bytes, offset);
    this.#touch(offset, offset + bytes.length);
  }

  truncate(size: number) {
    this.#touch(Math.min(size, this.cached.length), Math.max(size, this.cached.length));
    this.cached = resized(this.cached, size);
  }

  /** Stores the size, and the dirty sectors that `keep` picks. All of them count as clean afterwards. */
  flush(size: number, keep: () => boolean) {
    this.stored = resized(this.stored, size);
    for (const sector of this.dirty) {
      if (!keep()) continue;
      const target = this.stored.subarray(sector * SECTOR, (sector + 1) * SECTOR).fill(0);
      target.set(this.cached.subarray(sector * SECTOR, sector * SECTOR + target.length));
    }
    this.dirty.clear();
  }

  losePower(chance: Chance) {
    const [before, after] = [this.stored.length, this.cached.length];
    const between = Math.min(before, after) + chance(Math.abs(after - before) + 1);
    const keep = [() => false, () => true, () => chance(2) > 0, () => chance(5) > 0][chance(4)]!;
    this.flush([before, after, after, between][chance(4)]!, keep);
    this.cached = this.stored.slice();
  }

  #touch(from: number, to: number) {
    if (from === to) return;
    for (let sector = Math.floor(from / SECTOR); sector * SECTOR < to; sector++) this.dirty.add(sector);
  }
}

/** A name that is made, removed, or both at once. */
type Change = { node: File | Folder; from?: string; to?: string };

class Folder {
  cached = new Map<string, File | Folder>();
  stored = new Map<string, File | Folder>();
  #unsynced: Change[] = [];

  change(change: Change) {
    Folder.#apply(this.cached, change);
    this.#unsynced.push(change);
  }

  sync() {
    this.stored = new Map(this.cached);
    this.#unsynced = [];
  }

  /** Each unsynced change survives or not on its own, whatever their order was. */
  losePower(chance: Chance) {
    for (const change of this.#unsynced.splice(0)) if (chance(2) > 0) Folder.#apply(this.stored, change);
    this.cached = new Map(this.stored);
    for (const node of this.cached.values()) node.losePower(chance);
  }

  static #apply(names: Map<string, File | Folder>, { node, from, to }: Change) {
    if (from !== undefined && names.get(from) !== node) return;
    if (from !== undefined) names.delete(from);
    if (to !== undefined) names.set(to, node);
  }
}

/** A disk that keeps only what it was made to promise. A failed sync drops dirty sectors, as Linux does. */
export class MemoryDisk implements Disk {
  /** Bytes that all files together may hold. */
  capacity = Infinity;
  /** Bytes that one read or write moves at most. */
  maxTransfer = Infinity;
  /** Decides which sectors a failed sync stores. */
  chance = LOSE_ALL;
  /** Runs before each operation, which fails if this throws. */
  intercept: (operation: Operation, path: string) => void = () => undefined;
  /** Every operation so far, as `operation path`. */
  history: string[] = [];
  openFiles = 0;
  #root = new Folder();
  #life = 0;
  #operationsLeft = Infinity;
  #locked: File[] = [];

  /** A disk that durably holds these files. */
  constructor(files: Record<string, Uint8Array> = {}) {
    for (const [path, bytes] of Object.entries(files)) this.put(path, bytes);
  }

  /** Makes the next such operation fail, once. */
  failNext(operation: Operation, code: string, pathPart = '') {
    const earlier = this.intercept;
    let isSpent = false;
    this.intercept = (seen, path) => {
      earlier(seen, path);
      if (isSpent || seen !== operation || !path.includes(pathPart)) return;
      isSpent = true;
      throw diskError(code, operation, path);
    };
  }

  /** After this many more operations, all fail and do nothing, until `killProcess` or `losePower`. */
  haltAfter(operations: number) {
    this.#operationsLeft = operations;
  }

  get isHalted() {
    return this.#operationsLeft < 0;
  }

  /** Closes all files and frees all locks. Unsynced data can still be read, and can still be lost. */
  killProcess() {
    this.#life++;
    this.#operationsLeft = Infinity;
    this.openFiles = 0;
    for (const file of this.#locked.splice(0)) file.isLocked = false;
  }

  losePower(chance: Chance = LOSE_ALL) {
    this.killProcess();
    this.#root.losePower(chance);
  }

  /** A copy of every file, by path. */
  files() {
    return Object.fromEntries([...this.#walk()].map(([path, file]) => [path, file.cached.slice()]));
  }

  get usedBytes() {
    return [...this.#walk()].reduce((sum, [, file]) => sum + file.cached.length, 0);
  }

  /** Durably places a file, and the folders above it. */
  put(path: string, bytes: Uint8Array) {
    let folder = this.#root;
    for (const name of path.split(/[\\/]/).slice(1, -1)) {
      const next = (folder.cached.get(name) as Folder | undefined) ?? new Folder();
      for (const names of [folder.cached, folder.stored]) names.set(name, next);
      folder = next;
    }
    const file = new File(bytes);
    for (const names of [folder.cached, folder.stored]) names.set(basename(path), file);
  }

  open(path: string, mode: 'read' | 'write' | 'create') {
    return this.#later('open', path, () => {
      const file = mode === 'create' ? this.#fileOrNew(path) : this.#file(path);
      if (mode === 'create') file.truncate(0);
      return this.#handle(file, path, mode !== 'read');
    });
  }

  list(path: string) {
    return this.#later('list', path, () => [...this.#folder(path).cached.keys()].reverse());
  }

  rename(from: string, to: string) {
    return this.#later('rename', from, () => {
      if (dirname(from) !== dirname(to)) throw diskError('EXDEV', 'rename', from);
      this.#folder(dirname(from)).change({ node: this.#node(from), from: basename(from), to: basename(to) });
    });
  }

  remove(path: string) {
    return this.#later('remove', path, () => {
      this.#folder(dirname(path)).change({ node: this.#file(path), from: basename(path) });
    });
  }

  makeDirectory(path: string) {
    return this.#later('makeDirectory', path, () => {
      const parent = this.#folder(dirname(path));
      if (parent.cached.has(basename(path))) throw diskError('EEXIST', 'mkdir', path);
      parent.change({ node: new Folder(), to: basename(path) });
    });
  }

  removeDirectory(path: string) {
    return this.#later('removeDirectory', path, () => {
      const node = this.#folder(path);
      if (node.cached.size > 0) throw diskError('ENOTEMPTY', 'rmdir', path);
      this.#folder(dirname(path)).change({ node, from: basename(path) });
    });
  }

  syncDirectory(path: string) {
    return this.#later('syncDirectory', path, () => this.#folder(path).sync());
  }

  lock(path: string) {
    return this.#later('lock', path, (): LockAttempt => {
      const file = this.#fileOrNew(path);
      if (file.isLocked) return { granted: false, holderPid: undefined };
      const life = this.#life;
      file.isLocked = true;
      this.#locked.push(file);
      const release = async () => {
        if (life === this.#life) file.isLocked = false;
      };
      return { granted: true, release };
    });
  }

  #handle(file: File, path: string, isWritable: boolean): DiskFile {
    const life = this.#life;
    let isOpen = true;
    this.openFiles++;
    const check = (writes: boolean) => {
      if (!isOpen || life !== this.#life || (writes && !isWritable)) throw diskError('EBADF', 'use', path);
    };
    const writeNow = (bytes: Uint8Array, offset: number) => {
      check(true);
      this.#begin('write', path);
      const free = this.capacity === Infinity ? Infinity : Math.max(0, this.capacity - this.usedBytes);
      const count = Math.min(bytes.length, this.maxTransfer, file.cached.length - offset + free);
      if (count <= 0) throw diskError('ENOSPC', 'write', path);
      file.write(bytes.subarray(0, count), offset);
      return count;
    };
    const later = <T>(operation: Operation, writes: boolean, action: () => T) =>
      this.#later(operation, path, () => (check(writes), action()));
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
          if (life === this.#life && !this.isHalted) file.flush(file.stored.length, () => this.chance(2) > 0);
          throw error;
        }),
      close: async () => {
        check(false);
        isOpen = false;
        this.openFiles--;
      },
    };
  }

  #begin(operation: Operation, path: string) {
    if (--this.#operationsLeft < 0) throw diskError('EHALTED', operation, path);
    this.history.push(`${operation} ${path}`);
    this.intercept(operation, path);
  }

  async #later<T>(operation: Operation, path: string, action: () => T) {
    const life = this.#life;
    await Promise.resolve();
    if (life !== this.#life) throw diskError('EHALTED', operation, path);
    this.#begin(operation, path);
    return action();
  }

  *#walk(folder = this.#root, path = '/'): Iterable<[string, File]> {
    for (const [name, node] of folder.cached) {
      if (node instanceof File) yield [join(path, name), node];
      else yield* this.#walk(node, join(path, name));
    }
  }

  #node(path: string): File | Folder {
    const node = dirname(path) === path ? this.#root : this.#folder(dirname(path)).cached.get(basename(path));
    if (!node) throw diskError('ENOENT', 'find', path);
    return node;
  }

  #folder(path: string) {
    const node = this.#node(path);
    if (node instanceof File) throw diskError('ENOTDIR', 'find', path);
    return node;
  }

  #file(path: string) {
    const node = this.#node(path);
    if (node instanceof Folder) throw diskError('EISDIR', 'find', path);
    return node;
  }

  #fileOrNew(path: string) {
    const parent = this.#folder(dirname(path));
    if (!parent.cached.has(basename(path))) parent.change({ node: new File(), to: basename(path) });
    return this.#file(path);
  }
}
