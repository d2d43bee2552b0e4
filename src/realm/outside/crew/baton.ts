import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { assert } from '../../../base/assert.js';

/** One end of a line between two real threads that take turns. Neither needs its event loop for it. */
export class Baton<Sent, Received> {
  readonly #flags: Int32Array;

  /** `flags` has four bytes for each side. */
  constructor(
    private readonly port: MessagePort,
    flags: SharedArrayBuffer,
    private readonly side: 0 | 1,
  ) {
    this.#flags = new Int32Array(flags);
  }

  /** Hands the turn over, and stands still until it comes back. */
  pass(message: Sent): Received {
    this.port.postMessage(message);
    Atomics.store(this.#flags, 1 - this.side, 1);
    Atomics.notify(this.#flags, 1 - this.side);
    return this.take();
  }

  take(): Received {
    while (Atomics.exchange(this.#flags, this.side, 0) === 0) Atomics.wait(this.#flags, this.side, 0);
    const received = receiveMessageOnPort(this.port);
    assert(received, 'a message is posted before its flag is set');
    return received.message as Received;
  }
}
