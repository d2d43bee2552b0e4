import { badOption } from '../../base/bad-option.js';
import { quote } from '../../base/text.js';
import type { Trace } from '../../base/tracing.js';
import { intercepted, type Interceptor, interceptorsOf } from '../interceptors.js';
import { type Protocol, protocolsOf, resolveAddress, shownAddress } from '../protocol.js';
import { transportOver } from '../sessions.js';
import { carrying, clientTokenOf } from '../token.js';
import type { CallOptions } from './call.js';
import { type Client, TransportClient } from './client.js';
import { Failover } from './failover.js';
import { Link, type Timing } from './link.js';

const DEFAULT_HEARTBEAT_MS = 1000;
const MAX_HEARTBEAT_MS = 3_600_000;
const MAX_ADDRESSES = 64;
const KNOWN = 'timeoutMs, heartbeatMs, protocols, interceptors, token, ca';
const SLIPS = ['heartbeat', 'protocol', 'interceptor', 'tokens', 'adminToken'];

export type Addresses = string | URL | readonly (string | URL)[];

export interface ConnectOptions extends Pick<CallOptions, 'timeoutMs'> {
  /** The time between heartbeats. A link that misses four in a row is dead. The default is 1,000. */
  readonly heartbeatMs?: number;
  /** For schemes of your own. They come before the built-in ones. */
  readonly protocols?: readonly Protocol[];
  /** Each attempt goes through these, the first outermost. */
  readonly interceptors?: readonly Interceptor[];
  /** For a node that wants one. It goes to every address. */
  readonly token?: string;
  /** The authorities to trust for `https://` and `tls://` in place of Node's own, as PEM. A browser has its own. */
  readonly ca?: string | Uint8Array;
}

export interface ClientPlatform extends Omit<Timing, 'heartbeatMs'> {
  /** They send the token themselves. */
  readonly protocols: readonly Protocol[];
  readonly activeTrace?: () => Trace | undefined;
}

export function linksTo(addresses: Addresses, options: ConnectOptions, platform: ClientPlatform): Link[] {
  const given: readonly unknown[] = Array.isArray(addresses) ? addresses : [addresses];
  if (given.length === 0 || given.length > MAX_ADDRESSES)
    throw badOption(`connect() takes from 1 to ${MAX_ADDRESSES} addresses, not ${given.length}.`);
  const token = clientTokenOf(options.token);
  const protocols = [
    ...protocolsOf(options.protocols).map((each) => carrying(token, each)),
    ...platform.protocols,
  ];
  return given.map((each) => {
    const { address, protocol } = resolveAddress(each, protocols, 'connect');
    const name = shownAddress(address);
    return new Link(
      name,
      (context) => protocol.connect(new URL(address), context),
      timingOf(options, platform),
    );
  });
}

export function timingOf(
  { heartbeatMs = DEFAULT_HEARTBEAT_MS }: ConnectOptions,
  platform: ClientPlatform,
): Timing {
  if (typeof heartbeatMs === 'number' && heartbeatMs >= 1 && heartbeatMs <= MAX_HEARTBEAT_MS)
    return { clock: platform.clock, background: platform.background, heartbeatMs };
  throw badOption(`heartbeatMs must be from 1 to ${MAX_HEARTBEAT_MS}, not ${String(heartbeatMs)}.`);
}

export function connectOn(platform: ClientPlatform, addresses: Addresses, options: ConnectOptions): Client {
  // Any other is ignored, so that one object can serve for `connect` and `group`.
  const slip = Object.keys(options).find((name) => SLIPS.includes(name));
  if (slip !== undefined)
    throw badOption(`${quote(slip)} is not an option of connect(). There are: ${KNOWN}.`);
  const links = linksTo(addresses, options, platform);
  const failover = links.length > 1 ? new Failover(links, timingOf(options, platform)) : undefined;
  const endpoint = intercepted(failover ?? (links[0] as Link), interceptorsOf(options.interceptors), {
    via: undefined,
  });
  const client = new TransportClient(transportOver(endpoint), platform.clock, options, platform.activeTrace);
  return {
    group: client.group.bind(client),
    stream: client.stream.bind(client),
    async close() {
      await client.close();
      failover?.close();
      for (const link of links) link.drop('its client was closed');
    },
  };
}
