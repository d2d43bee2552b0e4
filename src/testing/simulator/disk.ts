import { resolve, sep } from 'node:path';
import type { Disk, DiskFile } from '../../base/disk.js';
import type { Cancel, Reporter } from '../../base/environment.js';
import { openFileStorage } from '../../logging/file-storage.js';
import type { GroupStore } from '../../logging/storage.js';
import { Random } from '../random.js';
import type { File } from './files.js';
import type { Scope } from './loop.js';
import { diskError, type DiskOperation, MemoryDisk } from './memory-disk.js';
import { latencies, type World } from './world.js';

export const DATA_FOLDER = resolve(sep, 'data');
/** How many bytes on each side show that a flipped bit has not been written over. */
const CONTEXT_BYTES = 16;

/** The group whose folder a path lies in. */
export function groupOf(path: string): string | undefined {
  return path.slice(DATA_FOLDER.length + 1).split(sep)[0] || undefined;
}

const liesIn = (group: string | undefined, path: string): boolean =>
  group === undefined || group === groupOf(path);

/** The host's disk, which outlives each run of the node, and its faults. */
export class SimulatedDisk {
  /** Each makes the next sync fail, or the next for its group, and is then called. */
  doomedSyncs: { readonly group: string | undefined; readonly onFailure: (path: string) => void }[] = [];
  readonly #memory = new MemoryDisk();
  readonly #flipped = new Set<File>();
  readonly #latency: () => number;
  #fillings = 0;

  /** `host` tells a cluster's disks apart. */
  constructor({ plan }: World, host = '') {
    const random = new Random(plan.seed, `sectors${host}`);
    this.#latency = latencies(plan, `disk${host}`, 0.04);
    this.#memory.chance = (bound) => random.below(bound);
    if (plan.jitter && random.chance(0.1)) this.#memory.maxTransfer = 700;
    this.#memory.intercept = (operation, path) => {
      // A new name takes room too.
      const isNaming = operation === 'makeDirectory' || (operation === 'open' && path.endsWith('.tmp'));
      if (isNaming && this.#fillings > 0 && random.chance(0.3)) throw diskError('ENOSPC', operation, path);
      const doomed = this.doomedSyncs.find(
        ({ group }) => operation.startsWith('sync') && liesIn(group, path),
      );
      if (doomed === undefined) return;
      this.doomedSyncs = this.doomedSyncs.filter((other) => other !== doomed);
      doomed.onFailure(path);
      throw diskError('EIO', operation, path);
    };
  }

  /** For looking at. It takes no time. */
  get contents(): Disk & Pick<MemoryDisk, 'durable'> {
    return this.#memory;
  }

  killProcess(): void {
    this.#memory.killProcess();
  }

  /** Without `random`, all that is not synced is lost. */
  losePower(random?: Random): void {
    this.#memory.losePower(random && ((bound) => random.below(bound)));
  }

  /** The report of a torn tail in the group's log, if a reader finds one. */
  async tornTailOf(group: string): Promise<string | undefined> {
    let torn: string | undefined;
    // Damage is another matter, and may be a flipped bit.
    await this.inspect(
      group,
      ({ text }) => (torn = text),
      () => Promise.resolve(),
    ).catch(() => undefined);
    return torn;
  }

  /** Opens a group's data for reading. It takes no time, and no fault strikes it. */
  async inspect<Result>(
    group: string,
    report: Reporter,
    look: (store: GroupStore) => Promise<Result>,
  ): Promise<Result> {
    const storage = await openFileStorage(this.#memory, DATA_FOLDER, { report, readOnly: true });
    try {
      return await look(await storage.open(group));
    } finally {
      await storage.close();
    }
  }

  /** Leaves room for a few bytes, until what it returns is called. */
  fill(random: Random): Cancel {
    this.#fillings++;
    this.#memory.capacity = Math.min(
      this.#memory.capacity,
      this.#memory.usedBytes + random.magnitude(1, 2048) - 1,
    );
    return () => {
      if (--this.#fillings === 0) this.#memory.capacity = Infinity;
    };
  }

  /** Flips one stored bit. `restore` flips it back, as a backup of that file would. */
  flipBit(
    random: Random,
    group: string | undefined,
  ): { readonly where: string; readonly restore: Cancel } | undefined {
    const files = [...this.#memory.walk()].filter(
      ([path, file]) =>
        file.stored.length > 0 && file.dirty.size === 0 && !this.#flipped.has(file) && liesIn(group, path),
    );
    if (files.length === 0) return undefined;
    const checkpoints = files.filter(([name]) => name.endsWith('.checkpoint'));
    const [path, file] = random.pick(checkpoints.length > 0 && random.chance(0.4) ? checkpoints : files);
    // Damage at the end of a log is what is hardest to tell from a torn write.
    const { length } = file.stored;
    const offset = random.chance(0.3) ? length - random.magnitude(1, length) : random.below(length);
    const bit = 1 << random.below(8);
    const around = (bytes: Uint8Array): Buffer =>
      Buffer.from(
        bytes.subarray(Math.max(0, offset - CONTEXT_BYTES), Math.min(length, offset + CONTEXT_BYTES)),
      );
    const flip = (bytes: Uint8Array): void => void (bytes[offset] = (bytes[offset] ?? 0) ^ bit);
    if (!around(file.cached).equals(around(file.stored))) return undefined;
    [file.cached, file.stored].forEach(flip);
    const damaged = around(file.stored);
    this.#flipped.add(file);
    const restore = (): void => {
      [file.cached, file.stored].filter((bytes) => around(bytes).equals(damaged)).forEach(flip);
      this.#flipped.delete(file);
    };
    return { where: `offset ${offset} of ${path}`, restore };
  }

  /** The disk as one process sees it: each operation takes time, and none ends once the process has. */
  viewFrom(scope: Scope, onOperation: (operation: DiskOperation, path: string) => void): Disk {
    const memory = this.#memory;
    const timed = <Result>(
      operation: DiskOperation,
      path: string,
      action: () => Promise<Result>,
    ): Promise<Result> =>
      new Promise((resolve) => {
        scope.after(this.#latency() * (operation.startsWith('sync') ? 8 : 1), () => {
          onOperation(operation, path);
          if (scope.isAlive) resolve(action());
        });
      });
    const timedFile = (file: DiskFile, path: string): DiskFile => ({
      writeNow: (bytes, offset) => file.writeNow(bytes, offset),
      write: (bytes, offset) => timed('write', path, () => file.write(bytes, offset)),
      read: (into, offset) => timed('read', path, () => file.read(into, offset)),
      size: () => timed('size', path, () => file.size()),
      truncate: (size) => timed('truncate', path, () => file.truncate(size)),
      sync: () => timed('sync', path, () => file.sync()),
      close: () => timed('close', path, () => file.close()),
    });
    return {
      open: (path, mode) => timed('open', path, async () => timedFile(await memory.open(path, mode), path)),
      rename: (from, to) => timed('rename', from, () => memory.rename(from, to)),
      list: (path) => timed('list', path, () => memory.list(path)),
      remove: (path) => timed('remove', path, () => memory.remove(path)),
      makeDirectory: (path) => timed('makeDirectory', path, () => memory.makeDirectory(path)),
      removeDirectory: (path) => timed('removeDirectory', path, () => memory.removeDirectory(path)),
      syncDirectory: (path) => timed('syncDirectory', path, () => memory.syncDirectory(path)),
      lock: (path) => timed('lock', path, () => memory.lock(path)),
    };
  }
}
