import type { Clock, Level } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { failureOf } from '../base/reply.js';
import { type Deferred, deferred, within } from '../base/waiting.js';
import type { GroupStore, LogRecord } from '../logging/storage.js';
import type { CheckpointOutcome } from '../replica/machine.js';
import type { Members } from './members.js';
import type { Sequencer } from './sequencer.js';

/** However few the entries, this much log is worth a checkpoint. */
const EVERY_BYTES = 256 * 1024 * 1024;
const FIRST_BACKOFF_MS = 1000;
const MAX_BACKOFF_MS = 60_000;
const MEMBERS_TIMEOUT_MS = 120_000;
const VERIFY_ATTEMPTS = 3;

export type CheckpointResult = { readonly position: number } | { readonly problem: string };

export interface CheckpointerParts {
  readonly store: GroupStore;
  readonly clock: Clock;
  readonly sequencer: Sequencer;
  readonly members: Members;
  readonly everyEntries: number;
  readonly report: (level: Level, text: string) => void;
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

  committed({ first, count, payload }: LogRecord): void {
    this.#bytes += payload.length;
    const isDue = first + count - 1 - this.position >= this.parts.everyEntries || this.#bytes >= EVERY_BYTES;
    if (isDue && !this.#running && (this.#backoffMs === 0 || this.parts.clock.elapsed() >= this.#retryAt))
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

  /** Call this once the members have stopped. It waits for a write under way. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    this.#awaited?.outcome.resolve({ position: 0, problem: 'The group has stopped.' });
    await this.#running;
  }

  async #attempt(): Promise<CheckpointResult> {
    const { clock, sequencer, members } = this.parts;
    const agreed = deferred<CheckpointOutcome>();
    const tooSlow = { problem: `Most members had not made it after ${MEMBERS_TIMEOUT_MS} ms.` };
    this.#awaited = { marker: Infinity, outcome: agreed };
    this.#bytes = 0;
    sequencer.submit({
      entry: { kind: 'marker' },
      mustBeStored: false,
      stored: (marker) => (this.#awaited = { marker, outcome: agreed }),
      refused: (reply) => agreed.resolve({ position: 0, problem: failureOf(reply).message }),
    });
    const outcome = (await within(clock, MEMBERS_TIMEOUT_MS, agreed.promise)) ?? tooSlow;
    this.#awaited = undefined;
    if ('problem' in outcome) return { problem: outcome.problem };

    const verified = members
      .verify(outcome.position, outcome.bytes, VERIFY_ATTEMPTS)
      .then((problem) => ({ problem }));
    const { problem } = (await within(clock, MEMBERS_TIMEOUT_MS, verified)) ?? tooSlow;
    return problem === undefined ? this.#store(outcome.position, outcome.bytes) : { problem };
  }

  async #store(position: number, bytes: Uint8Array): Promise<CheckpointResult> {
    const { store, members, report } = this.parts;
    const fallback = this.position;
    try {
      await store.checkpoints.write(position, bytes);
    } catch (error) {
      return { problem: messageOf(error) };
    }
    this.position = position;
    try {
      for (const old of [...store.checkpoints.positions]) {
        if (old !== position && old !== fallback) await store.checkpoints.remove(old);
      }
      await store.log.trim(members.oldestNeeded(fallback + 1));
    } catch (error) {
      report('warn', `Old data could not be removed, and is kept: ${messageOf(error)}`);
    }
    return { position };
  }

  #record(result: CheckpointResult): CheckpointResult {
    const problem = 'problem' in result ? result.problem : undefined;
    if (problem !== undefined && problem !== this.problem && !this.#isStopped) {
      this.parts.report('warn', `No checkpoint was taken, so the log is kept whole. ${problem}`);
    }
    this.problem = problem;
    this.#backoffMs =
      problem === undefined ? 0 : Math.min(2 * this.#backoffMs || FIRST_BACKOFF_MS, MAX_BACKOFF_MS);
    this.#retryAt = this.parts.clock.elapsed() + this.#backoffMs;
    this.#running = undefined;
    return result;
  }
}
