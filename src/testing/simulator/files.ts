/** The files and folders of a `MemoryDisk`, each as it is cached and as it is stored. */

export const SECTOR = 512;

/** Decides what a fault does: gives a whole number below `bound`. 0 always means "it was lost". */
export type Chance = (bound: number) => number;

function resized(bytes: Uint8Array, size: number): Uint8Array {
  const copy = new Uint8Array(size);
  copy.set(bytes.subarray(0, size));
  return copy;
}

export class File {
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

  write(bytes: Uint8Array, offset: number): void {
    if (offset + bytes.length > this.cached.length) this.cached = resized(this.cached, offset + bytes.length);
    this.cached.set(bytes, offset);
    this.#touch(offset, offset + bytes.length);
  }

  truncate(size: number): void {
    this.#touch(Math.min(size, this.cached.length), Math.max(size, this.cached.length));
    this.cached = resized(this.cached, size);
  }

  /** Stores the size, and the dirty sectors that `keep` picks. All of them count as clean afterwards. */
  flush(size: number, keep: () => boolean): void {
    this.stored = resized(this.stored, size);
    for (const sector of this.dirty) {
      if (!keep()) continue;
      const target = this.stored.subarray(sector * SECTOR, (sector + 1) * SECTOR).fill(0);
      target.set(this.cached.subarray(sector * SECTOR, sector * SECTOR + target.length));
    }
    this.dirty.clear();
  }

  losePower(chance: Chance): void {
    const [before, after] = [this.stored.length, this.cached.length];
    const between = Math.min(before, after) + chance(Math.abs(after - before) + 1);
    const [keeping, sizing] = [chance(4), chance(4)];
    const keep = (): boolean => (keeping < 2 ? keeping === 1 : chance(keeping === 2 ? 2 : 5) > 0);
    this.flush(sizing === 0 ? before : sizing === 3 ? between : after, keep);
    this.cached = this.stored.slice();
  }

  #touch(from: number, to: number): void {
    if (from === to) return;
    for (let sector = Math.floor(from / SECTOR); sector * SECTOR < to; sector++) this.dirty.add(sector);
  }
}

/** A name that is made, removed, or both at once. */
interface Change {
  readonly node: File | Folder;
  readonly from?: string;
  readonly to?: string;
}

export class Folder {
  cached = new Map<string, File | Folder>();
  stored = new Map<string, File | Folder>();
  #unsynced: Change[] = [];

  change(change: Change): void {
    Folder.#apply(this.cached, change);
    this.#unsynced.push(change);
  }

  sync(): void {
    this.stored = new Map(this.cached);
    this.#unsynced = [];
  }

  /** Each unsynced change survives or not on its own, whatever their order was. */
  losePower(chance: Chance): void {
    for (const change of this.#unsynced.splice(0)) if (chance(2) > 0) Folder.#apply(this.stored, change);
    this.cached = new Map(this.stored);
    for (const node of this.cached.values()) node.losePower(chance);
  }

  static #apply(names: Map<string, File | Folder>, { node, from, to }: Change): void {
    if (from !== undefined && names.get(from) !== node) return;
    if (from !== undefined) names.delete(from);
    if (to !== undefined) names.set(to, node);
  }
}
