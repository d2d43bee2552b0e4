// How long a stop waits at each step of `Group`, on a node of its own and in a cluster alike.

export const DRAIN_TIMEOUT_MS = 10_000;
export const CHECKPOINT_TIMEOUT_MS = 10_000;
export const SEAL_TIMEOUT_MS = 5000;
