/**
 * Moves the groups of a node on its own into a cluster. The folder is marked before any group can run there, so the two
 * never run side by side, and a move that was cut short can be made again.
 */
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { Reporter } from '../../base/environment.js';
import { LockstepError } from '../../base/errors.js';
import { EtcdError } from '../../base/etcd.js';
import { toHex } from '../../base/text.js';
import { advised } from '../../cluster/advice.js';
import { Catalog, type Prepared } from '../../cluster/catalog.js';
import { Directory } from '../../cluster/directory.js';
import { type GroupRecord, Layout } from '../../cluster/records.js';
import { copyGroup } from '../../group/copy.js';
import { newestStart, readHistory } from '../../group/recovery.js';
import { Hung, replayGroup } from '../../group/replay.js';
import { openFileStorage } from '../../logging/file-storage.js';
import { AppendError, type GroupStore } from '../../logging/storage.js';
import { realDisk } from '../../platform/disk.js';
import { RealEtcd } from '../../platform/etcd/client.js';
import { realClock, realEntropy } from '../../platform/system.js';
import { Threads } from '../../platform/threads.js';
import { buildPrelude } from '../../realm/bundle/prelude.js';
import { MOVED_MARK, refuseUnfinished } from '../folder.js';
import { Stores } from '../stores.js';
import { readMark, writeMark } from './moved.js';
import { type EtcdOptions, etcdSettingsOf } from './options.js';

/** How long etcd may give no answer. */
const PATIENCE_MS = 15_000;
/** For one step of a log that did not end in a clean stop, and so may end in a poison call. */
const STEP_TIMEOUT_MS = 60_000;

/** Replays it, so that nothing is moved that does not reproduce its digests. Undefined if its log is empty. */
async function recordOf(
  name: string,
  id: string,
  store: GroupStore,
  workers: Threads,
): Promise<GroupRecord | undefined> {
  const history = await readHistory(store, await newestStart(store, () => undefined));
  const timeoutMs = history?.isSealed ? undefined : STEP_TIMEOUT_MS;
  const world = { prelude: await buildPrelude(), workers, clock: realClock, timeoutMs };
  const { code } = await replayGroup(store, world).catch((cause: unknown) => {
    if (!(cause instanceof Hung)) throw cause;
    throw new LockstepError(
      'bad-service',
      `Nothing was moved, because a step of ${name} ran for more than ${STEP_TIMEOUT_MS / 1000} s. ` +
        'Start a node on the folder, which leaves out a call that never ends. Stop it with SIGTERM, and import again.',
      { cause },
    );
  });
  if (history === undefined) return undefined;
  const { creation, isCreated } = history.configuration;
  return { name, id, code: code ?? history.genesis.code, creation, isCreated, hasServed: true };
}

async function move(
  data: string,
  stores: Stores,
  directory: Directory,
  catalog: Catalog,
  workers: Threads,
): Promise<string[]> {
  const earlier = await readMark(data);
  await directory.refresh();
  if (earlier && (earlier.isDone || earlier.cluster !== directory.cluster?.id))
    throw new LockstepError(
      'data-locked',
      `The groups in ${data} have been moved already, into ${earlier.cluster === directory.cluster?.id ? 'this' : 'another'} cluster. ` +
        `If they are gone from there for good, delete ${join(data, MOVED_MARK)} and try again.`,
    );
  const ids = new Map([...stores.names].map((name) => [name, toHex(realEntropy.bytes(8))]));
  for (const [name, id] of earlier?.ids ?? []) ids.set(name, id);
  const isIn = (name: string): boolean => directory.groups.get(name)?.id === ids.get(name);
  const refuseTaken = (): void => {
    const taken = [...ids.keys()].find((name) => directory.groups.has(name) && !isIn(name));
    if (taken === undefined) return;
    const advice = 'Import before you start a node with that service, or delete the group there.';
    throw new LockstepError('data-locked', `The cluster has a group ${taken} already. ${advice}`);
  };
  refuseTaken();
  const records: GroupRecord[] = [];
  for (const [name, id] of ids) {
    const record = isIn(name) ? undefined : await recordOf(name, id, await stores.open(name), workers);
    if (record) records.push(record);
  }
  const mark = { cluster: (await catalog.cluster()).id, ids: [...ids], isDone: false };
  await writeMark(data, mark);
  const prepared: Prepared[] = [];
  try {
    for (const record of records) {
      await catalog.abandon(record);
      prepared.push(
        await catalog.prepare(record, async (store) => copyGroup(await stores.open(record.name), store)),
      );
    }
    refuseTaken();
  } catch (error) {
    // No node can have seen any of it.
    if (earlier === undefined) await rm(join(data, MOVED_MARK));
    await Promise.allSettled(prepared.map(({ record }) => catalog.abandon(record)));
    throw error;
  }
  await catalog.publish(prepared);
  refuseTaken();
  const missing = records.find(({ name }) => !isIn(name));
  if (missing)
    throw new LockstepError('storage-failed', `The import of ${missing.name} did not hold. Run it again.`);
  await writeMark(data, { ...mark, isDone: true });
  return [...ids.keys()].filter(isIn);
}

/** No node may be running on the folder. Resolves to the names of the groups. */
export async function importFolder(data: string, options: EtcdOptions, report: Reporter): Promise<string[]> {
  const { urls, access, domain } = etcdSettingsOf(options);
  refuseUnfinished(data);
  const look = await openFileStorage(realDisk, data, { report, readOnly: true });
  if ((await look.groups().finally(() => look.close())).length === 0)
    throw new LockstepError(
      'data-missing',
      `${data} holds no group's data. Give the folder that was passed as --data.`,
    );
  const storage = await openFileStorage(realDisk, data, { report });
  const [etcd, workers] = [new RealEtcd(urls, access), new Threads(false)];
  let failing = { since: 0, last: -Infinity };
  const goesOn = (): boolean => {
    const now = realClock.elapsed();
    failing = { since: now - failing.last > PATIENCE_MS ? now : failing.since, last: now };
    return now - failing.since < PATIENCE_MS;
  };
  const reach = { etcd, clock: realClock, entropy: realEntropy, layout: new Layout(domain), goesOn };
  try {
    const directory = new Directory(reach);
    return await move(data, await Stores.of(storage), directory, new Catalog(reach, directory), workers);
  } catch (cause) {
    if (!(cause instanceof EtcdError || cause instanceof AppendError)) throw cause;
    throw new LockstepError(
      'storage-failed',
      `The import did not end, and can be run again. ${advised(cause)}`,
      { cause },
    );
  } finally {
    etcd.close();
    await workers.close();
    await storage.close();
  }
}
