/** Watches what etcd commits. It fills the journals, announces the moments, and holds each write to the log's rules. */
import { type Change, type Pair, type Transaction, under } from '../../../base/etcd.js';
import { type GroupRecord, Layout } from '../../../cluster/records.js';
import type { Copy } from '../../../cluster/shelf.js';
import { decodeBatch, type Entry } from '../../../logging/entries.js';
import { fieldsIn, type Head, headIn, type Keys } from '../../../logging/etcd/keys.js';
import { type Parcel, partKeysOf, unwrap } from '../../../logging/etcd/parcels.js';
import { fromJsonBytes } from '../../../replica/checkpoint.js';
import { Random } from '../../random.js';
import { putsOf } from '../etcd/keyspace.js';
import type { SimulatedEtcd } from '../etcd/server.js';
import type { Scope } from '../loop.js';
import { EPOCH } from '../process.js';
import { announceEntries, enterRecord, methodsOf } from '../storage.js';
import type { World } from '../world.js';

export const DOMAIN = 'simulated';
const LAYOUT = new Layout(DOMAIN);
const KEY = new RegExp(`^${LAYOUT.prefix}(?:heads|data)/([^/]+)\\.([\\da-f]{16})(?:/([a-z]+)(?:/(\\d+))?)?$`);
/** A host's own clock is used while it is within 2 s of the others', and etcd tells its own to the second. */
const MAX_CLOCK_ERROR_MS = 3000;

/** One node's time as a group's leader. */
export interface Reign {
  readonly epoch: number;
  readonly node: string;
  /** The end of the log when it began. */
  readonly inherited: number;
}

export interface LogsEvents {
  /** The log now begins at this position. */
  trimmed(group: string, first: number): void;
  /** A node has been taken out of the cluster, or has taken a group that was not handed to it. */
  ousted(text: string): void;
}

const entriesOf = ({ payload }: Parcel): Entry[] => decodeBatch(payload).entries.map(({ entry }) => entry);

export class LogsWatch {
  readonly reigns = new Map<string, Reign>();
  /** When each group's newest checkpoint was entered in etcd. */
  readonly checkpointedAt = new Map<string, number>();
  /** By their keys. */
  readonly #heads = new Map<string, Head>();
  readonly #ids = new Map<string, string>();
  readonly #random: Random;

  constructor(
    private readonly world: World,
    private readonly etcd: SimulatedEtcd,
    private readonly events: LogsEvents,
  ) {
    this.#random = new Random(world.plan.seed, 'late requests');
    etcd.listeners.add((changes) => changes.forEach((change) => this.#changed(change)));
  }

  recordOf(group: string): GroupRecord | undefined {
    const [pair] = this.etcd.keyspace.find({ key: LAYOUT.groups + group });
    return pair && (fieldsIn(pair) as GroupRecord);
  }

  /** Those that etcd names, oldest first. */
  checkpointsOf(group: string): Copy[] {
    const record = this.recordOf(group);
    if (record === undefined) return [];
    const keys = LAYOUT.keysOf(record);
    return this.etcd.keyspace.find(under(`${keys.data}checkpoints/`)).map((pair) => ({
      group: record.id,
      position: Number(KEY.exec(pair.key)?.[4]),
      digest: (fromJsonBytes(this.#parcelOf(keys, pair).payload) as Copy).digest,
    }));
  }

  /** The first position from which the stored records lead to the journal's end. */
  reachOf(group: string): number {
    const record = this.recordOf(group);
    let first = this.world.evidence.journalOf(group).last + 1;
    if (record === undefined) return first;
    const keys = LAYOUT.keysOf(record);
    for (const pair of this.etcd.keyspace.find(under(`${keys.data}log/`)).reverse())
      if (Number(KEY.exec(pair.key)?.[4]) === first - 1) first -= this.#parcelOf(keys, pair).count;
    return first;
  }

  /** A node has sent this. */
  sent(node: string, scope: Scope, transaction: Transaction): void {
    for (const { key, value } of putsOf(transaction)) {
      const [, group = '', id = '', part] = KEY.exec(key) ?? [];
      const pair = { key, value, revision: 0 };
      if (part === 'checkpoints') this.world.moment('checkpoint', { group, node });
      if (part !== 'log' || partKeysOf(LAYOUT.keysOf({ name: group, id }), pair).length > 0) continue;
      const entries = entriesOf(unwrap(pair, []));
      const methods = methodsOf(entries);
      if (methods.length > 0) this.world.moment('written', { group, node, methods });
      announceEntries(this.world, { group, node }, scope, entries, false);
    }
  }

  #parcelOf(keys: Keys, pair: Pair): Parcel {
    const parts = partKeysOf(keys, pair).flatMap((key) => this.etcd.keyspace.find({ key }));
    return unwrap(
      pair,
      parts.map(({ value }) => value),
    );
  }

  #changed({ key, value, revision }: Change): void {
    const { evidence } = this.world;
    const node = this.etcd.asker ?? '';
    if (key.startsWith(LAYOUT.state)) return this.#stateChanged({ key, value, revision }, node);
    const [, group = '', id, part, position] = KEY.exec(key) ?? [];
    // Each node that finds no such group prepares one, and only one of those is published.
    if (value === undefined || id === undefined || id !== this.#ids.get(group)) return;
    const [keys, pair] = [LAYOUT.keysOf({ name: group, id }), { key, value, revision }];
    if (part === undefined) this.#written(group, key, headIn(pair), node);
    else if (part === 'epoch') this.#takenOver(group, revision, node);
    else if (part === 'log') this.#appended(group, Number(position), this.#parcelOf(keys, pair), node);
    else if (part === 'checkpoints') {
      this.checkpointedAt.set(group, evidence.now());
      evidence.note(group, 'checkpoint', `Checkpoint at position ${Number(position)}`);
      evidence.reach('checkpoint stored');
      this.world.moment('checkpoint', { group, node });
    }
  }

  #stateChanged({ key, value }: Change, node: string): void {
    const name = key.slice(key.lastIndexOf('/') + 1);
    const fields = (stored: Uint8Array | undefined): { id?: string; run?: string } =>
      stored ? fieldsIn({ key, value: stored }) : {};
    const { id, run } = fields(value);
    if (key === LAYOUT.nodes + name && value === undefined) this.events.ousted(`${name} lost its lease`);
    else if (key === LAYOUT.leads + name && run !== undefined) {
      const [own] = this.etcd.keyspace.find({ key: LAYOUT.nodes + node });
      if (fields(own?.value).run === run) this.events.ousted(`${node} took ${name} from its leader`);
      else this.world.evidence.reach('group handed to another node');
    } else if (key === LAYOUT.groups + name && id !== undefined) this.#ids.set(name, id);
    else if (key === LAYOUT.groups + name) {
      this.#ids.delete(name);
      this.world.evidence.forgetAfter(name, 0);
      this.world.evidence.reach('new group discarded after a failed start');
    }
  }

  #takenOver(group: string, epoch: number, node: string): void {
    const { evidence } = this.world;
    const before = this.reigns.get(group);
    this.reigns.set(group, { epoch, node, inherited: evidence.journalOf(group).last });
    evidence.note(group, 'notice', `${node} leads it, under epoch ${epoch}`);
    if (before === undefined) return;
    evidence.reach(before.node === node ? 'leader began a new term' : 'another node took over');
    this.etcd.releaseLate(this.#random);
    this.world.moment('takeover', { group, node });
  }

  #written(group: string, key: string, head: Head, node: string): void {
    const { evidence } = this.world;
    const [before, reign] = [this.#heads.get(key), this.reigns.get(group)];
    this.#heads.set(key, head);
    if (reign && head.epoch < reign.epoch) {
      const late = `${node} wrote to the log of ${group} under epoch ${head.epoch}`;
      evidence.violate('cluster', `${late}, after ${reign.node} had taken epoch ${reign.epoch}.`);
    } else if (head.epoch === before?.epoch && head.write <= before.write) {
      const write = `Write ${head.write} of ${node} to the log of ${group}`;
      evidence.violate('exactly-once', `${write} took effect after its write ${before.write} had.`);
    } else if (head.first > (before?.first ?? 1)) {
      evidence.reach('log trimmed');
      this.events.trimmed(group, head.first);
      this.world.moment('checkpoint', { group, node });
    }
  }

  #appended(group: string, last: number, parcel: Parcel, node: string): void {
    const { world } = this;
    const { evidence } = world;
    const journal = evidence.journalOf(group);
    const [first, expected, earliest] = [
      last - parcel.count + 1,
      journal.last + 1,
      journal.loggedAt(journal.last),
    ];
    if (first !== expected) {
      const message = `${node} wrote position ${first} of the log of ${group}, which had reached ${expected - 1}.`;
      return evidence.violate(first < expected ? 'exactly-once' : 'durability', message);
    }
    enterRecord(world, group, { first, ...parcel });
    const { entries } = decodeBatch(parcel.payload);
    // It was stamped after the record before it was stored, and before now.
    for (const { time } of entries.filter(({ entry }) => entry.kind === 'call').slice(0, 1)) {
      const errorMs = Math.max(time - EPOCH - evidence.now(), 0) + Math.min(time - EPOCH - earliest, 0);
      if (Math.abs(errorMs) <= MAX_CLOCK_ERROR_MS) continue;
      const error = `${Math.round(Math.abs(errorMs))} ms ${errorMs > 0 ? 'ahead of' : 'behind'} true time`;
      evidence.violate('cluster', `At position ${first}, ${node} put the time of ${group} ${error}.`);
    }
    announceEntries(world, { group, node }, world.loop.root, entriesOf(parcel), true);
  }
}
