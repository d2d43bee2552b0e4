/** One connection between two nodes: each proves that it knows the cluster's secret, and then frames pass. */
import { createHmac, timingSafeEqual } from 'node:crypto';
import type { Socket, SocketEvents } from '../base/sockets.js';

/** Of all that nodes say to each other. */
export const WIRE_VERSION = 2;
const MAGIC = Buffer.from('\x89LKSPEER', 'latin1');
export const RUN_BYTES = 8;
export const NONCE_BYTES = 16;
const HELLO_BYTES = MAGIC.length + 2 + RUN_BYTES + NONCE_BYTES;
const PROOF_BYTES = 32;
const MAX_FRAME_BYTES = 256 * 1024;
const EMPTY = Buffer.alloc(0);

export interface Credentials {
  /** Hex digits that tell this run of this node from all others. */
  readonly run: string;
  readonly secret: string;
  readonly nonce: Uint8Array;
  readonly role: 'dialler' | 'listener';
}

export interface WireEvents {
  /** The other end is this run of a node of the cluster. */
  opened(run: string): void;
  frame(bytes: Buffer): void;
  drained(): void;
  closed(reason: string): void;
}

export class Wire implements SocketEvents {
  /** Heartbeats since anything was heard. Until it is open, nothing counts. */
  silentBeats = 0;
  /** The socket has asked for no more until it has drained. */
  isFull = false;
  #state: 'hello' | 'proof' | 'open' | 'closed' = 'hello';
  #held: Buffer = EMPTY;
  #theirs: Buffer = EMPTY;
  readonly #own: Buffer;

  constructor(
    private readonly socket: Socket,
    private readonly credentials: Credentials,
    private readonly events: WireEvents,
  ) {
    const { run, nonce } = credentials;
    this.#own = Buffer.concat([MAGIC, Uint8Array.of(0, WIRE_VERSION), Buffer.from(run, 'hex'), nonce]);
    if (credentials.role === 'dialler') socket.write(this.#own);
  }

  write(...parts: readonly Uint8Array[]): void {
    if (this.#state !== 'open') return;
    const header = Buffer.allocUnsafe(4);
    header.writeUInt32BE(parts.reduce((bytes, { length }) => bytes + length, 0));
    this.isFull = !this.socket.write(Buffer.concat([header, ...parts]));
  }

  data(bytes: Uint8Array): void {
    const chunk = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    this.#held = this.#held.length === 0 ? chunk : Buffer.concat([this.#held, chunk]);
    if (this.#state === 'hello' && this.#held.length >= HELLO_BYTES) this.#greeted(this.#take(HELLO_BYTES));
    if (this.#state === 'proof' && this.#held.length >= PROOF_BYTES) this.#proved(this.#take(PROOF_BYTES));
    if (this.#state === 'open') this.silentBeats = 0;
    while (this.#state === 'open' && this.#held.length >= 4) {
      const length = this.#held.readUInt32BE();
      if (length > MAX_FRAME_BYTES) return this.closed(`it sent a frame of ${length} bytes`);
      if (this.#held.length < 4 + length) return;
      this.events.frame(this.#take(4 + length).subarray(4));
    }
  }

  drain(): void {
    this.isFull = false;
    this.events.drained();
  }

  /** What has been written still gets out. */
  leave(): void {
    if (this.#state !== 'closed') this.socket.end();
    this.#state = 'closed';
  }

  closed(reason: string): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.socket.destroy();
    this.events.closed(reason);
  }

  #take(length: number): Buffer {
    const taken = this.#held.subarray(0, length);
    this.#held = this.#held.subarray(length);
    return taken;
  }

  /** The role counts, so that what one listener has proved can't be shown to another. */
  #proofOf(role: Credentials['role']): Buffer {
    const [first, second] =
      role === this.credentials.role ? [this.#own, this.#theirs] : [this.#theirs, this.#own];
    return createHmac('sha256', this.credentials.secret).update(role).update(first).update(second).digest();
  }

  #greeted(hello: Buffer): void {
    if (!hello.subarray(0, MAGIC.length).equals(MAGIC))
      return this.closed('it is no Lockstep node, or only one of the two uses TLS');
    const { role } = this.credentials;
    const version = hello.readUInt16BE(MAGIC.length);
    if (role === 'listener') this.socket.write(this.#own);
    // A dialler names the newest version that it knows, and the listener the one that they will speak.
    if (role === 'listener' ? version < WIRE_VERSION : version !== WIRE_VERSION)
      return this.closed(`it speaks version ${version}, and this node ${WIRE_VERSION}`);
    [this.#theirs, this.#state] = [hello, 'proof'];
    this.socket.write(this.#proofOf(role));
  }

  #proved(proof: Buffer): void {
    if (!timingSafeEqual(proof, this.#proofOf(this.credentials.role === 'dialler' ? 'listener' : 'dialler')))
      return this.closed('it belongs to another cluster');
    this.#state = 'open';
    this.events.opened(this.#theirs.toString('hex', MAGIC.length + 2, MAGIC.length + 2 + RUN_BYTES));
  }
}
