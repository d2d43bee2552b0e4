/**
 * A short way for the commonest request: a call that has come whole, in plain HTTP/1.1. `node:http` spends more on
 * a request's streams than Lockstep does on running it three times.
 *
 * It refuses nothing and mends nothing. At the first bytes that are not exactly one such request, the connection goes
 * to `node:http` for good, with those bytes unread. So the two can't disagree on where a request ends.
 */
import { maxHeaderSize, type Server, STATUS_CODES, validateHeaderValue } from 'node:http';
import type { Socket } from 'node:net';
import { assert } from '../base/assert.js';
import type { Cancel } from '../base/environment.js';
import type { HttpRequest, HttpResponse, HttpService } from '../base/network.js';
import { excessOf } from './admission.js';
import { LONG_BODY_BYTES, writeLong } from './bodies.js';

const HEAD = /^POST \/call\/[\w.~%/$-]+ HTTP\/1\.1\r\n(?:[\dA-Za-z-]+: [!-~](?:[ -~]*[!-~])?\r\n){1,64}\r\n/;
const MAX_HEAD_BYTES = Math.min(maxHeaderSize, 8192);
/** These change how a request is framed or answered, or `node:http` gives them in another form. */
const SPECIAL = new Set(['transfer-encoding', 'expect', 'upgrade', 'proxy-connection', 'set-cookie']);
/** It reads on for this long behind a call that waits, in order to notice a client that leaves. */
const READ_AHEAD_BYTES = 16 * 1024;
const SWEEP_MS = 5000;

/** The request, if these bytes are exactly one of the plain kind. */
export function plainRequestIn(bytes: Buffer): (HttpRequest & { readonly body: Buffer }) | undefined {
  const text = bytes.toString('latin1', 0, MAX_HEAD_BYTES);
  if (!HEAD.test(text)) return undefined;
  let at = text.indexOf('\r') + 2;
  const url = text.slice('POST '.length, at - ' HTTP/1.1\r\n'.length);
  const headers: Record<string, string | undefined> = {};
  for (let end; (end = text.indexOf('\r', at)) > at; at = end + 2) {
    const colon = text.indexOf(':', at);
    const name = text.slice(at, colon).toLowerCase();
    if (headers[name] !== undefined || SPECIAL.has(name)) return undefined;
    headers[name] = text.slice(colon + 2, end);
  }
  const { host, connection = 'keep-alive', 'content-length': length = '0' } = headers;
  const isPlain = host !== undefined && connection.toLowerCase() === 'keep-alive';
  if (!isPlain || length !== String(bytes.length - at - 2)) return undefined;
  return { method: 'POST', url, headers, isSecure: false, body: bytes.subarray(at + 2) };
}

export interface ShortcutOptions extends Pick<HttpService, 'handler' | 'maxBodyBytes'> {
  /** How long a connection may be silent before its first request, and between two. */
  readonly headersTimeout: number;
  readonly keepAliveTimeout: number;
}

/** One connection, until it ends or is handed over. */
class Line {
  /** Whether a request is being answered. */
  #isBusy = false;
  /** Whether its handler has yet to respond. */
  #isWaiting = false;
  #silenceLeftMs: number;
  #cancel: Cancel | undefined;
  /** What is for `node:http`, once the request before it has been answered. */
  #unread: Buffer | undefined;

  constructor(
    readonly socket: Socket,
    private readonly shortcut: Shortcut,
  ) {
    this.#silenceLeftMs = shortcut.options.headersTimeout;
    socket
      .on('data', this.#onData)
      .on('end', this.#onEnd)
      .on('error', this.#onEnd)
      .on('close', this.#onClose);
  }

  /** It has no call to answer, and nothing left to write. */
  get isIdle(): boolean {
    return !this.#isBusy && this.socket.writableLength === 0;
  }

  sweep(): void {
    if (this.isIdle && (this.#silenceLeftMs -= SWEEP_MS) < 0) this.socket.destroy();
  }

  readonly #onData = (bytes: Buffer): void => {
    const { handler, maxBodyBytes } = this.shortcut.options;
    const request = this.isIdle ? plainRequestIn(bytes) : undefined;
    if (request === undefined || Math.max(1, request.body.length) > maxBodyBytes(request)) {
      this.#unread = this.#unread ? Buffer.concat([this.#unread, bytes]) : bytes;
      if (!this.#isBusy) this.#handOver(this.#unread);
      else if (this.#unread.length >= READ_AHEAD_BYTES) this.socket.pause();
      return;
    }
    this.#isBusy = this.#isWaiting = true;
    this.#cancel = handler(request, this.#respond);
  };

  readonly #respond = (response: HttpResponse): void => {
    this.#isWaiting = false;
    if (!this.socket.writable) return;
    const text = this.shortcut.textOf(response);
    if (text.length > LONG_BODY_BYTES) return writeLong(this.socket, text, this.#onAnswered);
    this.socket.write(text);
    this.#onAnswered();
  };

  readonly #onAnswered = (): void => {
    this.#isBusy = false;
    this.#silenceLeftMs = this.shortcut.options.keepAliveTimeout;
    if (this.#unread) this.#handOver(this.#unread);
  };

  /** As `node:http` does, it takes a client that has stopped sending to have gone. */
  readonly #onEnd = (): void => {
    this.#abandon();
    this.socket.end();
  };

  readonly #onClose = (): void => {
    this.#abandon();
    this.shortcut.forget(this);
  };

  #abandon(): void {
    if (this.#isWaiting) this.#cancel?.();
    this.#isBusy = this.#isWaiting = false;
  }

  #handOver(unread: Buffer): void {
    const { socket } = this;
    socket
      .off('data', this.#onData)
      .off('end', this.#onEnd)
      .off('error', this.#onEnd)
      .off('close', this.#onClose);
    this.shortcut.forget(this);
    socket.pause().unshift(unread);
    this.shortcut.general(socket);
    socket.resume();
  }
}

/** Takes each new connection of a server before `node:http` does. */
export class Shortcut {
  readonly general: (socket: Socket) => void;
  readonly #lines = new Set<Line>();
  #sweeper: NodeJS.Timeout | undefined;
  #closing = { second: 0, text: '' };

  constructor(
    server: Server,
    readonly options: ShortcutOptions,
  ) {
    const listeners = server.listeners('connection');
    this.general = (socket) => listeners.forEach((listener) => void listener.call(server, socket));
    server.removeAllListeners('connection').on('connection', (socket: Socket) => {
      if (excessOf(socket) !== undefined) return this.general(socket);
      this.#lines.add(new Line(socket, this));
      this.#sweeper ??= setInterval(() => this.#lines.forEach((line) => line.sweep()), SWEEP_MS).unref();
    });
  }

  closeIdle(): void {
    for (const { isIdle, socket } of this.#lines) if (isIdle) socket.destroy();
  }

  closeAll(): void {
    for (const { socket } of this.#lines) socket.destroy();
  }

  forget(line: Line): void {
    if (!this.#lines.delete(line) || this.#lines.size > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }

  textOf({ status, headers, cookies, body, stream }: HttpResponse): string {
    assert(typeof body === 'string' && !cookies && !stream, 'a call is answered with text');
    let text = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\n`;
    for (const name in headers) {
      const value = headers[name] as string;
      validateHeaderValue(name, value);
      text += `${name}: ${value}\r\n`;
    }
    return `${text}content-length: ${Buffer.byteLength(body)}\r\n${this.#lastHeaders()}${body}`;
  }

  #lastHeaders(): string {
    const second = Math.floor(Date.now() / 1000);
    if (second !== this.#closing.second) {
      const keepAlive = `Connection: keep-alive\r\nKeep-Alive: timeout=${this.options.keepAliveTimeout / 1000}`;
      this.#closing = {
        second,
        text: `Date: ${new Date(1000 * second).toUTCString()}\r\n${keepAlive}\r\n\r\n`,
      };
    }
    return this.#closing.text;
  }
}
