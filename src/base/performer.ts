/** What the core needs of the world in order to carry out effects. */
import type { Target } from './effects.js';
import type { Cancel } from './environment.js';
import type { Reply } from './reply.js';

/** How many attempts one group has under way: on the thread that effects share, and on threads of their own. */
export const MAX_RUNNING = 256;
export const MAX_RUNNING_ALONE = 4;

/** The unit that holds an effect's function, and the folder that it is to run in. */
export interface Script {
  /** Equal for equal code. */
  readonly id: string;
  readonly folder: string;
  readonly code: string;
  readonly map: string;
  /** A thread loads the code afresh when this changes, as each run of the simulator needs. */
  readonly instance?: number;
}

/** One try at an effect. It is plain data. */
export interface Attempt {
  /** The id of the group, or of the member outside the log, that made the call; and the call's. */
  readonly caller: string;
  readonly call: number;
  readonly target: Target;
  /** Encoded. */
  readonly args: string;
  /** Undefined for a fetch. */
  readonly script: Script | undefined;
  readonly idempotencyKey: string;
  /** From 1. */
  readonly number: number;
  readonly maxResultBytes: number;
  /** It gets a thread to itself, because it has lost one that it shared. */
  readonly isAlone: boolean;
  /** It was pending when a process that ran it ended: the node's, or one apart. */
  readonly isRepeat?: boolean;
}

export interface Ending {
  readonly reply: Reply;
  /** `again` follows the effect's policy. `alone` says that the fault may have been a neighbour's. */
  readonly retry?: 'again' | 'alone';
  /** The process that ran it has ended, perhaps by its doing. */
  readonly hasLostProcess?: true;
  /** The least pause that the other side has asked for. */
  readonly retryAfterMs?: number;
  /** For the operator. Unlike the reply, it stays out of the log. */
  readonly warning?: string;
}

export interface Performer {
  /** Calls `onEnd` once, and later, unless the attempt is cancelled first. */
  perform(attempt: Attempt, onEnd: (ending: Ending) => void): Cancel;
}
