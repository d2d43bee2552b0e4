import { once } from 'node:events';
import { createServer, type IncomingMessage, type OutgoingHttpHeaders, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { LockstepError, messageOf } from '../base/errors.js';
import type { HttpHandler, HttpRequest, HttpResponse, Network } from '../base/network.js';

const HOST = '127.0.0.1';
const MAX_CONNECTIONS = 16_384;
const REQUEST_TIMEOUT_MS = 30_000;
/** Longer than clients keep an idle connection, so that they, not we, close it. */
const KEEP_ALIVE_MS = 75_000;
const CLOSE_GRACE_MS = 1000;

function send(response: ServerResponse, { status, headers, cookies, body, stream }: HttpResponse): void {
  const head: OutgoingHttpHeaders = { ...headers };
  if (cookies?.length) head['set-cookie'] = [...cookies];
  if (body !== undefined && !stream) head['content-length'] = Buffer.byteLength(body);
  response.writeHead(status, head);
  if (!stream || response.req.method === 'HEAD' || response.req.socket.destroyed) {
    response.end(body);
    return;
  }
  let isOpen = true;
  const stop = stream({
    write: (text, taken) => void response.write(text, (error) => isOpen && !error && taken()),
    end: (text) => void response.end(text),
    abort: () => void response.req.socket.destroy(),
  });
  // A response that is queued behind another on its connection is not told when that closes.
  const { socket } = response.req;
  const close = (): void => {
    socket.off('close', close);
    if (isOpen) stop();
    isOpen = false;
  };
  response.on('close', close);
  if (response.socket === null) socket.on('close', close);
}

function serve(
  request: IncomingMessage,
  response: ServerResponse,
  maxBodyBytes: number,
  handler: HttpHandler,
): void {
  const handle = (body: Uint8Array | undefined): void => {
    const { method = '', url = '' } = request;
    const headers = request.headers as HttpRequest['headers'];
    const cancel = handler({ method, url, headers, body }, (answer) => send(response, answer));
    if (cancel) response.on('close', () => response.writableEnded || cancel());
  };
  let chunks: Buffer[] = [];
  let bytes = 0;
  // The rest of an oversized body is read and dropped: a client that is still sending would miss the answer.
  request.on('data', (chunk: Buffer) => {
    if (bytes > maxBodyBytes) return;
    chunks.push(chunk);
    if ((bytes += chunk.length) <= maxBodyBytes) return;
    chunks = [];
    handle(undefined);
  });
  request.on('end', () => {
    if (bytes <= maxBodyBytes) handle(chunks.length === 1 ? chunks[0] : Buffer.concat(chunks));
  });
}

export const realNetwork: Network = {
  async listen(port, maxBodyBytes, handler) {
    const options = {
      requestTimeout: REQUEST_TIMEOUT_MS,
      headersTimeout: REQUEST_TIMEOUT_MS,
      keepAliveTimeout: KEEP_ALIVE_MS,
    };
    const server = createServer(options, (request, response) =>
      serve(request, response, maxBodyBytes, handler),
    );
    server.maxConnections = MAX_CONNECTIONS;
    try {
      await once(server.listen(port, HOST), 'listening');
    } catch (error) {
      const cause =
        (error as { code?: string }).code === 'EADDRINUSE' ? 'another program is using it' : messageOf(error);
      const message = `Can't listen on port ${port}: ${cause}. Choose another with --port.`;
      throw new LockstepError('port-unavailable', message, { cause: error });
    }
    return {
      url: `http://localhost:${(server.address() as AddressInfo).port}`,
      async close() {
        const idle = setInterval(() => server.closeIdleConnections(), 10);
        const grace = setTimeout(() => server.closeAllConnections(), CLOSE_GRACE_MS);
        await once(server.close(), 'close');
        clearInterval(idle);
        clearTimeout(grace);
      },
    };
  },
};
