/**
 * What sets one of Lockstep's own timers apart from a service's. That of the `workers` serves every key, so it belongs to
 * none. A `limit` only gives work up, so an operation that has nothing else to wait for still counts as stalled.
 */
export type TimerRole = 'workers' | 'limit';
