import { Processes } from '../../platform/processes.js';
import { Threads } from '../../platform/threads.js';
import type { Worker, WorkerListener, Workers } from '../../replica/messages.js';

/**
 * A step that makes the engine abort would end every node of its group at once, and again at each start. So after a start
 * that did not end, members run in processes of their own, where that step is only one more poison call.
 */
export class CautiousWorkers implements Workers {
  readonly #threads = new Threads(true);
  readonly #processes = new Processes();
  readonly engine = this.#threads.engine;
  /** Each ends a member that runs apart. */
  readonly #apart = new Set<() => void>();

  constructor(public isApart: boolean) {}

  spawn(listener: WorkerListener): Worker {
    if (!this.isApart) return this.#threads.spawn(listener);
    const worker = this.#processes.spawn(listener);
    const recall = (): void => listener.exit('it ran in a process of its own, which is no longer needed.');
    this.#apart.add(recall);
    return {
      post: (message) => worker.post(message),
      terminate: () => {
        this.#apart.delete(recall);
        worker.terminate();
      },
    };
  }

  memoryBytes(): number {
    return (this.isApart ? this.#processes : this.#threads).memoryBytes();
  }

  /** Once all have caught up: has them rebuilt on threads, unless one has been seen to abort. */
  relax(): void {
    if (this.#processes.hasSeenAbort) return;
    this.isApart = false;
    for (const recall of [...this.#apart]) recall();
  }

  async close(): Promise<void> {
    await Promise.all([this.#threads.close(), this.#processes.close()]);
  }
}
