/** Copies all groups out of a cluster that goes on serving, as they stood at one moment. */
import { LockstepError } from '../base/errors.js';
import { get, insist, type Operation, type Transacted, under } from '../base/etcd.js';
import { copyGroup } from '../group/copy.js';
import { readOnlyRefusal } from '../logging/contract.js';
import { fieldsIn, type Head, headIn, headsIn } from '../logging/etcd/keys.js';
import { Reader } from '../logging/etcd/reader.js';
import { checkpointName } from '../logging/etcd/store.js';
import type { GroupStore, Storage } from '../logging/storage.js';
import { fetchCheckpoint } from './copies.js';
import type { Parts } from './parts.js';
import type { GroupRecord } from './records.js';

/** A trim may overtake the copying, or a checkpoint be out of reach. Then only what a start needs is copied. */
const ATTEMPTS = 3;
const MAX_FAILURES = 20;

function fetch({ etcd, clock }: Parts, run: readonly Operation[]): Promise<Transacted> {
  let failures = 0;
  return insist(
    clock,
    () => ++failures < MAX_FAILURES,
    (timeoutMs) => etcd.transact({ run }, 4 * timeoutMs),
  );
}

async function viewOf(parts: Parts, record: GroupRecord, { first, last }: Head): Promise<GroupStore> {
  const [keys, location] = [parts.layout.keysOf(record), parts.layout.locationOf(record)];
  const reader = new Reader(keys, location, (gets) => fetch(parts, gets));
  const folder = `${keys.data}checkpoints/`;
  const [pairs = []] = (await fetch(parts, [{ kind: 'get', ...under(folder), keysOnly: true }])).found;
  const positions = pairs.map(({ key }) => Number(key.slice(folder.length))).filter((at) => at <= last);
  const refuse = (): Promise<never> => Promise.reject(readOnlyRefusal(location));
  const read = async (position: number): Promise<Uint8Array> => {
    const stored = await reader.blob(checkpointName(position), `checkpoint at position ${position}`);
    return fetchCheckpoint(parts, record, position, stored);
  };
  return {
    location,
    log: { first, last, read: (from) => reader.records(from, last), append: refuse, trim: refuse },
    checkpoints: { positions: positions.reverse(), read, write: refuse, remove: refuse },
    code: { read: (id) => reader.blob(`code/${id}`, `code with the id ${id}`), write: refuse },
    close: () => Promise.resolve(),
  };
}

async function attempt(parts: Parts, storage: Storage, isWhole: boolean): Promise<Record<string, number>> {
  const { layout } = parts;
  // In one transaction, so that no group has the reply to a call which its callee's copy lacks.
  const [groups = [], heads = []] = (
    await fetch(parts, [get(under(layout.groups)), get(under(headsIn(layout.prefix)))])
  ).found;
  const exported: [string, number][] = [];
  for (const record of groups.map((pair) => fieldsIn(pair) as GroupRecord)) {
    const head = headIn(heads.find(({ key }) => key === layout.keysOf(record).head));
    if (head.last === 0) continue;
    const store = await storage.open(record.name);
    await viewOf(parts, record, head)
      .then((view) => copyGroup(view, store, isWhole))
      .finally(() => store.close());
    exported.push([record.name, head.last]);
  }
  return Object.fromEntries(exported);
}

/** The storage must be empty, and is so again if it fails. Resolves to the last position of each group. */
export async function exportGroups(parts: Parts, storage: Storage): Promise<Record<string, number>> {
  for (let attempts = 1; ; attempts++) {
    try {
      return await attempt(parts, storage, attempts === 1);
    } catch (error) {
      for (const group of await storage.groups()) await storage.discard(group);
      if (attempts === ATTEMPTS || !(error instanceof LockstepError) || error.code === 'storage-failed')
        throw error;
    }
  }
}
