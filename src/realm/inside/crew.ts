/** Joins the bundle's stand-in for `node:worker_threads` to the crew. Nothing of the host's gets through. */
import { DeadlockError } from '../../base/errors.js';
import type { CrewCall, CrewListener, CrewSystem, Event, Tables } from '../library/threads/contract.js';
import { giveRole, timerState } from './timers.js';
import { makeUncaughtFatal } from './uncaught.js';

/** The host's side of `CrewCalls`. It returns a refusal, and never throws. */
export type CrewPort = (name: string, args: readonly unknown[]) => CrewResult;
export type CrewResult =
  | { readonly value: unknown }
  | { readonly refusal: 'Error' | 'RangeError' | 'DeadlockError'; readonly message: string };

const ERRORS = { Error, RangeError, DeadlockError };
const [Bytes, { setPrototypeOf }] = [Uint8Array, Reflect];
const [isView, isArray] = [ArrayBuffer.isView.bind(ArrayBuffer), Array.isArray.bind(Array)];
const SHARED = SharedArrayBuffer.prototype;

let port: CrewPort | undefined;
let listener: CrewListener | undefined;
let isWorker = false;
let tables: Tables | undefined;

/** The host makes a new object for shared memory each time, so that one can be taken over as it is. */
function adopt(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (isView(value)) return new Bytes(value as Uint8Array);
  if (isArray(value)) return [...(value as unknown[]).map(adopt)];
  setPrototypeOf(value, SHARED);
  return value;
}

function call(name: string, ...args: unknown[]): unknown {
  if (port === undefined) throw new Error('This service was built without worker threads.');
  const result = port(name, args);
  if ('refusal' in result) throw new ERRORS[result.refusal](result.message);
  return adopt(result.value);
}

export const crewSystem: CrewSystem = Object.freeze({
  call: call as CrewCall,
  tables: () => (tables ??= { ports: new Map(), endpoints: new Map() }),
  listen(given: CrewListener, pump: () => void): void {
    listener ??= given;
    giveRole(pump, 'workers');
  },
});

/** None for a service with no workers. The names are part of the checkpoint format. */
export function crewRoots(): Partial<Tables> {
  return listener ? crewSystem.tables() : {};
}

export function adoptCrewRoots({ ports, endpoints }: Partial<Tables>): void {
  if (ports && endpoints) tables = { ports, endpoints };
}

/** Undefined for a service with no workers, whose bootstrap must not take one microtask more. */
export function workersAtRest(): Promise<void> | undefined {
  return isWorker ? undefined : listener?.settle();
}

function fail(error: unknown): void {
  listener?.fail(error);
}

export const crewKernel = {
  connect(given: CrewPort, asWorker: boolean): void {
    [port, isWorker] = [given, asWorker];
    if (isWorker) makeUncaughtFatal(fail);
  },
  deliver(event: Event): void {
    try {
      listener?.deliver(adopt(event) as Event);
    } catch (error) {
      fail(error);
    }
  },
  status(): ReturnType<CrewListener['status']> {
    const [isHeld = false, exitCode, ...listening] = listener?.status() ?? [];
    return [
      isHeld || [...timerState.pending.values()].some(({ _hasRef }) => _hasRef),
      exitCode,
      ...listening,
    ];
  },
  fail,
  pass: (event: Event): void => listener?.pass(adopt(event) as Event),
  resume: (forgotten: readonly number[]): void => listener?.resume(...forgotten),
};
