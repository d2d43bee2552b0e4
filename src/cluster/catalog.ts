/** Changes the domain's records. Each change is conditional on what was seen, so one that is sent twice takes effect once. */
import type { Entropy } from '../base/environment.js';
import { type Condition, get, insistOn, type Operation, remove, under } from '../base/etcd.js';
import { toHex } from '../base/text.js';
import { discarding } from '../logging/etcd/keys.js';
import { type EtcdStore, openEtcdStore } from '../logging/etcd/store.js';
import type { Directory, DirectoryOptions } from './directory.js';
import { type ClusterRecord, type GroupRecord, putRecord, type Stored } from './records.js';

/** A transaction has 128 conditions at most. */
const MAX_TOGETHER = 64;

export interface Prepared {
  readonly record: GroupRecord;
  /** Holds while nobody has opened or deleted its data. */
  readonly unopened: Condition;
}

export class Catalog {
  constructor(
    private readonly options: DirectoryOptions & { readonly entropy: Entropy },
    private readonly directory: Directory,
  ) {}

  /** Afterwards the directory shows what came of it. False may also mean that an earlier attempt got through. */
  async change(when: readonly Condition[], run: readonly Operation[]): Promise<boolean> {
    const { held } = await insistOn(this.options, { when, run });
    await this.directory.refresh();
    return held;
  }

  /** Founds the cluster if there is none. */
  async cluster(): Promise<Stored<ClusterRecord>> {
    const { layout, entropy } = this.options;
    while (this.directory.cluster === undefined) {
      const record = { id: toHex(entropy.bytes(8)), secret: toHex(entropy.bytes(32)), engine: null };
      await this.change([{ key: layout.cluster, revision: 0 }], [putRecord(layout.cluster, record)]);
    }
    return this.directory.cluster;
  }

  /** It holds only while no node is in the cluster. */
  async setEngine(cluster: Stored<ClusterRecord>, engine: string): Promise<void> {
    const { layout } = this.options;
    await this.change(
      [
        { key: layout.cluster, revision: cluster.revision },
        { ...under(layout.nodes), revision: 0 },
      ],
      [putRecord(layout.cluster, { ...cluster, engine })],
    );
  }

  /** Stores a group's data where no node looks. `publish` then makes it a group, or `abandon` deletes it. */
  async prepare(record: GroupRecord, fill: (store: EtcdStore) => Promise<void>): Promise<Prepared> {
    const { layout } = this.options;
    const keys = layout.keysOf(record);
    const store = await openEtcdStore(this.options, keys, layout.locationOf(record));
    const unopened = { key: keys.epoch, revision: store.epoch };
    try {
      await fill(store);
    } catch (error) {
      // Deleting works even when etcd is full.
      await this.abandon(record).catch(() => undefined);
      throw error;
    }
    return { record, unopened };
  }

  /** As many together as a transaction takes, since they may call each other. One whose name is taken is abandoned. */
  async publish(prepared: readonly Prepared[]): Promise<void> {
    const { groups } = this.options.layout;
    const isFree = ({ record }: Prepared): boolean => !this.directory.groups.has(record.name);
    for (let left = prepared.filter(isFree); left.length > 0;) {
      const some = left.slice(0, MAX_TOGETHER);
      await this.change(
        some.flatMap(({ record, unopened }) => [{ key: groups + record.name, revision: 0 }, unopened]),
        some.map(({ record }) => putRecord(groups + record.name, record)),
      );
      // If none is there, they have been deleted again, or their data has.
      left = (some.every(isFree) ? left.slice(MAX_TOGETHER) : left).filter(isFree);
    }
    for (const { record } of prepared)
      if (this.directory.groups.get(record.name)?.id !== record.id) await this.abandon(record);
  }

  /** Deletes data that no record names. */
  async abandon(record: GroupRecord): Promise<void> {
    const { layout } = this.options;
    const keys = layout.keysOf(record);
    const { found } = await insistOn(this.options, { run: [get({ key: keys.epoch })] });
    // A copy that arrives late must not take data that is prepared again.
    const unopened = { key: keys.epoch, revision: found[0]?.[0]?.revision ?? 0 };
    await this.directory.refresh();
    const named = this.directory.groups.get(record.name);
    if (named?.id === record.id) return;
    const unchanged = { key: layout.groups + record.name, revision: named?.revision ?? 0 };
    await this.change([unchanged, unopened], discarding(keys));
  }

  /** Does nothing once the group is gone, or the guard has failed. */
  async amend(group: GroupRecord, changes: Partial<GroupRecord>, guard: Condition): Promise<void> {
    const key = this.options.layout.groups + group.name;
    for (let last = 0; ;) {
      const now = this.directory.groups.get(group.name);
      if (now?.id !== group.id) return;
      const next = { ...now, ...changes };
      if (now.revision === last || JSON.stringify(next) === JSON.stringify(now)) return;
      await this.change([{ key, revision: now.revision }, guard], [putRecord(key, next)]);
      last = now.revision;
    }
  }

  /** The record and all the data go in one step, unless the record has changed. Resolves to whether it is gone. */
  async delete(group: Stored<GroupRecord>): Promise<boolean> {
    const { layout } = this.options;
    const key = layout.groups + group.name;
    await this.change(
      [{ key, revision: group.revision }],
      [remove({ key }), remove({ key: layout.leads + group.name }), ...discarding(layout.keysOf(group))],
    );
    return this.directory.groups.get(group.name)?.id !== group.id;
  }

  /** Names a group's leader, unless another has been named since `revision`. */
  async appoint(group: Stored<GroupRecord>, run: string, revision: number): Promise<void> {
    const { layout } = this.options;
    const key = layout.leads + group.name;
    const when = [
      { key, revision },
      { key: layout.groups + group.name, revision: group.revision },
    ];
    await this.change(when, [putRecord(key, { run })]);
  }
}
