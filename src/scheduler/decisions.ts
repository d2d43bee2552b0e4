/** What goes into the scheduler, and what comes out. All of it is plain data. */
import type { Reply } from '../base/reply.js';

/** A call that another group's thread waits for. */
export interface Caller {
  readonly group: string;
  readonly call: number;
  /** The threads that wait for this call, directly or not, outermost first. */
  readonly ancestry: readonly string[];
}

export interface Request {
  /** The position of its entry. */
  readonly position: number;
  readonly method: string;
  readonly args: string;
  /** Requests with one key run one at a time. */
  readonly key: string | undefined;
  readonly caller: Caller | undefined;
}

export type Decision =
  /** Start an operation, for a request or a durable timer. */
  | {
      readonly kind: 'invoke';
      readonly thread: number;
      readonly method: string;
      readonly args: string;
      /** The request, or the timer's id. */
      readonly cause: Request | number;
    }
  /** With `isOperation`, the thread is new and lasts until it is finished. */
  | { readonly kind: 'timer'; readonly thread: number; readonly id: number; readonly isOperation: boolean }
  | { readonly kind: 'reply'; readonly thread: number; readonly id: number; readonly reply: Reply }
  | {
      readonly kind: 'wake';
      readonly thread: number;
      readonly id: number;
      readonly deadlock: string | undefined;
    }
  /** Answer a queued request, which will not run, with a deadlock error. */
  | { readonly kind: 'refuse'; readonly position: number; readonly deadlock: string }
  /** The operation has lost its thread. What remains of it is background work. */
  | {
      readonly kind: 'abandon';
      readonly thread: number;
      readonly position: number | undefined;
      readonly reason: string;
    }
  | { readonly kind: 'probe'; readonly group: string; readonly probe: Probe }
  /** Nothing is suspended: take the checkpoint before asking for the next decision. */
  | { readonly kind: 'checkpoint' }
  | { readonly kind: 'give-up-checkpoint'; readonly blockers: readonly string[] };

/** Follows a chain of waits from group to group. If it gets back to where it began, that chain is a cycle. */
export interface Probe {
  /** The threads that it has passed, starting with the one that sent it. */
  readonly threads: readonly string[];
  /** The call that the last of them waits for. */
  readonly group: string;
  readonly call: number;
  /** The chain so far, in words. */
  readonly story: string;
}
