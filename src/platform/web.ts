/** The client's world, made of what browsers have too. */
import type { Clock } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import type { Dial } from '../base/network.js';

const NEVER_CONNECTED = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'UND_ERR_CONNECT_TIMEOUT'];

export const webClock: Omit<Clock, 'soon'> = {
  now: () => Date.now(),
  elapsed: () => performance.now(),
  after(delayMs, callback) {
    const timer = setTimeout(callback, delayMs);
    return () => clearTimeout(timer);
  },
};

export const dialWithFetch: Dial = ({ url, ...request }, done) => {
  const controller = new AbortController();
  fetch(url, { ...request, signal: controller.signal, redirect: 'error' })
    .then(async (response) => ({ status: response.status, body: await response.text() }))
    .then(done, (error: unknown) => {
      if (controller.signal.aborted) return;
      const { cause } = error as { cause?: { code?: string; message?: string } };
      const failure = [cause?.message, cause?.code].find(Boolean) ?? messageOf(error);
      done({ failure, mayHaveArrived: !NEVER_CONNECTED.includes(cause?.code ?? '') });
    });
  return () => controller.abort();
};
