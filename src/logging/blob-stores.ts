import { dirname } from 'node:path';
import { type BlobName, readBlob, writeBlob } from './blob.js';
import { assertCodeId, assertPosition, closedStore } from './contract.js';
import { attempt, removeFile, syncFolder, undoAndThrow } from './files.js';
import type { Contents, GroupFolder } from './group-folder.js';
import type { Checkpoints, CodeStore } from './storage.js';
import { Turns } from './turns.js';

/** A group's checkpoints and code, in files. Changes take effect in the order of the calls. */
export class BlobStores {
  readonly checkpoints: Checkpoints;
  readonly code: CodeStore;
  readonly #folder: GroupFolder;
  readonly #changes = new Turns();
  #isClosed = false;

  constructor(folder: GroupFolder, contents: Contents) {
    this.#folder = folder;
    const positions = new Set(contents.checkpoints);
    const ids = new Set(contents.code);
    const checkpoint = (position: number): BlobName => {
      assertPosition(position);
      return { kind: 'checkpoint', key: String(position), path: folder.checkpointPath(position) };
    };
    const bundle = (id: string): BlobName => {
      assertCodeId(id);
      return { kind: 'code file', key: id, path: folder.codePath(id) };
    };
    this.checkpoints = {
      get positions() {
        return [...positions].sort((a, b) => b - a);
      },
      write: async (position, payload) => this.#write(checkpoint(position), payload, positions, position),
      read: async (position) => this.#read(checkpoint(position)),
      remove: async (position) => this.#remove(checkpoint(position), positions, position),
    };
    this.code = {
      write: async (id, payload) => this.#write(bundle(id), payload, ids, id),
      read: async (id) => this.#read(bundle(id)),
    };
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.#changes.finished();
  }

  #read(name: BlobName): Promise<Uint8Array> {
    if (this.#isClosed) throw closedStore(this.#folder.path);
    return readBlob(this.#folder.disk, name);
  }

  #write<Key>(name: BlobName, payload: Uint8Array, stored: Set<Key>, key: Key): Promise<void> {
    const { disk } = this.#folder;
    return this.#change(`write ${name.path}`, async () => {
      await writeBlob(disk, name, payload);
      try {
        await syncFolder(disk, dirname(name.path));
      } catch (error) {
        // A file that replaced another stays: it is whole, and the old one is gone.
        if (stored.has(key)) throw error;
        await undoAndThrow(error, () => removeFile(disk, name.path));
      }
      stored.add(key);
    });
  }

  #remove<Key>({ path }: BlobName, stored: Set<Key>, key: Key): Promise<void> {
    const { disk } = this.#folder;
    return this.#change(`remove ${path}`, async () => {
      await removeFile(disk, path);
      stored.delete(key);
      await syncFolder(disk, dirname(path));
    });
  }

  #change(goal: string, action: () => Promise<void>): Promise<void> {
    if (this.#isClosed) throw closedStore(this.#folder.path);
    return this.#changes.take(() => attempt(goal, action));
  }
}
