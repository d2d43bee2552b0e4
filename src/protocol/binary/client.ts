import type { Cancel } from '../../base/environment.js';
import { NumberMap } from '../../base/number-map.js';
import { failure, type Reply } from '../../base/reply.js';
import { type Socket, TOO_MANY_CONNECTIONS } from '../../base/sockets.js';
import type { Call, OnReply } from '../backend.js';
import { type Connection, type ConnectionContext, PING_CALL } from '../protocol.js';
import { NO_TOKEN, withToken, WRONG_TOKEN } from '../token.js';
import { Channel, type ChannelClock } from './channel.js';
import { encodeFrame, greeting, type Item, MAX_FRAME_BYTES, VERSION, Violation } from './frames.js';
import { Batch, Kind, lengthOf } from './messages.js';

/** Characters of calls that wait for the socket. */
export const MAX_UNSENT_LENGTH = 64 * 1024 * 1024;
/** At three bytes a character, with room for a batch's small messages. */
const MAX_CALL_LENGTH = Math.floor((MAX_FRAME_BYTES.toNode - 256 * 1024) / 3);

interface Unsent {
  readonly call: Call;
  readonly length: number;
  readonly onReply: OnReply;
}

/** A client's end of one connection. It sends no call before the node has greeted it. */
export class ClientChannel extends Channel implements Connection {
  readonly hasHeartbeat = true;
  /** By id, and so in order. */
  readonly #unsent = new NumberMap<Unsent>();
  readonly #sent = new NumberMap<OnReply>();
  readonly #cancelled: number[] = [];
  #unsentLength = 0;
  #ids = 0;
  #refusal: Reply | undefined;

  constructor(
    socket: Socket,
    clock: ChannelClock,
    private readonly name: string,
    private readonly context: ConnectionContext,
    private readonly token?: string,
  ) {
    super(socket, clock, context.heartbeatMs, MAX_FRAME_BYTES.toClient);
    socket.write(greeting());
  }

  call(call: Call, onReply: OnReply): Cancel | undefined {
    const length = lengthOf(call);
    const refusal = this.#refusal ?? this.#refusalOf(length);
    if (refusal !== undefined) {
      onReply(refusal);
      return undefined;
    }
    const id = this.#ids++;
    this.#unsent.set(id, { call, length, onReply });
    this.#unsentLength += length;
    this.wake();
    return () => this.#cancel(id);
  }

  close(): void {
    this.closed('it was closed');
  }

  protected greeted(version: number): void {
    if (version !== VERSION)
      throw new Violation(
        `speaks version ${version} of the binary protocol, and this client version ${VERSION}`,
      );
    if (this.token === undefined) return;
    // In a frame of its own, since a node takes no long one from a stranger. As a heartbeat, which no interceptor sees.
    const batch = new Batch();
    batch.addCall(this.#ids++, withToken(PING_CALL, this.token));
    this.socket.write(encodeFrame(batch.items));
  }

  /** A node gives these reasons only for a connection from which it has taken no call. */
  protected override toldBye(reason: string): void {
    // A token that was sent, and yet is missed, came too late. Another connection is worth a try.
    if (reason === (this.token === undefined ? NO_TOKEN : WRONG_TOKEN))
      this.#refuseAll(failure('forbidden', reason));
    else if (reason.startsWith(TOO_MANY_CONNECTIONS)) this.#refuseAll(failure('overloaded', reason));
    super.toldBye(reason);
  }

  protected receive(kind: number, items: readonly Item[], at: number): void {
    const id = items[at + 1];
    const reply = items[at + 2];
    if (kind !== Kind.Reply || typeof id !== 'number' || typeof reply !== 'string')
      throw new Violation('sent a message that is no reply');
    this.#sent.take(id)?.(reply as Reply);
  }

  protected fill(batch: Batch): void {
    while (this.#cancelled.length > 0 && batch.takes(8))
      batch.items.push(Kind.Cancel, this.#cancelled.pop() as number);
    for (const [id, { call, length, onReply }] of this.#unsent) {
      if (!batch.takes(length)) return;
      batch.addCall(id, call);
      this.#unsent.take(id);
      this.#unsentLength -= length;
      this.#sent.set(id, onReply);
    }
  }

  /** A reply is handed on at once, so nothing piles up here. */
  protected isBusy(): boolean {
    return false;
  }

  /** Of the calls that were not sent, it knows more than its client does. */
  protected ended(reason: string): void {
    const what = this.isGreeted ? `The connection to ${this.name} broke` : `Can't connect to ${this.name}`;
    const refusal = (this.#refusal = failure('unavailable', `${what}: ${reason}.`));
    for (const { onReply } of this.#unsent.values()) onReply(refusal);
    this.#unsent.clear();
    this.#sent.clear();
    this.context.broken(reason);
  }

  #refuseAll(refusal: Reply): void {
    const waiting = [...this.#sent.values(), ...[...this.#unsent.values()].map(({ onReply }) => onReply)];
    this.#sent.clear();
    this.#unsent.clear();
    for (const onReply of waiting) onReply(refusal);
  }

  #refusalOf(length: number): Reply | undefined {
    if (length > MAX_CALL_LENGTH)
      return failure('too-large', `The call takes more than ${MAX_CALL_LENGTH} characters.`);
    if (this.#unsentLength + length <= MAX_UNSENT_LENGTH) return undefined;
    const waiting = `${this.#unsent.size} calls are waiting to be sent to ${this.name}`;
    return failure('overloaded', `${waiting}. The limit is ${MAX_UNSENT_LENGTH} characters.`);
  }

  #cancel(id: number): void {
    this.#unsentLength -= this.#unsent.get(id)?.length ?? 0;
    if (this.#unsent.take(id) || !this.#sent.take(id)) return;
    this.#cancelled.push(id);
    this.wake();
  }
}
