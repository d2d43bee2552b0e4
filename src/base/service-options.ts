import type { Layer } from './properties.js';

/** The type of a service's `static lockstep`. It may also set any property of its group. */
export interface ServiceOptions extends Layer {
  readonly scheduling?: 'serial' | 'concurrent';
  /** Under `concurrent`, which calls run one at a time. A function gives a call's key, or undefined for none. */
  readonly threads?: 'request' | 'caller' | ((method: string, args: unknown[]) => unknown);
  readonly maxThreads?: number;
  readonly operationTimeoutMs?: number;
  readonly checkpointHoldMs?: number;
  /** Methods that change nothing, and so need not go through the log. */
  readonly reads?: readonly string[];
  /** Who keeps the replies that the bootstrap got from other groups. */
  readonly bootstrapReplies?: 'caller' | 'callee';
}
