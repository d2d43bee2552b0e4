// `lockstep/client` in a browser: call a node over HTTP. It imports nothing of Node's.
import { backgroundTimers, dialApart, dialWithFetch, webClock } from './platform/web.js';
import type { Client } from './protocol/client/client.js';
import { type Addresses, connectOn, type ConnectOptions } from './protocol/client/connect.js';
import { httpClient } from './protocol/http/transport.js';
import { clientTokenOf } from './protocol/token.js';

export { CallError } from './base/errors.js';
export type { Remote } from './base/remote.js';
export { fetchApp } from './protocol/client/app.js';
export type { CallOptions } from './protocol/client/call.js';
export type { EventStream, StreamEvent, StreamOptions } from './protocol/client/stream.js';
export * from './protocol/exports.js';
export type { Client, ConnectOptions };

export function connect(addresses: Addresses, options: ConnectOptions = {}): Client {
  const protocols = [httpClient(dialWithFetch, clientTokenOf(options.token), dialApart)];
  return connectOn({ protocols, clock: webClock, background: backgroundTimers }, addresses, options);
}
