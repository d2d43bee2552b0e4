/** Operations in one lane run one at a time. A policy says which share a lane. */
export interface Policy {
  /** The lane of work with this key, or undefined for a lane of its own. */
  laneOf(key: string | undefined): string | undefined;
  /** How many lanes may have an operation under way. */
  readonly maxThreads: number;
  /** True if no other request runs during an operation, so that none can settle a promise that it awaits. */
  readonly isExclusive: boolean;
}

export const serial: Policy = { laneOf: () => '', maxThreads: Infinity, isExclusive: true };

export function concurrent(maxThreads: number): Policy {
  return { laneOf: (key) => key, maxThreads, isExclusive: false };
}

export interface Rules {
  readonly policy: Policy;
  readonly operationTimeoutMs: number;
  readonly checkpointHoldMs: number;
}
