import type { Clock } from '../../base/environment.js';
import type { Socket, SocketEvents } from '../../base/sockets.js';
import { quote } from '../../base/text.js';
import { Heartbeat } from '../heartbeat.js';
import { encodeFrame, FrameReader, type Item, Violation } from './frames.js';
import { Batch, Kind, SIZES } from './messages.js';

/** While it is busy it still takes this much, in order to hear the heartbeats of a peer that reads slowly. */
const READ_AHEAD_BYTES = 64 * 1024;

/** A long frame goes in parts of this size, so that each that the peer takes shows it to be alive. */
const SLICE_BYTES = 64 * 1024;

export type ChannelClock = Pick<Clock, 'after' | 'soon'>;

/** What both ends of a connection do: greet, read and write frames as the socket allows, and watch the peer. */
export abstract class Channel implements SocketEvents {
  protected isGreeted = false;
  protected isClosed = false;
  /** The socket has asked for no more until it has drained. */
  protected isFull = false;
  #isPaused = false;
  #isFlushDue = false;
  #owesPing = false;
  #owesPong = false;
  /** The rest of the frame that is being written. */
  #unsent: Uint8Array = new Uint8Array();
  readonly #reader: FrameReader;
  readonly #heartbeat: Heartbeat;

  constructor(
    protected readonly socket: Socket,
    protected readonly clock: ChannelClock,
    heartbeatMs: number,
    maxFrameBytes: number,
  ) {
    this.#reader = new FrameReader(maxFrameBytes);
    const ping = (): void => {
      this.#owesPing = true;
      this.wake();
    };
    this.#heartbeat = new Heartbeat(clock, heartbeatMs, ping, (what) => this.fellSilent(what));
    this.#heartbeat.start();
  }

  /** Throws a `Violation` if the two can't go on. */
  protected abstract greeted(version: number): void;
  /** Takes a whole message that is this end's own business. Throws a `Violation` for one that it should not get. */
  protected abstract receive(kind: number, items: readonly Item[], at: number): void;
  /** Moves what waits to be sent into the batch, for as long as that takes it. */
  protected abstract fill(batch: Batch): void;
  /** Whether it wants no more frames for now. It calls `read` when that may have changed. */
  protected abstract isBusy(): boolean;
  protected abstract ended(reason: string): void;

  data(bytes: Uint8Array): void {
    if (this.isClosed) return;
    this.#reader.push(bytes);
    this.read();
    // A greeting has to be whole in time.
    if (!this.isGreeted) return;
    this.#heartbeat.heard();
    // The peer's ping may be stuck behind a long frame.
    if (this.#reader.heldBytes > 0) this.showLife();
  }

  drain(): void {
    // While nothing is read, this is the only sign of the peer.
    if (this.#isPaused) this.#heartbeat.heard();
    this.isFull = false;
    this.#flush();
  }

  closed(reason: string): void {
    if (this.isClosed) return;
    this.socket.destroy();
    this.#end(reason);
  }

  /** Sends all that waits, and the reason, and ends the connection. */
  leave(reason: string): void {
    if (this.isClosed) return;
    if (this.isGreeted) {
      while (this.#writeSlice());
      this.socket.write(encodeFrame([Kind.Bye, reason]));
    }
    this.socket.end();
    this.#end(reason);
  }

  /** All that is to be sent before the event loop's next turn shares a write. */
  protected wake(): void {
    if (this.#isFlushDue) return;
    this.#isFlushDue = true;
    this.clock.soon(() => {
      this.#isFlushDue = false;
      this.#flush();
    });
  }

  protected showLife(): void {
    this.#owesPong = true;
    this.wake();
  }

  protected read(): void {
    try {
      if (!this.isGreeted) {
        const version = this.#reader.version();
        if (version === undefined) return;
        this.greeted(version);
        this.isGreeted = true;
        this.wake();
      }
      for (let items; !this.isClosed && !this.isBusy() && (items = this.#reader.next());)
        this.#dispatch(items);
    } catch (error) {
      if (!(error instanceof Violation)) throw error;
      return this.violated(error.message);
    }
    if (this.isClosed) return;
    const mustPause = this.#reader.heldBytes >= READ_AHEAD_BYTES && this.isBusy();
    if (mustPause === this.#isPaused) return;
    this.#isPaused = mustPause;
    if (this.#isPaused) this.socket.pause();
    else this.socket.resume();
  }

  protected violated(what: string): void {
    this.closed(`it ${what}`);
  }

  protected fellSilent(what: string): void {
    this.closed(`it ${what}`);
  }

  protected toldBye(reason: string): void {
    this.closed(`it said ${quote(reason)}`);
  }

  /** It holds from the next frame on. */
  protected limitFrames(maxBytes: number): void {
    this.#reader.maxFrameBytes = maxBytes;
  }

  #dispatch(items: readonly Item[]): void {
    for (let at = 0; at < items.length && !this.isClosed;) {
      const kind = items[at];
      const size = typeof kind === 'number' ? SIZES[kind] : undefined;
      if (size === undefined) throw new Violation('sent an unknown kind of message');
      if (at + size > items.length) throw new Violation('sent a frame that ends inside a message');
      if (kind === Kind.Ping) this.showLife();
      else if (kind === Kind.Bye) this.toldBye(String(items[at + 1]));
      else if (kind !== Kind.Pong) this.receive(kind as number, items, at);
      at += size;
    }
  }

  #flush(): void {
    if (this.isClosed || !this.isGreeted) return;
    while (!this.isFull && this.#writeSlice());
    this.read();
  }

  /** False if nothing was waiting. */
  #writeSlice(): boolean {
    const unsent = this.#unsent.length > 0 ? this.#unsent : this.#nextFrame();
    if (unsent === undefined) return false;
    this.#unsent = unsent.length > SLICE_BYTES ? unsent.subarray(SLICE_BYTES) : new Uint8Array();
    this.isFull = !this.socket.write(unsent.subarray(0, SLICE_BYTES));
    return true;
  }

  #nextFrame(): Uint8Array | undefined {
    const batch = new Batch();
    if (this.#owesPing) batch.items.push(Kind.Ping);
    if (this.#owesPong) batch.items.push(Kind.Pong);
    this.#owesPing = this.#owesPong = false;
    this.fill(batch);
    return batch.items.length === 0 ? undefined : encodeFrame(batch.items);
  }

  #end(reason: string): void {
    this.isClosed = true;
    this.#heartbeat.stop();
    this.ended(reason);
  }
}
