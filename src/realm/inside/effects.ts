/** Starts effects for the library's `fetch`, its piscina, and the stubs of modules that say `'use effects'`. */
import { ABORT, EFFECT_FORMAT, type EffectCall, EFFECTS, labelOf } from '../../base/effects.js';
import { CallError, messageOf } from '../../base/errors.js';
import { MAX_CALLED_NAME_LENGTH, MAX_RESULT_LENGTH } from '../../base/limits.js';
import { encodeValue } from '../../base/value.js';
import type { System } from '../library/contract.js';
import { host } from './host.js';
import { startCall } from './service/calls.js';

export const encodeForEffect: System['encodeForEffect'] = (value, name) => {
  try {
    return encodeValue(value, name, MAX_RESULT_LENGTH);
  } catch (error) {
    throw new CallError(
      error instanceof RangeError ? 'too-large' : 'bad-request',
      `The effect's ${messageOf(error)}.`,
    );
  }
};

/** What an effect threw is thrown as it was, as if the service had called it directly. */
function unwrapped(error: unknown): unknown {
  return error instanceof CallError && 'cause' in error ? error.cause : error;
}

export const startEffect: System['startEffect'] = (target, policy, args, signals) =>
  new Promise((resolve, reject: (reason: unknown) => void) => {
    for (const signal of signals) if (signal.aborted) throw signal.reason;
    const call: EffectCall = [EFFECT_FORMAT, target, policy, encodeForEffect(args, 'arguments')];
    const ending =
      (settle: (value: unknown) => void) =>
      (value: unknown): void => {
        for (const signal of signals) signal.removeEventListener('abort', abort);
        settle(value);
      };
    const abort = (): void => {
      ending(reject)(signals.find(({ aborted }) => aborted)?.reason);
      host.call(host.newId(), EFFECTS, ABORT, `[${id}]`, true);
    };
    const id = startCall(EFFECTS, labelOf(target).slice(0, MAX_CALLED_NAME_LENGTH), JSON.stringify(call), {
      resolve: ending(resolve),
      reject: (error) => ending(reject)(unwrapped(error)),
    });
    for (const signal of signals) signal.addEventListener('abort', abort);
  });
