/** One node's time as a group's leader, under one epoch. It runs the same `Group` as a node on its own does. */
import { EFFECTS } from '../base/effects.js';
import type { Cancel, Level } from '../base/environment.js';
import { CallError, LockstepError } from '../base/errors.js';
import type { Condition } from '../base/etcd.js';
import type { GroupNews } from '../base/events.js';
import type { Wishes } from '../base/identity.js';
import { failure, failureOf, isFailure, type Reply } from '../base/reply.js';
import { EVENTS_METHOD } from '../base/streams.js';
import { Changes, within } from '../base/waiting.js';
import type { OnReply } from '../group/context.js';
import { Courier } from '../group/courier.js';
import { Effects } from '../group/effects.js';
import { Group } from '../group/group.js';
import { openGroup, type Opened } from '../group/open.js';
import { OutsideCodes } from '../group/outside.js';
import { readBundle } from '../group/recovery.js';
import type { Entry } from '../logging/entries.js';
import { type EtcdStore, openEtcdStore } from '../logging/etcd/store.js';
import { Copies, type Keepers, MIN_KEEPERS } from './copies.js';
import { DEPOSED, MOVED } from './messages.js';
import type { Parts } from './parts.js';
import { Placement } from './placement.js';
import type { GroupRecord } from './records.js';

export interface TermEvents {
  /** What its bulletin would say may have changed. */
  changed(): void;
  /** It has ended by itself: with an error if the group has failed, and without if it can't write any more. */
  ended(error: unknown): void;
}

/** What a term has once the group's data is open. */
export interface Running {
  readonly group: Group;
  readonly store: EtcdStore;
  readonly placement: Placement;
  readonly copies: Copies;
  readonly codes: OutsideCodes;
  readonly effects: Effects;
  /** It wrote the group's first entry. */
  readonly isFirst: boolean;
}

/** Whether an operation of this group may be waiting for it. No checkpoint can be taken before that has ended. */
function isAwaitedBy(group: string, entry: Entry): boolean {
  if (entry.kind !== 'call' || entry.identity.kind !== 'group') return true;
  return entry.identity.ancestry.some((thread) => thread.startsWith(`${group}/`));
}

export class Term {
  running: Running | undefined;
  /** While it is `held`, calls are turned away as they are before the start, and their nodes keep them. */
  state: 'starting' | 'open' | 'held' | 'closing' | 'ended' = 'starting';
  /** Whether calls have passed between it and another group. */
  hasDealt = false;
  readonly changes = new Changes();
  /** Calls from clients that it has taken and not answered. */
  #open = 0;
  #record: GroupRecord;
  readonly #courier: Courier;

  constructor(
    private readonly parts: Parts,
    record: GroupRecord,
    /** Holds for as long as this node is named as the leader. */
    readonly lead: Condition,
    private readonly trustReplay: boolean,
    private readonly events: TermEvents,
  ) {
    this.#record = record;
    this.#courier = new Courier(parts.clock, parts.post);
    this.#start().catch((error: unknown) => this.#endBy(error));
  }

  get record(): GroupRecord {
    const newest = this.parts.directory.groups.get(this.#record.name);
    return newest?.id === this.#record.id ? (this.#record = newest) : this.#record;
  }

  /** Whether it is starting, and has the nodes to get through that. */
  get isOpening(): boolean {
    return this.state === 'starting' && this.running?.group.shortage === undefined;
  }

  get keepers(): Keepers {
    const { placement, group } = this.running ?? {};
    const hosts = [...(placement?.hosts.values() ?? [])];
    const others = placement?.candidates.filter(({ run }) => placement.memberOn(run) === undefined) ?? [];
    const all = [...hosts, ...others.slice(0, Math.max(0, MIN_KEEPERS - hosts.length))];
    return { hosts, all, replicas: group?.control.properties.replicas ?? 1 };
  }

  accept(entry: Entry, wishes: Wishes | undefined, onReply: OnReply): Cancel | undefined {
    if (this.state !== 'open' || this.running === undefined) {
      onReply(MOVED);
      return undefined;
    }
    const { group, store } = this.running;
    if (entry.kind === 'call' && entry.method === EVENTS_METHOD)
      return this.#poll(this.running, entry, onReply);
    const isRead = group.isRead(entry, wishes);
    if (store.overflow !== undefined && !isRead) {
      onReply(failure('overloaded', store.overflow));
      return undefined;
    }
    let isOpen = true;
    this.#open++;
    const close = (): boolean => {
      if (!isOpen) return false;
      isOpen = false;
      if (--this.#open === 0) this.changes.notify();
      return true;
    };
    const answer: OnReply = (reply) => close() && onReply(this.#explained(reply));
    let cancel: Cancel | undefined;
    // A read passes the log by, so only etcd can say that no other leader has answered a call meanwhile.
    if (wishes?.stale === true || !isRead) cancel = group.accept(entry, answer, wishes);
    else
      void store.confirm().then((isLeader) => {
        if (!isLeader || this.state === 'ended') answer(MOVED);
        else if (isOpen) cancel = group.accept(entry, answer, wishes);
      });
    return () => close() && cancel?.();
  }

  /** Takes an entry from another group, even while it starts: two bootstraps may wait for each other. */
  deliver(entry: Entry, onReply?: OnReply): void {
    const group = this.state === 'held' || this.state === 'ended' ? undefined : this.running?.group;
    this.hasDealt ||= group?.hasBootstrapped === true;
    const overflow = isAwaitedBy(this.#record.name, entry) ? undefined : this.running?.store.overflow;
    if (group && overflow === undefined) group.deliver(entry, onReply);
    else onReply?.(overflow === undefined ? MOVED : failure('unavailable', overflow));
  }

  /** Turns new calls away. Resolves to whether, in time, it could be handed over with none cut short. */
  async hold(timeoutMs: number): Promise<boolean> {
    const group = this.running?.group;
    if (this.state !== 'open' || group === undefined) return false;
    this.#become('held');
    const { clock } = this.parts;
    const deadline = clock.elapsed() + timeoutMs;
    await within(
      clock,
      timeoutMs,
      this.changes.until(() => this.#open === 0),
    );
    return (await group.control.rest(Math.max(0, deadline - clock.elapsed()))) && this.#open === 0;
  }

  reopen(): void {
    if (this.state === 'held') this.#become('open');
  }

  /** Takes no more calls from clients, and waits for those that it has. */
  async drain(timeoutMs: number): Promise<void> {
    if (this.state !== 'open' && this.state !== 'held') return;
    this.#become('closing');
    await this.running?.group.drain(timeoutMs);
  }

  /** Stores which code the group runs, for the nodes that join. */
  async noteCode(more: Partial<GroupRecord> = {}): Promise<void> {
    const code = this.running?.group.status.code ?? this.record.code;
    await this.parts.catalog.amend(this.record, { code, ...more }, this.lead);
  }

  /** At once. Its members stay, for the next leader, unless `isFinal`. */
  end(isFinal = false): void {
    if (this.state === 'ended') return;
    this.#become('ended');
    this.#courier.stop();
    if (this.running === undefined) return;
    const { group, placement, effects } = this.running;
    placement.isLeaving = !isFinal;
    effects.stop();
    void group.close();
  }

  report(level: Level, text: string): void {
    if (this.state !== 'ended')
      this.parts.report({ source: 'lockstep', group: this.record.name, level, text });
  }

  #become(state: Term['state']): void {
    this.state = state;
    this.changes.notify();
    this.events.changed();
  }

  #endBy(error?: unknown): void {
    if (this.state === 'ended') return;
    this.end();
    this.events.ended(error);
  }

  async #start(): Promise<void> {
    const { parts, record, trustReplay } = this;
    const { layout, entropy, engine, compactor } = parts;
    const { name, creation, isCreated } = record;
    const options = {
      ...{ etcd: parts.etcd, clock: parts.clock, entropy, guards: [this.lead] },
      goesOn: () => this.state !== 'ended',
      maxLogBytes: parts.maxLogBytes,
      groups: () => parts.directory.groups.size,
      freed: (revision: number) => compactor.freed(revision),
      ended: (reason: string) => {
        this.report('warn', `This node leads it no more. ${reason}`);
        this.#endBy();
      },
    };
    const store = await openEtcdStore(options, layout.keysOf(record), layout.locationOf(record));
    const copies = new Copies(parts, store, record, () => this.keepers);
    const given =
      store.log.last > 0 ? undefined : { bundle: await readBundle(store, record.code), creation, isCreated };
    const opened = await openGroup({
      ...{ name, store: copies.store, given, engine, entropy, trustReplay, isWanted: true },
      report: (level, text) => this.report(level, text),
    });
    if (this.state === 'ended') return;
    const { group } = (this.running = this.#assemble(store, copies, opened as Opened));
    const starting = group.start();
    this.changes.notify();
    this.events.changed();
    await starting;
    await this.noteCode({ hasServed: true, hasFailed: undefined });
    if (this.state === 'starting') this.#become('open');
  }

  #assemble(store: EtcdStore, copies: Copies, opened: Opened): Running {
    const { parts, trustReplay } = this;
    const { prelude, clock, entropy, tracer } = parts;
    const { name } = this.record;
    const placement: Placement = new Placement(
      parts,
      () => this.record,
      store.epoch,
      () => this.#endBy(),
      () => group.isAnsweredBy(placement.memberOn(parts.peers.run)),
    );
    const codes = new OutsideCodes(store, () => group.status.code);
    const effects = new Effects(clock, parts.effects, (code) => codes.find(code));
    const built = parts.bundles.get(name);
    if (built) codes.built(built);
    const group: Group = new Group({
      ...{
        name,
        prelude,
        clock,
        entropy,
        tracer,
        opened,
        trustReplay,
        store: copies.store,
        workers: placement,
      },
      report: (report) => this.state !== 'ended' && parts.report(report),
      publish: (news) => this.#publish(news),
      route: (from, output) => {
        if (output.kind === 'send' && output.group === EFFECTS) return effects.take(from, output);
        this.hasDealt ||= output.group !== name;
        this.#courier.route(from, output);
      },
    });
    return { group, store, placement, copies, codes, effects, isFirst: opened.history === undefined };
  }

  #publish(news: GroupNews): void {
    if (this.state === 'ended') return;
    this.parts.peers.tellAll({ kind: 'event', group: this.record.name, news });
    this.events.changed();
    if (news.kind === 'failed')
      this.parts.clock.soon(() => this.#endBy(new LockstepError('diverged', news.text)));
  }

  /** A leader that has been replaced would take an event of its successor's for one that never was. */
  #poll({ group, store }: Running, entry: Entry, onReply: OnReply): Cancel | undefined {
    return group.accept(entry, (reply) => {
      if (!isFailure(reply) || failureOf(reply).code !== 'events-missed') onReply(this.#explained(reply));
      else void store.confirm().then((isLeader) => onReply(isLeader ? reply : MOVED));
    });
  }

  /** The group says that it has stopped, where it has only moved. */
  #explained(reply: Reply): Reply {
    if (this.state === 'open' || !isFailure(reply)) return reply;
    const { code } = failureOf(reply);
    return code === 'unavailable' ? MOVED : code === 'interrupted' ? DEPOSED : reply;
  }

  /** For a change that needs the group to be serving. */
  mustRun(): Running {
    if (this.running && (this.state === 'open' || this.state === 'held')) return this.running;
    throw new CallError('unavailable', `${this.record.name} is changing its leader.`);
  }
}
