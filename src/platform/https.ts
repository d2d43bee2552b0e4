import { Agent, request } from 'node:https';
import { createSecureContext } from 'node:tls';
import type { Dial, Exchange } from '../base/network.js';
import { reasonOf } from './tls.js';

/** Shorter than a node keeps an idle connection, so that no request is sent on one that it is closing. */
const IDLE_MS = 4000;

/** HTTPS that trusts only these authorities, which `fetch` has no option for. Idle connections keep no process alive. */
export function dialTrusting(ca: string): Dial {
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
