import { get, insistOn, type Operation, type Transacted, under } from '../../src/base/etcd.js';
import { groupInUse } from '../../src/logging/contract.js';
import type { Storage } from '../../src/logging/storage.js';
import { discarding, headsIn, keysOf } from '../../src/logging/etcd/keys.js';
import { type EtcdStore, openEtcdStore, type StoreOptions } from '../../src/logging/etcd/store.js';

/** All groups under one prefix of etcd, as the tests of every back end want them. */
export function etcdStorage(options: StoreOptions, prefix: string): Storage {
  const opened = new Map<string, Promise<EtcdStore>>();
  const locationOf = (group: string): string => `etcd:${keysOf(prefix, group).data}`;
  const send = (run: Operation[], when?: { key: string; revision: number }[]): Promise<Transacted> =>
    insistOn(options, { when, run });

  const open = async (group: string): Promise<EtcdStore> => {
    try {
      const store = await openEtcdStore(options, keysOf(prefix, group), locationOf(group));
      let closing: Promise<void> | undefined;
      return { ...store, close: () => (closing ??= store.close().finally(() => opened.delete(group))) };
    } catch (error) {
      opened.delete(group);
      throw error;
    }
  };

  return {
    async groups() {
      const heads = headsIn(prefix);
      const [pairs = []] = (await send([get(under(heads))])).found;
      return [...new Set([...pairs.map(({ key }) => key.slice(heads.length)), ...opened.keys()])].sort();
    },
    open(group) {
      if (opened.has(group)) return Promise.reject(groupInUse(locationOf(group)));
      const opening = open(group);
      opened.set(group, opening);
      return opening;
    },
    async discard(group) {
      if (opened.has(group)) throw groupInUse(locationOf(group));
      const keys = keysOf(prefix, group);
      const [[epoch] = []] = (await send([get({ key: keys.epoch })])).found;
      // A copy that arrives late must not take the group that is made next.
      if (epoch) await send(discarding(keys), [{ key: keys.epoch, revision: epoch.revision }]);
    },
    async close() {
      await Promise.allSettled([...opened.values()].map(async (store) => (await store).close()));
    },
  };
}
