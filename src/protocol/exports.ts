/** What the author of a protocol or an interceptor needs, from `lockstep` and `lockstep/client` alike. */
export type { Identity } from '../base/identity.js';
export type { Listener } from '../base/network.js';
export { encodeArguments } from '../base/remote.js';
export { failure as encodeFailure, type Reply, resultOf as decodeReply } from '../base/reply.js';
export type { Call } from './backend.js';
export type { Answer, InterceptedCall, Interceptor } from './interceptors.js';
export type { Metadata } from './metadata.js';
export type { Connection, ConnectionContext, Endpoint, Protocol } from './protocol.js';
