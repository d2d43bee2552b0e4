/** The contracts that every back end keeps. Payloads are opaque here. */

/** One or more entries, appended together. Positions count entries, from 1, without gaps. */
export interface LogRecord {
  /** The position of its first entry. */
  readonly first: number;
  readonly count: number;
  readonly payload: Uint8Array;
}

export const MAX_RECORD_BYTES = 64 * 1024 * 1024;

/** Why an append was not acknowledged. */
export class AppendError extends Error {
  constructor(
    message: string,
    /** False if the record is certainly not in the log, now or after a restart. */
    readonly mayBeStored: boolean,
    /** True if the log takes no more appends until it is opened again. */
    readonly fatal: boolean,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

export interface Log {
  /** If it is to be kept short: the bytes that are worth a checkpoint, and what a record counts for beyond its payload. */
  readonly budget?: { readonly bytes: number; readonly overheadBytes: number };
  /** The oldest position held; `last + 1` if there is none. */
  readonly first: number;
  /** The newest durable position; 0 in a new log. */
  readonly last: number;
  /**
   * Resolves once the record is on stable storage, or rejects with an `AppendError`. Appends take effect and
   * settle in the order of the calls; those that wait together share one sync. When a write fails, the appends
   * that wait behind it fail too. The payload must not change until the append has settled.
   *
   * A log may call `placed` before the record is durable, but only if no other record can take its positions: should
   * the append still fail, that is fatal.
   */
  append(count: number, payload: Uint8Array, placed?: (record: LogRecord) => void): Promise<LogRecord>;
  /**
   * The durable records from the one that holds position `from`, at least up to `last` as it was at the call,
   * in bounded memory. Appends and trims may go on meanwhile. It never skips: if a record that it needs is
   * trimmed or damaged, it throws a `LockstepError` (`data-missing` or `data-damaged`).
   */
  read(from: number): AsyncIterable<LogRecord>;
  /** Allows the log to drop positions below `before`. It may keep some of them. */
  trim(before: number): Promise<void>;
}

export interface Checkpoints {
  /** The positions of the stored checkpoints, newest first. */
  readonly positions: readonly number[];
  /** Stores it atomically and durably, in place of any other at that position. Fails with `storage-failed`. */
  write(position: number, payload: Uint8Array): Promise<void>;
  /** Throws a `LockstepError` (`data-missing`, `data-damaged` or `data-too-new`) that names the file. */
  read(position: number): Promise<Uint8Array>;
  remove(position: number): Promise<void>;
}

/** The bundles that a log was written under, by an id of lower-case hex digits. */
export interface CodeStore {
  /** Stores it atomically and durably, in place of any other with that id. */
  write(id: string, payload: Uint8Array): Promise<void>;
  /** Throws as `Checkpoints.read` does. */
  read(id: string): Promise<Uint8Array>;
}

/** How far the replicas have got. It outlasts the process, but perhaps not a loss of power. */
export interface Progress {
  /** The position that was last noted before the store was opened, or an earlier one, or 0. */
  readonly inherited: number;
  note(position: number): void;
}

export interface GroupStore {
  /** Where the group's data lies, for messages. */
  readonly location: string;
  readonly log: Log;
  readonly checkpoints: Checkpoints;
  readonly code: CodeStore;
  /** Only where the data outlasts the process, and may be written. */
  readonly progress?: Progress;
  /** Waits for the writes under way. Later ones are refused. */
  close(): Promise<void>;
}

/** All that a node stores. */
export interface Storage {
  /** The names of the groups that have data, sorted. */
  groups(): Promise<string[]>;
  /** Opens a group's data, which is empty at first. Checks the whole log, and throws if it is damaged. */
  open(group: string): Promise<GroupStore>;
  /** Deletes a closed group's data. A crash leaves all of it or none. */
  discard(group: string): Promise<void>;
  /** Closes the groups that are still open, and lets another process in. */
  close(): Promise<void>;
}
