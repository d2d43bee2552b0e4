/** One group's log, checkpoints and code in etcd. */
import { LockstepError, messageOf } from '../../base/errors.js';
import { type Operation, remove, under } from '../../base/etcd.js';
import { assertCodeId, assertPosition, closedLog, closedStore, refusalOf } from '../contract.js';
import { AppendError, type GroupStore, type LogRecord } from '../storage.js';
import { Turns } from '../turns.js';
import { type Keys, sortable } from './keys.js';
import { type Parcel, partsOf, tidy, wrap } from './parcels.js';
import { Reader } from './reader.js';
import { Writer, type WriterOptions } from './writer.js';

const MIB = 1024 * 1024;
/** A log holds two such stretches, so all together take half of etcd's default quota. */
const SHARED_BUDGET_BYTES = 512 * MIB;
/** A new leader reads all that follows the newest checkpoint. */
const MAX_BUDGET_BYTES = 32 * MIB;
const OVERHEAD_BYTES = 1024;
/** A record's key, its header, and etcd's own bookkeeping. */
const KEY_BYTES = 200;

export interface EtcdStore extends GroupStore {
  /** Higher at each opening. Only the store with the highest can write. */
  readonly epoch: number;
  /** Set while the log is over its limit. It still takes appends, since only a checkpoint can shorten it. */
  readonly overflow: string | undefined;
  /** Whether no other had been opened, at some time after the call. */
  confirm(): Promise<boolean>;
}

export interface StoreOptions extends WriterOptions {
  readonly maxLogBytes?: number;
  /** How many share this etcd's quota. */
  readonly groups?: () => number;
  /** Data has been deleted at this revision. Its room is free once etcd is compacted that far. */
  readonly freed?: (revision: number) => void;
}

export const checkpointName = (position: number): string => `checkpoints/${sortable(position)}`;

export async function openEtcdStore(options: StoreOptions, keys: Keys, location: string): Promise<EtcdStore> {
  const { writer, names } = await Writer.open(options, keys, location, `${keys.data}checkpoints/`);
  const reader = new Reader(keys, location, (gets) => writer.read(gets));
  const positions = new Set(names.map(Number));
  const [logTurns, blobTurns] = [new Turns(), new Turns()];
  let [isClosed, serial, failures] = [false, 0, 0];

  const store = async (name: string, parcel: Parcel, last?: number): Promise<void> => {
    const tag = { epoch: writer.epoch, serial: ++serial };
    const steps = wrap(keys, name, tag, parcel);
    const final = steps.pop() as Operation[];
    for (const step of steps)
      await writer.write(step).catch((error: unknown) => {
        throw error instanceof AppendError ? new AppendError(error.message, false, error.fatal) : error;
      });
    // What a record has left behind goes with the trim.
    if (last === undefined) await writer.write([...final, ...tidy(keys, name, tag)]);
    else await writer.write(final, { last, addedBytes: parcel.payload.length + KEY_BYTES });
  };

  const change = (turns: Turns, make: () => Promise<void>): Promise<void> => {
    if (isClosed) return Promise.reject(closedStore(location));
    return turns.take(make).catch((cause: unknown) => {
      if (!(cause instanceof AppendError)) throw cause;
      throw new LockstepError('storage-failed', `Can't write to ${location}. ${messageOf(cause)}`, { cause });
    });
  };

  const append = (count: number, payload: Uint8Array): Promise<LogRecord> => {
    const refusal = isClosed ? closedLog(location) : refusalOf(count, payload);
    if (refusal) return Promise.reject(refusal);
    const failuresBefore = failures;
    return logTurns.take(async () => {
      if (failures > failuresBefore) throw new AppendError('The append before it has failed.', false, false);
      const first = writer.head.last + 1;
      const last = first + count - 1;
      try {
        await store(`log/${sortable(last)}`, { count, payload }, last);
      } catch (error) {
        failures++;
        throw error;
      }
      return { first, count, payload };
    });
  };

  const trim = async (before: number): Promise<void> => {
    const { first: oldest, last } = writer.head;
    let first = Math.min(before, last + 1);
    if (first <= oldest) return;
    for await (const holder of reader.records(first, last)) {
      first = holder.first;
      break;
    }
    const upTo = (folder: string): Operation => remove({ key: folder, end: folder + sortable(first) });
    await writer.write([upTo(`${keys.data}log/`), upTo(partsOf(keys, 'log/'))], { first });
    options.freed?.(writer.revision);
  };

  return {
    location,
    epoch: writer.epoch,
    get overflow() {
      const { maxLogBytes = Infinity } = options;
      if (writer.head.bytes <= maxLogBytes) return undefined;
      return `The log in ${location} is over its limit of ${maxLogBytes / MIB} MiB, so calls are refused until it can be trimmed. Mend its checkpoints, add nodes, or raise --etcd-log-limit.`;
    },
    confirm: () => writer.confirm(),
    log: {
      get budget() {
        const share = SHARED_BUDGET_BYTES / (options.groups?.() ?? 1);
        const most = Math.min(MAX_BUDGET_BYTES, (options.maxLogBytes ?? Infinity) / 4);
        return { bytes: Math.min(Math.max(MIB, share), most), overheadBytes: OVERHEAD_BYTES };
      },
      get first() {
        return writer.head.first;
      },
      get last() {
        return writer.head.last;
      },
      append,
      read: (from) => reader.records(from, writer.head.last),
      trim: (before) => change(blobTurns, () => trim(before)),
    },
    checkpoints: {
      get positions() {
        return [...positions].sort((a, b) => b - a);
      },
      write: (position, payload) =>
        change(blobTurns, async () => {
          assertPosition(position);
          await store(checkpointName(position), { count: 0, payload });
          positions.add(position);
        }),
      read: (position) => reader.blob(checkpointName(position), `checkpoint at position ${position}`),
      remove: (position) =>
        change(blobTurns, async () => {
          const name = checkpointName(position);
          await writer.write([remove({ key: keys.data + name }), remove(under(`${partsOf(keys, name)}/`))]);
          positions.delete(position);
        }),
    },
    code: {
      write: (id, payload) =>
        change(blobTurns, () => {
          assertCodeId(id);
          return store(`code/${id}`, { count: 0, payload });
        }),
      read: (id) => reader.blob(`code/${id}`, `code with the id ${id}`),
    },
    async close() {
      isClosed = true;
      await Promise.all([logTurns.finished(), blobTurns.finished()]);
    },
  };
}
