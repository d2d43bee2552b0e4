import type { Cancel, Clock, Entropy, Level, Reporter } from '../base/environment.js';
import { CallError, LockstepError } from '../base/errors.js';
import type { GroupNews } from '../base/events.js';
import type { Replies, Wishes } from '../base/identity.js';
import { failure, failureOf, type Reply } from '../base/reply.js';
import type { GroupStatus } from '../base/status.js';
import { EVENTS_METHOD } from '../base/streams.js';
import type { Tracer } from '../base/tracing.js';
import { within } from '../base/waiting.js';
import type { Entry } from '../logging/entries.js';
import type { GroupStore } from '../logging/storage.js';
import type { Profile, Workers } from '../replica/messages.js';
import { Methods } from '../replica/methods.js';
import { Caller } from './callers.js';
import type { Context, OnReply, Origin, Routed } from './context.js';
import { Control } from './control.js';
import type { Fault } from './faults.js';
import { Inspector } from './inspector.js';
import type { Link } from './link.js';
import type { Opened } from './open.js';
import { Rehearsals } from './rehearsals.js';
import { Replication } from './replication.js';
import { Traces } from './traces.js';

/** Entries that have been accepted and not yet applied by any member, and the size of those not yet stored. */
const MAX_BACKLOG_ENTRIES = 65_536;
const MAX_BACKLOG_LENGTH = 64 * 1024 * 1024;
/** For each member: how many may be lost at a start, or in a row differ from the log, before the group gives up. */
const MAX_LOSSES = 3;

export interface GroupOptions {
  readonly name: string;
  readonly store: GroupStore;
  readonly opened: Opened;
  readonly prelude: string;
  readonly trustReplay: boolean;
  readonly clock: Clock;
  readonly entropy: Entropy;
  readonly workers: Workers;
  readonly report: Reporter;
  readonly tracer?: Tracer | undefined;
  readonly publish: (news: GroupNews) => void;
  readonly route: (from: Origin, output: Routed) => void;
}

/** One replicated service, from its start to its stop, and the way in for its calls. */
export class Group implements Origin {
  readonly name: string;
  readonly control: Control;
  readonly inspector: Inspector;
  #state: GroupStatus['state'] = 'starting';
  #problem: string | undefined;
  #startError: Error | undefined;
  #losses = 0;
  #profile: Profile | undefined;
  #methods: Methods | undefined;
  /** Until the start. */
  #opened: Opened | undefined;
  readonly #options: Omit<GroupOptions, 'opened'>;
  readonly #core: Replication;
  readonly #rehearsals: Rehearsals;
  readonly #traces: Traces | undefined;
  /** An earlier start began its log, and no replica is known to have got through the first record. */
  readonly #hasNeverRun: boolean;

  constructor({ opened, ...options }: GroupOptions) {
    const { name, prelude, clock, entropy, workers, publish, route } = options;
    const [properties, profile] = [
      (): Context['properties'] => this.control.properties,
      (): Context['profile'] => this.#profile,
    ];
    const hasCheckpointInterval = (): boolean => this.control.isSet('checkpointEvery');
    const isMethod = (method: string): boolean => this.#methods?.refusal(method) === undefined;
    const traces = (this.#traces = options.tracer && new Traces(name, options.tracer, isMethod));
    const context: Context = {
      name,
      prelude,
      clock,
      entropy,
      workers,
      traces,
      publish,
      route,
      report: (level, text) => this.report(level, text),
      print: (level, text) => options.report({ source: 'service', group: name, level, text }),
      get properties() {
        return properties();
      },
      get hasCheckpointInterval() {
        return hasCheckpointInterval();
      },
      get profile() {
        return profile();
      },
    };
    [this.name, this.#options, this.#opened] = [name, options, opened];
    const { history, start } = opened;
    this.#hasNeverRun =
      history?.completed === 0 &&
      history.lastCall === 0 &&
      start.position === 0 &&
      !options.store.progress?.inherited;
    this.control = new Control(context, () => this.#core, opened.configuration);
    this.#core = new Replication(context, options.store, opened, options.trustReplay, {
      route: (output) => route(this, output),
      ready: (ready) => this.#onReady(ready),
      released: () => this.#onReleased(),
      trouble: (problem, isFatal) => this.#onTrouble(problem, isFatal),
      failing: (link, fault) => this.#onFailing(link, fault),
      isolated: () => (this.#losses = 0),
      split: (error) => this.#fail(error),
      withheld: (problem) => this.#interrupt(this.#problem ?? problem),
    });
    this.inspector = new Inspector(this.#core, clock);
    this.#rehearsals = new Rehearsals(clock, this.#core.members, (level, text) => this.report(level, text));
  }

  /** Whether its bootstrap has been seen to complete. */
  get hasBootstrapped(): boolean {
    return this.#profile !== undefined;
  }

  get isServing(): boolean {
    const { members, forks } = this.#core;
    const answers = (link: Link): boolean => (link.role === 'speaker' && link.isLive) || forks.has(link);
    return this.#state === 'serving' && this.#trouble === undefined && members.links.some(answers);
  }

  get status(): GroupStatus {
    const { members, committed, checkpointer, view } = this.#core;
    return {
      style: this.control.properties.style,
      state: this.#state,
      problem: this.#trouble ?? null,
      position: committed,
      checkpoint: checkpointer.position || null,
      checkpointProblem: checkpointer.problem ?? null,
      code: this.#profile?.code ?? null,
      methods: this.#methods?.names.open ?? [],
      app: this.#methods?.names.isApp === true,
      view,
      primary: members.primary?.id ?? null,
      members: members.statusAt(committed),
    };
  }

  get view(): string {
    return this.#core.view;
  }

  /** Why it can't be called or changed now. */
  get refusal(): Reply | undefined {
    return this.#state === 'serving'
      ? undefined
      : failure('unavailable', this.#problem ?? `${this.name} is ${this.#state}.`);
  }

  get #trouble(): string | undefined {
    const isLooking = this.#state === 'starting' && this.#options.workers.room !== undefined;
    return this.#problem ?? (this.#state === 'serving' || isLooking ? this.shortage : undefined);
  }

  get shortage(): string | undefined {
    return this.#core.members.shortage;
  }

  /** Resolves when its members are live, under the code that was given. The log is left as it is unless they all replay it. */
  async start(): Promise<void> {
    const core = this.#core;
    const { members, sequencer } = core;
    const { entries = [], bundle } = this.#opened ?? {};
    const until = async (isMet: () => boolean): Promise<void> => {
      await core.changes.until(() => this.#state !== 'starting' || isMet());
      if (this.#state !== 'starting')
        throw this.#startError ?? new Error(`${this.name} was stopped as it started.`);
    };
    this.#opened = undefined;
    this.control.apply();
    await until(() => members.enough((link) => link.isCaughtUp));
    core.firstStart = undefined;
    const position = core.committed + 1;
    sequencer.start(entries);
    const isLive = (link: Link): boolean => link.isLive && (!link.executes || link.applied >= position);
    await until(() => members.enough(isLive));
    // Digests that were taken on trust must not be met again at the next start.
    if (this.#options.trustReplay) await core.checkpointer.take();
    if (bundle)
      await this.control
        .upgrade(bundle)
        .catch(
          (error: unknown) => this.#state === 'starting' && this.report('error', (error as Error).message),
        );
    await until(() => members.enough(isLive));
    await this.control.align();
    await until(() => true);
    [this.#state, core.isServing, members.isStarting, this.#losses] = ['serving', true, false, 0];
    this.#rehearsals.called('onStart');
  }

  /** Takes an entry from outside, unless the group is unable or too busy. */
  accept(entry: Entry, onReply: OnReply, wishes: Wishes = {}): Cancel | undefined {
    if (entry.kind === 'call' && entry.method === EVENTS_METHOD)
      return this.#core.feed.poll(entry.args, onReply);
    if (entry.kind !== 'call' || this.#traces === undefined) return this.#accept(entry, onReply, wishes);
    return this.#traces.serve(entry, onReply, (traced, answer) => this.#accept(traced, answer, wishes));
  }

  #accept(entry: Entry, onReply: OnReply, wishes: Wishes): Cancel | undefined {
    const { replies = 'first', stale = false } = wishes;
    if (entry.kind !== 'call' || !this.isRead(entry, wishes) || !(stale || this.#state === 'serving'))
      return this.#submit(entry, onReply, replies);
    let cancel: Cancel | undefined;
    this.#core.reads.read(
      entry.method,
      entry.args,
      stale,
      onReply,
      () => (cancel = this.#submit(entry, onReply, replies)),
    );
    return () => cancel?.();
  }

  /** Whether it may be answered outside the log. */
  isRead(entry: Entry, { replies = 'first' }: Wishes = {}): boolean {
    return (
      entry.kind === 'call' && replies === 'first' && this.#profile?.reads.includes(entry.method) === true
    );
  }

  /** Whether this member keeps up with the log, and its output leaves as soon as it has it. */
  isAnsweredBy(member: string | undefined): boolean {
    const { members, gate } = this.#core;
    const link = members.links.find(({ id }) => id === member);
    return (
      link?.role === 'speaker' &&
      link.isCurrent &&
      link.applied >= gate.released &&
      !members.style.needsMajority
    );
  }

  /** Takes an entry from another group, at any time before `close`. */
  deliver(entry: Entry, onReply?: OnReply): void {
    if (entry.kind !== 'call' || this.#traces === undefined || !onReply) this.#deliver(entry, onReply);
    else this.#traces.serve(entry, onReply, (traced, answer) => this.#deliver(traced, answer));
  }

  #deliver(entry: Entry, onReply: OnReply | undefined): undefined {
    const { forks, sequencer, gate } = this.#core;
    if (forks.isOn && entry.kind !== 'reply') forks.take(entry, onReply);
    else sequencer.submit(new Caller(gate.callers, forks.forLog(entry), entry.kind !== 'probe', onReply));
  }

  async checkpoint(): Promise<number> {
    const { refusal } = this;
    const problem = refusal ? failureOf(refusal).message : this.shortage;
    const result = problem === undefined ? await this.control.checkpoint() : { problem };
    if ('position' in result) return result.position;
    throw new CallError('checkpoint-failed', `No checkpoint of ${this.name} was taken. ${result.problem}`);
  }

  kill(id: string): void {
    this.#core.members.takeOut(this.control.member(id), {
      cause: 'killed',
      text: 'it was killed on request.',
    });
  }

  report(level: Level, text: string): void {
    this.#options.report({ source: 'lockstep', group: this.name, level, text });
  }

  /** Takes no more calls from outside, and waits until those that it has are answered or parked. */
  async drain(timeoutMs: number): Promise<void> {
    if (this.#state !== 'serving') return;
    const core = this.#core;
    [this.#state, core.isServing] = ['stopping', false];
    await this.control.rejoinLog();
    await this.#whileStopping(
      timeoutMs,
      core.changes.until(() => this.#state !== 'stopping' || core.isSettled),
    );
  }

  /** After `drain`: takes a checkpoint, so that the next start has little to replay. */
  async lastCheckpoint(timeoutMs: number): Promise<void> {
    const { lastCall, checkpointer } = this.#core;
    if (this.#state === 'stopping' && lastCall > checkpointer.position)
      await this.#whileStopping(timeoutMs, checkpointer.take());
  }

  /** Ends the log with the digest of all that it holds, so that any engine can show that it computes the same. */
  async seal(timeoutMs: number): Promise<void> {
    const core = this.#core;
    const isStopping = (): boolean => this.#state === 'stopping';
    const finish = async (): Promise<void> => {
      core.alarm.stop();
      await core.sequencer.stop(`${this.name} is stopping.`);
      await core.changes.until(() => !isStopping() || core.agreement.votes.output.agreed >= core.committed);
      if (isStopping()) await core.sequencer.seal();
    };
    if (isStopping()) await this.#whileStopping(timeoutMs, finish());
  }

  async close(): Promise<void> {
    if (this.#state !== 'failed') this.#state = 'stopped';
    await this.#halt(`${this.name} has stopped.`);
    await this.#core.checkpointer.stop();
  }

  /** With no member, nothing that it waits for would come. */
  async #whileStopping(timeoutMs: number, work: Promise<unknown>): Promise<void> {
    await within(this.#options.clock, this.#core.members.size > 0 ? timeoutMs : 0, work);
  }

  #submit(entry: Entry, onReply: OnReply, replies: Replies): Cancel | undefined {
    const { forks, sequencer, gate, tallies, members } = this.#core;
    const refusal =
      this.refusal ??
      this.#overload() ??
      (entry.kind === 'call' ? this.#methods?.refusal(entry.method) : undefined);
    if (refusal !== undefined || forks.isOn || forks.isHolding) {
      if (refusal === undefined && replies === 'first') forks.take(entry, onReply);
      else
        onReply(
          refusal ?? failure('conflict', `${this.name} is stateless, so only one member answers a call.`),
        );
      return undefined;
    }
    let count: ReturnType<typeof tallies.open> | undefined;
    const caller = new Caller(
      gate.callers,
      entry,
      false,
      replies === 'first' ? onReply : (reply) => (count ? count(reply, gate.released) : onReply(reply)),
    );
    if (replies !== 'first') {
      const executors = (): Link[] =>
        members.links.filter((link) => (replies === 'all' ? link.executes : members.hasVote(link)));
      caller.onStored = (position) =>
        (count = tallies.open(position, replies, executors(), members.voters, onReply));
    }
    if (entry.kind === 'call') this.#rehearsals.called(entry.method);
    sequencer.submit(caller);
    return () => {
      caller.cancel();
      count?.(undefined, 0);
    };
  }

  #overload(): Reply | undefined {
    const { sequencer, forks, backlog } = this.#core;
    const { shortage } = this;
    if (shortage !== undefined) return failure('unavailable', shortage);
    const length = sequencer.queuedLength + forks.loadLength;
    if (backlog < MAX_BACKLOG_ENTRIES && length < MAX_BACKLOG_LENGTH) return undefined;
    const limit = `${MAX_BACKLOG_ENTRIES} calls, or ${MAX_BACKLOG_LENGTH} characters that are not stored`;
    return failure(
      'overloaded',
      `${this.name} is ${backlog} calls behind. The limit is ${limit}. Try again shortly.`,
    );
  }

  /** A member that replays goes through older code first. */
  #onReady(profile: Profile): void {
    if (profile.generation <= (this.#profile?.generation ?? -1)) return;
    [this.#profile, this.#methods] = [profile, new Methods(this.name, profile.methods)];
    this.control.apply();
    this.control.codeChanged(profile);
  }

  #onReleased(): void {
    if (this.#state === 'serving') this.#losses = 0;
    // With a log that takes no more, the calls that wait for a timer or another group will wait in vain.
    if (this.#state === 'failed' && this.#core.gate.released === this.#core.committed)
      this.#interrupt(this.#problem ?? '');
  }

  #onTrouble(problem: string | undefined, isFatal: boolean): void {
    if (this.#state === 'starting' && problem !== undefined)
      return this.#fail(new LockstepError('storage-failed', problem));
    this.#problem = problem;
    // The members stay up, to answer the calls that are in the log.
    if (isFatal) [this.#state, this.#core.isServing] = ['failed', false];
    const advice = isFatal
      ? 'No more calls are taken: mend the cause and restart.'
      : 'Calls are refused meanwhile.';
    if (problem === undefined) this.report('info', 'The log can be written again.');
    else this.report('error', `${problem} ${advice}`);
    if (isFatal) this.#options.publish({ kind: 'failed', text: problem ?? '' });
    if (isFatal) this.#onReleased();
    this.#core.changes.notify();
  }

  #onFailing(link: Link, { cause, error, text }: Fault): void {
    const { members } = this.#core;
    const isTooOften = (seats: number): boolean => ++this.#losses >= MAX_LOSSES * seats;
    if (this.#state !== 'starting') {
      const isAlone = !members.links.some((other) => other !== link && other.isCurrent);
      if (cause === 'diverged' && link !== members.reader && isAlone && isTooOften(members.size))
        this.#fail(
          new LockstepError(
            'diverged',
            `No member of ${this.name} reproduces its log, so it has stopped. ${text}`,
          ),
        );
    } else if (error instanceof LockstepError) {
      const advice =
        'Pass --trust-replay to go on with what the replay computes; replies already sent may differ from it.';
      const explained = `The log in ${this.#options.store.location} does not replay as it first ran. ${text} ${advice}`;
      this.#fail(error.code === 'diverged' ? new LockstepError('diverged', explained) : error);
    } else if (isTooOften(members.seats) || (cause === 'hung' && !this.hasBootstrapped)) {
      const problem = `The members of ${this.name} keep ending as they start: ${text}`;
      const advice = ` It has never served. To run it under other code, delete ${this.#options.store.location}.`;
      this.#fail(new LockstepError('bad-service', this.#hasNeverRun ? problem + advice : problem));
    }
  }

  #interrupt(reason: string): void {
    this.#core.gate.callers.answerAll(
      failure('interrupted', `${reason} The call is in the log, and goes on at the next start.`),
    );
  }

  #fail(error: LockstepError): void {
    if (this.#state === 'starting') this.#startError = error;
    else this.report('error', error.message);
    if (this.#state !== 'starting') this.#options.publish({ kind: 'failed', text: error.message });
    this.#state = 'failed';
    this.#problem = error.message;
    void this.#halt(error.message);
  }

  async #halt(reason: string): Promise<void> {
    const core = this.#core;
    core.isServing = core.forks.isOn = false;
    this.#rehearsals.stop();
    core.stop();
    core.feed.stop(reason);
    void core.checkpointer.stop();
    for (const { onReply } of core.forks.end()) onReply?.(failure('unavailable', reason));
    await core.sequencer.stop(reason);
    this.#interrupt(reason);
  }
}
