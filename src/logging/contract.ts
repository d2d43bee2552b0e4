/** The parts of the contracts in storage.ts that every back end checks in the same way. */
import { assert } from '../base/assert.js';
import { LockstepError } from '../base/errors.js';
import { AppendError, MAX_RECORD_BYTES } from './storage.js';

const MAX_COUNT = 2 ** 32 - 1;

/** Why no log takes this record, if there is a reason. */
export function refusalOf(count: number, payload: Uint8Array): AppendError | undefined {
  if (!Number.isInteger(count) || count < 1 || count > MAX_COUNT) {
    return new AppendError(`A record holds from 1 to ${MAX_COUNT} entries, not ${count}.`, false, false);
  }
  if (payload.length > MAX_RECORD_BYTES) {
    const message = `A record holds at most ${MAX_RECORD_BYTES} bytes, not ${payload.length}.`;
    return new AppendError(message, false, false);
  }
  return undefined;
}

export function assertPosition(position: number): void {
  assert(Number.isSafeInteger(position) && position >= 0, 'a position is a whole number');
}

export function assertCodeId(id: string): void {
  assert(/^[0-9a-f]{1,128}$/.test(id), 'the id of a bundle is lower-case hex');
}

export function closedLog(location: string): AppendError {
  return new AppendError(`The log in ${location} is closed.`, false, true);
}

export function closedStore(location: string): LockstepError {
  return new LockstepError('storage-failed', `The data in ${location} is closed.`);
}

export function readOnlyRefusal(location: string): LockstepError {
  return new LockstepError('storage-failed', `The data in ${location} was opened for reading only.`);
}

export function groupInUse(location: string): LockstepError {
  return new LockstepError('data-locked', `The data in ${location} is open already. Close it first.`);
}

export function trimmedAway(location: string, position: number, first: number): LockstepError {
  return new LockstepError(
    'data-missing',
    `The log in ${location} starts at position ${first}, so it does not hold position ${position}. ` +
      'Start from a newer checkpoint.',
  );
}

/** The index of the last item that starts at or before `position`, or -1. The items are in order. */
export function indexHolding(items: readonly { readonly first: number }[], position: number): number {
  let low = 0;
  let high = items.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((items[middle]?.first ?? Infinity) <= position) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}
