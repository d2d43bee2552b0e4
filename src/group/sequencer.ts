import { Durations } from '../base/durations.js';
import type { Cancel, Clock } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { failure, type Reply } from '../base/reply.js';
import { Changes } from '../base/waiting.js';
import { encodeBatch, type Entry, type Witness } from '../logging/entries.js';
import { AppendError, type Log, type LogRecord } from '../logging/storage.js';

const MAX_BATCH_ENTRIES = 1024;
const MAX_BATCH_LENGTH = 4 * 1024 * 1024;
const GATHER_TURNS = 8;
const GATHER_ENTRIES = 256;
const RETRY_MS = 200;
/** A clock that gains more than this between two records has jumped. */
const MAX_GAIN_MS = 1000;

export interface Submission {
  readonly entry: Entry;
  /** Whether to try again, in order, for as long as the log refuses it. */
  readonly mustBeStored: boolean;
  /** It goes ahead of the queue, and is stored even before `start`. */
  readonly isUrgent?: boolean;
  stored?(position: number): void;
  refused?(reply: Reply): void;
}

export interface SequencerEvents {
  /** The record will be committed next, unless the log fails for good. Only some logs tell of this. */
  placed?(record: LogRecord): void;
  /** The record is durable, and each of its submissions has been told its position. */
  committed(record: LogRecord, hasCalls: boolean): void;
  /** Follows `committed`, once the sequencer is free for the next record. */
  rested?(): void;
  /** The log has begun to refuse appends, or with undefined takes them again. */
  trouble?(problem: string | undefined, isFatal: boolean): void;
  /** How long to wait before the next record. */
  delayMs?(): number;
}

function lengthOf(entry: Entry): number {
  return (
    64 +
    (entry.kind === 'call'
      ? entry.args.length
      : entry.kind === 'reply'
        ? entry.reply.length
        : entry.kind === 'upgrade'
          ? entry.bootstrap.length
          : 0)
  );
}

/** Puts entries in order, stamps them with the time, and appends all that are waiting as one record. */
export class Sequencer {
  /** Logical time has got at least this far, whatever the clock says. */
  timeFloor: number;
  /** The time of the last durable entry. */
  committedTime: number;
  queuedLength = 0;
  /** Of the records that have become durable. */
  readonly appends = new Durations();
  appendedBytes = 0;
  #queue: Submission[] = [];
  #witnesses: Witness[] = [];
  #state: 'idle' | 'busy' = 'idle';
  #isStarted = false;
  /** The time of the record that is being appended. */
  #appendingAt: number | undefined;
  #refusal: Reply | undefined;
  #isFailing = false;
  /** What the steady clock showed at `committedTime`. The first record follows an outage anyway. */
  #committedElapsed = -Infinity;
  #cancelRetry: Cancel | undefined;
  readonly #changes = new Changes();

  constructor(
    private readonly log: Pick<Log, 'append'>,
    private readonly clock: Clock,
    time: number,
    private readonly events: SequencerEvents,
  ) {
    this.timeFloor = this.committedTime = time;
  }

  get queued(): number {
    return this.#queue.length;
  }

  get isIdle(): boolean {
    return this.#state !== 'busy' && this.#queue.length === 0;
  }

  /** The entries given go ahead of those submitted so far, and in one record. */
  start(first: readonly Entry[]): void {
    this.#queue.unshift(...first.map((entry) => ({ entry, mustBeStored: false })));
    for (const entry of first) this.queuedLength += lengthOf(entry);
    this.#isStarted = true;
    this.#flushSoon();
  }

  /** A time that no entry which a reader has not been sent yet will lie before. */
  timeForRead(): number {
    return this.#appendingAt ?? (this.timeFloor = Math.max(this.timeFloor, Math.floor(this.clock.now())));
  }

  submit(submission: Submission): void {
    if (this.#refusal !== undefined) return submission.refused?.(this.#refusal);
    if (submission.isUrgent) this.#queue.unshift(submission);
    else this.#queue.push(submission);
    this.queuedLength += lengthOf(submission.entry);
    this.#flushSoon();
  }

  /** It rides with the next record. An output digest covers all earlier ones, so it takes their place. */
  witness(witness: Witness): void {
    this.#witnesses = [
      ...this.#witnesses.filter(({ of }) => of === 'state' || witness.of === 'state'),
      witness,
    ];
  }

  /** Refuses all that is queued or comes later, and waits for the append under way. */
  stop(reason: string): Promise<void> {
    const refusal = (this.#refusal ??= failure('unavailable', reason));
    this.#cancelRetry?.();
    this.queuedLength = 0;
    for (const submission of this.#queue.splice(0)) submission.refused?.(refusal);
    return this.#changes.until(() => this.#state !== 'busy');
  }

  /** After `stop`: stores the last digests, with a tick in which no time passes and so nothing runs. */
  seal(): Promise<void> {
    this.#state = 'busy';
    this.#append([{ entry: { kind: 'tick' }, mustBeStored: false }], this.committedTime);
    return this.#changes.until(() => this.#state !== 'busy');
  }

  #flushSoon(): void {
    const [next] = this.#queue;
    if (this.#state !== 'idle' || next === undefined || !(this.#isStarted || next.isUrgent)) return;
    this.#state = 'busy';
    const delayMs = this.events.delayMs?.() ?? 0;
    if (delayMs > 0) this.clock.after(delayMs, () => this.#flush());
    else this.#gather(GATHER_TURNS, 1);
  }

  /** A record costs as much as dozens of calls, so this lets the event loop go round while each turn brings more. */
  #gather(turns: number, before: number): void {
    this.clock.soon(() => {
      const { queued } = this;
      if (turns > 0 && queued > before && queued < GATHER_ENTRIES) this.#gather(turns - 1, queued);
      else this.#flush();
    });
  }

  #flush(): void {
    let count = 0;
    let length = 0;
    for (const { entry } of this.#queue) {
      length += lengthOf(entry);
      if (++count === MAX_BATCH_ENTRIES || !this.#isStarted || length >= MAX_BATCH_LENGTH) break;
    }
    if (count === 0) return this.#rest();
    const batch = this.#queue.splice(0, count);
    this.queuedLength -= length;
    // Before the start no time may pass, or the outage would count as time in which the node was up.
    if (!this.#isStarted) return this.#append(batch, this.committedTime);
    this.timeFloor = Math.max(this.timeFloor, Math.floor(this.clock.now()));
    const gainMs = this.timeFloor - this.committedTime - (this.clock.elapsed() - this.#committedElapsed);
    if (gainMs > MAX_GAIN_MS) batch.unshift({ entry: { kind: 'leap' }, mustBeStored: false });
    this.#append(batch, this.timeFloor);
  }

  #append(batch: readonly Submission[], time: number): void {
    const [witnesses, elapsed] = [this.#witnesses.splice(0), this.clock.elapsed()];
    this.#appendingAt = time;
    const payload = encodeBatch({ witnesses, entries: batch.map(({ entry }) => ({ time, entry })) });
    this.log
      .append(batch.length, payload, (record) => this.events.placed?.(record))
      .then(
        (record) => {
          this.#appendingAt = undefined;
          this.appends.add(this.clock.elapsed() - elapsed);
          this.appendedBytes += payload.length;
          if (this.#isStarted) this.#committedElapsed = elapsed;
          this.#stored(batch, record, time);
        },
        (error: unknown) => {
          this.#appendingAt = undefined;
          this.#witnesses.unshift(...witnesses);
          this.#failed(batch, error);
        },
      );
  }

  #stored(batch: readonly Submission[], record: LogRecord, time: number): void {
    this.committedTime = time;
    batch.forEach((submission, index) => submission.stored?.(record.first + index));
    if (this.#isFailing) this.events.trouble?.(undefined, false);
    this.#isFailing = false;
    this.events.committed(
      record,
      batch.some(({ entry }) => entry.kind === 'call' || entry.kind === 'reply'),
    );
    this.#rest();
    this.events.rested?.();
    this.#flushSoon();
  }

  #failed(batch: readonly Submission[], error: unknown): void {
    const mayBeStored = !(error instanceof AppendError) || error.mayBeStored;
    // If the record may be in the log, the replicas would skip an entry that a restart replays.
    const isFatal = mayBeStored || error.fatal;
    const problem = `The log can't be written: ${messageOf(error)}`;
    const reply = failure(mayBeStored ? 'interrupted' : 'unavailable', problem);
    const isRetried = (submission: Submission): boolean =>
      submission.mustBeStored && !isFatal && !this.#refusal;
    const retried = batch.filter(isRetried);
    this.#queue = [...retried, ...this.#queue];
    for (const { entry } of retried) this.queuedLength += lengthOf(entry);
    if (isFatal) void this.stop(problem);
    if (isFatal || !this.#isFailing) this.events.trouble?.(problem, isFatal);
    this.#isFailing = true;
    this.#rest();
    for (const submission of batch) if (!retried.includes(submission)) submission.refused?.(reply);
    if (retried.length === 0) this.#flushSoon();
    if (!this.#refusal) this.#cancelRetry ??= this.clock.after(RETRY_MS, () => this.#retry());
  }

  /** With nothing else to store, a tick finds out whether there is room again. */
  #retry(): void {
    this.#cancelRetry = undefined;
    if (this.#isFailing && this.isIdle) this.submit({ entry: { kind: 'tick' }, mustBeStored: false });
    else this.#flushSoon();
  }

  #rest(): void {
    this.#state = 'idle';
    this.#changes.notify();
  }
}
