import { CallError } from '../../base/errors.js';
import type { HttpRequest } from '../../base/network.js';
import { quote } from '../../base/text.js';

const LOOPBACK = /^(?:(?:[\w-]+\.)*localhost\.?|127(?:\.\d{1,3}){3}|\[::1\])(?::\d+)?$/i;

export interface Vetted extends HttpRequest {
  /** The node has been told to let its page in. */
  readonly isOriginAllowed?: boolean;
}

/**
 * Loopback is the only protection that a node has, and a browser reaches loopback on behalf of any page. So this
 * refuses what another site's page sends, and what comes under a name that such a site could point here.
 */
export function refuseForeign({ headers, isOriginAllowed }: Vetted): void {
  const { host = '', origin, 'sec-fetch-site': site } = headers;
  if (!LOOPBACK.test(host)) {
    throw new CallError(
      'forbidden',
      `The Host ${quote(host)} is not this machine's loopback. Use localhost or 127.0.0.1.`,
    );
  }
  if (isOriginAllowed === true) return;
  // A page with `Referrer-Policy: no-referrer` posts its own forms from the origin "null".
  if (origin === 'null' && site === 'same-origin') return;
  if (origin !== undefined && origin.toLowerCase() !== `http://${host.toLowerCase()}`) {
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
