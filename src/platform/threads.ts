import { Worker as Thread } from 'node:worker_threads';
import { engineId } from '../realm/outside/engine.js';
import type { FromMember, ToMember, Worker, WorkerListener, Workers } from '../replica/messages.js';

/** The spare waits this long, so that starting it doesn't slow the members that have just begun. */
const SPARE_DELAY_MS = 500;

/** Not bytes that have come from another node, which share their buffer with other messages. */
function transferredWith(message: ToMember): ArrayBuffer[] | undefined {
  if (message.kind !== 'ask' || message.topic !== 'verify') return undefined;
  const { buffer, length } = message.about.checkpoint;
  return length === buffer.byteLength ? [buffer as ArrayBuffer] : undefined;
}

/** Runs each member on a thread of its own, and keeps one more warm to replace the next that dies. */
export class Threads implements Workers {
  readonly engine = engineId();
  readonly #running = new Set<Thread>();
  #spare: Thread | undefined;
  #spareTimer: NodeJS.Timeout | undefined;

  constructor(private readonly keepsSpare: boolean) {}

  spawn(listener: WorkerListener): Worker {
    const thread = this.#spare && this.#running.has(this.#spare) ? this.#spare : this.#start();
    this.#spare = undefined;
    clearTimeout(this.#spareTimer);
    if (this.keepsSpare) this.#spareTimer = setTimeout(() => (this.#spare = this.#start()), SPARE_DELAY_MS);

    let isHeard = true;
    const exit = (cause: string, isOutOfMemory = false): void => {
      if (isHeard) listener.exit(cause, isOutOfMemory);
      isHeard = false;
    };
    thread.on('message', (message: FromMember) => {
      if (isHeard) listener.message(message);
    });
    thread.on('error', (error) => {
      const isOutOfMemory = (error as { code?: unknown }).code === 'ERR_WORKER_OUT_OF_MEMORY';
      exit(
        isOutOfMemory ? 'it ran out of memory.' : `its thread failed: ${error.stack ?? error.message}`,
        isOutOfMemory,
      );
    });
    thread.on('exit', (code) => exit(`its thread ended with code ${code}.`));
    return {
      post: (message) => thread.postMessage(message, transferredWith(message)),
      terminate: () => {
        isHeard = false;
        void thread.terminate();
      },
    };
  }

  memoryBytes(): number {
    return process.memoryUsage.rss();
  }

  async close(): Promise<void> {
    clearTimeout(this.#spareTimer);
    await Promise.all([...this.#running].map((thread) => thread.terminate()));
  }

  #start(): Thread {
    // The embedding program's flags, such as a loader or --input-type, are not meant for this thread.
    const thread = new Thread(new URL('./member-thread.js', import.meta.url), { execArgv: [] });
    this.#running.add(thread);
    // A spare that fails is simply not used. A member's failure reaches its listener.
    for (const event of ['error', 'exit']) thread.on(event, () => this.#running.delete(thread));
    return thread;
  }
}
