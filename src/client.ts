// `lockstep/client` in Node: what a browser gets, and the binary protocol.
import { realSockets } from './platform/sockets.js';
import { backgroundClock, realClock } from './platform/system.js';
import { dialApart, dialWithFetch } from './platform/web.js';
import { binaryProtocol } from './protocol/binary/protocol.js';
import type { Client } from './protocol/client/client.js';
import { type Addresses, connectOn, type ConnectOptions } from './protocol/client/connect.js';
import { httpClient } from './protocol/http/transport.js';

export * from './browser.js';

/** A client for the node at this address, or at whichever of these works. It makes no connection before the first call. */
export function connect(addresses: Addresses, options: ConnectOptions = {}): Client {
  const protocols = [httpClient(dialWithFetch, dialApart), binaryProtocol(realSockets, backgroundClock)];
  return connectOn({ protocols, clock: realClock, background: backgroundClock }, addresses, options);
}
