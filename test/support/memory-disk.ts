import { basename } from 'node:path';
import { type Chance, File, Folder, SECTOR } from '../../src/testing/simulator/files.js';
import {
  diskError,
  type DiskOperation,
  MemoryDisk as Base,
} from '../../src/testing/simulator/memory-disk.js';

export { type Chance, diskError, SECTOR };

export function seeded(seed: number): Chance {
  let state = seed | 0;
  return (bound) => {
    state = (state + 0x9e3779b9) | 0;
    const mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    return ((mixed ^ (mixed >>> 13)) >>> 0) % bound;
  };
}

/** The simulator's disk, with handles for tests that count, halt or fail single operations. */
export class MemoryDisk extends Base {
  /** Every operation so far, as `operation path`. */
  history: string[] = [];
  #operationsLeft = Infinity;

  /** A disk that durably holds these files. */
  constructor(files: Record<string, Uint8Array> = {}) {
    super();
    for (const [path, bytes] of Object.entries(files)) this.put(path, bytes);
  }

  /** Makes the next such operation fail, once. */
  failNext(operation: DiskOperation, code: string, pathPart = '') {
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

  override killProcess() {
    super.killProcess();
    this.#operationsLeft = Infinity;
  }

  /** A copy of every file, by path. */
  files() {
    return Object.fromEntries([...this.walk()].map(([path, file]) => [path, file.cached.slice()]));
  }

  /** Durably places a file, and the folders above it. */
  put(path: string, bytes: Uint8Array) {
    let folder = this.root;
    for (const name of path.split(/[\\/]/).slice(1, -1)) {
      const next = (folder.cached.get(name) as Folder | undefined) ?? new Folder();
      for (const names of [folder.cached, folder.stored]) names.set(name, next);
      folder = next;
    }
    const file = new File(bytes);
    for (const names of [folder.cached, folder.stored]) names.set(basename(path), file);
  }

  protected override begin(operation: DiskOperation, path: string) {
    if (--this.#operationsLeft < 0) throw diskError('EHALTED', operation, path);
    this.history.push(`${operation} ${path}`);
    super.begin(operation, path);
  }
}
