/** What one replica does by itself, between entries and outside the log. */
import type { Reply } from '../base/reply.js';
import { RandomStream } from '../realm/outside/random.js';
import { Scheduler } from '../scheduler/scheduler.js';
import { HELD_UP } from './markers.js';
import type { Parts } from './parts.js';
import { Phase, type Pulse } from './pulse.js';

export interface Read {
  readonly method: string;
  readonly args: string;
  /** What the method sees as the time. */
  readonly time: number;
  /** Whether to compare the state before and after. */
  readonly isChecked: boolean;
}

export type ReadResult =
  | { readonly kind: 'answered'; readonly reply: Reply; readonly position: number }
  /** An operation is under way or due, so the read has to take its turn in the log. */
  | { readonly kind: 'busy' }
  /** It is no read. The replica that ran it is spoilt. */
  | { readonly kind: 'impure'; readonly what: string };

export interface HealthResult {
  readonly kind: 'well' | 'ill' | 'busy' | 'impure';
  readonly text?: string;
}

/** Why a checkpoint taken now would be refused. It leaves no trace. */
export function rehearse({ service, execution }: Parts): string | undefined {
  const timers = execution.scheduler.lastingBlockers;
  if (timers.length > 0)
    return `${HELD_UP} ${timers.join('; ')}. Clear a timer that is no longer needed. For one that is, use schedule() from lockstep/service, or start it in onStart().`;
  if (service?.description.hasStateHooks !== false || !execution.scheduler.isQuiescent) return undefined;
  const captured = execution.capture(true);
  return 'refused' in captured ? captured.refused : undefined;
}

/** Runs service code that should change nothing. With `isChecked`, it finds out whether it did. */
function observe<Result>(
  { execution }: Parts,
  pulse: Pulse,
  isChecked: boolean,
  run: () => Result,
): [Result, hasWritten: boolean] {
  const state = (): Uint8Array | undefined => {
    pulse.enter(Phase.Heavy);
    const captured = execution.capture(false);
    return 'state' in captured ? new Uint8Array(captured.state) : undefined;
  };
  const before = isChecked ? state() : undefined;
  pulse.enter(Phase.Aside);
  const result = run();
  return [result, before !== undefined && Buffer.compare(before, state() ?? new Uint8Array()) !== 0];
}

export function health(parts: Parts, isChecked: boolean, pulse: Pulse): HealthResult {
  const { service, execution } = parts;
  if (!service?.description.hasHealthHook || !execution.scheduler.isIdle) return { kind: 'busy' };
  const [text, hasWritten] = observe(parts, pulse, isChecked, () =>
    execution.aside('isAlive()', () => execution.realm.health()),
  );
  if (hasWritten)
    return { kind: 'impure', text: 'its isAlive() changes the state, so that hook is called no more.' };
  return { kind: text === undefined ? 'well' : 'ill', text };
}

/** Only for a replica that gives nobody its state or its vote. `random` must not be the group's own stream. */
export function read(
  parts: Parts,
  { method, args, time, isChecked }: Read,
  random: RandomStream,
  pulse: Pulse,
): ReadResult {
  const { service, execution, position } = parts;
  const { scheduler } = execution;
  if (!service?.options.reads.includes(method) || !scheduler.isIdle || scheduler.wakeAt <= time)
    return { kind: 'busy' };
  const [reply, hasWritten] = observe(parts, pulse, isChecked, () =>
    execution.read(method, args, Math.max(time, scheduler.now), random),
  );
  if (reply === undefined)
    return { kind: 'impure', what: 'uses a timer, a lock, a parked reply, a topic or another group' };
  return hasWritten ? { kind: 'impure', what: 'changes the state' } : { kind: 'answered', reply, position };
}

/**
 * Sets a replica off on a way of its own, with its own name and random numbers. The calls and durable timers that
 * it had belong to the log, and stay there. Returns the calls to other groups whose replies it will never get.
 */
export function fork(parts: Parts, id: string, seed: Uint8Array): number[] {
  const { execution, outbox, answers, filter, service } = parts;
  const awaited = outbox.snapshot().calls.filter(({ oneWay }) => !oneWay);
  execution.random = new RandomStream(seed);
  outbox.restore(id, { calls: awaited, channels: [] });
  answers.restore([]);
  filter.isFork = true;
  execution.scheduler.stopDurableTimers();
  if (service && execution.scheduler.isQuiescent)
    execution.scheduler = Scheduler.restore(id, service.options, {
      ...execution.scheduler.snapshot(),
      requests: [],
    });
  return awaited.map((call) => call.id);
}
