export interface Retention {
  /** How long an idempotency key, or an idle session, is remembered. */
  readonly keepMs: number;
  /** A key younger than this is never forgotten to make room: new keys are refused instead. */
  readonly keepAtLeastMs: number;
  readonly maxKeys: number;
  readonly maxSessions: number;
  /** Room for the replies to keyed calls, and as much again for those to sessions. */
  readonly maxReplyBytes: number;
}

/** The type of a service's `static lockstep`. */
export interface ServiceOptions {
  readonly scheduling?: 'serial' | 'concurrent';
  /** Under `concurrent`, which calls run one at a time. A function gives a call's key, or undefined for none. */
  readonly threads?: 'request' | 'caller' | ((method: string, args: unknown[]) => unknown);
  readonly maxThreads?: number;
  readonly operationTimeoutMs?: number;
  readonly checkpointHoldMs?: number;
  readonly retention?: Partial<Retention>;
  readonly reads?: readonly string[];
}
