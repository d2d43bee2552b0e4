/** The entries of a data folder's logs, in the order of their times, and then those that a node adds. */
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LockstepError, messageOf } from '../../base/errors.js';
import { decodeBatch } from '../../logging/entries.js';
import { GroupFolder } from '../../logging/group-folder.js';
import { LogFollower } from '../../logging/log-follower.js';
import type { LogRecord } from '../../logging/storage.js';
import { realDisk } from '../../platform/disk.js';
import { detailOf, type Logged } from './lines.js';
import { checkGroup, checkSource, groupsIn } from './source.js';

/** Between two looks at a busy log, and at a quiet one. A segment may be trimmed soon after it is full. */
const BUSY_POLL_MS = 5;
const IDLE_POLL_MS = 50;
const LIST_EVERY_MS = 500;
/** How long a follower waits for proof that the last frame is synced, before it gives that out as it is. */
const HOLD_MS = 1000;

export interface LogFilter {
  /** Each list lets through any of its values, and all if it is undefined. */
  readonly groups: readonly string[] | undefined;
  readonly kinds: readonly string[] | undefined;
  readonly methods: readonly string[] | undefined;
  readonly keys: readonly string[] | undefined;
  readonly text: string | undefined;
  /** These include their ends. */
  readonly from: number;
  readonly to: number;
  readonly since: number;
  readonly until: number;
}

export type LogItem =
  | { readonly kind: 'entry'; readonly logged: Logged }
  /** With `isLoss`, some entries that may have been wanted can't be given. */
  | { readonly kind: 'notice'; readonly group: string; readonly text: string; readonly isLoss: boolean }
  /** All that there is for now has been given. */
  | { readonly kind: 'caught-up' };

function matches(logged: Logged, filter: LogFilter): boolean {
  const { position, time, entry } = logged;
  const { kinds, methods, keys, text } = filter;
  const call = entry.kind === 'call' ? entry : undefined;
  return (
    position >= filter.from &&
    time >= filter.since &&
    (kinds?.includes(entry.kind) ?? true) &&
    (methods === undefined || (call !== undefined && methods.includes(call.method))) &&
    (keys === undefined || (call?.identity.kind === 'key' && keys.includes(call.identity.key))) &&
    (text === undefined || detailOf(logged, true).includes(text) || call?.args.includes(text) === true)
  );
}

class GroupLog {
  /** It has passed the last position or time that is wanted. */
  isDone = false;
  /** Whether the last look found anything. */
  hasMoved = false;
  readonly #follower: LogFollower;
  #heldSince: number | undefined;

  constructor(
    data: string,
    private readonly group: string,
    private readonly filter: LogFilter,
  ) {
    this.#follower = new LogFollower(new GroupFolder(realDisk, join(data, group)), filter.from);
  }

  async *catchUp(isFollowing: boolean): AsyncGenerator<LogItem> {
    const { group } = this;
    const isEager = !isFollowing || performance.now() - (this.#heldSince ?? Infinity) >= HOLD_MS;
    this.hasMoved = false;
    for await (const sighting of this.#follower.catchUp(isEager)) {
      if (sighting.kind === 'held') return void (this.#heldSince ??= performance.now());
      [this.hasMoved, this.#heldSince] = [true, undefined];
      if (sighting.kind === 'gap') yield { kind: 'notice', group, text: sighting.text, isLoss: true };
      else if (sighting.kind === 'records') yield* this.#entriesOf(sighting.records, sighting.isSynced);
      else {
        const text = 'The log that was shown so far has been deleted, replaced or cut back. It is read anew.';
        yield { kind: 'notice', group, text, isLoss: false };
      }
      if (this.isDone) return;
    }
  }

  *#entriesOf(records: readonly LogRecord[], isSynced: boolean): Generator<LogItem> {
    const { group, filter } = this;
    for (const record of records) {
      for (const [index, { time, entry }] of this.#decode(record).entries()) {
        const logged = { group, position: record.first + index, time, entry, isSynced };
        this.isDone = logged.position >= filter.to || time > filter.until;
        if (logged.position <= filter.to && time <= filter.until && matches(logged, filter))
          yield { kind: 'entry', logged };
        if (this.isDone) return;
      }
    }
  }

  #decode({ first, payload }: LogRecord): ReturnType<typeof decodeBatch>['entries'] {
    try {
      return decodeBatch(payload).entries;
    } catch (cause) {
      const code = cause instanceof LockstepError ? cause.code : 'data-damaged';
      const message = `The record at position ${first} of ${this.group} can't be decoded. ${messageOf(cause)}`;
      throw new LockstepError(code, message, { cause });
    }
  }
}

/** Each source keeps its own order. Of entries with one time, those of the earlier source come first. */
async function* byTime(sources: readonly AsyncGenerator<LogItem>[]): AsyncGenerator<LogItem> {
  const heads: { readonly source: AsyncGenerator<LogItem>; item: LogItem }[] = [];
  const timeOf = ({ item }: (typeof heads)[number]): number =>
    item.kind === 'entry' ? item.logged.time : -1;
  try {
    for (const source of sources) {
      const first = await source.next();
      if (!first.done) heads.push({ source, item: first.value });
    }
    while (heads.length > 0) {
      const head = heads.reduce((least, each) => (timeOf(each) < timeOf(least) ? each : least));
      yield head.item;
      const next = await head.source.next();
      if (next.done) heads.splice(heads.indexOf(head), 1);
      else head.item = next.value;
    }
  } finally {
    for (const source of sources) await source.return(undefined);
  }
}

export interface OpenLogs {
  readonly groups: readonly string[];
  /** If `isFollowing`, it ends only once every group has passed the filter's end. */
  read(isFollowing: boolean): AsyncGenerator<LogItem>;
}

export async function openLogs(folder: string, filter: LogFilter): Promise<OpenLogs> {
  const data = resolve(folder);
  const names = await checkSource(data);
  for (const name of filter.groups ?? []) checkGroup(name, names, folder);
  const logs = new Map<string, GroupLog>();
  const add = (found: readonly string[]): void => {
    for (const name of found) if (!logs.has(name)) logs.set(name, new GroupLog(data, name, filter));
  };
  add(filter.groups ?? names);
  async function* read(isFollowing: boolean): AsyncGenerator<LogItem> {
    for (let listedAt = performance.now(); ;) {
      const open = [...logs.values()].filter(({ isDone }) => !isDone);
      if (open.length === 0) return;
      yield* byTime(open.map((log) => log.catchUp(isFollowing)));
      yield { kind: 'caught-up' };
      if (!isFollowing) return;
      await sleep(open.some(({ hasMoved }) => hasMoved) ? BUSY_POLL_MS : IDLE_POLL_MS);
      if (filter.groups || performance.now() - listedAt < LIST_EVERY_MS) continue;
      listedAt = performance.now();
      // The folder is away for a moment while a restored one is put in its place.
      add(
        await groupsIn(data).catch((error: unknown) =>
          isMissing(error) ? [] : Promise.reject(error as Error),
        ),
      );
    }
  }
  return { groups: [...logs.keys()], read };
}

const isMissing = (error: unknown): boolean =>
  error instanceof LockstepError && error.code === 'data-missing';
