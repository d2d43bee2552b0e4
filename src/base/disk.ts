/**
 * Files, as the core sees them. Nothing is durable until it is synced: a file's bytes and size by
 * `DiskFile.sync`, and the names in a folder by `syncDirectory`. A failure is an error with the `code` that
 * `node:fs` would give, such as `ENOENT` or `ENOSPC`.
 */
export interface Disk {
  /** `create` makes a file that only its owner can read, or empties the one that is there. */
  open(path: string, mode: 'read' | 'write' | 'create'): Promise<DiskFile>;
  /** The names in a folder, in any order. */
  list(path: string): Promise<string[]>;
  /** Atomic, and replaces any file at `to`. */
  rename(from: string, to: string): Promise<void>;
  /** Those who have the file open can still read it. */
  remove(path: string): Promise<void>;
  /** Makes one folder, which only its owner can enter. */
  makeDirectory(path: string): Promise<void>;
  /** Removes an empty folder. */
  removeDirectory(path: string): Promise<void>;
  syncDirectory(path: string): Promise<void>;
  /** Locks a file, which it makes if need be, until the lock is released or the process ends. Never waits. */
  lock(path: string): Promise<LockAttempt>;
}

/** Reads and writes give the number of bytes moved, which may be fewer than were asked for. */
export interface DiskFile {
  size(): Promise<number>;
  /** Gives 0 only at the end of the file. */
  read(into: Uint8Array, offset: number): Promise<number>;
  write(bytes: Uint8Array, offset: number): Promise<number>;
  /** Writes without leaving the thread, which for a small write is quicker. */
  writeNow(bytes: Uint8Array, offset: number): number;
  truncate(size: number): Promise<void>;
  /**
   * After a failure, the unsynced bytes may still be read, and yet no later sync will store them. `isLone` says that
   * only one caller waits for it.
   */
  sync(isLone?: boolean): Promise<void>;
  close(): Promise<void>;
}

export type LockAttempt =
  | { readonly granted: true; release(): Promise<void> }
  | { readonly granted: false; readonly holderPid: number | undefined };

/** Whether a disk's error has one of these codes. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' && codes.includes(code);
}
