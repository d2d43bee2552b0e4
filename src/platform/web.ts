/** The client's world, made of what browsers have too. */
import type { Cancel, Clock } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import type { Dial, Exchange } from '../base/network.js';

const NEVER_CONNECTED = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'UND_ERR_CONNECT_TIMEOUT'];
/** The codes of a certificate that was refused. No request leaves before the handshake. */
const NEVER_TRUSTED =
  /^(?:CERT_|UNABLE_TO_(?:GET_ISSUER|VERIFY_LEAF)|(?:DEPTH_ZERO_)?SELF_SIGNED_CERT|ERR_TLS_CERT_ALTNAME_INVALID$)/;

export const webClock: Omit<Clock, 'soon'> = {
  now: () => Date.now(),
  elapsed: () => performance.now(),
  after(delayMs, callback) {
    const timer = setTimeout(callback, delayMs);
    return () => clearTimeout(timer);
  },
};

/** Its timers don't keep a process alive. A browser's are numbers, and keep nothing alive. */
export const backgroundTimers: Pick<Clock, 'after'> = {
  after(delayMs, callback) {
    const timer = setTimeout(callback, delayMs);
    (timer as Partial<typeof timer>).unref?.();
    return () => clearTimeout(timer);
  },
};

function send(url: string, request: RequestInit, done: (exchange: Exchange) => void): Cancel {
  const controller = new AbortController();
  fetch(url, { ...request, signal: controller.signal, redirect: 'error' })
    .then(async (response) => ({ status: response.status, body: await response.text() }))
    .then(done, (error: unknown) => {
      if (controller.signal.aborted) return;
      const { cause } = error as { cause?: { code?: string; message?: string } };
      const failure = [cause?.message, cause?.code].find(Boolean) ?? messageOf(error);
      const code = cause?.code ?? '';
      done({ failure, mayHaveArrived: !NEVER_CONNECTED.includes(code) && !NEVER_TRUSTED.test(code) });
    });
  return () => controller.abort();
}

export const dialWithFetch: Dial = ({ url, ...request }, done) => send(url, request, done);

/**
 * For a request with no body. A browser has six connections to a host, which waiting calls may fill; but it pools those
 * with credentials apart from those without. Calls have them only at the page's own origin, so this does the opposite.
 */
export const dialApart: Dial = ({ url, method, headers }, done) => {
  const isOwn = (globalThis as { origin?: string }).origin === new URL(url).origin;
  return send(url, { method, headers, credentials: isOwn ? 'omit' : 'include' }, done);
};
