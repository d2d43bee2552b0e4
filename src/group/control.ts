/** Changes to a running group: its properties, its members and its code. They are made one at a time. */
import { CallError, messageOf } from '../base/errors.js';
import {
  changed,
  type Configuration,
  type Layer,
  MAX_REPLICAS,
  type Properties,
  propertiesOf,
  refuseClash,
} from '../base/properties.js';
import { errorOf, failure, failureOf, isFailure, type Reply, resultOf } from '../base/reply.js';
import type { GroupProperties, Upgraded } from '../base/status.js';
import { listOf, quote } from '../base/text.js';
import { deferred, within } from '../base/waiting.js';
import type { Entry } from '../logging/entries.js';
import { Turns } from '../logging/turns.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type { BootstrapCall } from '../replica/bootstrap.js';
import { HELD_UP } from '../replica/markers.js';
import type { Profile } from '../replica/messages.js';
import { Caller } from './callers.js';
import type { CheckpointResult } from './checkpointer.js';
import type { Context } from './context.js';
import type { Link } from './link.js';
import type { Replication } from './replication.js';
import { STYLES } from './styles/index.js';
import { tryBootstrap } from './trial.js';

const DRAIN_TIMEOUT_MS = 10_000;
const MEMBER_TIMEOUT_MS = 600_000;
/** An upgrade that operations hold up is tried this often. */
const UPGRADE_ATTEMPTS = 3;

const isHeldUp = (reply: Reply): boolean => isFailure(reply) && failureOf(reply).message.startsWith(HELD_UP);

const whyNotLive = ({ isEnded }: Link): string =>
  isEnded ? 'ended before it had caught up' : `had not caught up after ${MEMBER_TIMEOUT_MS} ms`;

export class Control {
  properties: Properties;
  readonly #turns = new Turns();
  /** The number of replicas that was last acted on. */
  #replicas = 0;
  #changes = 0;
  #isClosing = false;
  /** The calls that the bootstraps of failed upgrades have made, since the code last changed. */
  #tried: BootstrapCall[] = [];
  /** An upgrade that is in the log, and has given up its turn to wait for a member. */
  #stranded: { readonly bundle: Bundle; readonly onLate: (() => void) | undefined } | undefined;

  constructor(
    private readonly context: Context,
    private readonly core: () => Replication,
    private configuration: Configuration,
  ) {
    this.properties = propertiesOf(configuration.creation, configuration.live);
  }

  get layers(): GroupProperties {
    const { creation, live } = this.configuration;
    return { inForce: this.properties, service: this.context.profile?.layer ?? {}, creation, live };
  }

  isSet(name: keyof Layer): boolean {
    const { service, creation, live } = this.layers;
    return (live[name] ?? creation[name] ?? service[name]) !== undefined;
  }

  /** Whether a change is under way. */
  get isBusy(): boolean {
    return this.#changes > 0;
  }

  /** A lack of members that only another change can end, so that no change may wait for its end. */
  get #shortage(): string | undefined {
    return this.properties.membership === 'manual' ? this.core().members.shortage : undefined;
  }

  /** Brings the members in line with the properties. The forks are another matter, for `align`. */
  apply(): void {
    const { members, backups } = this.core();
    const { service, creation, live } = this.layers;
    const { style, replicas } = (this.properties = propertiesOf(service, creation, live));
    const hasReader = !STYLES[style].skipsLog && (this.context.profile?.reads.length ?? 0) > 0;
    members.configure(STYLES[style], hasReader, backups.wantsUpdates);
    if (replicas === this.#replicas) return this.makeRoom();
    this.#replicas = replicas;
    members.resize(Math.min(replicas, members.room));
  }

  /** Fills the seats that are lacking, as far as there is room. Nodes that have just come get a member under manual membership too. */
  makeRoom(newcomers = 0): void {
    const { members, isStopped } = this.core();
    const { minReplicas, membership } = this.properties;
    const least = membership === 'automatic' || members.isStarting ? minReplicas : 0;
    const size = Math.min(Math.max(least, members.size + newcomers), this.#replicas, members.room);
    if (members.size < size && !isStopped) members.resize(size, true);
  }

  /** Call this when the members run other code than before. */
  codeChanged({ code, position }: Profile): void {
    this.#tried = [];
    const stranded = this.#stranded;
    if (stranded?.bundle.id !== code) return;
    this.#stranded = undefined;
    this.#announce(stranded.bundle, position);
    stranded.onLate?.();
    // It rejects only if the group has stopped.
    this.checkpoint().catch(() => undefined);
  }

  /** Has the members fork, or go back to the log, as the style says. */
  align(): Promise<void> {
    return this.#turns.take(() => this.#setForks(this.core().members.style.skipsLog));
  }

  /** Resolves to whether, in time, nothing is under way that another leader would have to begin again. */
  rest(timeoutMs: number): Promise<boolean> {
    const core = this.core();
    const isAtRest = (): boolean => (core.forks.isOn ? core.forks.load === 0 : core.isAtRest);
    return this.#until(timeoutMs, () => isAtRest() && !core.checkpointer.isBusy && !this.isBusy);
  }

  /** Before a last checkpoint. */
  rejoinLog(): Promise<void> {
    this.#isClosing = true;
    return this.#setForks(false);
  }

  configure(changes: unknown): Promise<GroupProperties> {
    return this.#inTurn(async () => {
      const { service, creation, live: before } = this.layers;
      let live: Layer;
      try {
        live = changed(before, changes);
        refuseClash(changed({}, changes), propertiesOf(service, creation, live));
      } catch (error) {
        throw new CallError('bad-request', messageOf(error));
      }
      await this.#record(live);
      if (!STYLES[propertiesOf(service, creation, live).style].skipsLog) await this.#setForks(false);
      this.apply();
      return this.layers;
    });
  }

  checkpoint(): Promise<CheckpointResult> {
    const { checkpointer, members, forks } = this.core();
    if (!members.style.skipsLog && !forks.isOn) return checkpointer.take();
    return this.#inTurn(() => this.#setForks(false).then(() => checkpointer.take()));
  }

  /** Resolves to the new member's id, once it is live. */
  addMember(donor: string | undefined): Promise<string> {
    return this.#inTurn(async () => {
      const link = await this.#join(donor);
      await this.#recordSize().catch((error: unknown) => {
        this.core().members.remove(link);
        throw error;
      });
      return link.id;
    });
  }

  removeMember(id: string): Promise<void> {
    return this.#inTurn(async () => {
      const { members } = this.core();
      const link = this.member(id);
      const { minReplicas = 1 } = { ...this.layers.service, ...this.layers.creation, ...this.layers.live };
      if (members.size <= minReplicas)
        throw new CallError(
          'conflict',
          `${this.context.name} would have fewer than its minimum of ${minReplicas}. Add a member first, or lower minReplicas.`,
        );
      await this.#recordSize(members.size - 1);
      await this.#leave(link);
    });
  }

  /** Its node is about to stop. The group goes on wanting as many members as before. */
  evict(id: string): Promise<void> {
    return this.#inTurn(() => this.#leave(this.member(id)));
  }

  /** A new member takes the place of this one, which serves until then. */
  migrateMember(id: string, donor: string | undefined): Promise<string> {
    return this.#inTurn(async () => {
      const old = this.member(id);
      const link = await this.#join(donor);
      // One that was lost meanwhile has been replaced already.
      if (old.isEnded && this.core().members.size > this.#replicas) this.core().members.remove(link);
      if (old.isEnded) throw new CallError('conflict', `Member ${id} was lost before it could be migrated.`);
      await this.#leave(old, link);
      return link.id;
    });
  }

  setPrimary(id: string): Promise<void> {
    return this.#inTurn(async () => {
      const { style } = this.core().members;
      const link = this.member(id);
      if (style.backups === undefined)
        throw new CallError('conflict', `The style ${style.name} has no primary.`);
      if (!(await this.#handOver(link)))
        throw new CallError('conflict', `Member ${id} ${whyNotLive(link)}, so it is not the primary.`);
    });
  }

  /** Rejects with `upgrade-failed` if the old code goes on. `onLate` is called if it is `interrupted`, and then goes through. */
  upgrade(bundle: Bundle, onLate?: () => void): Promise<Upgraded> {
    return this.#inTurn(async () => {
      const { checkpointer } = this.core();
      if (bundle.id === this.context.profile?.code) return { code: bundle.id, position: null };
      await this.#setForks(false);
      const position = await this.#switchTo(bundle, onLate);
      this.#announce(bundle, position);
      // So that no later start has to go through the old code, and backups load the new.
      await checkpointer.take();
      return { code: bundle.id, position };
    });
  }

  member(id: string): Link {
    const { links } = this.core().members;
    const link = links.find((each) => each.id === id);
    if (link) return link;
    throw new CallError(
      'unknown-member',
      `${this.context.name} has no member ${quote(id)}. Its members are: ${listOf(links.map((each) => each.id))}.`,
    );
  }

  #inTurn<Result>(change: () => Promise<Result>): Promise<Result> {
    this.#changes++;
    const making = this.#turns.take(async () => {
      if (this.core().isStopped) throw new CallError('unavailable', `${this.context.name} has stopped.`);
      try {
        return await change();
      } finally {
        const { members, isServing } = this.core();
        // A member that was lost during the change may have counted as spare.
        if (isServing) this.apply();
        if (isServing) await this.#setForks(members.style.skipsLog);
      }
    });
    return making.finally(() => this.#changes--);
  }

  /** Resolves to false if the time runs out, or the group stops. */
  async #until(timeoutMs: number, isMet: () => boolean): Promise<boolean> {
    const core = this.core();
    let isOver = false;
    await within(
      this.context.clock,
      timeoutMs,
      core.changes.until(() => isOver || core.isStopped || isMet()),
    );
    isOver = true;
    return isMet();
  }

  async #record(live: Layer): Promise<void> {
    const configuration = { ...this.configuration, live };
    if (JSON.stringify(live) === JSON.stringify(this.configuration.live)) return;
    await new Promise<void>((resolve, reject) => {
      const refused = (reply: Reply): void => reject(errorOf(reply));
      this.core().sequencer.submit({
        entry: { kind: 'configure', configuration },
        mustBeStored: false,
        stored: () => resolve(),
        refused,
      });
    });
    this.configuration = configuration;
  }

  async #recordSize(replicas = this.core().members.size): Promise<void> {
    const { live } = this.configuration;
    await this.#record(
      changed(live, { replicas, minReplicas: live.minReplicas && Math.min(live.minReplicas, replicas) }),
    );
    this.#replicas = replicas;
    const { service, creation, live: now } = this.layers;
    this.properties = propertiesOf(service, creation, now);
  }

  async #join(donorId: string | undefined): Promise<Link> {
    const { members } = this.core();
    const donor = donorId === undefined ? undefined : this.member(donorId);
    if (members.size >= MAX_REPLICAS)
      throw new CallError('conflict', `A group has ${MAX_REPLICAS} members at most.`);
    if (members.size >= members.room)
      throw new CallError('conflict', `Every node that is up has a member of ${this.context.name} already.`);
    if (donor && (!donor.isCurrent || (members.style.backups ?? 'follower') !== 'follower'))
      throw new CallError(
        'conflict',
        `Member ${donor.id} can't be a donor: that takes a live member under active, voting or semi-active.`,
      );
    const link = members.add(donor);
    await this.#until(MEMBER_TIMEOUT_MS, () => link.isEnded || members.wasLive(link));
    if (!link.isEnded && members.wasLive(link)) return link;
    const problem = `The new member, ${link.id}, ${whyNotLive(link)}.`;
    members.remove(link);
    throw new CallError('conflict', problem);
  }

  async #leave(link: Link, heir?: Link): Promise<void> {
    const { members, forks, tallies } = this.core();
    const successor = heir ?? members.links.find((other) => other !== link && other.isLive);
    if (link === members.primary && successor) await this.#handOver(successor);
    if (heir?.isEnded)
      throw new CallError('conflict', `The new member, ${heir.id}, was lost, so ${link.id} stays.`);
    forks.retire(link);
    await this.#until(DRAIN_TIMEOUT_MS, () => forks.loadOf(link) === 0);
    if (!link.isEnded) tallies.excuse(link);
    if (!link.isEnded) members.remove(link);
    else if (members.size > this.#replicas) members.resize(this.#replicas);
  }

  async #handOver(heir: Link): Promise<boolean> {
    const { members } = this.core();
    members.nominate(heir);
    await this.#until(MEMBER_TIMEOUT_MS, () => heir.isEnded || members.primary === heir);
    members.nominate(undefined);
    return members.primary === heir;
  }

  async #setForks(isWanted: boolean): Promise<void> {
    const core = this.core();
    const { forks, members, sequencer, gate } = core;
    if (forks.isOn === isWanted || core.isStopped || (isWanted && this.#isClosing)) return;
    forks.isHolding = true;
    await this.#until(DRAIN_TIMEOUT_MS, () => (isWanted ? core.isAtRest || this.#isClosing : forks.isIdle));
    if (isWanted && !this.#isClosing) {
      core.alarm.clear();
      forks.begin();
      gate.callers.answerAll(
        failure(
          'stalled',
          `${this.context.name} has become stateless. The call is in its log, and goes on when that does.`,
        ),
      );
      members.each((link) => forks.consider(link, core.committed));
      await this.#until(DRAIN_TIMEOUT_MS, () => members.enough((link) => forks.has(link)));
      return;
    }
    const wasOn = forks.isOn;
    forks.isOn = false;
    if (wasOn) members.suspend();
    // The tick has the members say when their timers are due.
    sequencer.submit({ entry: { kind: 'tick' }, mustBeStored: true });
    for (const { entry, onReply, isFromGroup } of forks.end())
      sequencer.submit(new Caller(gate.callers, forks.forLog(entry), isFromGroup, onReply));
    if (wasOn) members.resume();
  }

  #announce({ id, entry }: Bundle, position: number): void {
    this.context.report('info', `Upgraded to the code of ${entry} at position ${position}.`);
    this.context.publish({ kind: 'upgraded', position, code: id });
  }

  async #switchTo(bundle: Bundle, onLate: (() => void) | undefined): Promise<number> {
    const { context } = this;
    const core = this.core();
    const { members, library } = core;
    const failed = (problem: string): CallError =>
      new CallError(
        'upgrade-failed',
        `${context.name} was not upgraded, and its old code goes on. ${problem}`,
      );
    await library.add(bundle).catch((error: unknown) => {
      throw failed(messageOf(error));
    });
    try {
      const stored = await library.bundle(bundle.id);
      const current = (): Link | undefined =>
        members.links.find((link) => link.isCurrent && link.applied >= core.gate.released);
      let old;
      const isDecided = (): boolean => current() !== undefined || this.#shortage !== undefined;
      while (old === undefined && (await this.#until(MEMBER_TIMEOUT_MS, isDecided))) {
        if (this.#shortage !== undefined) throw new Error(this.#shortage);
        old = (await current()?.ask('bootstrap', null))?.answer;
      }
      if (old === undefined || context.profile === undefined) throw new Error('It has no live member.');
      const bootstrap = await tryBootstrap(
        context,
        stored,
        context.profile,
        old.calls,
        this.#tried,
        core.stopped.promise,
      );
      members.each((link) => link.giveCode(stored));
      if (this.#stranded?.bundle.id === bundle.id) this.#stranded = undefined;
      const entry = { kind: 'upgrade', code: bundle.id, bootstrap } as const;
      let reply = await this.#logUpgrade(entry);
      for (let attempt = 1; attempt < UPGRADE_ATTEMPTS && isHeldUp(reply); attempt++)
        reply = await this.#logUpgrade(entry);
      return resultOf(reply) as number;
    } catch (error) {
      if (!(error instanceof CallError) || error.outcome !== 'unknown') throw failed(messageOf(error));
      // The entry may be in the log, so the next member or the next start will show what came of it.
      this.#stranded = { bundle, onLate };
      throw error;
    } finally {
      library.named(bundle.id, core.committed);
    }
  }

  async #logUpgrade(entry: Entry): Promise<Reply> {
    const { sequencer, gate, changes } = this.core();
    const answer = deferred<Reply>();
    const caller = new Caller(gate.callers, entry, false, answer.resolve);
    let isOver = false;
    sequencer.submit(caller);
    const stranded = changes.until(() => isOver || (caller.position > 0 && this.#shortage !== undefined));
    const reply = await Promise.race([answer.promise, stranded]);
    isOver = true;
    caller.cancel();
    return (
      reply ??
      failure(
        'interrupted',
        `The upgrade is in the log, and goes on with the next member. ${this.#shortage ?? ''}`,
      )
    );
  }
}
