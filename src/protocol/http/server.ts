import type { Clock } from '../../base/environment.js';
import { LockstepError } from '../../base/errors.js';
import type { HttpHandler, Network } from '../../base/network.js';
import { quote } from '../../base/text.js';
import { adminOf, type Backend } from '../backend.js';
import type { Endpoint, Protocol } from '../protocol.js';
import { transportOver } from '../sessions.js';
import { front, type FrontRequest } from './front.js';
import { MAX_BODY_BYTES } from './input.js';
import { httpHandler } from './routes.js';

export interface HttpServerOptions {
  readonly network: Network;
  readonly clock: Clock;
  /** For the routes that make no call. */
  readonly backend: () => Backend;
  readonly origins: ReadonlySet<string>;
  readonly reportBug: (error: unknown) => void;
}

function portOf({ href, hostname, port, origin }: URL): number {
  if (['localhost', '127.0.0.1'].includes(hostname) && href === `${origin}/`) return Number(port || 80);
  throw new LockstepError(
    'bad-option',
    `A node serves HTTP at an address like http://127.0.0.1:7400, not ${quote(href)}.`,
  );
}

function handlerFor(node: Endpoint, { backend, clock, origins, reportBug }: HttpServerOptions): HttpHandler {
  const common: Backend = {
    ...adminOf(backend),
    ...transportOver(node),
    get isReady() {
      return backend().isReady;
    },
    viewOf: (group) => backend().viewOf(group),
    metrics: () => backend().metrics(),
  };
  const backendFor = ({ extras }: FrontRequest): Backend => {
    if (extras === undefined) return common;
    const own = transportOver({ call: (call, onReply) => node.call({ ...call, ...extras }, onReply) });
    return Object.assign(Object.create(common) as Backend, own);
  };
  return front(httpHandler(common, reportBug, clock, backendFor), node, origins);
}

/** The node's side of HTTP. Its routes check their input themselves. */
export function httpServer(options: HttpServerOptions): Protocol {
  // One for all ports, since the admin routes put changes in order.
  let handler: HttpHandler | undefined;
  return {
    schemes: ['http'],
    check: (address) => void portOf(address),
    accept: (address, node) =>
      options.network.listen(portOf(address), MAX_BODY_BYTES, (handler ??= handlerFor(node, options))),
  };
}
