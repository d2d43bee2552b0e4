/**
 * Takes a call to its group's leader, which may be this node. While the group has none, the call waits here, so that
 * a caller who does not retry notices a change of leader only as a pause.
 */
import type { Cancel } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import type { Wishes } from '../base/identity.js';
import { failure, failureOf, isFailure, type Reply } from '../base/reply.js';
import { EVENTS_METHOD } from '../base/streams.js';
import type { OnReply } from '../group/context.js';
import type { Mail } from '../group/courier.js';
import { unknownGroup } from '../group/router.js';
import type { Entry } from '../logging/entries.js';
import type { Board } from './board.js';
import { DEPOSED, type GroupChange, MOVED } from './messages.js';
import type { Parts } from './parts.js';

const MAX_WAIT_MS = 15_000;
const RETRY_MS = 50;
const MAX_WAITING = 65_536;
/** Of the arguments that wait here; and of the bytes that wait for one node. */
const MAX_LENGTH = 64 * 1024 * 1024;
/** A refusal that says nothing of an earlier attempt. */
const OF_THIS_ATTEMPT = ['unavailable', 'overloaded', 'unknown-group', 'unknown-method', 'conflict'];

type Errand =
  { readonly entry: Entry; readonly wishes: Wishes | undefined } | { readonly change: GroupChange };

interface Job {
  readonly group: string;
  readonly errand: Errand;
  /** Undefined once it has been answered or cancelled. */
  onReply: OnReply | undefined;
  /** Whether an attempt that has ended may have been executed. */
  mayHaveRun: boolean;
  deadline: number | undefined;
  cancel: Cancel | undefined;
}

/** A session's client retries by itself, and has to know when a call may have run. */
function canRepeat(errand: Errand): boolean {
  if (!('entry' in errand)) return false;
  const { entry } = errand;
  return entry.kind !== 'call' || entry.identity.kind === 'key' || entry.method === EVENTS_METHOD;
}

/** It is for a group that may be stuck in its start, so it waits behind no call. */
function isUrgent({ errand }: Job): boolean {
  return 'change' in errand && (errand.change.kind === 'kill' || errand.change.kind === 'delete');
}

const queueOf = (job: Job): string => (isUrgent(job) ? `${job.group}/urgent` : job.group);

const lengthOf = ({ errand }: Job): number =>
  'entry' in errand && errand.entry.kind === 'call' ? errand.entry.args.length : 0;

export class Forwarder {
  /** Calls and changes that have not been answered, polls aside. */
  open = 0;
  readonly #waiting = new Map<string, Set<Job>>();
  #count = 0;
  #length = 0;
  #cancelRetry: Cancel | undefined;

  constructor(
    private readonly parts: Pick<Parts, 'clock' | 'directory' | 'peers'>,
    private readonly board: Board,
    /** Why this node can reach no group now. */
    private readonly isolation: () => Reply | undefined,
    private readonly onIdle: () => void,
  ) {}

  send(group: string, errand: Errand, onReply: OnReply): Cancel {
    const job: Job = { group, errand, onReply, mayHaveRun: false, deadline: undefined, cancel: undefined };
    if (this.#isCounted(job)) this.open++;
    if (this.#waiting.has(queueOf(job))) this.#keep(job);
    else if (this.parts.directory.groups.has(group)) this.#attempt(job);
    else
      this.#ifKnown(
        group,
        () => this.#attempt(job),
        (reply) => this.#answer(job, reply),
      );
    return () => {
      job.cancel?.();
      this.#close(job);
    };
  }

  /** One attempt at a call from another group. The caller's courier makes the next. */
  post({ group, entry }: Mail, onReply?: OnReply): Cancel | undefined {
    const { peers, directory } = this.parts;
    const { run = '' } = directory.leads.get(group) ?? {};
    if (onReply === undefined) peers.tell(run, { kind: 'probe', group, entry });
    else if (!directory.groups.has(group)) this.#ifKnown(group, () => onReply(MOVED), onReply);
    else if (peers.conditionOf(run) === undefined) onReply(MOVED);
    else return peers.ask(run, 'deliver', { group, entry }, (reply = DEPOSED) => onReply(reply));
    return undefined;
  }

  /** Call this when a group may have a new leader, or this node may have been cut off. */
  retry(): void {
    const now = this.parts.clock.elapsed();
    for (const jobs of [...this.#waiting.values()]) {
      const [first] = jobs;
      if (first === undefined) continue;
      const isOver = this.isolation() !== undefined || !this.parts.directory.groups.has(first.group);
      const isDue = isOver || this.#leaderFor(first) !== undefined;
      for (const job of isDue ? [...jobs] : jobs) {
        if (!isDue && (job.deadline ?? 0) > now) break;
        job.cancel?.();
        if (isDue) this.#attempt(job);
        else this.#giveUp(job);
      }
    }
  }

  /** Undefined while it has to wait. */
  #leaderFor(job: Job): string | undefined {
    const { run, bulletin } = this.board.leaderOf(job.group) ?? {};
    return bulletin && (bulletin.isOpen || bulletin.isRefusing || isUrgent(job)) ? run : undefined;
  }

  #isCounted({ errand }: Job): boolean {
    return !('entry' in errand && errand.entry.kind === 'call' && errand.entry.method === EVENTS_METHOD);
  }

  /** Another node may have made the group a moment ago. */
  #ifKnown(group: string, known: () => void, otherwise: OnReply): void {
    const { directory } = this.parts;
    const isolation = this.isolation();
    if (isolation !== undefined) return otherwise(isolation);
    directory.refresh().then(
      () => (directory.groups.has(group) ? known() : otherwise(unknownGroup(group, directory.groups))),
      (error: unknown) => otherwise(failure('unavailable', messageOf(error))),
    );
  }

  #attempt(job: Job): void {
    const { peers, directory } = this.parts;
    const { group, errand } = job;
    if (job.onReply === undefined) return;
    const refusal =
      this.isolation() ?? (directory.groups.has(group) ? undefined : unknownGroup(group, directory.groups));
    if (refusal !== undefined) return this.#answer(job, refusal);
    const leader = this.#leaderFor(job);
    if (leader === undefined) return this.#keep(job);
    if (peers.mesh.unsentBytes(leader) > MAX_LENGTH)
      return this.#refuse(
        job,
        `More than the limit of ${MAX_LENGTH} bytes wait to be sent to the leader of ${group}.`,
      );
    let isAnswered = false as boolean;
    const onAnswer = (reply = DEPOSED): void => {
      [isAnswered, job.cancel] = [true, undefined];
      if (reply !== MOVED && (reply !== DEPOSED || !canRepeat(errand))) return this.#answer(job, reply);
      // A call that has waited long for its reply has not been waiting for a leader.
      if (reply === DEPOSED) [job.mayHaveRun, job.deadline] = [true, undefined];
      this.#keep(job);
    };
    const cancel =
      'entry' in errand
        ? peers.ask(leader, 'accept', { group, entry: errand.entry, wishes: errand.wishes }, onAnswer)
        : peers.ask(leader, 'change', { group, change: errand.change }, onAnswer);
    if (!isAnswered) job.cancel = cancel;
  }

  #keep(job: Job): void {
    const { clock } = this.parts;
    const { group } = job;
    if (job.onReply === undefined) return;
    if ((job.deadline ??= clock.elapsed() + MAX_WAIT_MS) <= clock.elapsed()) return this.#giveUp(job);
    if (this.#count >= MAX_WAITING || this.#length >= MAX_LENGTH)
      return this.#refuse(
        job,
        `${group} has no leader that serves, and too many calls wait at this node. The limit is ${MAX_WAITING} calls, or ${MAX_LENGTH} characters of arguments.`,
      );
    const jobs = this.#waiting.get(queueOf(job)) ?? new Set<Job>();
    this.#waiting.set(queueOf(job), jobs.add(job));
    this.#count++;
    this.#length += lengthOf(job);
    job.cancel = () => {
      job.cancel = undefined;
      jobs.delete(job);
      if (jobs.size === 0) this.#waiting.delete(queueOf(job));
      this.#length -= lengthOf(job);
      if (--this.#count > 0) return;
      this.#cancelRetry?.();
      this.#cancelRetry = undefined;
    };
    this.#retryLater();
  }

  #retryLater(): void {
    this.#cancelRetry ??= this.parts.clock.after(RETRY_MS, () => {
      this.#cancelRetry = undefined;
      this.retry();
      if (this.#count > 0) this.#retryLater();
    });
  }

  #refuse(job: Job, reason: string): void {
    this.#answer(job, failure('overloaded', `${reason} Try again shortly.`));
  }

  #giveUp(job: Job): void {
    const problem = `${job.group} has had no leader that serves, and that this node hears, for ${MAX_WAIT_MS} ms.`;
    this.#answer(job, failure('unavailable', problem));
  }

  #answer(job: Job, reply: Reply): void {
    const { onReply, mayHaveRun } = job;
    this.#close(job);
    const { code = '', message = '' } = mayHaveRun && isFailure(reply) ? failureOf(reply) : {};
    const isInDoubt = OF_THIS_ATTEMPT.includes(code) && this.#isCounted(job);
    onReply?.(isInDoubt ? failure('interrupted', `${failureOf(DEPOSED).message} ${message}`) : reply);
  }

  #close(job: Job): void {
    if (job.onReply === undefined) return;
    job.onReply = undefined;
    if (this.#isCounted(job) && --this.open === 0) this.onIdle();
  }
}
