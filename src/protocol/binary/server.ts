import type { Cancel } from '../../base/environment.js';
import { CallError } from '../../base/errors.js';
import { NumberMap } from '../../base/number-map.js';
import { Queue } from '../../base/queue.js';
import { failure, type Reply } from '../../base/reply.js';
import type { Socket } from '../../base/sockets.js';
import type { Call } from '../backend.js';
import type { Keyring } from '../keyring.js';
import { type Endpoint, PING, PING_CALL } from '../protocol.js';
import { NO_TOKEN, takeToken } from '../token.js';
import { Channel, type ChannelClock } from './channel.js';
import {
  encodeFrame,
  greeting,
  type Item,
  MAX_FRAME_BYTES,
  MAX_STRANGERS_FRAME_BYTES,
  VERSION,
  Violation,
} from './frames.js';
import { type Batch, callAt, Kind } from './messages.js';

/** For one connection. */
export const SERVER_LIMITS = {
  heartbeatMs: 5000,
  /** How long it may stay without the token that its node wants. */
  strangerMs: 10_000,
  /** No frame is read while so many recent calls, or characters of their arguments, are unanswered. */
  windowCalls: 4096,
  windowLength: 16 * 1024 * 1024,
  /** A full window is aged this often, and a call leaves it the second time. So calls that wait hold up no others. */
  agingMs: 50,
  /** More than a group can park. */
  openCalls: 131_072,
  /** Characters of replies that wait for the socket. */
  unsentLength: 256 * 1024 * 1024,
};

const MAX_REPLY_BYTES = MAX_FRAME_BYTES.toClient - 64;
const TOO_LARGE = failure(
  'service-error',
  `The method ran, but its reply takes more than the binary protocol's limit of ${MAX_REPLY_BYTES} bytes.`,
);
const DROPPED = failure(
  'interrupted',
  `The reply was dropped, because the client is ${SERVER_LIMITS.unsentLength} characters behind in reading, which is the limit.`,
);

/** All that is said to a connection which is refused. */
export function farewell(reason: string): Uint8Array {
  return Buffer.concat([greeting(), encodeFrame([Kind.Bye, reason])]);
}

/** The unanswered calls that came between two agings. */
interface Cohort {
  calls: number;
  length: number;
}

interface OpenCall {
  readonly id: number;
  readonly cohort: Cohort;
  readonly length: number;
  cancel: Cancel | undefined;
  reply: Reply | undefined;
}

/** A connection that has yet to show a token. */
interface Stranger {
  readonly keyring: Keyring;
  readonly cancelDeadline: Cancel;
  refusal: string;
}

/** A node's end of one connection. One call with a good token lets in all that follow. */
export class ServerChannel extends Channel {
  readonly #open = new NumberMap<OpenCall>();
  readonly #answered = new Queue<OpenCall>();
  #unsentLength = 0;
  #young: Cohort = { calls: 0, length: 0 };
  #older: Cohort = { calls: 0, length: 0 };
  #cancelAging: Cancel | undefined;
  #stranger: Stranger | undefined;

  constructor(
    socket: Socket,
    clock: ChannelClock,
    private readonly node: Endpoint,
    private readonly onEnd: () => void,
    private readonly limits = SERVER_LIMITS,
    keyring?: Keyring,
  ) {
    super(socket, clock, limits.heartbeatMs, MAX_FRAME_BYTES.toNode);
    if (keyring?.guardsCalls !== true) return;
    const cancelDeadline = clock.after(limits.strangerMs, () => this.leave(stranger.refusal));
    const stranger: Stranger = (this.#stranger = { keyring, cancelDeadline, refusal: NO_TOKEN });
    this.limitFrames(MAX_STRANGERS_FRAME_BYTES);
  }

  /** A client names the newest version that it knows, and the node the one that they will speak. */
  protected greeted(version: number): void {
    this.socket.write(greeting());
    if (version < VERSION) throw new Violation(`speaks version ${version}`);
  }

  protected receive(kind: number, items: readonly Item[], at: number): void {
    const id = items[at + 1];
    if (kind === Kind.Reply) throw new Violation('sent a reply');
    if (typeof id !== 'number' || !Number.isSafeInteger(id))
      throw new Violation('sent an id that is no whole number');
    const known = this.#open.get(id);
    if (kind === Kind.Cancel) {
      if (known && this.#settle(known)) known.cancel?.();
    } else if (known) throw new Violation(`sent the id ${id}, which an open call has`);
    else this.#begin(id, items, at);
  }

  protected fill(batch: Batch): void {
    for (let next; (next = this.#answered.peek()); this.#answered.shift()) {
      const reply = next.reply as Reply;
      if (!batch.takes(reply.length)) return;
      batch.items.push(Kind.Reply, next.id, reply);
      this.#unsentLength -= reply.length;
    }
  }

  protected isBusy(): boolean {
    if (this.isFull || this.#answered.size >= this.limits.windowCalls) return true;
    const { windowCalls, windowLength, agingMs } = this.limits;
    const [young, older] = [this.#young, this.#older];
    if (young.calls + older.calls < windowCalls && young.length + older.length < windowLength) return false;
    this.#cancelAging ??= this.clock.after(agingMs, () => this.#age());
    return true;
  }

  protected override violated(what: string): void {
    this.leave(this.#stranger?.refusal ?? `The client ${what}.`);
  }

  /** A client that was only paused reads this when it wakes. The replies that wait are not worth sending to one that may be dead. */
  protected override fellSilent(what: string): void {
    while (this.#answered.shift());
    this.leave(`The client ${what}.`);
  }

  protected ended(): void {
    this.#stranger?.cancelDeadline();
    this.#cancelAging?.();
    const open = [...this.#open.values()];
    this.#open.clear();
    for (const { cancel } of open) cancel?.();
    this.onEnd();
  }

  #begin(id: number, items: readonly Item[], at: number): void {
    const args = items[at + 4];
    const length = typeof args === 'string' ? args.length : 0;
    const open: OpenCall = { id, cohort: this.#young, length, cancel: undefined, reply: undefined };
    this.#open.set(id, open);
    open.cohort.calls++;
    open.cohort.length += length;
    const { openCalls } = this.limits;
    if (this.#open.size > openCalls)
      return this.#answer(
        open,
        failure('overloaded', `This connection has ${openCalls} open calls already.`),
      );
    try {
      const call = this.#stranger ? this.#admitted(callAt(items, at), this.#stranger) : callAt(items, at);
      open.cancel = this.node.call(call, (reply) => this.#answer(open, reply));
    } catch (error) {
      if (!(error instanceof CallError)) throw error;
      this.#answer(open, failure(error.code, error.message));
    }
  }

  /** Throws a `CallError`, except for a heartbeat, by which a client with several addresses finds the node. */
  #admitted(given: Call, stranger: Stranger): Call {
    const [token, call] = takeToken(given);
    const refusal = token === undefined ? stranger.refusal : stranger.keyring.refusalOf(token);
    if (refusal === undefined) {
      stranger.cancelDeadline();
      this.#stranger = undefined;
      this.limitFrames(MAX_FRAME_BYTES.toNode);
      return call;
    }
    stranger.refusal = refusal;
    if (call.method === PING) return PING_CALL;
    throw new CallError('forbidden', refusal);
  }

  /** False if it was not open. */
  #settle(open: OpenCall): boolean {
    if (this.#open.get(open.id) !== open) return false;
    this.#open.take(open.id);
    open.cohort.calls--;
    open.cohort.length -= open.length;
    return true;
  }

  #answer(open: OpenCall, reply: Reply): void {
    if (!this.#settle(open)) return;
    if (3 * reply.length > MAX_REPLY_BYTES && Buffer.byteLength(reply) > MAX_REPLY_BYTES) reply = TOO_LARGE;
    else if (this.#unsentLength >= this.limits.unsentLength && reply.length > DROPPED.length) reply = DROPPED;
    open.reply = reply;
    this.#unsentLength += reply.length;
    this.#answered.push(open);
    this.wake();
  }

  #age(): void {
    this.#cancelAging = undefined;
    [this.#older, this.#young] = [this.#young, { calls: 0, length: 0 }];
    // The client's pings lie behind the calls that have not been read.
    this.showLife();
  }
}
