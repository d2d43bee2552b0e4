/** What this node has heard of each group from its leader. */
import { propertiesOf } from '../base/properties.js';
import type { GroupProperties, GroupStatus } from '../base/status.js';
import type { Bulletin } from './messages.js';
import type { Parts } from './parts.js';
import type { GroupRecord } from './records.js';

export class Board {
  /** By the group, and then by the sender. A bulletin may come before the directory names its sender. */
  readonly #bulletins = new Map<string, Map<string, Bulletin>>();
  /** The newest that had a status, from whichever leader. */
  readonly #last = new Map<string, Bulletin>();

  constructor(private readonly parts: Pick<Parts, 'directory' | 'peers'>) {}

  take(from: string, group: string, bulletin: Bulletin): void {
    this.#bulletins.set(
      group,
      (this.#bulletins.get(group) ?? new Map<string, Bulletin>()).set(from, bulletin),
    );
    const last = this.#last.get(group);
    if (bulletin.status?.code && (last?.id !== bulletin.id || last.lead <= bulletin.lead))
      this.#last.set(group, bulletin);
  }

  lost(run: string): void {
    for (const [group, bulletins] of this.#bulletins) {
      bulletins.delete(run);
      if (bulletins.size === 0) this.#bulletins.delete(group);
    }
  }

  /** Call this when the directory has changed. */
  tidy(): void {
    const { groups, revision } = this.parts.directory;
    for (const group of this.#last.keys()) if (!groups.has(group)) this.#last.delete(group);
    for (const [group, bulletins] of this.#bulletins) {
      if (groups.has(group)) continue;
      for (const [run, { lead }] of bulletins) if (lead <= revision) bulletins.delete(run);
      if (bulletins.size === 0) this.#bulletins.delete(group);
    }
  }

  /** Undefined unless the group has a leader that this node hears. */
  leaderOf(group: string): { readonly run: string; readonly bulletin: Bulletin } | undefined {
    const lead = this.parts.directory.leads.get(group);
    const bulletin = lead && this.#bulletins.get(group)?.get(lead.run);
    return lead && bulletin?.lead === lead.revision ? { run: lead.run, bulletin } : undefined;
  }

  propertiesOf(record: GroupRecord): GroupProperties {
    const { creation } = record;
    const known = this.leaderOf(record.name)?.bulletin.properties ?? this.#lastOf(record)?.properties;
    return known ?? { inForce: propertiesOf(creation), service: {}, creation, live: {} };
  }

  /** `isolation` is why this node can't know. */
  statusOf(record: GroupRecord, isolation: string | undefined): GroupStatus {
    const { run = '', bulletin } = (isolation === undefined ? this.leaderOf(record.name) : undefined) ?? {};
    const { status, isOpen, failure } = bulletin ?? {};
    const leader = this.parts.directory.nodeOf(run)?.name ?? null;
    if (status && !failure) {
      const isEarly = status.state === 'serving' && !isOpen && record.hasServed !== true;
      return { ...status, leader, state: isEarly ? 'starting' : status.state };
    }
    const { style } = this.propertiesOf(record).inForce;
    return {
      ...{
        style,
        position: 0,
        checkpoint: null,
        checkpointProblem: null,
        code: null,
        methods: [],
        app: false,
      },
      ...{ view: '', ...this.#lastOf(record)?.status, leader, primary: null, members: [] },
      state: failure ? 'failed' : 'starting',
      problem:
        isolation ??
        failure?.message ??
        (bulletin ? null : `${record.name} has no leader that this node hears.`),
    };
  }

  #lastOf({ name, id }: GroupRecord): Bulletin | undefined {
    const last = this.#last.get(name);
    return last?.id === id ? last : undefined;
  }
}
