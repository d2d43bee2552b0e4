import type { Request } from './decisions.js';
import type { Timer } from './model.js';

/** It has an `order` if it is due, and waits its turn. */
type SavedTimer = Omit<Timer, 'thread' | 'message'> & { readonly order: number | undefined };

export function saveTimer({ id, dueAt, sequence, label, action, key, message }: Timer): SavedTimer {
  return { id, dueAt, sequence, label, action, key, order: message?.order };
}

/** The scheduler's part of a checkpoint. No thread is live then, and no call or wait is pending. */
export interface SchedulerSnapshot {
  readonly now: number;
  readonly uptime: number;
  readonly orders: number;
  readonly threads: number;
  readonly immediates: number;
  readonly requests: readonly { readonly order: number; readonly request: Request }[];
  readonly timers: readonly SavedTimer[];
  /** Locks that ended threads still hold, as pairs of hold and lock. */
  readonly holds: readonly (readonly [number, number])[];
}
