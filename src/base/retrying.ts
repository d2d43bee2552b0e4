/** When a client sends a call or a poll again, and for how long. */
import type { CallError } from './errors.js';

export const MAX_TIMEOUT_MS = 2 ** 31 - 1;
export const FIRST_RETRY_MS = 10;
const MAX_RETRY_MS = 500;

export function nextRetryMs(lastMs: number): number {
  return Math.min(2 * lastMs, MAX_RETRY_MS);
}

/** Whether what failed so is worth sending again. */
export function isPassingFailure({ code }: Pick<CallError, 'code'>): boolean {
  return code === 'unavailable' || code === 'overloaded' || code === 'interrupted';
}
