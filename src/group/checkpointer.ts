import { messageOf } from '../base/errors.js';
import { failureOf } from '../base/reply.js';
import { type Deferred, deferred, within } from '../base/waiting.js';
import type { GroupStore, LogRecord } from '../logging/storage.js';
import { decodeCheckpoint, encodeCheckpoint } from '../replica/checkpoint.js';
import type { CheckpointOutcome } from '../replica/markers.js';
import type { Context } from './context.js';
import type { Library } from './library.js';
import type { Link } from './link.js';
import type { Members } from './members.js';
import type { Start } from './recovery.js';
import type { Sequencer } from './sequencer.js';
import { Sparing } from './sparing.js';

/** However few the entries, this much log is worth a checkpoint. */
const BUDGET = { bytes: 256 * 1024 * 1024, overheadBytes: 0 };
/** Unless an interval is set, the next checkpoint waits this many times as long as the last took. */
const REST_FACTOR = 9;
const MAX_REST_MS = 120_000;
const FIRST_BACKOFF_MS = 1000;
const MAX_BACKOFF_MS = 60_000;
const MEMBERS_TIMEOUT_MS = 120_000;
const VERIFY_ATTEMPTS = 3;
const MARKER = { kind: 'marker', purpose: 'checkpoint' } as const;

export type CheckpointResult = { readonly position: number } | { readonly problem: string };

export interface CheckpointFigures {
  readonly attempts: { ok: number; failed: number };
  /** By the steady clock. Until one is taken, it is the start. */
  takenAt: number;
  last?: { readonly durationMs: number; readonly bytes: number };
}

export interface CheckpointerParts {
  readonly context: Context;
  readonly store: GroupStore;
  readonly sequencer: Sequencer;
  readonly members: Members;
  readonly library: Library;
  /** Resolves once the output up to this position has been given out, or the group has stopped. */
  released(position: number): Promise<void>;
  stored(start: Start): Promise<void>;
}

/**
 * Takes checkpoints, one at a time, and trims the log. A checkpoint is stored only if most members made the same
 * bytes and one has restored them, and the log is kept from the checkpoint before it.
 */
export class Checkpointer {
  /** The newest checkpoint that is known to be good, or 0. */
  position: number;
  problem: string | undefined;
  readonly figures: CheckpointFigures;
  #running: Promise<CheckpointResult> | undefined;
  #queued: Promise<CheckpointResult> | undefined;
  #awaited: { readonly marker: number; readonly outcome: Deferred<CheckpointOutcome> } | undefined;
  #bytes = 0;
  #backoffMs = 0;
  #retryAt = 0;
  #restedAt = 0;
  #committed: number;
  #isStopped = false;
  readonly #sparing: Sparing;

  constructor(
    private readonly parts: CheckpointerParts,
    { position, checkpoint }: Start,
  ) {
    this.position = this.#committed = position;
    this.figures = { attempts: { ok: 0, failed: 0 }, takenAt: parts.context.clock.elapsed() };
    this.#sparing = new Sparing(parts.context.clock, parts.members, checkpoint?.length ?? 0);
  }

  get isBusy(): boolean {
    return this.#running !== undefined;
  }

  committed({ first, count, payload }: LogRecord, hasCalls: boolean): void {
    const { store, context } = this.parts;
    const { bytes, overheadBytes } = store.log.budget ?? BUDGET;
    this.#bytes += payload.length + overheadBytes;
    this.#committed = first + count - 1;
    if (hasCalls) this.#sparing.called();
    const isFull = this.#bytes >= bytes;
    if (this.#running || !(isFull || this.#committed - this.position >= context.properties.checkpointEvery))
      return;
    const now = context.clock.elapsed();
    if (
      this.#backoffMs > 0
        ? now >= this.#retryAt
        : isFull || now >= this.#restedAt || context.hasCheckpointInterval
    )
      void this.take();
  }

  /** Resolves once a checkpoint that covers all entries so far is durable, or has failed. It never rejects. */
  take(): Promise<CheckpointResult> {
    if (this.#running === undefined) {
      const startedAt = this.parts.context.clock.elapsed();
      return (this.#running = this.#attempt().then((result) => this.#record(result, startedAt)));
    }
    return (this.#queued ??= this.#running.then(() => {
      this.#queued = undefined;
      return this.take();
    }));
  }

  /** Most members have come to this outcome. */
  agreed(outcome: CheckpointOutcome): void {
    if (this.#awaited && outcome.position >= this.#awaited.marker) this.#awaited.outcome.resolve(outcome);
  }

  /** Those that vote now may be past the marker, or the vote of the one that sat it out is needed. */
  renew(): void {
    if (this.#awaited && this.#awaited.marker < Infinity)
      this.parts.sequencer.submit({ entry: MARKER, mustBeStored: false });
  }

  /** Call this once the members have stopped. It waits for a write under way. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#awaited?.outcome.resolve({ position: 0, problem: 'The group has stopped.' });
    await this.#running;
  }

  async #attempt(): Promise<CheckpointResult> {
    const {
      context: { clock },
      sequencer,
    } = this.parts;
    const agreed = deferred<CheckpointOutcome>();
    const tooSlow = { problem: `Most members had not made it after ${MEMBERS_TIMEOUT_MS} ms.` };
    this.#awaited = { marker: Infinity, outcome: agreed };
    this.#bytes = 0;
    this.#sparing.choose(this.#committed - this.position);
    sequencer.submit({
      entry: MARKER,
      mustBeStored: false,
      stored: (marker) => (this.#awaited = { marker, outcome: agreed }),
      refused: (reply) => agreed.resolve({ position: 0, problem: failureOf(reply).message }),
    });
    const outcome = (await within(clock, MEMBERS_TIMEOUT_MS, agreed.promise)) ?? tooSlow;
    this.#awaited = undefined;
    if ('problem' in outcome) return { problem: outcome.problem };

    const verified = this.#verify(outcome.position, outcome.bytes).then(
      (problem) => ({ problem }),
      (error: unknown) => ({ problem: messageOf(error) }),
    );
    const { problem } = (await within(clock, MEMBERS_TIMEOUT_MS, verified)) ?? tooSlow;
    return problem === undefined ? this.#store(outcome.position, outcome.bytes) : { problem };
  }

  /** Has one member restore it on the side. Resolves to what is wrong with it, if anything is. */
  async #verify(position: number, bytes: Uint8Array): Promise<string | undefined> {
    const { members, library } = this.parts;
    // A member that starts from it can't give out what came before it.
    await this.parts.released(position);
    // The duplicate filter is not put to the test, and may be most of the bytes.
    const draft = { ...decodeCheckpoint(bytes), filter: [], keyHistory: [] };
    const bundle = await library.bundle(draft.header.code);
    const rank = (link: Link): number =>
      link === this.#sparing.spared
        ? -1
        : Number(link.isLive) + Number(link.isLive && link !== members.primary);
    for (let attempt = 0; attempt < VERIFY_ATTEMPTS && !this.#isStopped; attempt++) {
      // The furthest ahead, which is not stalled. Of equals the last, since the first is sent each record first.
      const link = members.links.sort((a, b) => rank(a) - rank(b) || a.applied - b.applied).at(-1);
      link?.giveCode(bundle);
      const asked = await link?.ask('verify', { checkpoint: encodeCheckpoint(draft) });
      if (asked) return asked.answer;
    }
    return 'No member stayed up for long enough to check it.';
  }

  async #store(position: number, bytes: Uint8Array): Promise<CheckpointResult> {
    const { store, members, library, context } = this.parts;
    const fallback = this.position;
    try {
      await store.checkpoints.write(position, bytes);
    } catch (error) {
      return { problem: messageOf(error) };
    }
    this.position = position;
    this.#sparing.bytes = bytes.length;
    try {
      await this.parts.stored({ position, checkpoint: bytes });
      for (const old of [...store.checkpoints.positions]) {
        if (old !== position && old !== fallback) await store.checkpoints.remove(old);
      }
      await store.log.trim(Math.min(fallback + 1, ...members.everyLink.map(({ needs }) => needs)));
      library.forgetBefore(fallback, context.profile?.code);
    } catch (error) {
      context.report('warn', `Old data could not be removed, and is kept: ${messageOf(error)}`);
    }
    return { position };
  }

  #record(result: CheckpointResult, startedAt: number): CheckpointResult {
    const problem = 'problem' in result ? result.problem : undefined;
    if (problem !== undefined && problem !== this.problem && !this.#isStopped) {
      this.parts.context.report('warn', `No checkpoint was taken, so the log is kept whole. ${problem}`);
    }
    this.problem = problem;
    this.#backoffMs =
      problem === undefined ? 0 : Math.min(2 * this.#backoffMs || FIRST_BACKOFF_MS, MAX_BACKOFF_MS);
    const now = this.parts.context.clock.elapsed();
    this.figures.attempts[problem === undefined ? 'ok' : 'failed']++;
    if (problem === undefined) {
      this.figures.takenAt = now;
      this.figures.last = { durationMs: now - startedAt, bytes: this.#sparing.bytes };
    }
    this.#retryAt = now + this.#backoffMs;
    this.#restedAt = now + Math.min(REST_FACTOR * (now - startedAt), MAX_REST_MS);
    this.#running = undefined;
    return result;
  }
}
