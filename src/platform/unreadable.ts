/** Answers what `node:http` can't take for a request, to which it would give a bare status. */
import { maxHeaderSize, type Server, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import type { HttpRefusal, HttpService } from '../base/network.js';

/** A client that is still sending would miss the answer if its connection were closed at once. */
const LINGER_MS = 1000;

/** Undefined if it is the connection that has failed. */
function refusalOf(error: Error, timeoutMs: number): HttpRefusal | undefined {
  const { code = '', reason = error.message } = error as { code?: string; reason?: string };
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
    // Nothing is wrong with the call itself, so a client should send it again.
    const message = `The request has not arrived whole within the limit of ${timeoutMs / 1000} s.`;
    return { status: 408, code: 'unavailable', message };
  }
  if (code === 'HPE_HEADER_OVERFLOW') {
    const message = `The request's address and headers are too large. The limit is ${maxHeaderSize} bytes.`;
    return { status: 431, code: 'too-large', message };
  }
  if (!code.startsWith('HPE_')) return undefined;
  return { status: 400, code: 'bad-request', message: `The request is not valid HTTP/1.1: ${reason}.` };
}

/**
 * What it returns has to be asked before each request is handled, and is false if that one has been refused. A refusal says
 * "not executed", so it is given only where the client can't take it for the answer to a request that was handled.
 */
export function refuseUnreadable(
  server: Server,
  explain: HttpService['explain'],
): (response: ServerResponse) => boolean {
  /** For each connection, the response to the last request that was handled. */
  const latest = new WeakMap<Duplex, ServerResponse | 'refused'>();
  server.on('clientError', (error, socket) => {
    const last = latest.get(socket);
    if (last === 'refused') return;
    const refusal = refusalOf(error, server.requestTimeout);
    const isClear = last === undefined || (last.req.complete && last.writableFinished);
    latest.set(socket, 'refused');
    if (refusal === undefined || !isClear || !socket.writable) return void socket.destroy();
    const { status, headers, body } = explain(refusal);
    const all = { ...headers, 'content-length': Buffer.byteLength(body), connection: 'close' };
    const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`);
    socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\n${lines.join('')}\r\n${body}`);
    const linger = setTimeout(() => socket.destroy(), LINGER_MS);
    socket.once('close', () => clearTimeout(linger));
  });
  return (response) => {
    const { socket } = response.req;
    if (latest.get(socket) === 'refused') return false;
    latest.set(socket, response);
    return true;
  };
}
