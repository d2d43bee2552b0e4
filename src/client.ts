// `lockstep/client`: call a node over HTTP. It imports nothing of Node's.
import { LockstepError } from './base/errors.js';
import { quote } from './base/text.js';
import { dialWithFetch, webClock } from './platform/web.js';
import type { CallOptions } from './protocol/client/call.js';
import { type Client, TransportClient } from './protocol/client/client.js';
import { httpTransport } from './protocol/http/transport.js';

export { CallError } from './base/errors.js';
export type { Remote } from './base/remote.js';
export { fetchApp } from './protocol/client/app.js';
export type { EventStream, StreamEvent, StreamOptions } from './protocol/client/stream.js';
export type { CallOptions, Client };

/** A client for the node at this address. It makes no connection before the first call. */
export function connect(url: string | URL, defaults: Pick<CallOptions, 'timeoutMs'> = {}): Client {
  const address = String(url);
  if (!/^https?:\/\/[^/]/.test(address) || !URL.canParse(address)) {
    throw new LockstepError('bad-option', `${quote(address)} is not an address like http://localhost:7400.`);
  }
  const client = new TransportClient(
    httpTransport(address.replace(/\/+$/, ''), dialWithFetch),
    webClock,
    defaults,
  );
  return {
    group: client.group.bind(client),
    stream: client.stream.bind(client),
    close: () => client.close(),
  };
}
