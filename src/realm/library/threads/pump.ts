/**
 * Gives the workers their turns. In the service's own thread each stretch of their work is a timer, so the scheduler
 * orders it among all else, puts it down to the operation that last called on them, and holds checkpoints back for it.
 */
import type { System } from '../contract.js';
import type { CrewListener, Event, EventKind } from './contract.js';

declare const __lockstep: { readonly system: System };

/** The bootstrap waits no longer for threads that never rest. */
const MAX_SETTLING_STEPS = 10_000;
const MAX_DELAY_MS = 2 ** 31 - 1;

/** What the crew knows by a port's id. */
export interface Recipient {
  /** Whether it takes messages now. */
  _isListening(): boolean;
  /** Whether it keeps its thread alive. */
  _isHolding(): boolean;
  _take(event: Event): void;
  _pass(kind: EventKind): void;
}

export const { call, listen, tables } = __lockstep.system.crew;
export const isMainThread = call('identity') === undefined;
export const asyncWaits = new Map<number, (result: string) => void>();

const timers = { setTimeout, setImmediate, clearTimeout };

const recipients = (): Map<number, Recipient> => tables().ports as Map<number, Recipient>;

function listening(): number[] {
  return [...recipients()].flatMap(([id, recipient]) => (recipient._isListening() ? id : []));
}

function deliver(event: Event): void {
  const [kind, id, text] = event;
  if (kind !== 'wake') return recipients().get(id)?._take(event);
  asyncWaits.get(id)?.(text);
  asyncWaits.delete(id);
}

function pass([kind, id]: Event): void {
  asyncWaits.delete(id);
  recipients().get(id)?._pass(kind);
}

/** A checkpoint waits for a timer that has a function among its arguments, and holds any other. */
function arm(delayMs: number, isBusy: boolean): void {
  const args = (isBusy ? [workerThreads] : []) as [];
  const timer =
    delayMs === Infinity
      ? 0
      : delayMs === 0
        ? timers.setImmediate(workerThreads, ...args)
        : timers.setTimeout(workerThreads, Math.min(delayMs, MAX_DELAY_MS), ...args);
  timers.clearTimeout(call('timer', Number(timer)));
}

/** Status messages name the timer after it. */
function workerThreads(): void {
  try {
    const event = call('next', ...listening());
    if (event) deliver(event);
  } finally {
    const [delayMs, isBusy] = call('plan', ...listening());
    arm(delayMs, isBusy);
  }
}

/** Call this before anything that may give a thread work. In a hook or a read, which may start no timer, it throws. */
export function touch(): void {
  if (isMainThread) arm(0, true);
}

async function settle(): Promise<void> {
  for (let step = 0; step < MAX_SETTLING_STEPS; step++) {
    const [delayMs, isBusy, canRun] = call('plan', ...listening());
    if (!canRun) {
      arm(delayMs, isBusy);
      return;
    }
    await new Promise((resolve) =>
      delayMs === 0 ? timers.setImmediate(resolve) : timers.setTimeout(resolve, delayMs),
    );
  }
}

function status(): ReturnType<CrewListener['status']> {
  const isHeld = asyncWaits.size > 0 || [...recipients().values()].some((each) => each._isHolding());
  const { exitCode } = process;
  return [isHeld, exitCode === undefined ? undefined : Number(exitCode) | 0, ...listening()];
}

function resume(...forgotten: number[]): void {
  for (const id of forgotten) asyncWaits.delete(id);
  touch();
}

export function connect(fail: CrewListener['fail']): void {
  listen({ deliver, pass, status, fail, settle, resume }, workerThreads);
}
