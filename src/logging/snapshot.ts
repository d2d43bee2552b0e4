/** A view of a group's files that a live writer can't take away, and through which nothing can be changed. */
import { type Disk, type DiskFile, hasCode } from '../base/disk.js';
import { LockstepError } from '../base/errors.js';
import { readOnlyRefusal } from './contract.js';
import { undoAndThrow } from './files.js';
import { type Contents, GroupFolder } from './group-folder.js';

const MAX_TRIES = 20;

export interface Snapshot {
  readonly folder: GroupFolder;
  readonly contents: Contents;
  release(): Promise<void>;
}

/** A disk on which only `files` can be opened. They stay open, so they outlast their names. */
function diskOf(files: ReadonlyMap<string, DiskFile>, location: string): Disk {
  const refuse = (): never => {
    throw readOnlyRefusal(location);
  };
  const reject = (): Promise<never> => Promise.reject(readOnlyRefusal(location));
  return {
    open(path, mode) {
      if (mode !== 'read') return reject();
      const file = files.get(path);
      if (!file) return Promise.reject(Object.assign(new Error(`${path} is missing`), { code: 'ENOENT' }));
      return Promise.resolve({
        size: () => file.size(),
        read: (into, offset) => file.read(into, offset),
        close: () => Promise.resolve(),
        write: reject,
        writeNow: refuse,
        truncate: reject,
        sync: reject,
      });
    },
    list: reject,
    rename: reject,
    remove: reject,
    makeDirectory: reject,
    removeDirectory: reject,
    syncDirectory: reject,
    lock: reject,
  };
}

/**
 * A listing can be stale in parts, so it is trusted only if every file in it opens and the span is then still
 * the same. With no roll or trim in between, the segments hold the position of every checkpoint listed.
 */
export async function takeSnapshot(live: GroupFolder): Promise<Snapshot> {
  const files = new Map<string, DiskFile>();
  const release = async (): Promise<void> => {
    const open = [...files.values()];
    files.clear();
    for (const file of open) await file.close();
  };
  const stateOf = ({ spans, isDiscarded }: Contents): string => JSON.stringify([spans, isDiscarded]);

  for (let tries = 1; ; tries++) {
    try {
      const contents = await live.survey();
      // Segments before the span are on their way out.
      const segments = contents.segments.filter((first) => first >= (contents.spans[0]?.oldest ?? 0));
      for (const path of live.dataPaths({ ...contents, segments })) {
        files.set(path, await live.disk.open(path, 'read'));
      }
      if (stateOf(await live.survey()) === stateOf(contents)) {
        return { folder: new GroupFolder(diskOf(files, live.path), live.path), contents, release };
      }
    } catch (error) {
      if (!hasCode(error, 'ENOENT') || tries === MAX_TRIES) await undoAndThrow(error, release);
    }
    await release();
    if (tries === MAX_TRIES) {
      const message = `The files in ${live.path} change too quickly to be read. Try again, or stop the node.`;
      throw new LockstepError('data-locked', message);
    }
  }
}
