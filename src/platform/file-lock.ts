/**
 * A lock that the kernel ties to an open file, so it ends with its process, however that ends, and it also
 * shuts out a second opening in the same process. The file is never deleted: a new one could be locked anew.
 */
import { spawnSync } from 'node:child_process';
import { closeSync, constants, ftruncateSync, openSync, readFileSync, writeSync } from 'node:fs';
import { createRequire } from 'node:module';
import { hasCode, type LockAttempt } from '../base/disk.js';
import { LockstepError, messageOf } from '../base/errors.js';

interface Method {
  readonly name: 'native' | 'flock';
  readonly tryLock: (descriptor: number) => boolean;
}

/** The command locks the open file that it inherits, so the lock stays after the command has ended. */
function flockCommand(whyNotNative: unknown): Method {
  return {
    name: 'flock',
    tryLock(descriptor) {
      const { status, stderr, error } = spawnSync('flock', ['-x', '-n', '3'], {
        stdio: ['ignore', 'ignore', 'pipe', descriptor],
        encoding: 'utf8',
      });
      if (status === 0) return true;
      if (status === 1 && stderr === '') return false;
      const [addonProblem] = messageOf(whyNotNative).split('\n');
      throw new Error(
        `it can't be locked, because fs-native-extensions did not load (${addonProblem ?? ''}) and the flock ` +
          `command failed (${error?.message ?? stderr.trim()}). Install flock, which util-linux and BusyBox have.`,
        { cause: whyNotNative },
      );
    },
  };
}

/**
 * The addon has no binary for some systems, musl among them. Its version is pinned: 1.6.0 needs Node-API 10,
 * and loading that into Node 20 is a segmentation fault, which nothing can catch.
 */
function chooseMethod(): Method {
  try {
    const addon = createRequire(import.meta.url)('fs-native-extensions') as Pick<Method, 'tryLock'>;
    return { name: 'native', tryLock: addon.tryLock };
  } catch (error) {
    return flockCommand(error);
  }
}

/** What the last holder wrote, unless it released the lock. */
function noteIn(descriptor: number): { pid: number; method: string } | undefined {
  try {
    const [, pid, method] = /^(\d+) (\w+)\n/.exec(readFileSync(descriptor, 'latin1')) ?? [];
    return method === undefined ? undefined : { pid: Number(pid), method };
  } catch (error) {
    // Windows lets only the holder read a locked file.
    if (hasCode(error, 'EBUSY')) return undefined;
    throw error;
  }
}

function leaveNote(descriptor: number, { name }: Method): void {
  try {
    ftruncateSync(descriptor, 0);
    writeSync(descriptor, `${process.pid} ${name}\n`, 0);
  } catch (error) {
    // The lock holds without its note, and a node on a full disk must start so that it can trim.
    if (!hasCode(error, 'ENOSPC', 'EDQUOT')) throw error;
  }
}

function release(descriptor: number): void {
  try {
    ftruncateSync(descriptor, 0);
  } finally {
    closeSync(descriptor);
  }
}

export function lockFile(path: string): LockAttempt {
  const method = chooseMethod();
  const descriptor = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600);
  let isHeld = false;
  try {
    const isGranted = method.tryLock(descriptor);
    const note = noteIn(descriptor);
    if (!isGranted) return { granted: false, holderPid: note?.pid };
    // On Linux the two kinds of lock don't see each other, which matters to unlike containers on one volume.
    if (note && note.method !== method.name) {
      throw new LockstepError(
        'data-locked',
        `${path} was locked by process ${note.pid} on another kind of system, with a lock that can't be checked ` +
          'from here. Stop that node. If it has stopped already, delete this file.',
      );
    }
    leaveNote(descriptor, method);
    isHeld = true;
    return { granted: true, release: () => Promise.resolve(descriptor).then(release) };
  } finally {
    if (!isHeld) closeSync(descriptor);
  }
}
