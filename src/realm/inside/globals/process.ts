/** `performance`, `queueMicrotask`, and a `process` that is the same on every host. */
import type { Level } from '../../../base/environment.js';
import type { Native } from '../../library/contract.js';
import { invalidArgument } from '../../library/errors.js';
import { host } from '../host.js';
import { reportUncaught } from '../uncaught.js';
import { type AnyFunction, disguise, disguiseAll } from './define.js';
import { refuser } from './refusals.js';

/** The oldest Node that Lockstep runs on. Code that asks must get one answer on every host. */
const NODE_VERSION = '20.18.0';

const settled = Promise.resolve();

function elapsedMs(): number {
  return host.now() - host.origin();
}

function enqueue(where: string, callback: unknown, args: unknown[]): void {
  if (typeof callback !== 'function') throw invalidArgument('callback', 'a function', callback);
  void settled.then(() => {
    try {
      (callback as AnyFunction)(...args);
    } catch (error) {
      reportUncaught(where, error);
    }
  });
}

export function queueMicrotask(callback: unknown): void {
  enqueue('queueMicrotask', callback, []);
}

export function createPerformance(): object {
  return Object.defineProperties(
    disguiseAll({ now: () => elapsedMs(), toJSON: () => ({ timeOrigin: host.origin() }) }),
    {
      timeOrigin: { get: disguise(() => host.origin()), enumerable: true, configurable: true },
      [Symbol.toStringTag]: { value: 'Performance', configurable: true },
    },
  );
}

function hrtime(since: readonly [number, number] = [0, 0]): [number, number] {
  const nanoseconds = (elapsedMs() % 1000) * 1e6 - since[1];
  const seconds = Math.floor(elapsedMs() / 1000) - since[0];
  return nanoseconds < 0 ? [seconds - 1, nanoseconds + 1e9] : [seconds, nanoseconds];
}

/** Each write is printed as a line of its own: a part of a line, held back, would be state that no checkpoint has. */
function createOutput(native: Native, level: Level): object {
  return disguiseAll({
    write(chunk: unknown, ...rest: unknown[]): boolean {
      const text = chunk instanceof Uint8Array ? native('decodeText', 'utf-8', chunk, false) : chunk;
      if (typeof text !== 'string') throw invalidArgument('chunk', 'a string or a Uint8Array', chunk);
      if (text !== '') host.print(level, text.replace(/\n$/, ''));
      if (typeof rest.at(-1) === 'function') enqueue('write', rest.at(-1), []);
      return true;
    },
  });
}

export function createProcess(native: Native): object {
  const measure = 'It differs between replicas: read /metrics instead.';
  const process: object = disguiseAll({
    env: { NODE_ENV: 'production' },
    argv: [],
    platform: 'lockstep',
    version: `v${NODE_VERSION}`,
    versions: { node: NODE_VERSION },
    pid: 1,
    stdout: createOutput(native, 'info'),
    stderr: createOutput(native, 'error'),
    cwd: () => '/',
    uptime: () => elapsedMs() / 1000,
    hrtime: Object.assign(hrtime, disguiseAll({ bigint: () => BigInt(elapsedMs()) * 1_000_000n })),
    nextTick: (callback: unknown, ...args: unknown[]) => enqueue('process.nextTick', callback, args),
    emitWarning: (warning: unknown) =>
      host.print('warn', warning instanceof Error ? String(warning) : `Warning: ${String(warning)}`),
    // A service's process has no events, so a listener is never called.
    on: () => process,
    once: () => process,
    off: () => process,
    removeListener: () => process,
    exit: refuser('process.exit', 'Throw an error to fail the call.'),
    memoryUsage: refuser('process.memoryUsage', measure),
    cpuUsage: refuser('process.cpuUsage', measure),
  });
  return process;
}
