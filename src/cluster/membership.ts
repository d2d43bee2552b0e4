/** Keeps this node's record in etcd, under a lease. No promise rests on the lease: it only tells who is worth trying. */
import type { Cancel, Clock, Entropy, Level } from '../base/environment.js';
import { LockstepError, messageOf } from '../base/errors.js';
import { type Etcd, insist } from '../base/etcd.js';
import { listOf, quote } from '../base/text.js';
import { sleep } from '../base/waiting.js';
import type { Catalog } from './catalog.js';
import type { Directory } from './directory.js';
import { type Layout, type NodeRecord, putRecord } from './records.js';
import { WIRE_VERSION } from './wire.js';

/** etcd counts whole seconds, gives at least one and a half of its election time-out, and looks twice a second. */
const LEASE_SECONDS = 3;
/** So a renewal can fail at two members and still be in time. */
const RENEW_MS = 500;
const RENEW_TIMEOUT_MS = 700;
const RETRY_MS = 50;
/** An election in etcd starts every lease afresh. */
const LAPSE_MS = 3 * 1000 * LEASE_SECONDS;

export interface MembershipParts {
  readonly etcd: Etcd;
  readonly clock: Clock;
  readonly entropy: Entropy;
  readonly layout: Layout;
  readonly directory: Directory;
  readonly catalog: Catalog;
  readonly clusterId: string;
  readonly engine: string;
  /** Whether the cluster is to take this node's engine. */
  readonly isUpgrade: boolean;
  readonly goesOn: () => boolean;
  report(level: Level, text: string): void;
  changed(): void;
}

export class Membership {
  /** Why this node is not in the cluster now. */
  problem: string | undefined;
  #lease = 0;
  #hasJoined = false;
  #renewedAt = 0;
  #failures = 0;
  #cancel: Cancel | undefined;
  #isStopped = false;

  constructor(
    private readonly parts: MembershipParts,
    private readonly record: NodeRecord,
  ) {}

  /** Throws a `LockstepError` if the cluster will not have this node. */
  async join(): Promise<void> {
    const { clock, directory, goesOn } = this.parts;
    const since = clock.elapsed();
    for (let obstacle; (obstacle = await this.#register());) {
      // A node that has just died is still there, until its lease lapses.
      if (clock.elapsed() - since > LAPSE_MS || !goesOn()) throw obstacle;
      await sleep(clock, RENEW_MS);
      await directory.refresh();
    }
    this.#hasJoined = true;
    this.#renewAfter(RENEW_MS);
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancel?.();
  }

  /** If etcd does not hear of it, the lease lapses. */
  async leave(): Promise<void> {
    this.stop();
    if (this.#lease !== 0) await this.parts.etcd.revoke(this.#lease, RENEW_TIMEOUT_MS).catch(() => undefined);
  }

  /** Resolves to what stands in the way, if that may pass. */
  async #register(): Promise<LockstepError | undefined> {
    const { etcd, clock, entropy, layout, directory, catalog, goesOn } = this.parts;
    const { name, run, disk } = this.record;
    for (;;) {
      const cluster = directory.cluster;
      if (cluster?.id !== this.parts.clusterId)
        throw new LockstepError(
          'data-missing',
          'etcd no longer holds the cluster that this node had joined.',
        );
      const holder = directory.nodes.get(name);
      // This node has its folder locked, so an earlier run on that folder has ended. A later one is on a copy of it.
      if (holder && holder.run !== run && (holder.disk !== disk || this.#hasJoined))
        return new LockstepError(
          'bad-option',
          `A node named ${quote(name)} is running already, on ${holder.host}. Give each node a --node and a --data of its own.`,
        );
      const stranger = this.#wireObstacle();
      if (stranger) return stranger;
      if (cluster.engine !== this.parts.engine) {
        const obstacle = this.#engineObstacle(cluster.engine);
        if (obstacle) return obstacle;
        await catalog.setEngine(cluster, this.parts.engine);
        continue;
      }
      const lease = Buffer.from(entropy.bytes(6)).readUIntBE(0, 6) + 1;
      await insist(clock, goesOn, (timeoutMs) => etcd.grant(lease, LEASE_SECONDS, timeoutMs));
      [this.#lease, this.#renewedAt] = [lease, clock.elapsed()];
      const key = layout.nodes + name;
      const when = [
        { key, revision: holder?.revision ?? 0 },
        { key: layout.cluster, revision: cluster.revision },
      ];
      const isIn = await catalog
        .change(when, [putRecord(key, this.record, lease)])
        .catch((error: unknown) => {
          if (messageOf(error).includes('lease not found')) return false;
          throw error;
        });
      // Another may have come in at the same time.
      if (isIn) return this.#wireObstacle();
    }
  }

  #wireObstacle(): LockstepError | undefined {
    for (const { name, speaks = [1] } of this.parts.directory.nodes.values()) {
      if (name === this.record.name || speaks.includes(WIRE_VERSION)) continue;
      return new LockstepError(
        'engine-changed',
        `The node ${name} runs another release of Lockstep: it speaks version ${speaks.join(' or ')} between nodes, and this node ${WIRE_VERSION}. ` +
          'Use the same release everywhere. To change to this one, stop all nodes first.',
      );
    }
    return undefined;
  }

  #engineObstacle(theirs: string | null): LockstepError | undefined {
    const { engine, isUpgrade, directory } = this.parts;
    const running = [...directory.nodes.keys()];
    const differs = `The cluster runs on ${theirs ?? 'no engine'}, and this node on ${engine}, which may compute otherwise.`;
    if (theirs !== null && (!isUpgrade || this.#hasJoined))
      throw new LockstepError(
        'engine-changed',
        `${differs} Use the same Node everywhere. To change it, stop all nodes with SIGTERM, and start the first with --upgrade.`,
      );
    if (running.length === 0) return undefined;
    return new LockstepError('engine-changed', `${differs} Stop ${listOf(running)} first.`);
  }

  #renewAfter(delayMs: number): void {
    if (!this.#isStopped) this.#cancel = this.parts.clock.after(delayMs, () => void this.#renew());
  }

  async #renew(): Promise<void> {
    const { etcd, clock, directory } = this.parts;
    const sentAt = clock.elapsed();
    try {
      const isAlive = await etcd.renew(this.#lease, RENEW_TIMEOUT_MS);
      if (this.#isStopped) return;
      if (isAlive && directory.nodes.get(this.record.name)?.run === this.record.run) this.#renewedAt = sentAt;
      else {
        this.#set(this.problem ?? 'Its lease has lapsed.');
        await directory.refresh();
        const obstacle = await this.#register();
        if (obstacle) throw obstacle;
      }
      this.#failures = 0;
      this.#set(undefined);
      this.#renewAfter(RENEW_MS);
    } catch (error) {
      // One failure may be due to a pause of this very process.
      const isOverdue = ++this.#failures > 1 && clock.elapsed() - this.#renewedAt > 1000 * LEASE_SECONDS;
      if (error instanceof LockstepError) this.#set(error.message);
      else if (isOverdue) this.#set(this.problem ?? `It can't reach a quorum of etcd. ${messageOf(error)}`);
      this.#renewAfter(this.problem === undefined ? RETRY_MS : RENEW_MS / 2);
    }
  }

  #set(problem: string | undefined): void {
    if (problem === this.problem || this.#isStopped) return;
    this.problem = problem;
    if (problem === undefined) this.parts.report('info', 'This node is back in the cluster.');
    else this.parts.report('warn', `This node is cut off from the cluster, and refuses calls. ${problem}`);
    this.parts.changed();
  }
}
