// The values that a service can import from `lockstep/service`.
export { CallError, DeadlockError } from '../../../base/errors.js';
export { transient } from '../state/index.js';
export { group, oneWay } from './calls.js';
export { schedule } from './durable-timers.js';
export * from './effects.js';
export { Condition, Mutex, Semaphore } from './locks.js';
export { park } from './parked.js';
export * from './topics.js';
