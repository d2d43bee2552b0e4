/**
 * Carries out one group's effects: attempts, time-outs and retries, a bounded number at a time. It stores nothing. An
 * effect stays in the group's outbox until its reply is in the log, and comes here again after a restart.
 */
import { hash } from 'node:crypto';
import {
  ABORT,
  EFFECT_FORMAT,
  effectCallOf,
  type FetchRequest,
  type Policy,
  type Target,
} from '../base/effects.js';
import type { Cancel, Clock } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { MAX_RESULT_LENGTH } from '../base/limits.js';
import {
  type Attempt,
  type Ending,
  MAX_RUNNING,
  MAX_RUNNING_ALONE,
  type Performer,
  type Script,
} from '../base/performer.js';
import { failure, failureOf, isFailure, type Reply } from '../base/reply.js';
import { listOf, quote } from '../base/text.js';
import { decodeValue } from '../base/value.js';
import { EFFECTS_UNIT, type OutsideCode } from '../realm/bundle/bundle.js';
import type { Send } from '../replica/outbox.js';
import type { Origin } from './context.js';

const DEFAULTS: Required<Policy> = {
  timeoutMs: 30_000,
  retries: 0,
  retryDelayMs: 200,
  maxResultBytes: MAX_RESULT_LENGTH,
};
/** Piscina has no time-out, but a task that never ends would hold up every checkpoint. */
const TASK_TIMEOUT_MS = 3_600_000;
const MAX_RETRY_DELAY_MS = 10_000;
/** A service may make any number of pools, and each that is busy has threads. */
const MAX_BUSY_POOLS = 16;

const NEVER_CONNECTED = /"code":"(?:ECONNREFUSED|ENOTFOUND|EAI_AGAIN)"/;

/** The code with this id. Undefined if it has none outside the realm. */
export type CodeSource = (code: string) => Promise<OutsideCode | undefined>;

/** Attempts that compete for the same threads. */
interface Lane {
  readonly name: string;
  readonly limit: number;
  readonly isPool: boolean;
  readonly waiting: Set<Job>;
  running: number;
}

interface Job {
  readonly from: Origin;
  readonly label: string;
  readonly policy: Required<Policy>;
  /** The latest, or before the first one with the number 0. */
  attempt: Attempt;
  failures: number;
  /** Ends whatever it is doing or waiting for. */
  cancel: Cancel;
}

const ignore = (): void => undefined;

/** In the shape of a UUID of version 8. The arguments count, so that a folder from a backup can't reuse a key for another request. */
function keyOf(...parts: readonly (string | number)[]): string {
  const digits = hash('sha256', JSON.stringify(parts), 'hex');
  return digits.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-8$3-a$4-$5');
}

function scriptOf(target: Exclude<Target, { kind: 'fetch' }>, id: string, outside?: OutsideCode): Script {
  const name = target.kind === 'task' ? target.module : EFFECTS_UNIT;
  const unit = outside && Object.hasOwn(outside.units, name) ? outside.units[name] : undefined;
  if (outside && unit) return { id: `${id} ${name}`, folder: outside.folder, ...unit };
  const known = Object.keys(outside?.units ?? {}).filter((each) => each !== EFFECTS_UNIT);
  throw new Error(
    `${quote(target.module)} was not built with the service. Write the file's name out in full, as in ` +
      `new URL('./worker.js', import.meta.url).href. The files of tasks are: ${listOf(known)}.`,
  );
}

function changesNothing({ target, args }: Attempt): boolean {
  if (target.kind !== 'fetch') return target.kind === 'task';
  const [{ method }] = decodeValue(args) as [FetchRequest];
  return method === 'GET' || method === 'HEAD';
}

export class Effects {
  /** By their caller and call. */
  readonly #jobs = new Map<string, Job>();
  readonly #lanes = new Map<string, Lane>();
  readonly #busyPools = new Set<Lane>();
  #hasActed = false;
  #isStopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly performer: Performer,
    private readonly codeOf: CodeSource,
  ) {}

  /** Whether an effect may have changed something outside, other than one that told the service of its own failure. */
  get hasActed(): boolean {
    return this.#hasActed;
  }

  take(from: Origin, { call, entry, code, isRepeat }: Send): void {
    if (this.#isStopped || entry.kind !== 'call' || entry.identity.kind !== 'group') return;
    const caller = entry.identity.group;
    if (entry.method === ABORT) {
      const job = this.#jobs.get(`${caller} ${(JSON.parse(entry.args) as [number])[0]}`);
      // In this order, so that no log has the abort answered and the effect still to be done.
      if (job) this.#finish(job, failure('aborted', `The effect ${job.label}() was aborted.`));
      return from.deliver({ kind: 'reply', call, reply: '=null' });
    }
    if (this.#jobs.has(`${caller} ${call}`)) return;
    const [format, target, policy, args] = effectCallOf(entry.args);
    if (format !== EFFECT_FORMAT)
      return from.report(
        'error',
        `The effect ${entry.method}() stays undone: a later release of Lockstep made it.`,
      );
    const settled = { ...DEFAULTS, ...(target.kind === 'task' && { timeoutMs: TASK_TIMEOUT_MS }), ...policy };
    const attempt: Attempt = {
      ...{ caller, call, target, args, script: undefined, number: 0, isAlone: false, isRepeat },
      idempotencyKey: keyOf(caller, call, entry.method, args),
      maxResultBytes: settled.maxResultBytes,
    };
    const job: Job = { from, label: entry.method, policy: settled, attempt, failures: 0, cancel: ignore };
    this.#jobs.set(`${caller} ${call}`, job);
    void this.#prepare(job, code);
  }

  /** Nothing is logged for the effects under way, so the next start runs them again. */
  stop(): void {
    this.#isStopped = true;
    for (const job of this.#jobs.values()) this.#drop(job);
  }

  /** It never starts the effect at once: after a restart, the call that aborted it may come next. */
  async #prepare(job: Job, code: string): Promise<void> {
    const { target } = job.attempt;
    let outside;
    try {
      outside = await (target.kind === 'fetch' ? Promise.resolve(undefined) : this.codeOf(code));
    } catch (error) {
      // An earlier start may have run it, so "not executed" could be a lie.
      if (this.#has(job))
        job.from.report(
          'error',
          `The effect ${job.label}() waits for a start that can read its code. ${messageOf(error)}`,
        );
      return;
    }
    if (!this.#has(job)) return;
    try {
      if (target.kind !== 'fetch') job.attempt = { ...job.attempt, script: scriptOf(target, code, outside) };
    } catch (error) {
      this.#finish(job, failure('bad-request', messageOf(error)));
      return;
    }
    this.#queue(job);
  }

  #has(job: Job): boolean {
    return this.#jobs.get(`${job.attempt.caller} ${job.attempt.call}`) === job;
  }

  #laneFor({ target, isAlone }: Attempt): Lane {
    const pool = target.kind === 'task' ? target.pool : undefined;
    const name = JSON.stringify([pool, isAlone]);
    const shared = pool ? pool.maxThreads * pool.concurrentTasksPerWorker : MAX_RUNNING;
    const limit = isAlone ? MAX_RUNNING_ALONE : shared;
    const lane = this.#lanes.get(name) ?? {
      name,
      limit,
      isPool: pool !== undefined,
      waiting: new Set<Job>(),
      running: 0,
    };
    this.#lanes.set(name, lane);
    return lane;
  }

  #queue(job: Job): void {
    const lane = this.#laneFor(job.attempt);
    lane.waiting.add(job);
    job.cancel = () => void lane.waiting.delete(job);
    this.#fill(lane);
  }

  #fill(lane: Lane): void {
    const busy = this.#busyPools;
    if (this.#isStopped || (lane.isPool && !busy.has(lane) && busy.size >= MAX_BUSY_POOLS)) return;
    for (const job of lane.waiting) {
      if (lane.running >= lane.limit) break;
      lane.waiting.delete(job);
      this.#begin(job, lane);
    }
    if (lane.running > 0) {
      if (lane.isPool) busy.add(lane);
      return;
    }
    if (this.#lanes.get(lane.name) === lane) this.#lanes.delete(lane.name);
    if (busy.delete(lane)) for (const other of this.#lanes.values()) if (!busy.has(other)) this.#fill(other);
  }

  #begin(job: Job, lane: Lane): void {
    const { timeoutMs } = job.policy;
    const end = (ending: Ending): void => {
      job.cancel();
      this.#ended(job, ending);
    };
    lane.running++;
    job.attempt = { ...job.attempt, number: job.attempt.number + 1 };
    const stopAttempt = this.performer.perform(job.attempt, end);
    const stopTimer = this.clock.after(timeoutMs, () => {
      const message = `The effect ${job.label}() had not ended after ${timeoutMs} ms. It may have acted.`;
      end({ reply: failure('timeout', message), retry: 'again' });
    });
    job.cancel = () => {
      job.cancel = ignore;
      stopTimer();
      stopAttempt();
      lane.running--;
      // The aborts of those that wait may follow in the same record.
      this.clock.soon(() => this.#fill(lane));
    };
  }

  #ended(job: Job, { reply, retry, retryAfterMs = 0, warning, hasLostProcess }: Ending): void {
    const { retries, retryDelayMs } = job.policy;
    if (warning !== undefined) job.from.report('warn', `The effect ${job.label}(): ${warning}`);
    if (hasLostProcess) job.attempt = { ...job.attempt, isRepeat: true };
    if (retry === 'alone') {
      job.attempt = { ...job.attempt, isAlone: true };
      this.#queue(job);
    } else if (retry === 'again' && job.failures < retries) {
      const backOffMs = Math.max(retryDelayMs * 2 ** job.failures++, retryAfterMs);
      const delayMs = Math.min(backOffMs, Math.max(MAX_RETRY_DELAY_MS, retryDelayMs));
      job.cancel = this.clock.after(delayMs, () => this.#queue(job));
    } else this.#finish(job, reply);
  }

  #finish(job: Job, reply: Reply): void {
    const { attempt } = job;
    const thrown = isFailure(reply) ? failureOf(reply).thrown : undefined;
    const hasFailed =
      thrown !== undefined && (attempt.target.kind !== 'fetch' || NEVER_CONNECTED.test(thrown));
    this.#drop(job, hasFailed && attempt.number === 1 && attempt.isRepeat !== true);
    job.from.deliver({ kind: 'reply', call: attempt.call, reply });
  }

  #drop({ attempt, cancel }: Job, hasFailed = false): void {
    this.#jobs.delete(`${attempt.caller} ${attempt.call}`);
    this.#hasActed ||= attempt.number > 0 && !hasFailed && !changesNothing(attempt);
    cancel();
  }
}
