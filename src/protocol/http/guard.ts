import { CallError } from '../../base/errors.js';
import type { HttpRequest } from '../../base/network.js';
import { quote } from '../../base/text.js';

const LOOPBACK = /^(?:(?:[\w-]+\.)*localhost\.?|127(?:\.\d{1,3}){3}|\[::1\])(?::\d+)?$/i;

export interface Vetted extends HttpRequest {
  /** The node has been told to let its page in. */
  readonly isOriginAllowed?: boolean;
  /** No other site gains by its Host: calls need a token, or the node's certificate is for that name. */
  readonly isHostAllowed?: boolean;
  /** The node has a callers' token, and this request has none. */
  readonly isStranger?: boolean;
}

/**
 * Loopback is the only protection of a node without a token, and a browser reaches loopback on behalf of any page. So this
 * refuses what another site's page sends, and what comes under a name that such a site could point here.
 */
export function refuseForeign({ headers, isOriginAllowed, isHostAllowed, isSecure }: Vetted): void {
  const { host = '', origin, 'sec-fetch-site': site } = headers;
  if (isHostAllowed !== true && !LOOPBACK.test(host)) {
    throw new CallError(
      'forbidden',
      `The Host ${quote(host)} is not this machine's loopback. Use localhost or 127.0.0.1, or give the node a token.`,
    );
  }
  if (isOriginAllowed === true) return;
  // A page with `Referrer-Policy: no-referrer` posts its own forms from the origin "null".
  if (origin === 'null' && site === 'same-origin') return;
  const isFrom = (scheme: string): boolean => origin?.toLowerCase() === `${scheme}://${host.toLowerCase()}`;
  // Under its real name, a node may be behind a proxy that ends TLS.
  if (origin !== undefined && !isFrom(isSecure ? 'https' : 'http') && !(isHostAllowed && isFrom('https'))) {
    throw new CallError(
      'forbidden',
      `Requests from another site's page are refused. This one has the Origin ${quote(origin)}. --allow-origin lets a page make calls.`,
    );
  }
  if (site === 'cross-site' || site === 'same-site') {
    throw new CallError(
      'forbidden',
      `Requests from another site's page are refused. This one has Sec-Fetch-Site: ${site}.`,
    );
  }
}
