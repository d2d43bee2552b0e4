// `lockstep/client` in Node: what a browser gets, and the binary protocol.
import { dialTrusting } from './platform/dial.js';
import { realSockets, secureSockets } from './platform/sockets.js';
import { backgroundClock, realClock } from './platform/system.js';
import { checkedCertificates } from './platform/tls.js';
import { activeTrace } from './platform/tracing.js';
import { binaryProtocol } from './protocol/binary/protocol.js';
import type { Client } from './protocol/client/client.js';
import { type Addresses, connectOn, type ConnectOptions } from './protocol/client/connect.js';
import { httpClient } from './protocol/http/transport.js';
import { clientTokenOf } from './protocol/token.js';

export * from './browser.js';

/** A client for the node at this address, or at whichever of these works. It makes no connection before the first call. */
export function connect(addresses: Addresses, options: ConnectOptions = {}): Client {
  const token = clientTokenOf(options.token);
  const ca = options.ca === undefined ? undefined : checkedCertificates('ca', options.ca);
  const protocols = [
    httpClient(dialTrusting(ca), token),
    binaryProtocol(realSockets, backgroundClock, { secureSockets: secureSockets({ ca }), token }),
  ];
  return connectOn(
    { protocols, clock: realClock, background: backgroundClock, activeTrace },
    addresses,
    options,
  );
}
