import { crc32 } from 'node:zlib';
import { assert } from '../base/assert.js';
import { LockstepError, messageOf } from '../base/errors.js';
import { groupNameOf } from '../base/identity.js';
import { explainFailure, failure, isFailure, type Reply } from '../base/reply.js';
import { decodeBatch, encodeBatch, type Entry, type Genesis, type TimedEntry } from '../logging/entries.js';
import type { Program } from '../realm/bundle/bundle.js';
import type { Decision, Request } from '../scheduler/decisions.js';
import { Scheduler } from '../scheduler/scheduler.js';
import { Answers } from './answers.js';
import {
  type Checkpoint,
  encodeCheckpoint,
  fromJsonBytes,
  type RuntimeSnapshot,
  toJsonBytes,
} from './checkpoint.js';
import { type Effects, Execution, type Observer } from './execution.js';
import { DuplicateFilter, type FilterSnapshot } from './filter/filter.js';
import { type MethodNames, Methods } from './methods.js';
import { type Options, optionsOf } from './options.js';
import { Outbox } from './outbox.js';
import { Outputs } from './outputs.js';

export type CheckpointOutcome =
  | { readonly position: number; readonly bytes: Uint8Array }
  /** `isHeldUp` if it is operations that stood in the way, not the state. */
  | { readonly position: number; readonly problem: string; readonly isHeldUp?: true };

export interface MachineEvents {
  ready(methods: MethodNames): void;
  checkpoint(outcome: CheckpointOutcome): void;
  /** A promise was rejected and nothing handled it. This comes some time after `apply`. */
  rejected(reason: unknown): void;
  readonly observer?: Observer;
}

interface Service {
  readonly methods: Methods;
  readonly options: Options;
  readonly hasStateHooks: boolean;
  /** The entries that the bootstrap consumed, as a batch. */
  readonly bootstrap: Uint8Array;
}

/**
 * A replica's whole state, and the function that applies an entry to it: the duplicate filter, then the scheduler,
 * then the realm. It is synchronous, and depends on nothing but the program and the entries.
 */
export class Machine {
  position = 0;
  readonly outputs = new Outputs();
  readonly #filter = new DuplicateFilter();
  readonly #answers = new Answers(this.#filter, this.outputs);
  readonly #outbox: Outbox;
  readonly #execution: Execution;
  #engine: string;
  /** Set once the bootstrap is complete. */
  #service: Service | undefined;
  readonly #bootstrap = { thread: 0, entries: [] as TimedEntry[], reply: undefined as Reply | undefined };
  #stopsWhenReady = false;

  /** Next, apply the genesis entry itself. */
  constructor(
    program: Program,
    private readonly genesis: Genesis,
    time: number,
    private readonly events: MachineEvents,
  ) {
    this.#engine = genesis.engine;
    this.#outbox = new Outbox(genesis.id);
    const seed = Buffer.from(genesis.seed, 'hex');
    this.#execution = new Execution(
      program,
      seed,
      new Scheduler(genesis.id, time),
      this.#effects(),
      events.observer,
    );
  }

  get wakeAt(): number {
    return this.#scheduler.wakeAt;
  }

  /** Covers every reply and call so far, and how much of the random stream and the ids has been used. */
  get digest(): string {
    const { ids, random } = this.#execution;
    return crc32(`${ids} ${random.offset}`, this.outputs.checksum).toString(16);
  }

  get #scheduler(): Scheduler {
    return this.#execution.scheduler;
  }

  get #name(): string {
    return groupNameOf(this.genesis.id);
  }

  /** Throws a `LockstepError` if the bootstrap fails. */
  apply({ time, entry }: TimedEntry): void {
    this.position++;
    this.#scheduler.advance(time);
    this.#filter.advance(this.#scheduler.now, entry.kind === 'restart' || entry.kind === 'leap');
    if (this.#service === undefined) {
      const isSeen = entry.kind === 'genesis' || entry.kind === 'reply';
      this.#bootstrap.entries.push({ time, entry: isSeen ? entry : { kind: 'tick' } });
    }
    this.#admit(entry);
    this.#run();
  }

  #admit(entry: Entry): void {
    switch (entry.kind) {
      case 'genesis':
        assert(this.position === 1, 'only the first entry is a genesis');
        this.#bootstrap.thread = this.#scheduler.boot();
        return this.#execution.realm.boot(this.#bootstrap.thread);
      case 'restart':
        this.#engine = entry.engine;
        for (const send of this.#outbox.repeatAll()) this.outputs.send(send);
        return;
      case 'call':
        return this.#admitCall(entry);
      case 'reply': {
        const call = this.#outbox.answer(entry.call);
        if (call?.oneWay === false) this.#scheduler.reply(call.id, entry.reply);
        else if (call) this.#reportUnheard(`the one-way call to ${call.group}.${call.method}()`, entry.reply);
        return;
      }
      case 'open-session': {
        const id = `${entry.nonce}${this.position.toString(36)}`;
        this.#filter.openSession(id);
        return this.outputs.reply(this.position, `=${JSON.stringify(id)}`);
      }
      case 'close-session':
        this.#filter.closeSession(entry.session);
        return this.outputs.reply(this.position, '=null');
      case 'probe':
        return this.#scheduler.probe(entry);
      case 'marker':
        return this.#scheduler.mark();
      case 'tick':
      case 'leap':
        return;
    }
  }

  #admitCall({ method, args, identity }: Extract<Entry, { kind: 'call' }>): void {
    const { position } = this;
    const verdict = this.#filter.check(identity, method, args);
    if (typeof verdict === 'number') return this.#answers.join(position, verdict);
    if (verdict !== undefined) return this.outputs.reply(position, verdict);
    // Another group's calls are bounded there, and one that is one-way could not be told to try again.
    if (identity.kind !== 'group' && this.#scheduler.isFull) {
      return this.outputs.reply(
        position,
        failure('overloaded', `Too many calls are queued at ${this.#name}.`),
      );
    }
    this.#filter.begin(position, identity, method, args);
    const key =
      identity.kind === 'session' ? identity.session : identity.kind === 'group' ? identity.group : undefined;
    const caller =
      identity.kind === 'group' && identity.ancestry.length > 0
        ? { group: identity.group, call: identity.call, ancestry: identity.ancestry }
        : undefined;
    this.#enqueue({ position, method, args, key, caller });
  }

  /** The request's key names its caller, until the service's own rule is applied here. */
  #enqueue(request: Request): void {
    if (this.#service === undefined) return this.#scheduler.request(request);
    const { position, method, args, caller } = request;
    const { threads } = this.#service.options;
    const refusal = this.#service.methods.refusal(method);
    if (refusal !== undefined) return this.#answers.give(position, refusal);
    let key = threads === 'caller' ? request.key : undefined;
    if (threads === 'key') {
      const given = this.#execution.aside('lockstep.threads', () =>
        this.#execution.realm.keyOf(method, args),
      );
      if (given !== '' && isFailure(given)) return this.#answers.give(position, given);
      key = given || undefined;
    }
    this.#scheduler.request({ position, method, args, key, caller });
  }

  #run(): void {
    for (;;) {
      if (this.#service === undefined && this.#bootstrap.reply !== undefined) {
        this.#open(this.#bootstrap.reply);
        if (this.#stopsWhenReady) return;
      }
      const decision = this.#scheduler.next();
      if (decision === undefined) return;
      this.#carryOut(decision);
    }
  }

  #carryOut(decision: Decision): void {
    const { position } = this;
    switch (decision.kind) {
      case 'refuse':
        return this.#answers.give(decision.position, failure('deadlock', decision.deadlock));
      case 'abandon': {
        const reply = failure('stalled', decision.reason);
        if (decision.thread === this.#bootstrap.thread) return this.#open(reply);
        if (decision.position !== undefined) this.#answers.give(decision.position, reply);
        return this.outputs.print('error', `An operation was given up: ${decision.reason}`);
      }
      case 'probe':
        return this.outputs.add({
          kind: 'probe',
          group: decision.group,
          entry: { kind: 'probe', ...decision.probe },
        });
      case 'checkpoint':
        return this.events.checkpoint(this.#capture());
      case 'give-up-checkpoint':
        return this.events.checkpoint({
          position,
          problem: `It is held up by ${decision.blockers.join('; ')}.`,
          isHeldUp: true,
        });
      default:
        return this.#execution.deliver(decision);
    }
  }

  #open(reply: Reply): void {
    try {
      if (isFailure(reply)) throw new Error(explainFailure(reply));
      const description = this.#execution.realm.seal();
      const { open, hidden, hasStateHooks } = description;
      const bootstrap = encodeBatch({ witnesses: [], entries: this.#bootstrap.entries.splice(0) });
      const methods = new Methods(this.#name, { open, hidden });
      this.#service = { methods, options: optionsOf(description), hasStateHooks, bootstrap };
    } catch (error) {
      throw new LockstepError('bootstrap-failed', `${this.#name} failed to start: ${messageOf(error)}`);
    }
    const { options, methods } = this.#service;
    this.#filter.retention = options.retention;
    for (const request of this.#scheduler.open(this.#bootstrap.thread, options)) this.#enqueue(request);
    if (!this.#stopsWhenReady) this.events.ready(methods.names);
  }

  #effects(): Effects {
    return {
      finish: (id, reply) => {
        if (id === this.#bootstrap.thread) {
          this.#bootstrap.reply = reply;
          return;
        }
        const thread = this.#scheduler.finish(id);
        if (thread?.request) this.#answers.give(thread.request.position, reply);
        else this.#reportUnheard(thread?.label ?? 'an operation that was given up', reply);
      },
      park: (id, parked) => {
        const request = this.#scheduler.finish(id)?.request;
        if (request) this.#answers.park(request.position, parked);
      },
      answer: (parked, reply) => this.#answers.unpark(parked, reply),
      send: (call) => {
        const refusal = this.#outbox.refusal(call);
        if (refusal === undefined) this.outputs.send(this.#outbox.add(call));
        return refusal;
      },
      print: (level, text) => this.outputs.print(level, text),
      rejected: (reason) => this.events.rejected(reason),
    };
  }

  #reportUnheard(where: string, reply: Reply): void {
    if (isFailure(reply)) this.outputs.print('error', `Uncaught in ${where}: ${explainFailure(reply)}`);
  }

  // Checkpoints

  #capture(): CheckpointOutcome {
    assert(this.#service, 'the bootstrap holds up a checkpoint');
    const { position, genesis } = this;
    const captured = this.#execution.capture(false);
    if ('refused' in captured) return { position, problem: captured.refused };
    const runtime: RuntimeSnapshot = {
      ids: this.#execution.ids,
      randomOffset: this.#execution.random.offset,
      checksum: this.outputs.checksum,
      scheduler: this.#scheduler.snapshot(),
      outbox: this.#outbox.snapshot(),
      parked: this.#answers.snapshot(),
    };
    const { tables, keyHistory } = this.#filter.snapshot();
    const header = { position, genesis, engine: this.#engine, time: this.#scheduler.now };
    const { bootstrap } = this.#service;
    try {
      const parts = {
        runtime: toJsonBytes(runtime),
        filter: toJsonBytes(tables),
        keyHistory,
        state: captured.state,
      };
      return { position, bytes: encodeCheckpoint({ header, bootstrap, ...parts }) };
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      return {
        position,
        problem: `The queued calls, timers and retained replies are too large: ${error.message}.`,
      };
    }
  }

  /** Why a checkpoint taken now would be refused. It leaves no trace, so one replica may do it alone. */
  rehearse(): string | undefined {
    if (this.#service?.hasStateHooks !== false || !this.#scheduler.isQuiescent) return undefined;
    const captured = this.#execution.capture(true);
    return 'refused' in captured ? captured.refused : undefined;
  }

  /** Runs the bootstrap again against its recorded entries, and lays the service's saved state over it. */
  static #revive(program: Program, checkpoint: Checkpoint, events: MachineEvents): Machine {
    const { entries } = decodeBatch(checkpoint.bootstrap);
    const machine = new Machine(program, checkpoint.header.genesis, entries[0]?.time ?? 0, events);
    machine.outputs.isQuiet = true;
    machine.#stopsWhenReady = true;
    for (const entry of entries) machine.apply(entry);
    machine.#stopsWhenReady = false;
    if (machine.#service === undefined) throw new Error('its bootstrap did not end as it did the first time');

    const runtime = fromJsonBytes(checkpoint.runtime) as RuntimeSnapshot;
    const execution = machine.#execution;
    execution.scheduler = Scheduler.restore(machine.genesis.id, machine.#service.options, runtime.scheduler);
    execution.random.offset = runtime.randomOffset;
    execution.ids = runtime.ids;
    execution.aside('setState()', () => execution.realm.restore(checkpoint.state));
    machine.outputs.checksum = runtime.checksum;
    machine.#outbox.restore(runtime.outbox);
    machine.#answers.restore(runtime.parked);
    return machine;
  }

  static restore(program: Program, checkpoint: Checkpoint, events: MachineEvents): Machine {
    const machine = Machine.#revive(program, checkpoint, events);
    const { position, engine, time } = checkpoint.header;
    machine.position = position;
    machine.#engine = engine;
    machine.#filter.restore(fromJsonBytes(checkpoint.filter) as FilterSnapshot, checkpoint.keyHistory, time);
    // The checkpoint was taken part of the way through its entry, before the calls that it held back.
    machine.#run();
    machine.outputs.take();
    if (machine.#service) events.ready(machine.#service.methods.names);
    return machine;
  }

  /** Restores the service's state in a realm of its own, and says what is wrong if it doesn't come back the same. */
  static verify(program: Program, checkpoint: Checkpoint): string | undefined {
    const ignore = (): void => undefined;
    try {
      const machine = Machine.#revive(program, checkpoint, {
        ready: ignore,
        checkpoint: ignore,
        rejected: ignore,
      });
      const again = machine.#execution.capture(false);
      if ('refused' in again) return `Once restored, it can't be captured again: ${again.refused}`;
      if (Buffer.compare(again.state, checkpoint.state) === 0) return undefined;
      return machine.#service?.hasStateHooks
        ? 'After setState(state), getState() does not give the same state back.'
        : 'The state does not come back the same when it is restored.';
    } catch (error) {
      return `It can't be restored: ${messageOf(error)}`;
    }
  }
}
