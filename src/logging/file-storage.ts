import { dirname, join, resolve } from 'node:path';
import { assert } from '../base/assert.js';
import { type Disk, hasCode } from '../base/disk.js';
import type { Reporter } from '../base/environment.js';
import { LockstepError } from '../base/errors.js';
import { badOption } from '../base/bad-option.js';
import { groupNamesAmong, isGroupName } from '../base/group-name.js';
import { closedStore, groupInUse, readOnlyRefusal } from './contract.js';
import { openForReading, openForWriting } from './file-group.js';
import { attempt, makeFolder, undoAndThrow, unless } from './files.js';
import { type Contents, GroupFolder, holdsGroup } from './group-folder.js';
import type { GroupStore, Storage } from './storage.js';
import { Turns } from './turns.js';

const DEFAULT_SEGMENT_BYTES = 16 * 1024 * 1024;
/** Opening holds one segment in memory at a time. */
const MAX_SEGMENT_BYTES = 1024 * 1024 * 1024;

export interface FileStorageOptions {
  readonly report: Reporter;
  /** Takes no lock, and creates and alters nothing. */
  readonly readOnly?: boolean;
  /** A segment that has reached this size takes no more records. */
  readonly segmentBytes?: number;
}

class FileStorage implements Storage {
  readonly #disk: Disk;
  readonly #directory: string;
  readonly #options: Required<FileStorageOptions>;
  readonly #unlock: () => Promise<void>;
  readonly #stores = new Map<string, GroupStore>();
  /** Listing, opening and discarding. */
  readonly #turns = new Turns();
  #closing: Promise<void> | undefined;

  constructor(
    disk: Disk,
    directory: string,
    options: Required<FileStorageOptions>,
    unlock: () => Promise<void>,
  ) {
    this.#disk = disk;
    this.#directory = directory;
    this.#options = options;
    this.#unlock = unlock;
  }

  groups(): Promise<string[]> {
    return this.#inTurn(`list the groups in ${this.#directory}`, async () => {
      const found = await this.#survey();
      return [...found].filter(([, contents]) => holdsGroup(contents)).map(([group]) => group);
    });
  }

  open(group: string): Promise<GroupStore> {
    return this.#inTurn(`open ${join(this.#directory, group)}`, async () => {
      const folder = await this.#closedFolder(group);
      const warn = (text: string): void =>
        this.#options.report({ source: 'lockstep', group, level: 'warn', text });
      const opened = await (this.#options.readOnly
        ? openForReading(folder, warn)
        : openForWriting(folder, this.#options.segmentBytes, warn));
      let closing: Promise<void> | undefined;
      const close = (): Promise<void> =>
        attempt(`close ${folder.path}`, () => opened.close()).finally(() => this.#stores.delete(group));
      const store = { ...opened, close: () => (closing ??= close()) };
      this.#stores.set(group, store);
      return store;
    });
  }

  discard(group: string): Promise<void> {
    return this.#inTurn(`discard ${join(this.#directory, group)}`, async () => {
      if (this.#options.readOnly) throw readOnlyRefusal(this.#directory);
      const folder = await this.#closedFolder(group);
      const contents = await folder.survey();
      if (contents.isDiscarded || holdsGroup(contents)) await folder.discard(contents);
    });
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#turns.take(async () => {
      // The lock is held until every group has stopped writing, even if one fails to close.
      const results = await Promise.allSettled([...this.#stores.values()].map((store) => store.close()));
      await attempt(`unlock ${this.#directory}`, this.#unlock);
      for (const result of results) if (result.status === 'rejected') throw result.reason;
    }));
  }

  async finishDiscards(): Promise<void> {
    for (const [group, contents] of await this.#survey()) {
      if (contents.isDiscarded) await this.#folderOf(group).discard(contents);
    }
  }

  #inTurn<T>(goal: string, action: () => Promise<T>): Promise<T> {
    if (this.#closing) return Promise.reject(closedStore(this.#directory));
    return this.#turns.take(() => attempt(goal, action));
  }

  #folderOf(group: string): GroupFolder {
    assert(isGroupName(group), "a group's name is valid");
    return new GroupFolder(this.#disk, join(this.#directory, group));
  }

  async #closedFolder(group: string): Promise<GroupFolder> {
    const folder = this.#folderOf(group);
    if (this.#stores.has(group)) throw groupInUse(folder.path);
    // Where the file system ignores case, two names would otherwise write to one log.
    const names = await this.#disk.list(this.#directory);
    const isListed = names.some((name) => name.normalize() === group.normalize());
    if (!isListed && (await unless(['ENOENT'], this.#disk.list(folder.path)))) {
      throw badOption(
        `This file system can't tell ${folder.path} from a folder with a similar name. Rename the group.`,
      );
    }
    return folder;
  }

  /** A copy from another system may spell a name's accents apart. Passing over that folder would start its group afresh. */
  async #refuseRespelt(name: string, listed: readonly string[]): Promise<void> {
    const composed = name.normalize();
    if (composed === name || !isGroupName(composed)) return;
    const [path, proper] = [join(this.#directory, name), this.#folderOf(composed)];
    const contents = await unless(['EACCES', 'EPERM'], new GroupFolder(this.#disk, path).survey());
    if (contents === undefined || !holdsGroup(contents)) return;
    // Some file systems take the two spellings for one.
    if (!listed.includes(composed) && holdsGroup(await proper.survey())) return;
    const advice = listed.includes(composed)
      ? `Of it and ${proper.path}, keep one, under that name`
      : `Rename it to ${proper.path}`;
    throw new LockstepError(
      'data-damaged',
      `${path} holds a group, but the accents of its name are encoded apart, as a copy from macOS can leave them. ${advice}, in Unicode's form NFC.`,
    );
  }

  /** All that could be a group, sorted by name. */
  async #survey(): Promise<Map<string, Contents>> {
    const found = new Map<string, Contents>();
    const listed = await this.#disk.list(this.#directory);
    for (const name of listed) await this.#refuseRespelt(name, listed);
    for (const name of groupNamesAmong(listed)) {
      const folder = this.#folderOf(name);
      const contents = await unless(['EACCES', 'EPERM'], folder.survey());
      if (contents) {
        found.set(name, contents);
      } else if (this.#options.readOnly) {
        // A check of the folder that passed over a group would prove nothing.
        throw new LockstepError(
          'storage-failed',
          `This user may not read ${folder.path}, which may be a group.`,
        );
      } else {
        const text = `Left out ${folder.path}, which this user may not read.`;
        this.#options.report({ source: 'lockstep', level: 'warn', text });
      }
    }
    return found;
  }
}

/** Any of the folders above may have been made just now, or by a process that was killed before it synced them. */
async function syncAncestors(disk: Disk, directory: string): Promise<void> {
  for (let path = directory; path !== dirname(path); path = dirname(path)) {
    await unless(['EACCES', 'EPERM', 'EROFS'], disk.syncDirectory(dirname(path)));
  }
}

async function lockFolder(disk: Disk, directory: string): Promise<() => Promise<void>> {
  const lock = await disk.lock(join(directory, '.lock'));
  if (lock.granted) return () => lock.release();
  const holder = lock.holderPid === undefined ? 'another process' : `process ${lock.holderPid}`;
  throw new LockstepError(
    'data-locked',
    `The data folder ${directory} is in use by ${holder}. Stop that node, or use another folder.`,
  );
}

async function checkExists(disk: Disk, directory: string): Promise<void> {
  try {
    await disk.list(directory);
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'ENOTDIR')) throw error;
    const problem = hasCode(error, 'ENOENT') ? 'does not exist' : 'is not a folder';
    const message = `The data folder ${directory} ${problem}. Give the folder that the node ran with.`;
    throw new LockstepError('data-missing', message, { cause: error });
  }
}

/** Storage in a folder, which is made if need be. docs/storage.md describes what it holds. */
export async function openFileStorage(
  disk: Disk,
  directory: string,
  options: FileStorageOptions,
): Promise<Storage> {
  const { report, readOnly = false, segmentBytes = DEFAULT_SEGMENT_BYTES } = options;
  if (!Number.isInteger(segmentBytes) || segmentBytes < 1 || segmentBytes > MAX_SEGMENT_BYTES) {
    const message = `segmentBytes must be a whole number from 1 to ${MAX_SEGMENT_BYTES}, not ${segmentBytes}.`;
    throw badOption(message);
  }
  const path = resolve(directory);
  const settings = { report, readOnly, segmentBytes };
  return attempt(`use the data folder ${path}`, async () => {
    if (readOnly) {
      await checkExists(disk, path);
      return new FileStorage(disk, path, settings, () => Promise.resolve());
    }
    await makeFolder(disk, path);
    const unlock = await lockFolder(disk, path);
    const storage = new FileStorage(disk, path, settings, unlock);
    try {
      await syncAncestors(disk, path);
      await storage.finishDiscards();
    } catch (error) {
      await undoAndThrow(error, unlock);
    }
    return storage;
  });
}
