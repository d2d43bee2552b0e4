/** `node:worker_threads`. Each worker is a realm on a real thread, and only one thread runs at a time. */
import { provide } from '../system.js';
import '../threads/memory.js';
import { MessageChannel, MessagePort, openPort, received, send } from '../threads/ports.js';
import { call, connect } from '../threads/pump.js';
import { type Endowment, environmentData, type Uncaught } from '../threads/worker.js';

export { MessageChannel, MessagePort, receiveMessageOnPort } from '../threads/ports.js';
export { isMainThread } from '../threads/pump.js';
export { Worker } from '../threads/worker.js';

function exit(code: unknown = process.exitCode): void {
  call('exit', Number(code) | 0);
}

/** First with all that an error holds, and then with less, until it can be cloned. */
function fail(thrown: unknown): void {
  const error = thrown as Error & { code?: unknown };
  const attempts: (() => Uncaught)[] = [
    () =>
      thrown instanceof Error ? { thrown, fields: { ...(error as object), name: error.name } } : { thrown },
    () => {
      const { name, message, stack, code } = error;
      return { thrown: new Error(message), fields: { name, stack, code } };
    },
    () => ({ thrown: new Error("A worker threw a value that can't be cloned.") }),
  ];
  for (const attempt of attempts) {
    try {
      send(attempt(), undefined, (parcel) => call('exit', 1, ...parcel));
    } catch {
      continue;
    }
  }
}

function begin(): [threadId: number, parentPort: MessagePort | null, workerData: unknown] {
  connect(fail);
  provide({ MessageChannel, MessagePort });
  const identity = call('identity');
  if (identity === undefined) return [0, null, null];
  const [thread, port, ...parcel] = identity;
  const { workerData, argv, env, environmentData: inherited } = received(parcel) as Endowment;
  for (const [key, value] of inherited) environmentData.set(key, value);
  Object.assign(process, { argv, env, exit });
  return [thread, openPort(port), workerData];
}

export const [threadId, parentPort, workerData] = begin();
export const SHARE_ENV = Symbol.for('nodejs.worker_threads.SHARE_ENV');
export const resourceLimits = {};

export function getEnvironmentData(key: unknown): unknown {
  return environmentData.get(key);
}

export function setEnvironmentData(key: unknown, value: unknown): void {
  if (value === undefined) environmentData.delete(key);
  else environmentData.set(key, value);
}
