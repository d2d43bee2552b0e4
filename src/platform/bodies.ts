/** Bounds what HTTP clients make a node hold by sending a body slowly, or by not taking one. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Writable } from 'node:stream';
import type { HttpRefusal } from '../base/network.js';

/** A shorter body is bounded well enough by the number of connections. */
export const LONG_BODY_BYTES = 64 * 1024;
/** A connection ends if it takes nothing of a long body for this long. */
export const TAKING_TIMEOUT_MS = 60_000;
/** Each chunk costs some 200 bytes besides its own, so this many are joined into one. */
const MAX_LOOSE_CHUNKS = 128;
const MAX_ARRIVING_BYTES = 256 * 1024 * 1024;
const TOO_MUCH_ARRIVING: HttpRefusal = {
  status: 503,
  code: 'overloaded',
  message: `Too many long requests are arriving at once. The limit is ${MAX_ARRIVING_BYTES} bytes together.`,
};

/**
 * Writes each piece once the last has been taken: over TLS, nothing else tells a slow client from one that has stopped.
 * The time of a response that is queued begins with its turn. `done` is not called if the connection ends first.
 */
export function writeLong(to: Socket | ServerResponse, body: string | Uint8Array, done: () => void): void {
  const socket = 'req' in to ? to.req.socket : to;
  const out: Writable = to;
  const bytes = typeof body === 'string' ? Buffer.from(body) : body;
  let stall: NodeJS.Timeout | undefined;
  const rest = (): void => clearTimeout(stall);
  const watch = (): void => {
    if (socket.destroyed) return;
    stall = setTimeout(() => socket.destroy(), TAKING_TIMEOUT_MS);
    socket.once('close', rest);
  };
  const writeFrom = (at: number): void => {
    if (!socket.writable) return;
    if (at < bytes.length) {
      const end = at + LONG_BODY_BYTES;
      stall?.refresh();
      return void out.write(bytes.subarray(at, end), (error) => !error && writeFrom(end));
    }
    out.off('socket', watch);
    socket.off('close', rest);
    rest();
    done();
  };
  if ('req' in to && to.socket === null) to.once('socket', watch);
  else watch();
  writeFrom(0);
}

/** The bodies that are arriving at one address. */
export class Uploads {
  /** Of the long ones. */
  #heldBytes = 0;

  /** Calls at most one of the two: `handle` with the body once it is whole, or with undefined once it is over `maxBytes`. */
  read(
    request: IncomingMessage,
    maxBytes: number,
    handle: (body: Uint8Array | undefined) => void,
    refuse: (refusal: HttpRefusal) => void,
  ): void {
    if (maxBytes === 0) {
      request.resume();
      return handle(undefined);
    }
    let chunks: Buffer[] | undefined = [];
    let bytes = 0;
    let counted = 0;
    let received = 0;
    const release = (): void => {
      this.#heldBytes -= counted;
      counted = 0;
      chunks = undefined;
    };
    // The rest of a refused body is read and dropped: a client that is still sending would miss the answer.
    request.on('data', (chunk: Buffer) => {
      if (chunks === undefined) return;
      chunks.push(chunk);
      if (++received % MAX_LOOSE_CHUNKS === 0) chunks.push(Buffer.concat(chunks.splice(-MAX_LOOSE_CHUNKS)));
      if ((bytes += chunk.length) > maxBytes) {
        release();
        return handle(undefined);
      }
      if (bytes <= LONG_BODY_BYTES) return;
      if (counted === 0) request.once('close', release);
      this.#heldBytes += bytes - counted;
      counted = bytes;
      if (this.#heldBytes <= MAX_ARRIVING_BYTES) return;
      release();
      refuse(TOO_MUCH_ARRIVING);
    });
    request.on('end', () => {
      if (chunks === undefined) return;
      const body = chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
      release();
      handle(body);
    });
  }
}
