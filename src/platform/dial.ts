/** A client's HTTP in Node. `fetch` takes over twice the processor time, and has no option for an authority. */
import * as http from 'node:http';
import * as https from 'node:https';
import { createSecureContext } from 'node:tls';
import type { Dial, Exchange } from '../base/network.js';
import { reasonOf } from './tls.js';

/** Shorter than a node keeps an idle connection, so that no request is sent on one that it is closing. */
const IDLE_MS = 4000;
/** Heartbeats go on other connections, and so can't find one that hangs. The client then sends the call again. */
const SILENCE_MS = 300_000;
/** Twice the longest results of all members together, and half of what a string can hold. */
export const MAX_ANSWER_LENGTH = 256 * 1024 * 1024;
/** Idle connections keep no process alive. None is closed for their number, or a busy client would use up its ports. */
const POOLING = { keepAlive: true, keepAliveMsecs: 60_000, timeout: IDLE_MS, maxFreeSockets: Infinity };

/** Clients share these connections. */
const PLAIN = new http.Agent(POOLING);
const PUBLIC = new https.Agent({ ...POOLING, rejectUnauthorized: true });

/** With `ca`, HTTPS trusts only those authorities, and otherwise Node's own. */
export function dialTrusting(ca: string | undefined): Dial {
  const secure =
    ca === undefined
      ? PUBLIC
      : new https.Agent({ ...POOLING, secureContext: createSecureContext({ ca }), rejectUnauthorized: true });
  return ({ url, method, headers, body }, done) => {
    let isOver = false;
    let mayHaveArrived = false;
    const end = (exchange: Exchange): void => {
      if (isOver) return;
      isOver = true;
      done(exchange);
    };
    const fail = (error: unknown): void => end({ failure: reasonOf(error), mayHaveArrived });
    const isSecure = url.startsWith('https:');
    const options = { method, headers, agent: isSecure ? secure : PLAIN, timeout: SILENCE_MS };
    const sent = (isSecure ? https : http).request(url, options, (response) => {
      let text = '';
      response.setEncoding('utf8').on('data', (chunk: string) => {
        if ((text += chunk).length <= MAX_ANSWER_LENGTH) return;
        fail(`its answer is longer than the limit of ${MAX_ANSWER_LENGTH} characters`);
        sent.destroy();
      });
      response.on('error', fail).on('end', () => {
        // The rest of a request that was answered early may never be read, and would keep the process alive.
        if (!sent.writableFinished) sent.destroy();
        end({ status: response.statusCode ?? 0, body: text });
      });
    });
    // Without a listener, such an answer would end the request with neither a response nor an error.
    sent.on('upgrade', ({ statusCode = 0 }, socket) => {
      socket.destroy();
      end({ status: statusCode, body: '' });
    });
    // Nothing leaves on a new connection before it is made, and the node's certificate has been verified.
    sent.on('socket', (socket) => {
      if (socket.connecting)
        socket.once(isSecure ? 'secureConnect' : 'connect', () => (mayHaveArrived = true));
      else mayHaveArrived = true;
    });
    sent.on('timeout', () => sent.destroy(new Error(`it was silent for ${SILENCE_MS} ms`)));
    sent.on('error', fail).end(body);
    return () => {
      if (isOver) return;
      isOver = true;
      sent.destroy();
    };
  };
}
