// PLACEHOLDER: the contract that the kernel relies on.
import { host } from '../host.js';
import { timerGlobals } from '../timers.js';

/** Turns a bare context into the service's world. Returns what library code in the bundle gets as `__lockstep.system`. */
export function installGlobals(natives: object): object {
  void natives;
  Date.now = () => host.now();
  Math.random = () => host.random();
  const log = (...args: unknown[]): void => host.print('info', args.map(String).join(' '));
  Object.assign(globalThis, timerGlobals, { console: { log, error: log, warn: log } });
  return {};
}
