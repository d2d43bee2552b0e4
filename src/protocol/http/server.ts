import { assert } from '../../base/assert.js';
import { badOption } from '../../base/bad-option.js';
import type { Clock } from '../../base/environment.js';
import type { HttpHandler, HttpService, Network } from '../../base/network.js';
import { quote } from '../../base/text.js';
import { adminOf, type Backend } from '../backend.js';
import type { Keyring } from '../keyring.js';
import type { Endpoint, Protocol } from '../protocol.js';
import { transportOver } from '../sessions.js';
import { judge } from './access.js';
import type { DashboardFiles } from './dashboard.js';
import { explainer, front, type FrontOptions, type FrontRequest } from './front.js';
import { MAX_BODY_BYTES } from './input.js';
import { httpHandler } from './routes.js';

export interface HttpServerOptions extends FrontOptions {
  readonly network: Network;
  /** For `https://`. */
  readonly secureNetwork?: Network;
  readonly clock: Clock;
  /** For the routes that make no call. */
  readonly backend: () => Backend;
  readonly reportBug: (error: unknown) => void;
  readonly dashboard?: DashboardFiles;
}

/** The way in for one scheme, which interceptors see as `via`. */
interface Side {
  readonly node: Endpoint;
  readonly common: Backend;
}

function portOf({ href, port, origin, protocol }: URL): number {
  if (href === `${origin}/`) return Number(port || (protocol === 'https:' ? 443 : 80));
  const shown = Object.assign(new URL(href), { password: '' }).href;
  throw badOption(`A node serves HTTP at an address like http://127.0.0.1:7400, not ${quote(shown)}.`);
}

function sideOf(node: Endpoint, backend: () => Backend): Side {
  const common: Backend = {
    ...adminOf(backend),
    ...transportOver(node),
    get isReady() {
      return backend().isReady;
    },
    viewOf: (group) => backend().viewOf(group),
    metrics: () => backend().metrics(),
    overview: (group) => backend().overview(group),
    inspect: (group) => backend().inspect(group),
    refresh: backend().refresh?.bind(backend()),
    exportTo: backend().exportTo?.bind(backend()),
  };
  return { node, common };
}

function backendFor({ node, common }: Side, { extras }: FrontRequest): Backend {
  if (extras === undefined) return common;
  const own = transportOver({ call: (call, onReply) => node.call({ ...call, ...extras }, onReply) });
  return Object.assign(Object.create(common) as Backend, own);
}

/** No route that is open to a stranger takes a body. */
function bodyLimitOf(keyring: Keyring | undefined): HttpService['maxBodyBytes'] {
  if (keyring === undefined) return () => MAX_BODY_BYTES;
  return (head) => {
    const { refusal, isStranger } = judge(head, keyring);
    return refusal || isStranger ? 0 : MAX_BODY_BYTES;
  };
}

/** The node's side of HTTP. Its routes check their input themselves, and its front their tokens. */
export function httpServer(options: HttpServerOptions): Protocol {
  const { backend, clock, reportBug, keyring } = options;
  const sides: { plain?: Side; secure?: Side } = {};
  const routed = (request: FrontRequest): Backend =>
    backendFor((request.isSecure ? sides.secure : sides.plain) as Side, request);
  // One for all ports, since the admin routes put changes in order.
  let handler: HttpHandler | undefined;
  return {
    schemes: ['http', 'https'],
    check: (address) => void portOf(address),
    accept(address, node) {
      const isSecure = address.protocol === 'https:';
      const network = isSecure ? options.secureNetwork : options.network;
      assert(network, 'a node that serves HTTPS has a certificate');
      const { common } = (sides[isSecure ? 'secure' : 'plain'] ??= sideOf(node, backend));
      handler ??= front(httpHandler(common, reportBug, clock, routed, options.dashboard), node, options);
      const service = { handler, maxBodyBytes: bodyLimitOf(keyring), explain: explainer(options.origins) };
      return network.listen(portOf(address), service, address.hostname);
    },
  };
}
