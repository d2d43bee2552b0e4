import type { Cancel, Clock, Level, Reporter } from '../base/environment.js';
import { LockstepError, messageOf } from '../base/errors.js';
import { failure, failureOf, type Reply } from '../base/reply.js';
import type { GroupStatus } from '../base/status.js';
import { Changes, within } from '../base/waiting.js';
import type { Entry, Witness } from '../logging/entries.js';
import type { GroupStore, LogRecord } from '../logging/storage.js';
import type { FromMember, Workers } from '../replica/messages.js';
import { Methods } from '../replica/methods.js';
import { Alarm } from './alarm.js';
import { Caller } from './callers.js';
import { Checkpointer, type CheckpointResult } from './checkpointer.js';
import { Gate, type Routed } from './gate.js';
import type { Link } from './link.js';
import { Members } from './members.js';
import type { Opened } from './open.js';
import { newestStart, type Start } from './recovery.js';
import { Rehearsals } from './rehearsals.js';
import { Sequencer } from './sequencer.js';
import type { Style } from './styles/style.js';
import { Votes } from './votes.js';

/** Entries that have been accepted and not yet applied by any member, and the size of those not yet stored. */
const MAX_BACKLOG_ENTRIES = 65_536;
const MAX_BACKLOG_LENGTH = 64 * 1024 * 1024;
const MAX_LOSSES_AT_START = 3;

export interface GroupOptions {
  readonly name: string;
  readonly store: GroupStore;
  readonly opened: Opened;
  readonly prelude: string;
  readonly style: Style;
  readonly replicas: number;
  readonly checkpointEvery: number;
  readonly trustReplay: boolean;
  readonly clock: Clock;
  readonly workers: Workers;
  readonly report: Reporter;
  /** Carries a call or a probe to another group. */
  readonly route: (from: Group, output: Routed) => void;
}

/** One replicated service: its log, its members, and the gate through which their output leaves once. */
export class Group {
  readonly name: string;
  #state: GroupStatus['state'] = 'starting';
  #problem: string | undefined;
  #startError: Error | undefined;
  #losses = 0;
  #methods: Methods | undefined;
  #committed: number;
  #lastCall: number;
  /** Kept while the first members start, so that they don't each read it. */
  #firstStart: Start | undefined;
  readonly #options: Omit<GroupOptions, 'opened'>;
  readonly #firstEntry: Entry;
  readonly #gate: Gate;
  readonly #changes = new Changes();
  readonly #votes: Record<Witness['of'], Votes>;
  readonly #sequencer: Sequencer;
  readonly #alarm: Alarm;
  readonly #members: Members;
  readonly #checkpointer: Checkpointer;
  readonly #rehearsals: Rehearsals;

  constructor({ opened, ...options }: GroupOptions) {
    const { store, clock, replicas } = options;
    const report = (level: Level, text: string): void => this.report(level, text);
    this.name = options.name;
    this.#options = options;
    this.#firstEntry = opened.entry;
    this.#firstStart = opened.start;
    this.#committed = store.log.last;
    this.#gate = new Gate(
      store.log.last,
      (level, text) => options.report({ source: 'service', group: this.name, level, text }),
      (output) => options.route(this, output),
    );
    this.#lastCall = opened.history?.lastCall ?? 0;
    this.#votes = { output: new Votes(replicas), state: new Votes(replicas) };
    const sequencer = (this.#sequencer = new Sequencer(store.log, clock, opened.history?.time ?? 0, {
      committed: (record, hasCalls) => this.#onCommitted(record, hasCalls),
      trouble: (problem, isFatal) => this.#onTrouble(problem, isFatal),
    }));
    const source = {
      group: this.name,
      program: { prelude: options.prelude, bundle: opened.bundle },
      log: store.log,
      checkAfter: options.trustReplay ? store.log.last : 0,
      committed: () => this.#committed,
      released: () => this.#gate.released,
      start: async () => this.#firstStart ?? newestStart(store, (cause) => report('warn', cause)),
    };
    const members = (this.#members = new Members(options.workers, clock, source, {
      message: (link, message) => this.#onMessage(link, message),
      progressed: () => this.#changes.notify(),
      lost: (cause) => this.#onLost(cause),
      vacated: (seat) => Object.values(this.#votes).forEach((votes) => votes.vacate(seat)),
      report,
    }));
    const everyEntries = options.checkpointEvery;
    this.#checkpointer = new Checkpointer(
      { store, clock, sequencer, members, everyEntries, report },
      opened.start.position,
    );
    this.#alarm = new Alarm(clock, sequencer);
    this.#rehearsals = new Rehearsals(clock, members, report);
  }

  /** Whether its bootstrap has been seen to complete. */
  get hasBootstrapped(): boolean {
    return this.#methods !== undefined;
  }

  get isServing(): boolean {
    return (
      this.#state === 'serving' &&
      this.#problem === undefined &&
      this.#members.links.some((link) => link.isLive)
    );
  }

  get status(): GroupStatus {
    const { style } = this.#options;
    const members = this.#members.links.map((link) => link.status);
    return {
      style: style.name,
      state: this.#state,
      problem: this.#problem ?? null,
      position: this.#committed,
      checkpoint: this.#checkpointer.position || null,
      checkpointProblem: this.#checkpointer.problem ?? null,
      methods: this.#methods?.names.open ?? [],
      primary: style.primaryOf(members),
      members,
    };
  }

  /** Resolves when every member is live. The log is left as it is unless they all replay it. */
  async start(): Promise<void> {
    const until = async (isMet: () => boolean): Promise<void> => {
      await this.#changes.until(() => this.#state !== 'starting' || isMet());
      if (this.#state !== 'starting')
        throw this.#startError ?? new Error(`${this.name} was stopped as it started.`);
    };
    this.#members.start(this.#options.replicas);
    await until(() => this.#members.all((link) => link.isCaughtUp));
    this.#firstStart = undefined;
    const position = this.#committed + 1;
    this.#sequencer.start({ entry: this.#firstEntry, mustBeStored: false });
    await until(() => this.#members.all((link) => link.isLive && link.applied >= position));
    this.#state = 'serving';
    this.#rehearsals.called('onStart');
    // Digests that were taken on trust must not be met again at the next start.
    if (this.#options.trustReplay) await this.#checkpointer.take();
  }

  /** Takes an entry from outside, unless the group is unable or too busy. */
  accept(entry: Entry, onReply: (reply: Reply) => void): Cancel | undefined {
    const refusal =
      this.#refusal() ?? (entry.kind === 'call' ? this.#methods?.refusal(entry.method) : undefined);
    if (refusal !== undefined) {
      onReply(refusal);
      return undefined;
    }
    const caller = new Caller(this.#gate.callers, entry, false, onReply);
    if (entry.kind === 'call') this.#rehearsals.called(entry.method);
    this.#sequencer.submit(caller);
    return () => caller.cancel();
  }

  /** Takes an entry from another group, at any time before `close`. */
  deliver(entry: Entry, onReply?: (reply: Reply) => void): void {
    this.#sequencer.submit(new Caller(this.#gate.callers, entry, entry.kind !== 'probe', onReply));
  }

  async checkpoint(): Promise<CheckpointResult> {
    const refusal = this.#state === 'serving' ? undefined : this.#refusal();
    return refusal === undefined ? this.#checkpointer.take() : { problem: failureOf(refusal).message };
  }

  /** Returns false if there is no such member. */
  kill(id: string): boolean {
    const link = this.#members.links.find((each) => each.id === id);
    if (link) this.#members.replace(link.seat, 'it was killed on request.');
    return link !== undefined;
  }

  report(level: Level, text: string): void {
    this.#options.report({ source: 'lockstep', group: this.name, level, text });
  }

  /** Takes no more calls from outside, and waits until those that it has are answered or parked. */
  async drain(timeoutMs: number): Promise<void> {
    if (this.#state !== 'serving') return;
    this.#state = 'stopping';
    const isDone = (): boolean => this.#sequencer.isIdle && this.#gate.callers.areSettled;
    await within(
      this.#options.clock,
      timeoutMs,
      this.#changes.until(() => this.#state !== 'stopping' || isDone()),
    );
  }

  /** After `drain`: takes a checkpoint, so that the next start has little to replay. */
  async lastCheckpoint(timeoutMs: number): Promise<void> {
    if (this.#state !== 'stopping' || this.#lastCall <= this.#checkpointer.position) return;
    await within(this.#options.clock, timeoutMs, this.#checkpointer.take());
  }

  /** Ends the log with the digest of all that it holds, so that any engine can show that it computes the same. */
  async seal(timeoutMs: number): Promise<void> {
    const isStopping = (): boolean => this.#state === 'stopping';
    const finish = async (): Promise<void> => {
      this.#alarm.stop();
      await this.#sequencer.stop(`${this.name} is stopping.`);
      await this.#changes.until(() => !isStopping() || this.#votes.output.agreed >= this.#committed);
      if (isStopping()) await this.#sequencer.seal();
    };
    if (isStopping()) await within(this.#options.clock, timeoutMs, finish());
  }

  async close(): Promise<void> {
    if (this.#state !== 'failed') this.#state = 'stopped';
    await this.#halt(`${this.name} has stopped.`);
    await this.#checkpointer.stop();
  }

  #refusal(): Reply | undefined {
    if (this.#state !== 'serving')
      return failure('unavailable', this.#problem ?? `${this.name} is ${this.#state}.`);
    const backlog = this.#sequencer.queued + this.#committed - this.#gate.released;
    if (backlog < MAX_BACKLOG_ENTRIES && this.#sequencer.queuedLength < MAX_BACKLOG_LENGTH) return undefined;
    return failure('overloaded', `${this.name} is ${backlog} calls behind. Try again shortly.`);
  }

  #onCommitted(record: LogRecord, hasCalls: boolean): void {
    this.#committed = record.first + record.count - 1;
    if (hasCalls) this.#lastCall = this.#committed;
    this.#members.offer(record);
    if (this.#state === 'serving') this.#checkpointer.committed(record);
  }

  #onTrouble(problem: string | undefined, isFatal: boolean): void {
    if (this.#state === 'starting' && problem !== undefined)
      return this.#fail(new LockstepError('storage-failed', problem));
    this.#problem = problem;
    // The members stay up, to answer the calls that are in the log.
    if (isFatal) this.#state = 'failed';
    const advice = isFatal
      ? 'No more calls are taken: mend the cause and restart.'
      : 'Calls are refused meanwhile.';
    if (problem === undefined) this.report('info', 'The log can be written again.');
    else this.report('error', `${problem} ${advice}`);
    this.#giveUpIfFailed();
    this.#changes.notify();
  }

  #onLost(cause: unknown): void {
    if (this.#state !== 'starting') return;
    if (cause instanceof LockstepError) return this.#fail(cause);
    if (++this.#losses < MAX_LOSSES_AT_START * this.#options.replicas) return;
    this.#fail(
      new LockstepError(
        'bad-service',
        `The members of ${this.name} keep ending as they start: ${messageOf(cause)}`,
      ),
    );
  }

  #onMessage(link: Link, message: FromMember): void {
    switch (message.kind) {
      case 'applied':
        if (this.#options.style.releases(message, this.#gate.released)) {
          this.#alarm.set(message.wakeAt);
          this.#gate.release(message);
          this.#giveUpIfFailed();
        }
        this.#vote(link, { of: 'output', position: message.through, digest: message.digest });
        return;
      case 'captured':
      case 'not-captured': {
        const digest = message.kind === 'captured' ? message.digest : undefined;
        const witness = { of: 'state', position: message.position, digest: digest ?? 'none' } as const;
        if (this.#vote(link, witness, digest !== undefined)) this.#checkpointer.agreed(message);
        return;
      }
      case 'ready':
        this.#methods ??= new Methods(this.name, message.methods);
        return;
      case 'rejection':
        return this.#gate.rejected(link.id, message.through, message.text);
      case 'rehearsed':
        return this.#rehearsals.rehearsed(message.problem);
      case 'failed':
        if (this.#state !== 'starting') return this.#members.replace(link.seat, message.message);
        return this.#fail(
          new LockstepError(message.code, this.#explainFailedStart(message.code, message.message)),
        );
      case 'verified':
        return;
    }
  }

  #explainFailedStart(code: string, message: string): string {
    if (code !== 'diverged') return message;
    const advice =
      'Pass --trust-replay to go on with what the replay computes; replies already sent may differ from it.';
    return `The log in ${this.#options.store.location} does not replay as it first ran. ${message} ${advice}`;
  }

  /** With a log that takes no more, the calls that wait for a timer or another group will wait in vain. */
  #giveUpIfFailed(): void {
    if (this.#state === 'failed' && this.#gate.released === this.#committed)
      this.#interrupt(this.#problem ?? '');
  }

  #interrupt(reason: string): void {
    this.#gate.callers.answerAll(
      failure('interrupted', `${reason} The call is in the log, and goes on at the next start.`),
    );
  }

  /** Returns true if this vote made a majority. */
  #vote(link: Link, witness: Witness, isRecorded = true): boolean {
    const { of, position, digest } = witness;
    const count = this.#votes[of].cast(position, link.seat, digest);
    const dissenters =
      count.kind === 'agreed' ? count.dissenters : count.kind === 'late-dissent' ? [link.seat] : [];
    for (const seat of dissenters)
      this.#members.replace(seat, `its ${of} at position ${position} differs from the majority's.`);
    if (count.kind === 'agreed' && isRecorded) this.#sequencer.witness(witness);
    if (count.kind === 'split') {
      const cause = `The members of ${this.name} differ in their ${of} at position ${position}, with no majority`;
      this.#fail(
        new LockstepError('diverged', `${cause}, so it has stopped. Restart the node to replay the log.`),
      );
    }
    return count.kind === 'agreed';
  }

  #fail(error: LockstepError): void {
    if (this.#state === 'starting') this.#startError = error;
    else this.report('error', error.message);
    this.#state = 'failed';
    this.#problem = error.message;
    void this.#halt(error.message);
  }

  async #halt(reason: string): Promise<void> {
    this.#alarm.stop();
    this.#rehearsals.stop();
    this.#members.stop();
    this.#changes.notify();
    await this.#sequencer.stop(reason);
    this.#interrupt(reason);
  }
}
