import { LockstepError } from '../base/errors.js';
import {
  assertCodeId,
  assertPosition,
  closedLog,
  closedStore,
  groupInUse,
  indexHolding,
  refusalOf,
  trimmedAway,
} from './contract.js';
import type { Checkpoints, CodeStore, GroupStore, Log, LogRecord, Storage } from './storage.js';

/** What outlives `close`. Bytes are copied in and out, so nothing that a caller does can alter them. */
interface GroupData {
  last: number;
  readonly records: LogRecord[];
  readonly checkpoints: Map<number, Uint8Array>;
  readonly code: Map<string, Uint8Array>;
}

/** One opening of a group's data. */
interface Opening {
  readonly location: string;
  readonly data: GroupData;
  isClosed: boolean;
}

/** Acts at once, and reports through a promise, also when `action` throws. */
function settle<T>(action: () => T): Promise<T> {
  return new Promise((resolve) => resolve(action()));
}

function whileOpen<T>(opening: Opening, action: (data: GroupData) => T): Promise<T> {
  return settle(() => {
    if (opening.isClosed) throw closedStore(opening.location);
    return action(opening.data);
  });
}

class MemoryLog implements Log {
  readonly #opening: Opening;

  constructor(opening: Opening) {
    this.#opening = opening;
  }

  get first(): number {
    return this.#opening.data.records[0]?.first ?? this.last + 1;
  }

  get last(): number {
    return this.#opening.data.last;
  }

  append(count: number, payload: Uint8Array): Promise<LogRecord> {
    const { data, isClosed, location } = this.#opening;
    const refusal = isClosed ? closedLog(location) : refusalOf(count, payload);
    if (refusal) return Promise.reject(refusal);
    const first = data.last + 1;
    data.records.push({ first, count, payload: new Uint8Array(payload) });
    data.last += count;
    return Promise.resolve({ first, count, payload });
  }

  async *read(from: number): AsyncIterable<LogRecord> {
    for (let position = from, last = this.last; position <= last;) {
      const record = await whileOpen(
        this.#opening,
        ({ records }) => records[indexHolding(records, position)],
      );
      if (!record) throw trimmedAway(this.#opening.location, position, this.first);
      yield { ...record, payload: record.payload.slice() };
      position = record.first + record.count;
    }
  }

  trim(before: number): Promise<void> {
    return whileOpen(this.#opening, ({ records, last }) => {
      records.splice(0, before > last ? records.length : Math.max(0, indexHolding(records, before)));
    });
  }
}

function copyOf(payload: Uint8Array | undefined, what: string, { location }: Opening): Uint8Array {
  if (!payload) throw new LockstepError('data-missing', `There is no ${what} in ${location}.`);
  return payload.slice();
}

function checkpointsOf(opening: Opening): Checkpoints {
  return {
    get positions() {
      return [...opening.data.checkpoints.keys()].sort((a, b) => b - a);
    },
    write: (position, payload) =>
      whileOpen(opening, ({ checkpoints }) => {
        assertPosition(position);
        checkpoints.set(position, new Uint8Array(payload));
      }),
    read: (position) =>
      whileOpen(opening, ({ checkpoints }) =>
        copyOf(checkpoints.get(position), `checkpoint at position ${position}`, opening),
      ),
    remove: (position) =>
      whileOpen(opening, ({ checkpoints }) => {
        checkpoints.delete(position);
      }),
  };
}

function codeOf(opening: Opening): CodeStore {
  return {
    write: (id, payload) =>
      whileOpen(opening, ({ code }) => {
        assertCodeId(id);
        code.set(id, new Uint8Array(payload));
      }),
    read: (id) => whileOpen(opening, ({ code }) => copyOf(code.get(id), `code with the id ${id}`, opening)),
  };
}

/** Storage that lasts as long as the object does. After `close` it can be used again, as after a restart. */
export function createMemoryStorage(): Storage {
  const groups = new Map<string, Opening>();

  function closedData(group: string): GroupData | undefined {
    const opening = groups.get(group);
    if (opening && !opening.isClosed) throw groupInUse(opening.location);
    return opening?.data;
  }

  function open(group: string): GroupStore {
    const data = closedData(group) ?? { last: 0, records: [], checkpoints: new Map(), code: new Map() };
    const opening: Opening = { location: `memory:${group}`, data, isClosed: false };
    groups.set(group, opening);
    return {
      location: opening.location,
      log: new MemoryLog(opening),
      checkpoints: checkpointsOf(opening),
      code: codeOf(opening),
      close: () =>
        settle(() => {
          opening.isClosed = true;
        }),
    };
  }

  return {
    groups: () => settle(() => [...groups.keys()].sort()),
    open: (group) => settle(() => open(group)),
    discard: (group) =>
      settle(() => {
        if (closedData(group)) groups.delete(group);
      }),
    close: () =>
      settle(() => {
        for (const opening of groups.values()) opening.isClosed = true;
      }),
  };
}
