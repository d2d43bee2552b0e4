// `lockstep`: embed a node.
export type { Report } from './base/environment.js';
export { CallError, LockstepError } from './base/errors.js';
export type { Remote } from './base/remote.js';
export type { EventFilter, GroupEvent } from './base/events.js';
export type { Properties } from './base/properties.js';
export type { GroupProperties, NodeStatus } from './base/status.js';
export type { NodeOptions } from './node/options.js';
export { type LockstepNode, startNode } from './node/start.js';
export type { CallOptions } from './protocol/client/call.js';
export type { EventStream, StreamEvent, StreamOptions } from './protocol/client/stream.js';
export * from './protocol/exports.js';
