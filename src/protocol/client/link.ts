import type { Cancel, Clock } from '../../base/environment.js';
import { messageOf } from '../../base/errors.js';
import { failure, type Reply } from '../../base/reply.js';
import type { Call, OnReply } from '../backend.js';
import { checkedReply, isSetback } from '../check.js';
import { Heartbeat } from '../heartbeat.js';
import { type Connection, type ConnectionContext, type Endpoint, PING_CALL } from '../protocol.js';

const FOR_EVER_MS = 2 ** 31 - 1;

export interface Timing {
  readonly clock: Pick<Clock, 'after'>;
  /** Its timers don't keep the process alive. */
  readonly background: Pick<Clock, 'after'>;
  readonly heartbeatMs: number;
}

interface Attempt {
  readonly onReply: OnReply;
  cancel: Cancel | undefined;
}

/** One address: connects when a call needs it, and answers the open calls of a connection that breaks or falls silent. */
export class Link implements Endpoint {
  #connection: Connection | undefined;
  /** Rises with each connection that is dropped, so that a late word from one is ignored. */
  #generation = 0;
  #open = new Set<Attempt>();
  /** A call has been sent since the peer was last heard. It may have been given up since, as by a short time-out. */
  #isOwed = false;
  #ping: { cancel?: Cancel } | undefined;
  /** Keeps the process alive while calls are open, so that no connection has to. */
  #release: Cancel | undefined;
  readonly #heartbeat: Heartbeat;

  constructor(
    readonly name: string,
    private readonly connect: (context: ConnectionContext) => Connection,
    private readonly timing: Timing,
  ) {
    this.#heartbeat = new Heartbeat(
      timing.background,
      timing.heartbeatMs,
      () => this.#beat(),
      (what) => this.drop(`it ${what}`),
    );
  }

  get generation(): number {
    return this.#generation;
  }

  get isIdle(): boolean {
    return this.#open.size === 0;
  }

  call(call: Call, onReply: OnReply): Cancel | undefined {
    const connection = this.#connection ?? this.#connect();
    if (typeof connection === 'string') {
      onReply(failure('unavailable', `Can't connect to ${this.name}: ${connection}.`));
      return undefined;
    }
    const attempt: Attempt = { onReply, cancel: undefined };
    this.#open.add(attempt);
    this.#release ??= this.timing.clock.after(FOR_EVER_MS, () => undefined);
    if (connection.hasHeartbeat !== true) {
      this.#isOwed = true;
      this.#heartbeat.start();
    }
    attempt.cancel = this.#send(connection, call, (reply) => {
      if (this.#forget(attempt)) onReply(reply);
    });
    return () => {
      if (this.#forget(attempt)) attempt.cancel?.();
    };
  }

  /** Ends the connection, if there is one. The next call makes another. */
  drop(reason: string): void {
    const [connection, open] = [this.#connection, this.#open];
    [this.#connection, this.#open, this.#isOwed] = [undefined, new Set(), false];
    this.#generation++;
    this.#heartbeat.stop();
    this.#rest();
    try {
      for (const { cancel } of open) cancel?.();
      connection?.close();
    } catch (error) {
      reason += `, and its protocol threw as it was closed: ${messageOf(error)}`;
    }
    const reply = failure('interrupted', `The connection to ${this.name} broke: ${reason}.`);
    for (const { onReply } of open) onReply(reply);
  }

  /** Gives the reason if it can't. */
  #connect(): Connection | string {
    const generation = this.#generation;
    let problem: string | undefined;
    const broken = (reason: unknown): void => {
      if (generation === this.#generation) this.drop((problem = messageOf(reason)));
    };
    try {
      const connection = this.connect({ heartbeatMs: this.timing.heartbeatMs, broken });
      const { call, close } = Object(connection) as Partial<Record<keyof Connection, unknown>>;
      if (typeof call !== 'function' || typeof close !== 'function')
        throw new TypeError('connect() of its protocol must return { call, close } at once, not a promise');
      if (problem === undefined) return (this.#connection = connection);
      connection.close();
      return problem;
    } catch (error) {
      this.#generation++;
      return messageOf(error);
    }
  }

  #send(connection: Connection, call: Call, onReply: OnReply): Cancel | undefined {
    const answer = (given: Reply): void => {
      const reply = checkedReply(given, this.name);
      // A setback may have been made on this side.
      if (connection === this.#connection && !isSetback(reply)) {
        this.#isOwed = false;
        this.#heartbeat.heard();
      }
      onReply(reply);
    };
    try {
      const cancel = connection.call(call, answer);
      return typeof cancel === 'function' ? cancel : undefined;
    } catch (error) {
      answer(failure('interrupted', `The protocol of ${this.name} threw: ${messageOf(error)}`));
      return undefined;
    }
  }

  #forget(attempt: Attempt): boolean {
    if (!this.#open.delete(attempt)) return false;
    if (this.isIdle) this.#rest();
    return true;
  }

  #rest(): void {
    this.#release?.();
    this.#release = undefined;
    if (this.#isOwed) return;
    this.#ping?.cancel?.();
    this.#ping = undefined;
  }

  #beat(): void {
    if (this.#connection === undefined || (this.isIdle && !this.#isOwed)) return this.#heartbeat.stop();
    if (this.#ping) return;
    const ping: { cancel?: Cancel } = (this.#ping = {});
    ping.cancel = this.#send(this.#connection, PING_CALL, () => {
      if (this.#ping === ping) this.#ping = undefined;
    });
  }
}
