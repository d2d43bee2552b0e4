import { messageOf } from '../base/errors.js';
import { failureOf } from '../base/reply.js';
import { type Deferred, deferred, within } from '../base/waiting.js';
import type { GroupStore, LogRecord } from '../logging/storage.js';
import { decodeCheckpoint } from '../replica/checkpoint.js';
import type { CheckpointOutcome } from '../replica/machine.js';
import type { Context } from './context.js';
import type { Library } from './library.js';
import type { Link } from './link.js';
import type { Members } from './members.js';
import type { Start } from './recovery.js';
import type { Sequencer } from './sequencer.js';

/** However few the entries, this much log is worth a checkpoint. */
const BUDGET = { bytes: 256 * 1024 * 1024, overheadBytes: 0 };
const FIRST_BACKOFF_MS = 1000;
const MAX_BACKOFF_MS = 60_000;
const MEMBERS_TIMEOUT_MS = 120_000;
const VERIFY_ATTEMPTS = 3;
const MARKER = { kind: 'marker', purpose: 'checkpoint' } as const;

export type CheckpointResult = { readonly position: number } | { readonly problem: string };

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
  #running: Promise<CheckpointResult> | undefined;
  #queued: Promise<CheckpointResult> | undefined;
  #awaited: { readonly marker: number; readonly outcome: Deferred<CheckpointOutcome> } | undefined;
  #bytes = 0;
  #backoffMs = 0;
  #retryAt = 0;
  #isStopped = false;

  constructor(
    private readonly parts: CheckpointerParts,
    position: number,
  ) {
    this.position = position;
  }

  get isBusy(): boolean {
    return this.#running !== undefined;
  }

  committed({ first, count, payload }: LogRecord): void {
    const { bytes, overheadBytes } = this.parts.store.log.budget ?? BUDGET;
    this.#bytes += payload.length + overheadBytes;
    const isDue =
      first + count - 1 - this.position >= this.parts.context.properties.checkpointEvery ||
      this.#bytes >= bytes;
    if (
      isDue &&
      !this.#running &&
      (this.#backoffMs === 0 || this.parts.context.clock.elapsed() >= this.#retryAt)
    )
      void this.take();
  }

  /** Resolves once a checkpoint that covers all entries so far is durable, or has failed. It never rejects. */
  take(): Promise<CheckpointResult> {
    if (this.#running === undefined) {
      return (this.#running = this.#attempt().then((result) => this.#record(result)));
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

  /** The members have changed, and those that vote now may be past the marker. */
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
  async #verify(position: number, checkpoint: Uint8Array): Promise<string | undefined> {
    const { members, library } = this.parts;
    // A member that starts from it can't give out what came before it.
    await this.parts.released(position);
    const bundle = await library.bundle(decodeCheckpoint(checkpoint).header.code);
    const rank = (link: Link): number =>
      Number(link.isLive) + Number(link.isLive && link !== members.primary);
    for (let attempt = 0; attempt < VERIFY_ATTEMPTS && !this.#isStopped; attempt++) {
      // The furthest ahead, which is not stalled. Of equals the last, since the first is sent each record first.
      const link = members.links.sort((a, b) => rank(a) - rank(b) || a.applied - b.applied).at(-1);
      link?.giveCode(bundle);
      const asked = await link?.ask('verify', { checkpoint });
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

  #record(result: CheckpointResult): CheckpointResult {
    const problem = 'problem' in result ? result.problem : undefined;
    if (problem !== undefined && problem !== this.problem && !this.#isStopped) {
      this.parts.context.report('warn', `No checkpoint was taken, so the log is kept whole. ${problem}`);
    }
    this.problem = problem;
    this.#backoffMs =
      problem === undefined ? 0 : Math.min(2 * this.#backoffMs || FIRST_BACKOFF_MS, MAX_BACKOFF_MS);
    this.#retryAt = this.parts.context.clock.elapsed() + this.#backoffMs;
    this.#running = undefined;
    return result;
  }
}
