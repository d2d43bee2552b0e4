/** What a replica does for the markers in its log, once nothing is suspended. */
import { assert } from '../base/assert.js';
import type { Purpose } from '../logging/entries.js';
import { encodeCheckpoint, MAX_TEXT_BYTES } from './checkpoint.js';
import { type Parts, runtimeOf } from './parts.js';
import { Phase } from './pulse.js';

export type CheckpointOutcome =
  | { readonly position: number; readonly bytes: Uint8Array }
  /** `isHeldUp` if it is operations that stood in the way, not the state. */
  | { readonly position: number; readonly problem: string; readonly isHeldUp?: true };

export interface MarkerEvents {
  checkpoint(outcome: CheckpointOutcome): void;
  /** Asked at the end of each checkpoint's hold: whether this member leaves that checkpoint to the others. */
  abstains?(position: number, mayAbstain: boolean): boolean;
  /** Whether this member is the one to make an update for backups, or a state for a new member. */
  wants?(purpose: 'update' | 'transfer'): boolean;
  /** It leads on from the checkpoint or update at position `after`. */
  update?(outcome: CheckpointOutcome, after: number): void;
  transfer?(outcome: CheckpointOutcome): void;
}

type Captured = { readonly state: Uint8Array } | { readonly refused: string };

/** How the problem begins, when it is operations that stand in the way of a checkpoint or an upgrade. */
export const HELD_UP = 'It is held up by';

const SKIPPED = { refused: 'Taking the state ran for too long, or took too much memory.' };

export class Markers {
  /** Where the service last gave an update; -1 if no update can lead on from there. */
  previous = -1;
  #pending = new Set<Purpose>();

  constructor(
    private readonly code: string,
    private readonly events: MarkerEvents,
  ) {}

  add(purpose: Purpose): void {
    this.#pending.add(purpose);
  }

  /** After an upgrade. A backup has to load the new code, so no update leads to it. */
  inherit(old: Markers): void {
    this.#pending = old.#pending;
    this.previous = -1;
  }

  giveUp(position: number, problem: string): void {
    const outcome = { position, problem, isHeldUp: true } as const;
    if (this.#pending.has('checkpoint')) {
      this.events.abstains?.(position, false);
      this.events.checkpoint(outcome);
    }
    if (this.#pending.has('transfer') && this.events.wants?.('transfer')) this.events.transfer?.(outcome);
    this.#pending.clear();
  }

  take(parts: Parts): void {
    const { service, execution, steps, position } = parts;
    const { events } = this;
    assert(service, 'the bootstrap holds up a checkpoint');
    const pending = this.#pending;
    this.#pending = new Set();
    if (pending.size === 0) return;

    const { hasStateHooks } = service.description;
    const phase = pending.has('checkpoint') && !hasStateHooks ? Phase.Capture : Phase.HeavyStep;
    const isSkipped = steps.begin(undefined, false, phase) !== undefined;
    const outcomeOf = (captured: Captured): CheckpointOutcome => {
      if ('refused' in captured) return { position, problem: captured.refused };
      try {
        return {
          position,
          bytes: encodeCheckpoint({ ...runtimeOf(parts, service, this.code), state: captured.state }),
        };
      } catch (error) {
        if (!(error instanceof RangeError)) throw error;
        const limits = `${MAX_TEXT_BYTES} bytes of queued calls and timers, as many of retained replies, and 4 GiB of state`;
        return { position, problem: `It is too large. A checkpoint holds at most ${limits}.` };
      }
    };
    // Asking for an update makes the service forget its changes, so every replica asks, and at every marker.
    if (service.description.hasUpdateHooks) {
      const update = isSkipped
        ? SKIPPED
        : execution.aside('getUpdate()', () => execution.realm.captureUpdate());
      if (events.wants?.('update')) events.update?.(outcomeOf(update), this.previous);
      this.previous = position;
    }
    const isDonor = pending.has('transfer') && events.wants?.('transfer') === true;
    // If getState() changes anything, it has to do so at every member.
    const mayAbstain = !hasStateHooks && !isDonor;
    if (pending.has('checkpoint') && events.abstains?.(position, mayAbstain)) pending.delete('checkpoint');
    if (pending.has('checkpoint') || isDonor) {
      const outcome = outcomeOf(isSkipped ? SKIPPED : execution.capture(false));
      // A checkpoint's bytes move to another thread.
      if (isDonor) events.transfer?.(pending.has('checkpoint') ? structuredClone(outcome) : outcome);
      if (pending.has('checkpoint')) events.checkpoint(outcome);
    }
    steps.end();
  }
}
