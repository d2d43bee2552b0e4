import type { Cancel } from '../../base/environment.js';
import { CallError, LockstepError, messageOf } from '../../base/errors.js';
import type { Wishes } from '../../base/identity.js';
import type { LayerChanges } from '../../base/properties.js';
import { errorOf, failure, type Reply, resultOf } from '../../base/reply.js';
import type { ClusterStatus, GroupProperties, GroupStatus, NodeStatus, Upgraded } from '../../base/status.js';
import { listOf, quote } from '../../base/text.js';
import { within } from '../../base/waiting.js';
import type { Inspection } from '../../base/watching.js';
import { prepareGroup } from '../../cluster/enrol.js';
import { exportGroups } from '../../cluster/export.js';
import { inspectAtLeader } from '../../cluster/inspect.js';
import type { GroupChange } from '../../cluster/messages.js';
import { ClusterNode, type ClusterNodeOptions } from '../../cluster/node.js';
import type { GroupRecord } from '../../cluster/records.js';
import type { Vitals } from '../../group/inspector.js';
import { unknownGroup } from '../../group/router.js';
import type { Entry } from '../../logging/entries.js';
import type { Storage } from '../../logging/storage.js';
import type { Backend, GroupCreation, MemberOptions, OnReply } from '../../protocol/backend.js';
import type { Bundle } from '../../realm/bundle/bundle.js';
import { BaseDomain } from '../base-domain.js';
import { builtForUpgrade, creating, refuseTwin } from '../requests.js';

const REFRESH_TIMEOUT_MS = 500;
const WARN_AFTER_MS = 10_000;
const CREATE_TIMEOUT_MS = 600_000;

export interface ClusterDomainOptions extends Omit<ClusterNodeOptions, 'publish'> {
  /** Builds a service's file. */
  readonly build: (file: string) => Promise<Bundle>;
  /** Has a new data folder filled, which is there only once it is whole. */
  readonly fill: <Result>(folder: string, work: (storage: Storage) => Promise<Result>) => Promise<Result>;
}

/** A cluster's groups, as one of its nodes serves them. It runs as it is in a simulator. */
export class ClusterDomain extends BaseDomain implements Backend {
  readonly node: ClusterNode;
  #state: 'starting' | 'serving' | 'stopping' | 'closed' = 'starting';

  constructor(private readonly options: ClusterDomainOptions) {
    super(options);
    this.node = new ClusterNode({ ...options, publish: (group, news) => this.publish(group, news) });
  }

  /** After the node has joined. Resolves once its services serve, and it has caught up with all that it is to hold. */
  async start(): Promise<void> {
    const { bundles, isUpgrade, clock, report } = this.options;
    const { directory, peers } = this.node.parts;
    for (const [name, bundle] of bundles) {
      const stopWarning = clock.after(WARN_AFTER_MS, () => {
        const text = `Waiting until it serves. ${this.status().groups[name]?.problem ?? ''}`.trim();
        report({ source: 'lockstep', group: name, level: 'warn', text });
      });
      await this.#started(name).finally(stopWarning);
      if (isUpgrade)
        await this.#change(name, { kind: 'upgrade', bundle }).catch((cause: unknown) => {
          throw new LockstepError('bad-service', messageOf(cause), { cause });
        });
    }
    const isSupplied = (name: string): boolean => {
      const bulletin = this.node.board.leaderOf(name)?.bulletin;
      return bulletin?.failure !== undefined || bulletin?.supplied.includes(peers.run) === true;
    };
    await this.#until(() =>
      [...directory.groups.values()].every(({ name, hasServed }) => !hasServed || isSupplied(name)),
    );
    [this.#state, this.node.leadership.trustReplay] = ['serving', false];
  }

  get isReady(): boolean {
    const records = [...this.node.parts.directory.groups.values()];
    return (
      this.#state === 'serving' &&
      this.node.isolation === undefined &&
      records.every((record) => !record.hasServed || this.#serves(record))
    );
  }

  /** From a group of another domain. */
  deliver(group: string, entry: Entry, onReply?: OnReply): Cancel | undefined {
    if (this.#state !== 'closed') return this.node.forwarder.post({ group, entry, isRepeat: true }, onReply);
    onReply?.(failure('unavailable', `The node ${this.options.name} is stopping.`));
    return undefined;
  }

  /** For the node's own needs. */
  ask(group: string, entry: Entry, onReply: OnReply): Cancel | undefined {
    return this.accept(group, entry, onReply);
  }

  status(): NodeStatus {
    const records = [...this.node.parts.directory.groups.values()];
    return {
      groups: Object.fromEntries(records.map((record) => [record.name, this.#statusOf(record)])),
      cluster: this.#cluster,
    };
  }

  async refresh(): Promise<void> {
    const { peers, clock } = this.node.parts;
    const asked = [peers.run, ...peers.runs].map((run) => peers.request(run, 'news', null));
    await within(clock, REFRESH_TIMEOUT_MS, Promise.all(asked));
  }

  viewOf(name: string): string | undefined {
    const record = this.node.parts.directory.groups.get(name);
    return record && (this.node.board.leaderOf(name)?.bulletin.status?.view ?? this.#statusOf(record).view);
  }

  async inspect(name: string): Promise<Inspection> {
    return inspectAtLeader(this.node, this.#record(name).name);
  }

  checkpoint(name: string): Promise<number> {
    return this.#change(name, { kind: 'checkpoint' });
  }

  kill(name: string, member: string): void {
    const { members, problem } = this.#statusOf(this.#record(name));
    if (members.length === 0 && problem !== null) throw new CallError('unavailable', problem);
    if (!members.some(({ id }) => id === member))
      throw new CallError(
        'unknown-member',
        `${name} has no member ${quote(member)}. Its members are: ${listOf(members.map(({ id }) => id))}.`,
      );
    this.#change(name, { kind: 'kill', member }).catch((error: unknown) =>
      this.options.report({
        source: 'lockstep',
        group: name,
        level: 'warn',
        text: `${member} was not killed. ${messageOf(error)}`,
      }),
    );
  }

  properties(name: string): GroupProperties {
    return this.node.board.propertiesOf(this.#record(name));
  }

  configure(name: string, changes: LayerChanges): Promise<GroupProperties> {
    return this.#change(name, { kind: 'configure', changes });
  }

  addMember(name: string, { donor }: MemberOptions = {}): Promise<string> {
    return this.#change(name, { kind: 'add', donor });
  }

  removeMember(name: string, member: string): Promise<void> {
    return this.#change(name, { kind: 'remove', member });
  }

  migrateMember(name: string, member: string, { donor }: MemberOptions = {}): Promise<string> {
    return this.#change(name, { kind: 'migrate', member, donor });
  }

  setPrimary(name: string, member: string): Promise<void> {
    return this.#change(name, { kind: 'primary', member });
  }

  async upgrade(name: string, file: string | URL): Promise<Upgraded> {
    return this.#change(name, {
      kind: 'upgrade',
      bundle: await builtForUpgrade(this.options.build, file),
    });
  }

  createGroup(file: string | URL, options: GroupCreation = {}): Promise<string> {
    const { parts } = this.node;
    const { directory, catalog } = parts;
    return creating(this.options.build, file, options, async (name, bundle, creation) => {
      this.#mustServe();
      refuseTwin(name, directory.groups.keys());
      const prepared = await prepareGroup(parts, { name, creation, isCreated: true }, bundle).catch(
        (cause: unknown) => {
          throw new CallError('unavailable', messageOf(cause), { cause });
        },
      );
      await catalog.publish([prepared]).catch((cause: unknown) => {
        throw new CallError('interrupted', `${name} may or may not have been made. ${messageOf(cause)}`, {
          cause,
        });
      });
      if (directory.groups.get(name)?.id !== prepared.record.id) refuseTwin(name, [name]);
      let isLate = false;
      const stopTimer = this.options.clock.after(CREATE_TIMEOUT_MS, () => {
        isLate = true;
        this.node.changes.notify();
      });
      const obstacle = (): string | undefined => {
        const { isRefusing, status, failure: failed } = this.node.board.leaderOf(name)?.bulletin ?? {};
        const refusal = isRefusing ? (failed ? undefined : status?.problem) : undefined;
        return (
          this.node.isolation ??
          refusal ??
          (isLate ? `Its start has taken ${CREATE_TIMEOUT_MS} ms.` : undefined)
        );
      };
      await this.#started(name, obstacle)
        .finally(stopTimer)
        .catch(async (error: unknown) => {
          const record = directory.groups.get(name);
          if (record?.hasFailed === 'unseen') await catalog.delete(record).catch(() => false);
          throw error instanceof LockstepError ? error : new CallError('interrupted', messageOf(error));
        });
    });
  }

  async deleteGroup(name: string): Promise<void> {
    await this.#change(name, { kind: 'delete' });
    // So that this node's own status no longer shows it. It is gone in any case.
    await this.node.parts.directory.refresh().catch(() => undefined);
  }

  async exportTo(folder: string): Promise<Record<string, number>> {
    this.#mustServe();
    try {
      return await this.options.fill(folder, (storage) => exportGroups(this.node.parts, storage));
    } catch (cause) {
      const isWrong = cause instanceof LockstepError && cause.code === 'bad-option';
      throw new CallError(
        isWrong ? 'bad-request' : 'unavailable',
        `Nothing was exported. ${messageOf(cause)}`,
        { cause },
      );
    }
  }

  /** Hands its work to the other nodes, answers the calls under way, and stops. */
  async close(): Promise<void> {
    if (this.#state !== 'closed') this.#state = 'stopping';
    await this.node.leave(() => (this.#state = 'closed'));
    this.#state = 'closed';
  }

  halt(): Promise<void> {
    this.#state = 'closed';
    return this.node.halt();
  }

  protected has(name: string): boolean {
    return this.node.parts.directory.groups.has(name);
  }

  protected vitalsOf(name: string): Vitals | undefined {
    return this.node.leadership.offices.get(name)?.term?.running?.group.inspector.vitals;
  }

  protected accept(group: string, entry: Entry, onReply: OnReply, wishes?: Wishes): Cancel | undefined {
    if (this.#state !== 'closed') return this.node.forwarder.send(group, { entry, wishes }, onReply);
    onReply(failure('unavailable', `The node ${this.options.name} is stopping.`));
    return undefined;
  }

  get #cluster(): ClusterStatus {
    const { domain, name: node } = this.options;
    const { directory, peers } = this.node.parts;
    const nodes = [...directory.nodes.values()].map(({ name, zone, run }): ClusterStatus['nodes'][number] => {
      const condition = peers.conditionOf(run) ?? 'unreachable';
      return {
        name,
        zone,
        state: condition === 'able' ? 'serving' : condition,
        isRelayed: peers.mesh.isRelayed(run),
      };
    });
    const problem =
      this.node.isolation ?? (this.#state === 'serving' ? null : `The node ${node} is ${this.#state}.`);
    return {
      domain,
      node,
      problem,
      clockErrorMs: this.node.clock.errorMs,
      nodes: nodes.sort((a, b) => (a.name < b.name ? -1 : 1)),
    };
  }

  #statusOf(record: GroupRecord): GroupStatus {
    const { board, isolation, isStopped } = this.node;
    const status = board.statusOf(record, isolation);
    return isStopped ? { ...status, state: 'stopped' } : status;
  }

  #serves(record: GroupRecord): boolean {
    const { state, problem, members } = this.#statusOf(record);
    return state === 'serving' && problem === null && members.some((member) => member.state === 'live');
  }

  async #until(isMet: () => boolean): Promise<void> {
    const isOver = (): boolean => this.#state === 'stopping' || this.#state === 'closed';
    await this.node.changes.until(() => isOver() || isMet());
    if (isOver()) throw new Error('The node was stopped.');
  }

  /** Rejects with what keeps the group from starting, if that will not pass. */
  async #started(name: string, obstacle = (): string | undefined => undefined): Promise<void> {
    const { board, parts } = this.node;
    const failureOf = (): LockstepError | undefined => {
      const { code, message = '' } = board.leaderOf(name)?.bulletin.failure ?? {};
      return code && new LockstepError(code, message);
    };
    await this.#until(() => {
      const record = parts.directory.groups.get(name);
      return (
        record === undefined ||
        (failureOf() ?? obstacle()) !== undefined ||
        (record.hasServed === true && this.#serves(record))
      );
    });
    const error = failureOf();
    if (error) throw error;
    if (obstacle() !== undefined)
      throw new Error(`${name} was made, but does not serve yet. ${obstacle() ?? ''}`);
    if (!parts.directory.groups.has(name))
      throw new LockstepError('data-missing', `${name} was deleted as it started.`);
  }

  async #change<Result>(group: string, given: GroupChange): Promise<Result> {
    let change: GroupChange;
    try {
      change = structuredClone(given);
    } catch (error) {
      throw new CallError('bad-request', `Only data can be sent to a group's leader. ${messageOf(error)}`);
    }
    if (this.#state === 'closed') this.#mustServe();
    return resultOf(
      await new Promise<Reply>((resolve) => this.node.forwarder.send(group, { change }, resolve)),
    ) as Result;
  }

  #mustServe(): void {
    const { problem } = this.#cluster;
    if (problem !== null) throw new CallError('unavailable', problem);
  }

  #record(name: string): GroupRecord {
    const { groups } = this.node.parts.directory;
    const record = groups.get(name);
    if (record === undefined) throw errorOf(unknownGroup(name, groups));
    return record;
  }
}
