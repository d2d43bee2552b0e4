import { once } from 'node:events';
import {
  createServer,
  type IncomingMessage,
  type OutgoingHttpHeaders,
  type Server,
  type ServerResponse,
} from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import { LockstepError, messageOf } from '../base/errors.js';
import { hostToBind, withBrackets } from '../base/hosts.js';
import type {
  HttpHead,
  HttpRefusal,
  HttpResponse,
  HttpService,
  Network,
  TextResponse,
} from '../base/network.js';
import { excessOf, limitConnections } from './admission.js';
import { LONG_BODY_BYTES, Uploads, writeLong } from './bodies.js';
import { HANDSHAKE_TIMEOUT_MS, watchHandshakes } from './handshakes.js';
import { Shortcut } from './shortcut.js';
import type { KeyPair } from './tls.js';
import { refuseUnreadable } from './unreadable.js';

const HOST = '127.0.0.1';
const MAX_CONNECTIONS = 16_384;
const REQUEST_TIMEOUT_MS = 30_000;
/** Longer than clients keep an idle connection, so that they, not we, close it. */
const KEEP_ALIVE_MS = 75_000;
const CLOSE_GRACE_MS = 1000;
const TIMEOUTS = {
  requestTimeout: REQUEST_TIMEOUT_MS,
  headersTimeout: REQUEST_TIMEOUT_MS,
  keepAliveTimeout: KEEP_ALIVE_MS,
  // Node's default would let a request take twice its time. Each check wakes an idle node.
  connectionsCheckingInterval: 10_000,
};
/** `node:http` would refuse these two with a bare status. */
const NO_HOST: HttpRefusal = { status: 400, code: 'bad-request', message: 'The request has no Host header.' };
const BAD_EXPECT: HttpRefusal = {
  status: 417,
  code: 'bad-request',
  message: 'The Expect header can only be 100-continue.',
};
const CAUSES: Readonly<Record<string, string>> = {
  EADDRNOTAVAIL: 'this machine has no such address',
  EAFNOSUPPORT: 'this machine has no IPv6',
  ENOTFOUND: 'no such name is known',
  EAI_AGAIN: "the name can't be looked up",
};

/** For each connection, what ends the responses that were queued behind another. */
const queuedOn = new WeakMap<Socket, Set<() => void>>();

/** Calls `end` once, when the response is out or its connection has closed. One that is queued is not told of that. */
function whenOver(response: ServerResponse, end: () => void): void {
  if (response.socket !== null) return void response.once('close', end);
  const { socket } = response.req;
  const queued = queuedOn.get(socket) ?? new Set();
  if (!queuedOn.has(socket)) {
    queuedOn.set(socket, queued);
    socket.once('close', () => queued.forEach((each) => each()));
  }
  const close = (): void => {
    if (queued.delete(close)) end();
  };
  queued.add(close);
  response.once('close', close);
}

function send(response: ServerResponse, { status, headers, cookies, body, stream }: HttpResponse): void {
  const head: OutgoingHttpHeaders = { ...headers };
  if (cookies?.length) head['set-cookie'] = [...cookies];
  if (body !== undefined && !stream) head['content-length'] = Buffer.byteLength(body);
  response.writeHead(status, head);
  if (!stream || response.req.method === 'HEAD' || response.req.socket.destroyed) {
    if (body !== undefined && body.length > LONG_BODY_BYTES) writeLong(response, body, () => response.end());
    else response.end(body);
    return;
  }
  let isOpen = true;
  const stop = stream({
    write: (text, taken) => void response.write(text, (error) => isOpen && !error && taken()),
    end: (text) => void response.end(text),
    abort: () => void response.req.socket.destroy(),
  });
  whenOver(response, () => {
    isOpen = false;
    stop();
  });
}

/** The connection ends only after the request has, or a client that is still sending would miss the answer. */
function sendLast(response: ServerResponse, { status, headers, body }: TextResponse): void {
  response.writeHead(status, { ...headers, 'content-length': Buffer.byteLength(body), connection: 'close' });
  response.write(body);
  response.req.resume().on('end', () => response.end());
}

function refusalOf({ socket, headers, httpVersion }: IncomingMessage): HttpRefusal | undefined {
  const excess = excessOf(socket);
  if (excess !== undefined) return { status: 503, code: 'overloaded', message: excess };
  return headers.host === undefined && httpVersion === '1.1' ? NO_HOST : undefined;
}

function serve(server: Server, { handler, maxBodyBytes, explain }: HttpService, isSecure: boolean): void {
  const mayHandle = refuseUnreadable(server, explain);
  const uploads = new Uploads();
  /** Connections that end with a refusal. No later request on one may run, since its reply would be lost. */
  const ending = new WeakMap<Socket, HttpRefusal>();
  const take = (request: IncomingMessage, response: ServerResponse, refusal?: HttpRefusal): void => {
    const { method = '', url = '' } = request;
    const headers = request.headers as HttpHead['headers'];
    const head = { method, url, headers, isSecure };
    if (refusal) {
      ending.set(request.socket, refusal);
      if (mayHandle(response)) sendLast(response, explain(refusal, head));
      return;
    }
    const handle = (body: Uint8Array | undefined): void => {
      if (!mayHandle(response)) return;
      const cancel = handler({ method, url, headers, isSecure, body }, (answer) => send(response, answer));
      if (cancel) whenOver(response, () => response.headersSent || cancel());
    };
    uploads.read(request, maxBodyBytes(head), handle, (excess) => take(request, response, excess));
  };
  server.on('request', (request, response) =>
    take(request, response, ending.get(request.socket) ?? refusalOf(request)),
  );
  server.on('checkExpectation', (request, response) => take(request, response, BAD_EXPECT));
}

function unavailable(host: string, port: number, error: unknown): LockstepError {
  const { code = '' } = error as { code?: string };
  const cause = code === 'EADDRINUSE' ? 'another program is using it' : messageOf(error);
  const message =
    code in CAUSES
      ? `Can't listen on ${host}: ${CAUSES[code] ?? ''}. Choose another with --host.`
      : `Can't listen on port ${port}: ${cause}. Choose another with --port.`;
  return new LockstepError('port-unavailable', message, { cause: error });
}

/** With a key pair it serves HTTPS. */
export function networkOf(tls?: KeyPair): Network {
  return {
    async listen(port, service, host = HOST) {
      const options = { ...TIMEOUTS, requireHostHeader: false };
      const server: Server = tls
        ? createSecureServer({ ...options, ...tls, handshakeTimeout: HANDSHAKE_TIMEOUT_MS })
        : createServer(options);
      serve(server, service, tls !== undefined);
      const endHandshakes = tls && watchHandshakes(server);
      const shortcut = tls ? undefined : new Shortcut(server, { ...TIMEOUTS, ...service });
      limitConnections(server, MAX_CONNECTIONS);
      try {
        await once(server.listen(port, hostToBind(host)), 'listening');
      } catch (error) {
        throw unavailable(host, port, error);
      }
      // A certificate may be for one of loopback's names and not the other.
      const name = host === HOST && !tls ? 'localhost' : withBrackets(host);
      return {
        url: `${tls ? 'https' : 'http'}://${name}:${(server.address() as AddressInfo).port}`,
        async close() {
          endHandshakes?.();
          const idle = setInterval(() => {
            server.closeIdleConnections();
            shortcut?.closeIdle();
          }, 10);
          const grace = setTimeout(() => {
            server.closeAllConnections();
            shortcut?.closeAll();
          }, CLOSE_GRACE_MS);
          shortcut?.closeIdle();
          await once(server.close(), 'close');
          clearInterval(idle);
          clearTimeout(grace);
        },
      };
    },
  };
}

export const realNetwork = networkOf();
