import { inspect, types } from 'node:util';
import { crc32 } from 'node:zlib';
import { assert } from '../base/assert.js';
import { LockstepError, messageOf } from '../base/errors.js';
import { Queue } from '../base/queue.js';
import { decodeBatch, type Skip, type TimedEntry } from '../logging/entries.js';
import type { LogRecord } from '../logging/storage.js';
import type { Bundle, Program } from '../realm/bundle/bundle.js';
import { RandomStream } from '../realm/outside/random.js';
import { describeWaits } from '../scheduler/waits.js';
import { fork, health, read, rehearse } from './asides.js';
import { type Checkpoint, decodeCheckpoint, digestOf } from './checkpoint.js';
import type { Observer } from './execution.js';
import { Machine, type MachineEvents } from './machine.js';
import type { CheckpointOutcome } from './markers.js';
import type { FromMember, Question, Questions, Results, ToMember, Topic } from './messages.js';
import { Phase, Pulse } from './pulse.js';
import { Divergence, Witnesses } from './witnesses.js';

const CHUNK_BYTES = 1024 * 1024;
const NOTHING = { replies: [], outputs: [] };

export interface MemberOptions {
  readonly observer?: Observer;
  /** See `Pulse`. */
  readonly mirror?: (written: Uint8Array) => void;
  /** Gives an object that has been compiled before, if there is one for this code. */
  readonly compiled?: (bundle: Bundle) => Program | undefined;
}

/** One replica as its group sees it: messages in, messages out. It can run on any thread. */
export class Member {
  #prelude = '';
  #pulse = new Pulse();
  readonly #programs = new Map<string, Program>();
  #skips: readonly Skip[] = [];
  #witnesses = new Witnesses([]);
  #machine: Machine | undefined;
  /** Whether its state has come by updates since it was last loaded. */
  #isUpdated = false;
  #hasFailed = false;
  #isSpared = false;
  #role = { epoch: 0, updates: false };
  /** Output that the group may not have given out yet. */
  readonly #kept = new Queue<Results>();
  /** The question that asked it to be a donor, and then the state that it holds. */
  #donating: number | undefined;
  #donation: Uint8Array | undefined;
  #readRandom: RandomStream | undefined;

  constructor(
    private readonly post: (message: FromMember) => void,
    private readonly options: MemberOptions = {},
  ) {}

  receive(message: ToMember): void {
    if (this.#hasFailed) return;
    this.#pulse.enter(Phase.Working);
    try {
      this.#handle(message);
    } catch (error) {
      if (!(error instanceof LockstepError)) throw error;
      this.#hasFailed = true;
      const position = error instanceof Divergence ? error.position : undefined;
      this.post({ kind: 'failed', code: error.code, message: error.message, position });
    }
    this.#pulse.enter(Phase.Idle);
  }

  /** Frees the service's worker threads. A member on a thread of its own needs no closing. */
  close(): void {
    this.#machine?.execution.realm.close();
  }

  #handle(message: ToMember): void {
    switch (message.kind) {
      case 'start':
        [this.#prelude, this.#pulse] = [message.prelude, new Pulse(message.pulse, this.options.mirror)];
        return;
      case 'code': {
        const { bundle } = message;
        this.#programs.set(bundle.id, this.options.compiled?.(bundle) ?? { prelude: this.#prelude, bundle });
        return;
      }
      case 'load':
        this.#load(message);
        return this.post({ kind: 'loaded' });
      case 'update':
        return this.#update(decodeCheckpoint(message.bytes));
      case 'resume':
        return this.#resume(message.isWanted === true);
      case 'role':
        this.#role = message;
        return this.#resend();
      case 'spare':
        this.#isSpared = true;
        return;
      case 'apply':
        return this.#applyAll(message);
      case 'ask':
        if (message.topic === 'donate') this.#donating = message.id;
        else this.post({ kind: 'answer', id: message.id, answer: this.#answer(message) });
    }
  }

  #programOf(code: string): Program {
    const program = this.#programs.get(code);
    assert(program, 'a member is sent code before anything that names it');
    return program;
  }

  #events(): MachineEvents {
    const { post } = this;
    return {
      skips: this.#skips,
      pulse: this.#pulse,
      observer: this.options.observer,
      programOf: (code) => this.#programOf(code),
      ready: (profile) => post({ kind: 'ready', profile }),
      checkpoint: (outcome) => {
        if ('problem' in outcome) return post({ kind: 'not-captured', ...outcome });
        const digest = digestOf(outcome.bytes);
        this.#witnesses.remember({ of: 'state', position: outcome.position, digest });
        post({ kind: 'captured', digest, ...outcome });
      },
      abstains: (position, mayAbstain) => {
        const abstains = this.#isSpared && mayAbstain;
        this.#isSpared = false;
        if (abstains) post({ kind: 'abstained', position });
        return abstains;
      },
      wants: (purpose) => (purpose === 'update' ? this.#role.updates : this.#donating !== undefined),
      update: (outcome, after) =>
        post(
          'bytes' in outcome
            ? { kind: 'update', after, ...outcome }
            : { kind: 'bad-update', text: outcome.problem },
        ),
      transfer: (outcome) => this.#offer(outcome),
      rejected: (reason) => {
        if (this.#machine?.outputs.isQuiet !== false || this.#role.epoch === 0) return;
        post({ kind: 'rejection', through: this.#machine.position, text: describeRejection(reason) });
      },
    };
  }

  #load({ checkpoint: bytes, digest, skips }: Extract<ToMember, { kind: 'load' }>): void {
    this.#pulse.enter(Phase.Heavy);
    if (bytes && digest !== undefined && digestOf(bytes) !== digest)
      throw new LockstepError('data-damaged', 'The state that it was given fails its checksum.');
    // Memory that the group shares can't back a service's own arrays.
    const checkpoint =
      bytes && decodeCheckpoint(types.isSharedArrayBuffer(bytes.buffer) ? new Uint8Array(bytes) : bytes);
    if (checkpoint) this.#compareWithUpdates(checkpoint);
    this.close();
    this.#isSpared = false;
    [this.#skips, this.#witnesses, this.#machine, this.#isUpdated] = [
      skips,
      new Witnesses(skips),
      undefined,
      false,
    ];
    while (this.#kept.shift());
    if (checkpoint === undefined) return;
    const { position, code } = checkpoint.header;
    try {
      this.#machine = Machine.restore(this.#programOf(code), checkpoint, this.#events());
    } catch (error) {
      throw new LockstepError(
        'data-damaged',
        `The checkpoint at position ${position} can't be restored: ${messageOf(error)}`,
      );
    }
  }

  #update(update: Checkpoint): void {
    assert(this.#machine, 'an update leads on from a checkpoint');
    this.#pulse.enter(Phase.Heavy);
    this.#isUpdated = true;
    try {
      this.#machine.update(update);
    } catch (error) {
      this.post({ kind: 'bad-update', text: `An update can't be applied: ${messageOf(error)}` });
    }
  }

  /** Each checkpoint follows an update for the same position, so this is when a mistake in the hooks shows. */
  #compareWithUpdates({ header, state }: Checkpoint): void {
    if (!this.#isUpdated || this.#machine?.position !== header.position) return;
    const own = this.#machine.execution.capture(false);
    if ('state' in own && Buffer.compare(own.state, state) === 0) return;
    this.post({
      kind: 'bad-update',
      text: `The updates up to position ${header.position} did not give a backup the primary's state.`,
    });
  }

  /** What is left of a checkpoint's entry has been given out. */
  #resume(isWanted: boolean): void {
    const restored = this.#machine;
    this.#isUpdated = false;
    if (restored === undefined) return;
    restored.outputs.isQuiet = !isWanted;
    const { position, digest } = (this.#machine = restored.resume());
    this.#witnesses.remember({ of: 'output', position, digest });
  }

  #applyAll({ records, output, checkAfter }: Extract<ToMember, { kind: 'apply' }>): void {
    for (const record of records) this.#apply(record, output, checkAfter);
    assert(this.#machine, 'a member is sent at least one record');
    const { position: through, digest, wakeAt, outputs, execution, outbox } = this.#machine;
    const { epoch } = this.#role;
    const isAtRest = execution.scheduler.isIdle && outbox.isEmpty;
    const results = { through, digest, wakeAt, isAtRest, epoch, ...outputs.take() };
    const { released } = this.#pulse;
    while ((this.#kept.peek()?.through ?? Infinity) <= released) this.#kept.shift();
    const isNews = through > released && output !== 'quiet';
    if (isNews) this.#kept.push(results);
    const { checked, checkedThrough } = this.#witnesses;
    const isSent = output === 'wanted' || (isNews && epoch > 0);
    this.post({ kind: 'applied', checked, checkedThrough, ...results, ...(isSent ? {} : NOTHING) });
  }

  /** The record may begin with entries that a checkpoint has covered. */
  #apply({ first, payload }: LogRecord, output: string, checkAfter: number): void {
    const { witnesses, entries } = decodeBatch(payload);
    let machine = this.#machine ?? this.#begin(entries[0]);
    assert(first <= machine.position + 1, 'records come without gaps');
    for (const witness of witnesses) this.#witnesses.check(witness, checkAfter);
    machine.outputs.isQuiet = output === 'quiet';
    this.#machine = machine;
    const entryAt = (position: number): TimedEntry | undefined => entries[position - first];
    for (let entry; (entry = entryAt(machine.position + 1));)
      this.#machine = machine = machine.apply(entry, entryAt);
    this.#witnesses.remember({ of: 'output', position: machine.position, digest: machine.digest });
  }

  #begin(first: TimedEntry | undefined): Machine {
    assert(first?.entry.kind === 'genesis', 'a log begins with its genesis');
    this.#pulse.enter(Phase.Heavy);
    return new Machine(this.#programOf(first.entry.code), first.entry, first.time, this.#events());
  }

  #resend(): void {
    const { epoch } = this.#role;
    const { released } = this.#pulse;
    for (const results of epoch > 0 ? this.#kept.toArray() : [])
      if (results.through > released) this.post({ kind: 'resent', ...results, epoch });
  }

  #offer(outcome: CheckpointOutcome): void {
    const id = this.#donating;
    assert(id !== undefined, 'a donor has been asked');
    this.#donating = undefined;
    this.#donation = 'bytes' in outcome ? outcome.bytes : undefined;
    const { position } = outcome;
    const answer: Questions['donate'][1] =
      'bytes' in outcome
        ? { position, length: outcome.bytes.length, digest: digestOf(outcome.bytes) }
        : outcome.problem;
    this.post({ kind: 'answer', id, answer });
  }

  #answer(question: Exclude<Question, { topic: 'donate' }>): Questions[Topic][1] {
    const machine = this.#machine;
    this.#pulse.enter(Phase.Heavy);
    switch (question.topic) {
      case 'verify': {
        const checkpoint = decodeCheckpoint(question.about.checkpoint);
        return Machine.verify(this.#programOf(checkpoint.header.code), checkpoint);
      }
      case 'rehearse':
        return machine && rehearse(machine);
      case 'health':
        return machine ? health(machine, question.about.isChecked, this.#pulse) : { kind: 'busy' };
      case 'waits':
        return (
          machine && {
            position: machine.position,
            ...describeWaits(machine.execution.scheduler.waiting, question.about.time),
          }
        );
      case 'read':
        return machine
          ? read(
              machine,
              question.about,
              (this.#readRandom ??= new RandomStream(question.about.seed)),
              this.#pulse,
            )
          : { kind: 'busy' };
      case 'bootstrap':
        return machine?.service && { entries: machine.service.bootstrap, calls: machine.service.calls };
      case 'chunk': {
        const { offset } = question.about;
        if (offset >= (this.#donation?.length ?? 0)) this.#donating = this.#donation = undefined;
        const bytes = this.#donation && new Uint8Array(this.#donation.subarray(offset, offset + CHUNK_BYTES));
        return bytes && { bytes, checksum: crc32(bytes) };
      }
      case 'fork': {
        assert(machine, 'a member forks once it has caught up');
        const awaited = fork(machine, question.about.id, question.about.seed);
        return {
          position: machine.position,
          time: machine.execution.scheduler.now,
          wakeAt: machine.wakeAt,
          awaited,
        };
      }
    }
  }
}

/** This happens between entries, at a time that differs from replica to replica, so it runs no service code. */
export function describeRejection(reason: unknown): string {
  const own = types.isNativeError(reason) ? Object.getOwnPropertyDescriptor(reason, 'stack') : undefined;
  if (typeof own?.value === 'string') return own.value;
  return inspect(reason, { customInspect: false, showProxy: true, depth: 2 });
}
