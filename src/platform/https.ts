import { Agent, request } from 'node:https';
import { createSecureContext } from 'node:tls';
import type { Dial, Exchange } from '../base/network.js';
import { reasonOf } from './tls.js';
import { dialApart, dialWithFetch } from './web.js';

/** Shorter than a node keeps an idle connection, so that no request is sent on one that it is closing. */
const IDLE_MS = 4000;

/** HTTPS that trusts only these authorities, which `fetch` has no option for. Idle connections keep no process alive. */
function dialTrusting(ca: string): Dial {
  const secureContext = createSecureContext({ ca });
  const agent = new Agent({ secureContext, rejectUnauthorized: true, keepAlive: true, timeout: IDLE_MS });
  return ({ url, method, headers, body }, done) => {
    let isOver = false;
    let mayHaveArrived = false;
    const end = (exchange: Exchange): void => {
      if (isOver) return;
      isOver = true;
      done(exchange);
    };
    const fail = (error: unknown): void => end({ failure: reasonOf(error), mayHaveArrived });
    const sent = request(url, { method, headers, agent }, (response) => {
      let text = '';
      response.setEncoding('utf8').on('data', (chunk: string) => (text += chunk));
      response.on('error', fail).on('end', () => end({ status: response.statusCode ?? 0, body: text }));
    });
    // Nothing leaves on a new connection before the node's certificate has been verified.
    sent.on('socket', (socket) => {
      if (socket.connecting) socket.once('secureConnect', () => (mayHaveArrived = true));
      else mayHaveArrived = true;
    });
    sent.on('error', fail).end(body);
    return () => {
      if (isOver) return;
      isOver = true;
      sent.destroy();
    };
  };
}

/** For calls, and for heartbeats. */
export function dialsFor(ca: string | undefined): [Dial, Dial] {
  if (ca === undefined) return [dialWithFetch, dialApart];
  const secure = dialTrusting(ca);
  const over =
    (plain: Dial): Dial =>
    (request, done) =>
      (request.url.startsWith('https:') ? secure : plain)(request, done);
  return [over(dialWithFetch), over(dialApart)];
}
