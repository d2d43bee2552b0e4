import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { LockstepError, messageOf } from '../base/errors.js';
import type { HttpHandler, HttpRequest, Network } from '../base/network.js';

const HOST = '127.0.0.1';
const MAX_CONNECTIONS = 16_384;
const REQUEST_TIMEOUT_MS = 30_000;
/** Longer than clients keep an idle connection, so that they, not we, close it. */
const KEEP_ALIVE_MS = 75_000;
const CLOSE_GRACE_MS = 1000;

function serve(
  request: IncomingMessage,
  response: ServerResponse,
  maxBodyBytes: number,
  handler: HttpHandler,
): void {
  const handle = (body: Uint8Array | undefined): void => {
    const { method = '', url = '' } = request;
    const headers = request.headers as HttpRequest['headers'];
    const cancel = handler({ method, url, headers, body }, (answer) => {
      response.writeHead(answer.status, {
        ...answer.headers,
        'content-length': Buffer.byteLength(answer.body),
      });
      response.end(answer.body);
    });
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
