/** The path of an entry through a group: into the log, out to the members, and back through the gate. */
import { LockstepError } from '../base/errors.js';
import { type Properties, propertiesOf, UNCONFIGURED } from '../base/properties.js';
import { toHex } from '../base/text.js';
import { Changes, deferred } from '../base/waiting.js';
import type { GroupStore, LogRecord } from '../logging/storage.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type { FromMember, Profile, Results, Standing } from '../replica/messages.js';
import { Agreement } from './agreement.js';
import { Alarm } from './alarm.js';
import { Backups } from './backups.js';
import { Checkpointer } from './checkpointer.js';
import type { Context, Routed } from './context.js';
import type { Fault } from './faults.js';
import { Feed } from './feed.js';
import { Forks } from './forks.js';
import { Gate } from './gate.js';
import { Isolation } from './isolation.js';
import type { Library, Load } from './library.js';
import type { Link, Source } from './link.js';
import { Members } from './members.js';
import { Monitor } from './monitor.js';
import type { Opened } from './open.js';
import { Reads } from './reads.js';
import { newestStart, type Start } from './recovery.js';
import { Sequencer } from './sequencer.js';
import { STYLES } from './styles/index.js';
import { Tallies } from './tallies.js';
import { Trail } from './traces.js';
import { Transfers } from './transfers.js';

/** A new member that would have to replay more than this gets its state from a running one. */
const MAX_REPLAY_ENTRIES = 20_000;

/** What the group as a whole has to decide. */
export interface ReplicationEvents {
  route(output: Routed): void;
  ready(profile: Profile): void;
  released(): void;
  trouble(problem: string | undefined, isFatal: boolean): void;
  /** A member is about to be taken out. */
  failing(link: Link, fault: Fault): void;
  /** The step that members were lost in has been left out. */
  isolated(): void;
  /** The members can't agree. */
  split(error: LockstepError): void;
  /** Output can't leave, though it has been computed. */
  withheld(problem: string): void;
}

export class Replication {
  committed: number;
  /** The position of the last call, or reply from another group. */
  lastCall: number;
  /** Until it is set, no checkpoint falls due, and no member is asked for its state. */
  isServing = false;
  isStopped = false;
  view: string;
  readonly changes = new Changes();
  readonly stopped = deferred();
  readonly tallies = new Tallies();
  readonly library: Library;
  readonly sequencer: Sequencer;
  readonly members: Members;
  readonly gate: Gate;
  readonly agreement: Agreement;
  readonly alarm: Alarm;
  readonly checkpointer: Checkpointer;
  readonly backups: Backups;
  readonly reads: Reads;
  readonly forks: Forks;
  readonly feed: Feed;
  readonly #monitor: Monitor;
  readonly #isolation: Isolation;
  readonly #transfers: Transfers;
  /** Kept while the first members start, so that they don't each read it. */
  firstStart: Start | undefined;
  /** Tells this run's views from those of an earlier run, or of an earlier group with this name. */
  readonly #run: string;
  #wasAtRest = false;
  #upgraded: Profile | undefined;
  #views = { count: 0, last: '' };

  constructor(
    private readonly context: Context,
    private readonly store: GroupStore,
    { start, history, library }: Opened,
    trustReplay: boolean,
    private readonly events: ReplicationEvents,
  ) {
    const { clock } = context;
    const inherited = (this.committed = store.log.last);
    this.#run = toHex(context.entropy.bytes(4));
    const released = (position: number): Promise<void> =>
      this.changes.until(() => this.isStopped || this.gate.released >= position);
    [this.library, this.firstStart, this.lastCall, this.view] = [
      library,
      start,
      history?.lastCall ?? 0,
      `${this.#run}.0`,
    ];
    const sequencer = (this.sequencer = new Sequencer(store.log, clock, history?.time ?? 0, {
      placed: (record) => this.members.each((link) => link.offerEarly(record)),
      committed: (record, hasCalls) => this.#onCommitted(record, hasCalls),
      rested: () => this.members.each((link) => link.confirm()),
      trouble: (problem, isFatal) => events.trouble(problem, isFatal),
      delayMs: () => this.#monitor.delayMs,
    }));
    const source: Source = {
      log: store.log,
      checkAfter: trustReplay ? inherited : 0,
      committed: () => this.committed,
      released: () => this.gate.released,
      isWanted: () => !this.tallies.isEmpty,
      checkpoint: () => this.checkpointer.position,
      load: (link) => this.#load(link),
      adopt: (link, standing) => this.#adopt(link, standing),
    };
    const members = (this.members = new Members(
      context,
      source,
      {
        message: (link, message) => this.#onMessage(link, message),
        progressed: (link) => {
          this.forks.consider(link, this.committed);
          this.changes.notify();
        },
        busied: () => this.#monitor.wake(),
        failing: (link, fault) => {
          this.reads.failing(link, fault);
          const hasSpoken = (this.gate.spoken.get(link) ?? 0) >= (fault.position ?? Infinity);
          if (fault.cause === 'diverged' && hasSpoken && !fault.hasSpokenTruly) this.feed.distrust();
          events.failing(link, fault);
          this.#isolation.suspect(link, fault);
        },
        ended: (link, fault) => {
          this.agreement.vacate(link);
          this.forks.ended(link, fault);
        },
        rearranged: () => this.#onRearranged(),
      },
      STYLES.active,
    ));
    this.feed = new Feed(context.name, clock);
    this.gate = new Gate(inherited, (level, text) => context.print(level, text), {
      allows: (results) => this.#allows(results),
      released: (results) => this.#onReleased(results),
      route: (output) => events.route(output),
      stream: (output) => this.feed.take(output),
      trail: context.traces && new Trail(context.traces, true),
    });
    const agreement = (this.agreement = new Agreement(members, sequencer, ({ of, position }, isShort) => {
      if (isShort) return this.checkpointer.renew();
      if (members.isAudited)
        return this.#distrustUpdates(
          `At position ${position}, a primary that had taken updates differs from a replay of the log.`,
        );
      const cause = `The members of ${context.name} differ in their ${of} at position ${position}, with no majority`;
      events.split(
        new LockstepError('diverged', `${cause}, so it has stopped. Restart the node to replay the log.`),
      );
    }));
    const proven = (problem?: string): void =>
      problem === undefined ? this.gate.retry() : events.withheld(problem);
    this.#isolation = new Isolation(
      {
        context,
        members,
        sequencer,
        library,
        agreement,
        inherited,
        proven,
        progress: store.progress,
        isolated: () => events.isolated(),
      },
      history?.completed ?? 0,
    );
    const monitor = (this.#monitor = new Monitor({
      limitsAt: (position) =>
        position > inherited ? context.properties : this.#limitsOfLog(history?.configuration),
      ...{ context, members, released: () => this.gate.released },
      ...{
        completed: () => this.#isolation.completed,
        slowAt: (position) => this.#isolation.slowAt(position),
      },
    }));
    const stored = async (newest: Start): Promise<void> => {
      if (members.style.backups === 'warm') this.backups.reload(await library.loadFor(newest));
    };
    this.checkpointer = new Checkpointer(
      { context, store, sequencer, members, library, released, stored },
      start,
    );
    this.#transfers = new Transfers({
      context,
      members,
      sequencer,
      monitor,
      changes: this.changes,
      released: () => this.gate.released,
    });
    this.alarm = new Alarm(clock, sequencer);
    this.backups = new Backups(context, members, sequencer);
    this.reads = new Reads(context, members, sequencer, () => this.changes.notify());
    this.forks = new Forks(context, members, () => this.changes.notify());
  }

  /** Entries that have been accepted, and whose output has not left. */
  get backlog(): number {
    const { sequencer, forks, gate } = this;
    return sequencer.queued + forks.load + (forks.isOn ? 0 : this.committed - gate.released);
  }

  /** Whether every call that has reached the log, or is on its way there, has been answered or parked. */
  get isSettled(): boolean {
    return (
      this.sequencer.isIdle &&
      this.gate.callers.areSettled &&
      this.tallies.isEmpty &&
      this.reads.pending === 0
    );
  }

  /** Whether, besides, the service has nothing under way that a fork would go on with. */
  get isAtRest(): boolean {
    return this.isSettled && this.#wasAtRest && this.gate.released === this.committed;
  }

  stop(): void {
    this.isStopped = true;
    this.stopped.resolve();
    this.alarm.stop();
    this.#monitor.stop();
    this.members.stop();
    this.changes.notify();
  }

  /** Entries from an earlier run may have been answered under the limits of that run. */
  #limitsOfLog({ creation, live } = UNCONFIGURED): Pick<Properties, 'monitorTimeoutMs' | 'memoryLimitMb'> {
    const { properties: now, profile } = this.context;
    const then = propertiesOf(profile?.layer ?? {}, creation, live);
    return {
      monitorTimeoutMs: Math.max(now.monitorTimeoutMs, then.monitorTimeoutMs),
      memoryLimitMb: Math.max(now.memoryLimitMb, then.memoryLimitMb),
    };
  }

  async #load(link: Link): Promise<Load> {
    const donor = this.members.donors.get(link);
    const isFar = this.committed - this.checkpointer.position > MAX_REPLAY_ENTRIES;
    const transferred =
      this.isServing && link.executes && (donor || isFar)
        ? await this.#transfers.fetch(link, donor)
        : undefined;
    return this.library.loadFor(transferred ?? this.firstStart ?? (await this.#newestStart()));
  }

  /** A state that came by updates is good only for a primary that another member can be set to check. */
  async #adopt(link: Link, standing: Standing): Promise<readonly Bundle[] | undefined> {
    const { members } = this;
    const canAudit = members.style.backups === 'warm' && link.role === 'speaker' && members.size > 1;
    if (standing.position > this.committed || members.donors.has(link) || (standing.isUpdated && !canAudit))
      return undefined;
    const bundles = await this.library.bundlesFor(standing);
    if (bundles) this.#isolation.gotPast(standing.position);
    return bundles;
  }

  #newestStart(): Promise<Start> {
    return newestStart(this.store, (cause) => this.context.report('warn', cause));
  }

  #onCommitted(record: LogRecord, hasCalls: boolean): void {
    const { checkpointer } = this;
    this.committed = record.first + record.count - 1;
    if (hasCalls) this.lastCall = this.committed;
    this.members.each((link) => link.offer(record));
    this.changes.notify();
    if (!this.isServing || this.forks.isOn) return;
    checkpointer.committed(record, hasCalls);
    this.backups.committed(this.committed, checkpointer);
  }

  #allows({ through, digest }: Results): boolean {
    const isAgreed =
      !this.members.style.needsMajority || this.agreement.votes.output.digestAt(through) === digest;
    return isAgreed && this.#isolation.allows(through);
  }

  #onReleased({ through, wakeAt, isAtRest }: Results): void {
    this.#wasAtRest = isAtRest;
    this.feed.flush();
    this.members.each((link) => link.role !== 'aside' && (link.pulse.released = through));
    if (!this.forks.isOn) this.alarm.set(wakeAt);
    const upgraded = this.#upgraded;
    if (upgraded && upgraded.position <= through) {
      this.#upgraded = undefined;
      this.events.ready(upgraded);
    }
    this.backups.released(through);
    this.events.released();
  }

  #onMessage(link: Link, message: FromMember): void {
    if (link.role === 'aside' && message.kind !== 'failed') return this.forks.message(link, message);
    switch (message.kind) {
      case 'applied': {
        const { through: position, digest } = message;
        this.#isolation.gotPast(position);
        this.tallies.take(link, message);
        // The vote comes first, so that a member which is known to differ is not heard.
        const isAgreed = this.agreement.vote(link, { of: 'output', position, digest });
        if (!link.isEnded) this.gate.take(link, message);
        if (isAgreed && this.gate.released < position) this.gate.retry();
        return;
      }
      case 'resent':
        return this.gate.take(link, message);
      case 'captured':
      case 'not-captured': {
        const digest = message.kind === 'captured' ? message.digest : undefined;
        const witness = { of: 'state', position: message.position, digest: digest ?? 'none' } as const;
        if (!this.agreement.vote(link, witness, digest !== undefined)) return;
        this.checkpointer.agreed(message);
        if (digest !== undefined) this.members.endAudit();
        return;
      }
      case 'abstained':
        return this.agreement.abstain(link, message.position);
      case 'update':
        return link === this.members.primary ? this.backups.add(message) : undefined;
      case 'bad-update':
        return this.#distrustUpdates(message.text);
      case 'ready':
        // An upgrade may still be left out, until its record's output has left.
        if (this.context.profile && message.profile.position > this.gate.released)
          this.#upgraded = message.profile;
        else this.events.ready(message.profile);
        return;
      case 'rejection':
        return this.gate.rejected(link.id, message.through, message.text);
      case 'failed': {
        const { code, message: text, position } = message;
        const error = new LockstepError(code, text);
        return this.members.takeOut(link, {
          cause: code === 'diverged' ? 'diverged' : 'crashed',
          position,
          text,
          error,
        });
      }
      case 'loaded':
      case 'answer':
        return;
    }
  }

  /** No state that has come by updates may be used. */
  #distrustUpdates(text: string): void {
    this.backups.distrust(text);
    const updated = this.members.links.filter(({ isUpdated }) => isUpdated);
    for (const link of updated) link.forget();
    for (const link of updated)
      if (link.isUpdated)
        this.members.takeOut(link, {
          cause: 'diverged',
          text: 'its state came by updates, which are wrong.',
        });
  }

  #onRearranged(): void {
    const { members, context } = this;
    // After an isolation, the members may come out otherwise.
    if (members.everyLink.length === 0) this.#upgraded = undefined;
    this.tallies.review();
    this.agreement.recount();
    this.gate.retry();
    const live = members.links.filter((link) => members.wasLive(link)).map(({ id }) => id);
    const view = { style: members.style.name, primary: members.primary?.id ?? null, members: live };
    const signature = JSON.stringify(view);
    if (signature !== this.#views.last && !this.isStopped) {
      this.#views = { count: this.#views.count + 1, last: signature };
      this.view = `${this.#run}.${this.#views.count}`;
      this.checkpointer.renew();
      if (members.isAudited && !this.checkpointer.isBusy) void this.checkpointer.take();
      // Those that vote now may have applied the last record before they did.
      const isUndecided =
        this.agreement.votes.output.agreed < this.committed && this.sequencer.isIdle && !this.forks.isOn;
      if (isUndecided && (members.style.needsMajority || this.isServing))
        this.sequencer.submit({ entry: { kind: 'tick' }, mustBeStored: true });
      if (this.isServing) context.publish({ kind: 'view', view: this.view, ...view });
    }
    this.changes.notify();
  }
}
