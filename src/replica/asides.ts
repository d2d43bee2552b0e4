/** What one replica does by itself, between entries and outside the log. */
import type { Reply } from '../base/reply.js';
import { RandomStream } from '../realm/outside/random.js';
import { Scheduler } from '../scheduler/scheduler.js';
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

/** Why a checkpoint taken now would be refused. It leaves no trace. */
export function rehearse({ service, execution }: Parts): string | undefined {
  if (service?.description.hasStateHooks !== false || !execution.scheduler.isQuiescent) return undefined;
  const captured = execution.capture(true);
  return 'refused' in captured ? captured.refused : undefined;
}

/** What `isAlive` has against this replica; null if it can't be asked now. */
export function health({ service, execution }: Parts): string | undefined | null {
  if (service === undefined || !execution.scheduler.isIdle) return null;
  return service.description.hasHealthHook
    ? execution.aside('isAlive()', () => execution.realm.health())
    : undefined;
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
  const state = (): Uint8Array | undefined => {
    if (isChecked) pulse.enter(Phase.Heavy);
    const captured = isChecked ? execution.capture(false) : undefined;
    return captured && 'state' in captured ? new Uint8Array(captured.state) : undefined;
  };
  const before = state();
  pulse.enter(Phase.Aside);
  const reply = execution.read(method, args, Math.max(time, scheduler.now), random);
  if (reply === undefined)
    return { kind: 'impure', what: 'uses a timer, a lock, a parked reply or another group' };
  const after = before && state();
  if (before && (after === undefined || Buffer.compare(before, after) !== 0))
    return { kind: 'impure', what: 'changes the state' };
  return { kind: 'answered', reply, position };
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
