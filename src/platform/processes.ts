import { type ChildProcess, fork } from 'node:child_process';
import type { Readable } from 'node:stream';
import { engineId } from '../realm/outside/engine.js';
import type { FromMember, ToMember, Worker, WorkerListener, Workers } from '../replica/messages.js';
import { Pulse } from '../replica/pulse.js';

/** A member's process writes its pulse here, before each step. */
export const PULSE_DESCRIPTOR = 4;

/** Threads get these flags of their process, and the log may not replay without them. */
const ENGINE_SIZES = /^--[\w-]+[-_]size(?:[-_]percentage)?=/;

/** Shared memory can't cross to a process, so `start` comes without it, and each message says what has been released. */
export interface ToProcess {
  readonly message:
    Exclude<ToMember, { kind: 'start' }> | { readonly kind: 'start'; readonly prelude: string };
  readonly released: number;
}
export type FromProcess = FromMember | { readonly kind: 'memory'; readonly bytes: number };

/** Runs each member in a process of its own. That is slow, but a step that makes the engine abort ends only that member. */
export class Processes implements Workers {
  readonly engine = engineId();
  /** Whether a member's process has been ended by a signal that was not ours. */
  hasSeenAbort = false;
  /** With the memory that each last reported. */
  readonly #running = new Map<ChildProcess, number>();

  spawn(listener: WorkerListener): Worker {
    const child = fork(new URL('./member-process.js', import.meta.url), {
      execArgv: process.execArgv.filter((flag) => ENGINE_SIZES.test(flag)),
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'ignore', 'ipc', 'pipe'],
    });
    let [isHeard, pulse, rest] = [true, new Pulse(), Buffer.alloc(0)];
    const exit = (cause: string): void => {
      if (isHeard) listener.exit(cause);
      isHeard = false;
    };
    child.on('error', (error) => exit(`its process failed: ${error.message}`));
    // One that could not be started has no pipes, and `error` tells why.
    if (child.pid === undefined) return { post: () => undefined, terminate: () => void (isHeard = false) };
    this.#running.set(child, 0);
    (child.stdio[PULSE_DESCRIPTOR] as Readable | undefined)?.on('data', (chunk: Buffer) => {
      const { written } = pulse;
      const bytes = Buffer.concat([rest, chunk]);
      const end = bytes.length - (bytes.length % written.length);
      if (end > 0) written.set(bytes.subarray(end - written.length, end));
      rest = bytes.subarray(end);
    });
    child.on('message', (message: FromProcess) => {
      if (message.kind === 'memory') this.#running.set(child, message.bytes);
      else if (isHeard) listener.message(message);
    });
    // Unlike `exit`, this comes after its last pulse.
    child.on('close', (code, signal) => {
      this.#running.delete(child);
      if (signal !== null && !child.killed) this.hasSeenAbort = true;
      exit(`its process ended with ${signal ?? `code ${code}`}.`);
    });
    return {
      post: (message) => {
        if (message.kind === 'start') pulse = new Pulse(message.pulse);
        const sent: ToProcess = {
          message: message.kind === 'start' ? { kind: 'start', prelude: message.prelude } : message,
          released: pulse.released,
        };
        // If it can't be sent, the process has ended, which `close` tells.
        child.send(sent, () => undefined);
      },
      terminate: () => {
        isHeard = false;
        child.kill('SIGKILL');
      },
    };
  }

  memoryBytes(): number {
    return [...this.#running.values()].reduce((sum, bytes) => sum + bytes, 0);
  }

  async close(): Promise<void> {
    const end = (child: ChildProcess): Promise<unknown> =>
      new Promise((resolve) => child.once('close', resolve).kill('SIGKILL'));
    await Promise.all([...this.#running.keys()].map(end));
  }
}
