/** What a cluster promises besides a node on its own. Some of it holds only while one kind of fault is all that has struck. */
import { join } from 'node:path';
import { messageOf } from '../../../base/errors.js';
import type { GroupEvent } from '../../../base/events.js';
import { failureOf } from '../../../base/reply.js';
import { listOf } from '../../../base/text.js';
import { CLUSTER_FOLDER } from '../../../cluster/identity.js';
import { Shelf } from '../../../cluster/shelf.js';
import type { Evidence, Happening } from '../../evidence.js';
import type { FaultKind } from '../../faults.js';
import { describeCall } from '../../words.js';
import { DATA_FOLDER } from '../disk.js';
import type { World } from '../world.js';
import type { Host } from './host.js';
import type { LogsWatch } from './logs.js';

/** A lease, the silence that follows it, and the turns of the nodes that might take over. */
export const RECOVERY_MS = 10_000;
/** A node that stops waits this long for the calls that it has forwarded. */
const DRAIN_MS = 5000;
/** A client takes these to another node, and none has run. */
const DOOR_IS_SHUT = /^(Can't connect|The node \S+ (is stopping|has stopped))/;

const majorityOf = (count: number): number => (count >> 1) + 1;

/** A plan may set `evictLagEntries` so low that a healthy member is taken out, and a majority may then be missed. */
function lostItsVoter(
  { happenings }: Evidence,
  { sentAt, at, reply }: Evidence['setbacks'][number],
): boolean {
  const isEviction = (each: Happening): boolean =>
    each.at >= sentAt && each.at <= at && each.text.endsWith('entries behind.');
  return failureOf(reply).message.includes('too few members') && happenings.some(isEviction);
}

export class Promises {
  /** When every node had first served. */
  wholeAt = Infinity;

  constructor(
    private readonly world: World,
    private readonly hosts: readonly Host[],
    private readonly logs: LogsWatch,
  ) {}

  /** The log may lose only what lies behind a checkpoint that most of the group's hosts hold. */
  trimmed(group: string, first: number): void {
    const { evidence } = this.world;
    const journal = evidence.journalOf(group);
    // A host that has said that it holds one may lose its disk, or its member, before the trim arrives.
    const askedAt = this.logs.checkpointedAt.get(group) ?? 0;
    const isSecured = this.logs.checkpointsOf(group).some((copy) => {
      const since = journal.loggedAt(copy.position);
      const holders = this.hosts.filter(
        (host) => host.holds(copy, askedAt) && host.workers.hasHosted(group, since),
      );
      return copy.position >= first - 1 && holders.length >= majorityOf(this.#leastReplicas(group, since));
    });
    if (isSecured) return;
    const trim = `The log of ${group} was trimmed up to position ${first}`;
    evidence.violate('durability', `${trim}, with no checkpoint there that most of its hosts hold.`);
  }

  /** Under a short time-out or a short leash, a member that is held up is meant to go. */
  heard(event: GroupEvent): void {
    const { monitorTimeoutMs, evictLagEntries } = this.world.plan.properties ?? {};
    const isMeant = { hung: monitorTimeoutMs !== undefined, slow: evictLagEntries !== undefined };
    if (event.kind !== 'fault') return;
    if (
      event.cause === 'crashed' ||
      ((event.cause === 'hung' || event.cause === 'slow') && !isMeant[event.cause])
    )
      this.ousted(`${event.group} lost ${listOf(event.members)}: ${event.text.replace(/\.$/, '')}`);
  }

  /** One bad link, or one wrong clock, evicts nobody. */
  ousted(text: string): void {
    const faults = this.#onlyFaults('clock-jump') ?? this.#onlyFaults('bad-link');
    const [first] = faults ?? [];
    if (
      first === undefined ||
      (first.fault === 'bad-link' && (faults?.length !== 1 || this.hosts.length < 3))
    )
      return;
    this.world.evidence.violate('cluster', `With no fault but ${first.text}, ${text}.`);
  }

  /** Call this once a host has been out for `RECOVERY_MS`. By then the others have taken its part. */
  outlasted(out: Host, kind: FaultKind): void {
    const { evidence } = this.world;
    if (this.#onlyFaults(kind)?.length !== 1) return;
    const others = this.hosts.filter((host) => host !== out);
    const fail = (text: string): void =>
      evidence.violate(
        'cluster',
        `${RECOVERY_MS} ms after ${kind} of ${out.name}, with no other fault, ${text}.`,
      );
    if (kind === 'cut-off-etcd' && out.life?.domain?.node.isolation === undefined)
      fail('it still takes calls');
    for (const host of others) {
      for (const [group, { state, members, leader }] of Object.entries(host.status?.groups ?? {})) {
        const { minReplicas, membership, style } = host.life?.domain?.properties(group).inForce ?? {};
        const wanted = membership === 'manual' ? 0 : Math.min(minReplicas ?? 1, others.length);
        const live = members.filter((member) => member.state === 'live' && member.node !== out.name);
        // A leader does not begin to serve under voting before it has a majority.
        const isShort = style === 'voting' && 2 * others.length <= (minReplicas ?? 1);
        if (!(state === 'serving' || (isShort && state === 'starting')) || !leader || leader === out.name)
          fail(`${host.name} knows no other leader of ${group}`);
        else if (live.length < wanted) fail(`${group} has ${live.length} of ${wanted} members elsewhere`);
      }
    }
    evidence.reach('outage made good by the other nodes');
  }

  /** Restarts, one at a time, leave no caller in doubt, and none is refused but by the node that is down. */
  checkRestarts(): void {
    const { evidence } = this.world;
    const faults = this.#onlyFaults('rolling-restart', 'restart-node');
    const overlaps = ({ at, text }: Happening, index: number): boolean =>
      text.includes(',') || at < (faults?.[index - 1]?.until ?? 0);
    if (faults === undefined || faults.some(overlaps) || this.hosts.length < 3) return;
    evidence.reach('restarts held to failing no call');
    const failed = evidence.setbacks.find(
      (setback) =>
        setback.sentAt > this.wholeAt &&
        !DOOR_IS_SHUT.test(failureOf(setback.reply).message) &&
        !isLongWait(evidence, setback) &&
        !lostItsVoter(evidence, setback),
    );
    if (failed === undefined) return;
    const { call, at, reply } = failed;
    const message = `With no fault but graceful restarts, an attempt at ${describeCall(call)} failed. ${failureOf(reply).message}`;
    evidence.violate('cluster', message, { call, at });
  }

  /** Call this after a loss of power on all hosts. */
  async checkStored(): Promise<void> {
    const { evidence } = this.world;
    const shelves = this.hosts.map(({ disk }) => new Shelf(disk.contents, join(DATA_FOLDER, CLUSTER_FOLDER)));
    for (const group of evidence.journals.keys()) {
      const first = this.logs.reachOf(group);
      const copies = this.logs.checkpointsOf(group).filter(({ position }) => position >= first - 1);
      if (first === 1) continue;
      await Promise.any(copies.flatMap((copy) => shelves.map((shelf) => shelf.read(copy)))).catch(
        (cause: unknown) => {
          const lack = `its log begins at position ${first}, and no host has a checkpoint from there. ${messageOf(cause)}`;
          evidence.violate(
            'durability',
            `After a loss of power at the end, ${group} could not be recovered: ${lack}`,
          );
        },
      );
    }
  }

  /** The faults so far, if there are some, all of these kinds, and all struck a whole cluster. */
  #onlyFaults(...kinds: FaultKind[]): Happening[] | undefined {
    const faults = this.world.evidence.happenings.filter(({ fault }) => fault !== undefined);
    const isOfKind = ({ fault, at }: Happening): boolean =>
      kinds.includes(fault as FaultKind) && at >= this.wholeAt;
    return faults.length > 0 && faults.every(isOfKind) ? faults : undefined;
  }

  /** The fewest members that the group has been set to have from then on. */
  #leastReplicas(group: string, since: number): number {
    let least = this.world.plan.replicas;
    for (const { at, entries } of this.world.evidence.journalOf(group).records) {
      for (const { entry } of entries) {
        if (entry.kind !== 'configure') continue;
        const { replicas = this.world.plan.replicas } = entry.configuration.live;
        least = at < since ? replicas : Math.min(least, replicas);
      }
    }
    return least;
  }
}

/** No node stays up for a call that is parked, or that takes long. */
function isLongWait(evidence: Evidence, { call, sentAt, at }: Evidence['setbacks'][number]): boolean {
  const journal = evidence.journalOf(call.group);
  const positions = journal.positionsOf(call.identities);
  const isSlow = positions.length > 0 && at - sentAt >= DRAIN_MS;
  return isSlow || positions.some((position) => journal.reference.everParked.has(position));
}
