/** Reads a group's stored data to find where a replica can start, and under which code. */
import { LockstepError } from '../base/errors.js';
import { type Configuration, UNCONFIGURED } from '../base/properties.js';
import { decodeBatch, type Genesis, type Skip, tooNew } from '../logging/entries.js';
import type { GroupStore } from '../logging/storage.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { decodeCheckpoint, fromJsonBytes, toJsonBytes } from '../replica/checkpoint.js';

const BUNDLE_FORMAT = 1;

/** A checkpoint, or at position 0 the beginning of the log. */
export interface Start {
  readonly position: number;
  readonly checkpoint: Uint8Array | undefined;
}

/** What the log says of a group, from a start to its end. */
export interface History {
  readonly genesis: Genesis;
  /** The engine that wrote the last entries. */
  readonly engine: string;
  readonly time: number;
  /** The position of the last call, or reply from another group, after the start; 0 if there is none. */
  readonly lastCall: number;
  /** Whether the log records a digest of all its output, as it does after a clean stop. */
  readonly isSealed: boolean;
  readonly configuration: Configuration;
  /** The last position that a replica is known to have got past. */
  readonly completed: number;
  readonly skips: readonly Skip[];
  /** For each code that an entry after the start names, the last such position. */
  readonly codes: ReadonlyMap<string, number>;
}

/** The positions from which the log leads to its end, newest first. */
export function startsOf({ log, checkpoints, location }: GroupStore): number[] {
  const [newest = 0] = checkpoints.positions;
  if (newest > log.last) {
    const cause = `has a checkpoint at position ${newest}, but its log ends at ${log.last}`;
    throw new LockstepError(
      'data-damaged',
      `${location} ${cause}. Log files are missing: restore them from a backup.`,
    );
  }
  return [...checkpoints.positions, 0].filter((position) => position + 1 >= log.first);
}

export async function readStart(store: GroupStore, position: number): Promise<Start> {
  return { position, checkpoint: position === 0 ? undefined : await store.checkpoints.read(position) };
}

export function noStart({ location, log }: GroupStore, causes: readonly string[] = []): LockstepError {
  const what = `${location} has no usable checkpoint, and its log begins at position ${log.first}.`;
  return new LockstepError('data-damaged', [what, ...causes].join(' '));
}

/** The newest start that can be read. `skipped` hears of each damaged checkpoint on the way. */
export async function newestStart(store: GroupStore, skipped: (cause: string) => void): Promise<Start> {
  const causes: string[] = [];
  for (const position of startsOf(store)) {
    try {
      const start = await readStart(store, position);
      causes.forEach((cause) => skipped(cause));
      return start;
    } catch (error) {
      if (!(error instanceof LockstepError) || error.code === 'data-too-new') throw error;
      causes.push(error.message);
    }
  }
  throw noStart(store, causes);
}

/** Undefined if the log is empty. */
export async function readHistory(store: GroupStore, start: Start): Promise<History | undefined> {
  const header = start.checkpoint && decodeCheckpoint(start.checkpoint).header;
  let { genesis, engine, time, configuration } = header ?? {
    genesis: undefined,
    engine: '',
    time: 0,
    configuration: UNCONFIGURED,
  };
  const [skips, codes] = [[] as Skip[], new Map<string, number>()];
  let completed = start.position;
  let lastCall = 0;
  let lastActive = start.position;
  let witnessed = 0;
  if (start.position < store.log.last) {
    for await (const record of store.log.read(start.position + 1)) {
      const { witnesses, entries } = decodeBatch(record.payload);
      witnessed = witnesses.findLast(({ of }) => of === 'output')?.position ?? witnessed;
      entries.forEach(({ time: at, entry }, index) => {
        if (record.first + index <= start.position) return;
        if (entry.kind !== 'tick' || at > time) lastActive = record.first + index;
        time = Math.max(time, at);
        if (entry.kind === 'genesis') genesis = entry;
        if (entry.kind === 'genesis' || entry.kind === 'upgrade') codes.set(entry.code, record.first + index);
        if (entry.kind === 'configure') configuration = entry.configuration;
        if (entry.kind === 'skip') skips.push(entry);
        if (entry.kind === 'completed') completed = Math.max(completed, entry.through);
        if (entry.kind === 'genesis' || entry.kind === 'restart') engine = entry.engine;
        if (entry.kind === 'call' || entry.kind === 'reply') lastCall = record.first + index;
      });
    }
  }
  completed = Math.max(completed, witnessed);
  return (
    genesis && {
      genesis,
      engine,
      time,
      lastCall,
      isSealed: witnessed >= lastActive,
      configuration,
      completed,
      skips,
      codes,
    }
  );
}

export function writeBundle(store: GroupStore, bundle: Bundle): Promise<void> {
  return store.code.write(bundle.id, toJsonBytes({ format: BUNDLE_FORMAT, bundle }));
}

export async function readBundle(store: GroupStore, id: string): Promise<Bundle> {
  const { format, bundle } = fromJsonBytes(await store.code.read(id)) as { format: number; bundle: Bundle };
  if (format !== BUNDLE_FORMAT) throw tooNew(`${store.location} holds code of format ${format}`);
  return bundle;
}
