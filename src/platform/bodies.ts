/** Bounds what HTTP clients make a node hold by sending a body slowly, or by not taking one. */
import type { IncomingMessage } from 'node:http';
import type { HttpRefusal } from '../base/network.js';

/** A shorter body is bounded well enough by the number of connections. */
export const LONG_BODY_BYTES = 64 * 1024;
/** A connection ends if it takes nothing of a long body for this long. Node may need as long again to tell. */
export const TAKING_TIMEOUT_MS = 60_000;
const MAX_ARRIVING_BYTES = 256 * 1024 * 1024;
const TOO_MUCH_ARRIVING: HttpRefusal = {
  status: 503,
  code: 'overloaded',
  message: `Too many long requests are arriving at once. The limit is ${MAX_ARRIVING_BYTES} bytes together.`,
};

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
    const release = (): void => {
      this.#heldBytes -= counted;
      counted = 0;
      chunks = undefined;
    };
    // The rest of a refused body is read and dropped: a client that is still sending would miss the answer.
    request.on('data', (chunk: Buffer) => {
      if (chunks === undefined) return;
      chunks.push(chunk);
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
