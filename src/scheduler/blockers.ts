import type { ReadonlyNumberMap } from '../base/number-map.js';
import type { Call, Thread, Timer, Wait } from './model.js';
import type { SuspendedTimers } from './timers.js';

const MAX_NAMED = 10;

/** All that stands for a suspended continuation, which a checkpoint can't hold. */
export interface Suspended<Timers extends Iterable<Timer> = SuspendedTimers> {
  readonly threads: ReadonlyNumberMap<Thread>;
  readonly calls: ReadonlyMap<number, Call>;
  readonly waits: ReadonlyMap<number, Wait>;
  readonly timers: Timers;
}

export function isQuiescent({ threads, calls, waits, timers }: Suspended): boolean {
  return threads.size + calls.size + waits.size + timers.size === 0;
}

/** True if nothing suspended can move before `time`, so that holding traffic until then would gain nothing. */
export function isHopeless({ threads, calls, timers }: Suspended, time: number): boolean {
  return threads.size + calls.size === 0 && !timers.hasDueBy(time);
}

/** The timers that no operation waits for, and that will still be there at `time`. */
export function lasting({ timers }: Suspended, time: number): Suspended<Timer[]> {
  const lasts = ({ thread, dueAt, action }: Timer): boolean =>
    !thread?.isLive && (dueAt > time || (action.kind === 'callback' && action.periodMs !== undefined));
  return {
    threads: new Map(),
    calls: new Map(),
    waits: new Map(),
    timers: [...timers].filter(lasts),
  };
}

/** Names the oldest few, each with what it waits for. */
export function nameBlockers({ threads, calls, waits, timers }: Suspended<Iterable<Timer>>): string[] {
  const awaited = new Map<Thread, string>();
  const leftOver: string[] = [];
  for (const { thread, label } of [...calls.values(), ...waits.values(), ...timers]) {
    if (!thread?.isLive) leftOver.push(`${label}, left pending by ${thread?.label ?? 'background work'}`);
    else if (!awaited.has(thread)) awaited.set(thread, label);
  }
  const running = [...threads.values()].map(
    (thread) => `${thread.label}, waiting for ${awaited.get(thread) ?? 'a promise'}`,
  );
  const names = [...new Set([...running, ...leftOver])];
  return names.length > MAX_NAMED
    ? [...names.slice(0, MAX_NAMED), `and ${names.length - MAX_NAMED} more`]
    : names;
}
