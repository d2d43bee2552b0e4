// `lockstep/service`. In a service this resolves to the running runtime; the file gives editors its types.
export * from './realm/inside/service/index.js';
export type { Release } from './realm/inside/service/locks.js';
export type { DurableTimer } from './realm/inside/service/durable-timers.js';
export type { ParkedReply } from './realm/inside/service/parked.js';
export type { ServiceOptions } from './base/service-options.js';
