/** Turns a replica's state under one code into a checkpoint under another. It changes nothing of the old. */
import { assert } from '../base/assert.js';
import type { Realm } from '../realm/outside/realm.js';
import type { Request } from '../scheduler/decisions.js';
import type { SchedulerSnapshot } from '../scheduler/snapshot.js';
import {
  type Checkpoint,
  decodeCheckpoint,
  encodeCheckpoint,
  fromJsonBytes,
  type RuntimeSnapshot,
  toJsonBytes,
} from './checkpoint.js';
import { type Parts, runtimeOf } from './parts.js';

type Inherited = ReturnType<Realm['inherit']>;

export interface Conversion {
  readonly checkpoint: Checkpoint;
  /** The queued calls, which are left out of it: the new code has its own say on them. */
  readonly requests: readonly Request[];
  readonly warnings: readonly string[];
}

/** The old durable timers, the old callbacks that were carried over, and the timers of the new bootstrap. */
function mergeTimers(
  old: SchedulerSnapshot,
  { timers: carried, cancelled }: Inherited,
  fresh: SchedulerSnapshot,
  scheduled: readonly string[],
): SchedulerSnapshot {
  const kept = old.timers.filter(({ id, action }) => action.kind === 'durable' || carried.includes(id));
  // A durable timer that the old bootstrap started too is under way, or has fired.
  const added = fresh.timers
    .filter(({ id, action }) =>
      action.kind === 'callback' ? !cancelled.includes(id) : !scheduled.includes(action.method),
    )
    .map((timer, index) => ({
      ...timer,
      dueAt: Math.max(timer.dueAt, old.now + 1),
      sequence: old.orders + index + 1,
      order: undefined,
    }));
  return { ...old, orders: old.orders + added.length, requests: [], timers: [...kept, ...added] };
}

/** `next` has just bootstrapped the new code. */
export function convert(old: Parts, next: Parts, code: string): Conversion {
  assert(old.service && next.service, 'both bootstraps are complete');
  const { execution } = next;
  if (!execution.scheduler.isQuiescent)
    throw new Error(`Its start-up leaves work under way: ${execution.scheduler.blockers.join('; ')}.`);
  const inherited = old.execution.aside('getState()', () =>
    execution.aside('onUpgrade()', () => execution.realm.inherit(old.execution.realm)),
  );
  const captured = execution.capture(false);
  if ('refused' in captured) throw new Error(`No checkpoint could be taken afterwards. ${captured.refused}`);

  const draft = runtimeOf(old, next.service, code);
  const runtime = fromJsonBytes(draft.runtime) as RuntimeSnapshot;
  const scheduler = mergeTimers(
    runtime.scheduler,
    inherited,
    execution.scheduler.snapshot(),
    old.service.scheduled,
  );
  const converted = { ...draft, runtime: toJsonBytes({ ...runtime, scheduler }), state: captured.state };
  return {
    checkpoint: decodeCheckpoint(encodeCheckpoint(converted)),
    requests: runtime.scheduler.requests.map(({ request }) => request),
    warnings: inherited.warnings,
  };
}
