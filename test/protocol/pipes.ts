import type { Place, Socket, SocketEvents, Sockets } from '../../src/base/sockets.js';
import type { Random } from '../../src/testing/random.js';
import { Loop } from '../../src/testing/simulator/loop.js';

const HIGH_WATER_BYTES = 2048;

/** One end of a connection, with the bytes that it has written and its peer has not been given. */
export class End implements Socket {
  peer!: End;
  events!: SocketEvents;
  pending = Buffer.alloc(0);
  writes = 0;
  isPaused = false;
  isClosed = false;
  /** Nothing that it writes arrives, nor word of its closing. */
  isSilenced = false;
  #owesDrain = false;
  #isMoving = false;
  #isEnding = false;

  constructor(readonly pipes: Pipes) {}

  write(bytes: Uint8Array) {
    this.writes++;
    this.pending = Buffer.concat([this.pending, bytes]);
    this.#move();
    return !(this.#owesDrain ||= this.pending.length >= HIGH_WATER_BYTES);
  }

  pause() {
    this.isPaused = true;
    this.pipes.pauses++;
  }

  resume() {
    this.isPaused = false;
    this.peer.#move();
  }

  end() {
    this.#isEnding = true;
    this.pipes.after(1000, () => this.destroy());
    this.#move();
  }

  /** As a reset does, it loses what was under way. */
  destroy() {
    if (this.isClosed) return;
    this.isClosed = true;
    this.pipes.after(0, () => this.events.closed('reset'));
    if (!this.isSilenced) this.pipes.after(this.pipes.delayMs(), () => this.peer.destroy());
  }

  #move() {
    if (this.#isMoving) return;
    this.#isMoving = true;
    this.pipes.after(this.pipes.delayMs(), () => {
      this.#isMoving = false;
      if (this.isClosed || this.isSilenced || this.peer.isPaused) return;
      const piece = Buffer.from(this.pending.subarray(0, this.pipes.pieceBytes()));
      this.pending = this.pending.subarray(piece.length);
      if (piece.length > 0 && !this.peer.isClosed) this.peer.events.data(piece);
      if (this.pending.length > 0) return this.#move();
      if (this.#isEnding) return this.destroy();
      if (!this.#owesDrain) return;
      this.#owesDrain = false;
      this.events.drain();
    });
  }
}

/** Byte streams on a virtual clock, split and delayed by a seed. */
export class Pipes implements Sockets {
  loop = new Loop();
  after = (delayMs: number, callback: () => void) => this.loop.root.after(delayMs, callback);
  clock = { after: this.after, soon: (callback: () => void) => void this.after(0, callback) };
  /** The client's end of each connection. */
  ends: End[] = [];
  pauses = 0;
  delayMs = () => this.random.below(4);
  pieceBytes = () => this.random.magnitude(1, 16_384);
  #servers = new Map<string, (socket: Socket) => SocketEvents>();

  constructor(readonly random: Random) {}

  async listen(place: Place, accept: (socket: Socket) => SocketEvents) {
    this.#servers.set(JSON.stringify(place), accept);
    return { place, close: async () => void this.#servers.delete(JSON.stringify(place)) };
  }

  connect<Events extends SocketEvents>(place: Place, attach: (socket: Socket) => Events) {
    const [near, far] = [new End(this), new End(this)];
    [near.peer, far.peer] = [far, near];
    const accept = this.#servers.get(JSON.stringify(place));
    far.events = accept?.(far) ?? { data() {}, drain() {}, closed() {} };
    if (accept === undefined) far.destroy();
    this.ends.push(near);
    return (near.events = attach(near));
  }

  /** Runs until the condition holds, for at most so much virtual time. */
  async run(forMs: number, isMet = () => false) {
    let isDue = false;
    const cancel = this.after(forMs, () => (isDue = true));
    await this.loop.run(() => !isDue && !isMet());
    cancel();
  }
}
