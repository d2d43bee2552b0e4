/**
 * What sets one of Lockstep's own timers apart from a service's. That of the `workers` serves every key, so it belongs to
 * none. A `limit` only gives work up, so an operation that has nothing else to wait for still counts as stalled.
 * It fires early if its operation is about to be given up, which can then unwind by itself.
 */
export type TimerRole = 'workers' | 'limit';
