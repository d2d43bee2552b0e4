import { crc32 } from 'node:zlib';
import { assert } from '../base/assert.js';
import { LockstepError, messageOf } from '../base/errors.js';
import { groupNameOf } from '../base/identity.js';
import { propertiesOf, UNCONFIGURED } from '../base/properties.js';
import { explainFailure, failure, isFailure, type Reply } from '../base/reply.js';
import { decodeBatch, type Entry, type Genesis, type Skip, type TimedEntry } from '../logging/entries.js';
import type { Program } from '../realm/bundle/bundle.js';
import { Realm } from '../realm/outside/realm.js';
import type { Decision } from '../scheduler/decisions.js';
import { Scheduler } from '../scheduler/scheduler.js';
import { admit, enqueue } from './admission.js';
import { Answers } from './answers.js';
import { Backlog } from './backlog.js';
import { Bootstrap } from './bootstrap.js';
import type { Checkpoint } from './checkpoint.js';
import { type Delivery, Execution, type Observer } from './execution.js';
import { DuplicateFilter } from './filter/filter.js';
import { HELD_UP, type MarkerEvents, Markers } from './markers.js';
import type { Profile } from './messages.js';
import { Methods } from './methods.js';
import { Operations } from './operations.js';
import { optionsOf } from './options.js';
import { Outbox } from './outbox.js';
import { Outputs } from './outputs.js';
import { type Parts, restoreFilter, restoreRuntime, type Service } from './parts.js';
import { Phase, type Pulse } from './pulse.js';
import { Steps } from './steps.js';
import { type EntryAt, Streak } from './streak.js';
import { type Conversion, convert } from './upgrade.js';

/** What a replica needs of the member that it lives in. */
export interface MachineEvents extends MarkerEvents {
  /** The bootstrap, a restore or an upgrade is complete. */
  ready(profile: Profile): void;
  /** A promise was rejected and nothing handled it. This comes some time after `apply`. */
  rejected(reason: unknown): void;
  /** The code that an upgrade names. */
  programOf?(code: string): Program;
  /** It may grow while the replica runs. */
  readonly skips?: readonly Skip[];
  readonly pulse?: Pulse;
  readonly observer?: Observer;
}

type Upgrade = Extract<Entry, { kind: 'upgrade' }> & { readonly position: number };

const ignore = (): void => undefined;
const UNHEARD: MachineEvents = { ready: ignore, checkpoint: ignore, rejected: ignore };

/**
 * A replica's whole state, and the function that applies an entry to it: the duplicate filter, then the scheduler,
 * then the realm. It is synchronous, and depends on nothing but the code, the entries and the skips.
 */
export class Machine implements Parts {
  position = 0;
  engine: string;
  configuration = UNCONFIGURED;
  service: Service | undefined;
  backlog = new Backlog();
  readonly filter = new DuplicateFilter();
  readonly answers: Answers;
  readonly outbox: Outbox;
  readonly execution: Execution;
  readonly steps: Steps;
  readonly #bootstrap = new Bootstrap();
  readonly #operations = new Operations(this, this.#bootstrap);
  readonly #streak = new Streak(this, this.#operations, (timed) => this.#take(timed));
  readonly #markers: Markers;
  /** The bootstrap's own genesis, and the group's first time. */
  readonly #born: Genesis;
  readonly #origin: number;
  #upgrades: Upgrade[] = [];
  #isReviving = false;

  /** Next, apply the genesis entry itself. */
  constructor(
    program: Program,
    public genesis: Genesis,
    time: number,
    private readonly events: MachineEvents,
    readonly outputs = new Outputs(),
  ) {
    this.#born = genesis;
    this.#origin = genesis.upgrade?.origin ?? time;
    this.engine = genesis.engine;
    this.answers = new Answers(this.filter, outputs);
    this.outbox = new Outbox(genesis.id, genesis.code);
    this.steps = new Steps(events.pulse, events.skips ?? []);
    this.#markers = new Markers(genesis.code, events);
    const seen = events.observer;
    const observer = seen && {
      ...seen,
      delivering: (delivery: Delivery) => {
        if (!this.#isReviving) seen.delivering(delivery);
      },
    };
    const parts = {
      program,
      genesis,
      origin: this.#origin,
      sink: this.#operations.sink((reason) => events.rejected(reason)),
      observer,
    };
    this.execution = new Execution(parts, new Scheduler(genesis.id, time));
  }

  get wakeAt(): number {
    return this.#scheduler.wakeAt;
  }

  /** Covers every reply, call and event so far, and how much of the random stream and the ids has been used. */
  get digest(): string {
    const { ids, random } = this.execution;
    return crc32(`${ids} ${random.offset}`, this.outputs.checksum).toString(16);
  }

  get #scheduler(): Scheduler {
    return this.execution.scheduler;
  }

  /**
   * Returns the machine that takes the next entry, which after an upgrade is another. Throws a `LockstepError` if the
   * bootstrap fails. Given `entryAt`, it may apply some of the entries that follow too, which is quicker.
   */
  apply(timed: TimedEntry, entryAt?: EntryAt): Machine {
    this.#take(timed);
    this.#streak.entryAt = entryAt;
    const machine = this.resume();
    this.#streak.entryAt = undefined;
    return machine;
  }

  /** Applies a tick or a reply that takes no position. Only for trying code on a log that other code wrote. */
  interject(timed: TimedEntry): Machine {
    this.#scheduler.advance(timed.time);
    if (this.service === undefined) this.#bootstrap.saw(timed);
    this.#admit(timed.entry);
    return this.resume();
  }

  #take(timed: TimedEntry): void {
    const { time, entry } = timed;
    this.steps.enter(++this.position);
    this.#scheduler.advance(time);
    this.filter.advance(this.#scheduler.now, entry.kind === 'restart' || entry.kind === 'leap');
    if (this.service === undefined) {
      this.#bootstrap.saw(timed);
      this.events.pulse?.enter(Phase.Heavy);
    }
    this.#operations.enter(this.position);
    this.#admit(entry);
  }

  /** Runs all that can run. A checkpoint is taken before the calls that it held back, so call this after a restore. */
  resume(): Machine {
    for (;;) {
      if (this.service === undefined && this.#bootstrap.reply !== undefined) {
        this.#open(this.#bootstrap.reply);
        if (this.#isReviving) return this;
      }
      const decision = this.#streak.next();
      if (decision === undefined) return this;
      if (decision.kind !== 'checkpoint') this.#carryOut(decision);
      const successor = decision.kind === 'checkpoint' && this.#atRest();
      if (successor) return successor.resume();
    }
  }

  #admit(entry: Entry): void {
    if (entry.kind === 'genesis' || entry.kind === 'restart')
      this.outputs.add({ kind: 'backlog', group: this.genesis.id, backlog: this.backlog.snapshot() });
    switch (entry.kind) {
      case 'genesis':
        assert(this.position === 1, 'only the first entry is a genesis');
        this.#bootstrap.thread = this.#scheduler.boot();
        return this.execution.realm.boot(this.#bootstrap.thread);
      case 'restart':
        this.engine = entry.engine;
        for (const send of this.outbox.repeatAll()) this.outputs.send(send);
        return;
      case 'call':
        return admit(this, entry);
      case 'reply': {
        const call = this.outbox.answer(entry.call);
        if (call?.oneWay === false) this.#scheduler.reply(call.id, entry.reply);
        else if (call)
          this.#operations.reportUnheard(`the one-way call to ${call.group}.${call.method}()`, entry.reply);
        return;
      }
      case 'open-session': {
        const id = `${entry.nonce}${this.position.toString(36)}`;
        this.filter.openSession(id);
        return this.outputs.reply(this.position, `=${JSON.stringify(id)}`);
      }
      case 'close-session':
        this.filter.closeSession(entry.session);
        return this.outputs.reply(this.position, '=null');
      case 'probe':
        return this.#scheduler.probe(entry);
      case 'configure':
        this.configuration = entry.configuration;
        return this.#retain();
      case 'marker':
      case 'upgrade':
        if (entry.kind === 'marker') this.#markers.add(entry.purpose);
        else this.#upgrades.push({ ...entry, position: this.position });
        // The hold lasts for as long as the scheduler expects the operation to.
        if (this.service?.options.policy.isExclusive === false) this.steps.entangle();
        return this.#scheduler.mark();
      case 'tick':
      case 'leap':
      case 'skip':
      case 'completed':
        return;
    }
  }

  #carryOut(decision: Exclude<Decision, { kind: 'checkpoint' }>): void {
    switch (decision.kind) {
      case 'refuse':
        this.answers.give(decision.position, failure('deadlock', decision.deadlock));
        return;
      case 'abandon':
        if (decision.thread === this.#bootstrap.thread) this.#open(failure('stalled', decision.reason));
        else this.#operations.giveUp(decision.thread, decision.position, decision.reason);
        return;
      case 'probe':
        this.outputs.add({
          kind: 'probe',
          group: decision.group,
          entry: { kind: 'probe', ...decision.probe },
        });
        return;
      case 'give-up-checkpoint': {
        const problem =
          `${HELD_UP} ${decision.blockers.join('; ')}. ${this.execution.realm.describeWorkers()}`.trim();
        for (const { position } of this.#upgrades.splice(0))
          this.outputs.reply(position, failure('upgrade-failed', problem));
        this.#markers.giveUp(this.position, problem);
        return;
      }
      default:
        this.#operations.deliver(decision, this.#streak.onBlocked);
        if (this.service) this.steps.end();
    }
  }

  #open(reply: Reply): void {
    const name = groupNameOf(this.genesis.id);
    try {
      if (isFailure(reply)) throw new Error(explainFailure(reply));
      const description = this.execution.realm.seal();
      const { open, hidden, isApp } = description;
      const methods = new Methods(name, { open, hidden, isApp });
      const recorded = { bootstrap: this.#bootstrap.close(), calls: [...this.#bootstrap.calls.values()] };
      this.service = {
        description,
        methods,
        options: optionsOf(description),
        scheduled: this.#scheduler.scheduled,
        ...recorded,
      };
    } catch (error) {
      throw new LockstepError('bootstrap-failed', `${name} failed to start: ${messageOf(error)}`);
    }
    const early = this.#scheduler.open(this.#bootstrap.thread, this.service.options);
    if (this.#isReviving) return;
    for (const request of early) enqueue(this, request);
    this.#announce();
  }

  #retain(): void {
    const { creation, live } = this.configuration;
    this.filter.retention = propertiesOf(this.service?.options.layer ?? {}, creation, live).retention;
  }

  #announce(): void {
    assert(this.service, 'the bootstrap is complete');
    const { methods, options, description } = this.service;
    const { code, upgrade } = this.#born;
    const { hasHealthHook, hasUpdateHooks } = description;
    this.#retain();
    this.events.ready({
      ...{ code, generation: upgrade?.generation ?? 0, origin: this.#origin, methods: methods.names },
      position: this.position,
      ...{ reads: options.reads, layer: options.layer, hasHealthHook, hasUpdateHooks },
    });
  }

  /** Nothing is suspended. Upgrades go first, so that no checkpoint is taken while one is pending. */
  #atRest(): Machine | undefined {
    for (let upgrade; (upgrade = this.#upgrades.shift());) {
      const successor = this.#upgrade(upgrade);
      if (successor === undefined) continue;
      successor.#upgrades = this.#upgrades;
      successor.#markers.inherit(this.#markers);
      return successor.#atRest() ?? successor;
    }
    this.#markers.take(this);
    return undefined;
  }

  /** What an upgrade would make of this replica, which has to be at rest. Throws if it would fail. */
  convert(program: Program, code: string, bootstrap: Uint8Array): Conversion {
    const conversion = Realm.briefly(() => {
      const next = Machine.#boot(program, bootstrap, UNHEARD);
      if (next.#born.upgrade?.generation !== (this.#born.upgrade?.generation ?? 0) + 1)
        throw new Error('Another upgrade came first.');
      return convert(this, next, code);
    });
    const problem = Machine.verify(program, conversion.checkpoint);
    if (problem !== undefined) throw new Error(problem);
    return conversion;
  }

  #upgrade({ code, bootstrap, position }: Upgrade): Machine | undefined {
    const { events, outputs } = this;
    const program = events.programOf?.(code);
    assert(program, "a member has an upgrade's code before its entry");
    const isSkipped = this.steps.begin(undefined, false, Phase.HeavyStep) !== undefined;
    let upgraded;
    try {
      if (isSkipped) throw new Error('It ran for too long, or took too much memory.');
      upgraded = this.convert(program, code, bootstrap);
    } catch (error) {
      outputs.reply(position, failure('upgrade-failed', messageOf(error)));
    }
    const successor = upgraded && Machine.restore(program, upgraded.checkpoint, events, outputs);
    this.steps.end();
    if (upgraded === undefined || successor === undefined) return undefined;
    this.execution.realm.close();
    outputs.reply(position, `=${this.position}`);
    for (const warning of upgraded.warnings) outputs.print('warn', `In the upgrade: ${warning}`);
    for (const request of upgraded.requests) enqueue(successor, request);
    return successor;
  }

  /** Runs a bootstrap again, against its recorded entries. */
  static #boot(
    program: Program,
    bootstrap: Uint8Array,
    events: MachineEvents,
    outputs = new Outputs(),
  ): Machine {
    const { entries } = decodeBatch(bootstrap);
    const [first] = entries;
    assert(first?.entry.kind === 'genesis', 'a bootstrap begins with a genesis');
    const machine = new Machine(program, first.entry, first.time, events, outputs);
    machine.#isReviving = true;
    outputs.unheard(() => entries.forEach((entry) => machine.apply(entry)));
    machine.#isReviving = false;
    if (machine.service === undefined) throw new Error('its bootstrap did not end as it did the first time');
    return machine;
  }

  /** Lays the saved state over a new bootstrap. It leaves out the duplicate filter. */
  static #revive(
    program: Program,
    checkpoint: Checkpoint,
    events: MachineEvents,
    outputs?: Outputs,
  ): Machine {
    const machine = Machine.#boot(program, checkpoint.bootstrap, events, outputs);
    const { execution } = machine;
    restoreRuntime(machine, machine.service as Service, checkpoint);
    machine.outputs.unheard(() =>
      execution.aside('setState()', () => execution.realm.restore(checkpoint.state)),
    );
    return machine;
  }

  /** The machine stands part of the way through the checkpoint's entry, until `resume`. */
  static restore(
    program: Program,
    checkpoint: Checkpoint,
    events: MachineEvents,
    outputs?: Outputs,
  ): Machine {
    const machine = Machine.#revive(program, checkpoint, events, outputs);
    restoreFilter(machine, checkpoint);
    machine.#markers.previous = checkpoint.header.position;
    machine.#announce();
    return machine;
  }

  /** Moves a machine that has been restored, and not resumed, on to a primary's next update. */
  update(update: Checkpoint): void {
    assert(this.service, 'a backup has been restored');
    restoreRuntime(this, this.service, update);
    restoreFilter(this, update);
    this.#retain();
    this.#markers.previous = update.header.position;
    this.outputs.unheard(() =>
      this.execution.aside('setUpdate()', () => this.execution.realm.applyUpdate(update.state)),
    );
  }

  /** Restores the service's state in a realm of its own, and says what is wrong if it doesn't come back the same. */
  static verify(program: Program, checkpoint: Checkpoint): string | undefined {
    try {
      const [machine, again] = Realm.briefly(() => {
        const revived = Machine.#revive(program, checkpoint, UNHEARD);
        return [revived, revived.execution.capture(false)] as const;
      });
      if ('refused' in again) return `Once restored, it can't be captured again: ${again.refused}`;
      if (Buffer.compare(again.state, checkpoint.state) === 0) return undefined;
      return machine.service?.description.hasStateHooks
        ? 'After setState(state), getState() does not give the same state back.'
        : 'The state does not come back the same when it is restored.';
    } catch (error) {
      return `It can't be restored: ${messageOf(error)}`;
    }
  }
}
