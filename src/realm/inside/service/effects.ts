import { CURRENT_EFFECT, type CurrentEffect, type Policy } from '../../../base/effects.js';
import { MAX_RESULT_LENGTH } from '../../../base/limits.js';
import { listOf, quote } from '../../../base/text.js';
import { WITH_OPTIONS, type WithOptions } from '../../library/contract.js';
import { host } from '../host.js';

export type { CurrentEffect };

export interface EffectOptions extends Policy {
  /** The call rejects at once with the signal's reason, and the attempt under way is told to stop. */
  readonly signal?: AbortSignal;
}

const DAY_MS = 86_400_000;
const RANGES: Readonly<Record<keyof Policy, readonly [least: number, most: number]>> = {
  timeoutMs: [1, DAY_MS],
  retries: [0, 1000],
  retryDelayMs: [0, DAY_MS],
  maxResultBytes: [0, MAX_RESULT_LENGTH],
};

function running(): CurrentEffect | undefined {
  return (globalThis as { [CURRENT_EFFECT]?: () => CurrentEffect | undefined })[CURRENT_EFFECT]?.();
}

function policyOf(options: Readonly<Record<string, unknown>>): Policy {
  const unknown = Object.keys(options).find((name) => !Object.hasOwn(RANGES, name));
  if (unknown !== undefined) {
    const known = listOf([...Object.keys(RANGES), 'signal']);
    throw new TypeError(`effect() has no option ${quote(unknown)}. There are: ${known}.`);
  }
  const policy: Record<string, number> = {};
  for (const [name, [least, most]] of Object.entries(RANGES)) {
    const value = options[name];
    if (value === undefined) continue;
    if (typeof value !== 'number' || !Number.isInteger(value) || value < least || value > most) {
      const given = typeof value === 'number' ? value : `a ${typeof value}`;
      throw new RangeError(`An effect's ${name} is a whole number from ${least} to ${most}, not ${given}.`);
    }
    policy[name] = value;
  }
  return policy;
}

/**
 * Gives `fetch`, or a function of a module that says `'use effects'`, a time-out, retries, a signal or a size limit:
 * `await effect(charge, { retries: 3 })(card, cents)`.
 */
export function effect<Run extends (...args: never[]) => Promise<unknown>>(
  run: Run,
  options: EffectOptions,
): Run {
  if (typeof options !== 'object' || (options as unknown) === null)
    throw new TypeError('effect() takes a function and options, as in effect(fetch, { retries: 3 }).');
  const { signal, ...rest } = options;
  const policy = policyOf(rest);
  if (signal !== undefined && typeof (signal as Partial<AbortSignal> | null)?.addEventListener !== 'function')
    throw new TypeError("An effect's signal is an AbortSignal.");
  const withOptions = (run as Partial<WithOptions> | undefined)?.[WITH_OPTIONS];
  if (withOptions) return withOptions(policy, signal === undefined ? [] : [signal]) as unknown as Run;
  if (running())
    throw new TypeError('effect() is for a service. Inside an effect its options would do nothing.');
  // Plain Node may import a service's file, and there the function is the real one.
  if (typeof run === 'function' && !('call' in host)) return run;
  throw new TypeError(
    "effect() takes fetch, or a function that is imported from a module whose first statement is 'use effects'.",
  );
}

/** For the code of an effect: the attempt that it is running for. */
export function currentEffect(): CurrentEffect {
  const current = running();
  if (current) return current;
  throw new Error(
    "currentEffect() works only in a function of a 'use effects' module that a service has called, " +
      "and in a test's fake before its first await.",
  );
}
