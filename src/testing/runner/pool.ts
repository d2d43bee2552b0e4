/**
 * Threads that run seeds, watched from outside: a service that never yields can't be stopped from its own thread.
 * Memory is watched as the process's, since a thread's own limit misses buffers, and V8 may abort on reaching it.
 */
import { Piscina } from 'piscina';
import { messageOf } from '../../base/errors.js';
import type { ScenarioModule } from './load.js';
import { type Mistaken, mistaken, type Result } from './result.js';
import type { Described, RunTask } from './worker.js';

const WATCH_MS = 20;
const MEGABYTE = 2 ** 20;
/** Starting a thread and loading the scenario get at least this, however little a seed gets. */
const LOADING: Limits = { timeoutMs: 60_000, memoryMb: 1024 };

export interface Limits {
  readonly timeoutMs: number;
  /** By how much the process may grow during one task. */
  readonly memoryMb: number;
}

export interface Stopped {
  readonly status: 'out-of-time' | 'out-of-memory' | 'cancelled';
}

interface Running {
  readonly stop: AbortController;
  readonly begun: Int32Array;
  readonly timeoutMs: number;
  hasBegun: boolean;
  /** Counted in rounds of the watch, so that a process that was suspended is not charged for it. */
  spentMs: number;
  leastBytes: number;
  wasAlone: boolean;
}

export class Pool {
  readonly #threads: Piscina;
  readonly #running = new Set<Running>();
  readonly #watcher = setInterval(() => this.#watch(), WATCH_MS);
  /** The tasks that are being run again, one at a time. */
  #reruns: Promise<unknown> = Promise.resolve();

  constructor(
    module: ScenarioModule,
    jobs: number,
    private readonly limits: Limits,
  ) {
    this.#threads = new Piscina({
      filename: new URL('worker.js', import.meta.url).href,
      workerData: module,
      minThreads: 0,
      maxThreads: jobs,
      idleTimeout: 60_000,
      // A thread that blocks between tasks would hold back what the scenario prints.
      atomics: 'disabled',
      recordTiming: false,
      resourceLimits: { maxOldGenerationSizeMb: 2 * Math.max(limits.memoryMb, LOADING.memoryMb) },
    });
    // The scenario's own timers may throw in a thread that is idle. Piscina replaces it.
    this.#threads.on('error', (error) =>
      process.emitWarning(`A thread of the test ended: ${messageOf(error)}`),
    );
  }

  describe(signal: AbortSignal): Promise<Described | Mistaken | Stopped> {
    return this.#attempt('describe', undefined, this.#newTask(this.limits.timeoutMs), signal);
  }

  async run(
    task: RunTask,
    signal: AbortSignal,
    timeoutMs = this.limits.timeoutMs,
  ): Promise<Result | Stopped> {
    for (let awaited; awaited !== this.#reruns;) await (awaited = this.#reruns);
    const running = this.#newTask(timeoutMs);
    const result = await this.#attempt<Result>('run', task, running, signal);
    if (result.status !== 'out-of-memory' || running.wasAlone) return result;
    // Any of the tasks under way may have taken it.
    const rerun = this.#reruns.then(() =>
      this.#attempt<Result>('run', task, this.#newTask(timeoutMs), signal),
    );
    this.#reruns = rerun;
    return rerun;
  }

  close(): Promise<void> {
    clearInterval(this.#watcher);
    return this.#threads.destroy();
  }

  #newTask(timeoutMs: number): Running {
    const begun = new Int32Array(new SharedArrayBuffer(4));
    const stop = new AbortController();
    return { stop, begun, timeoutMs, hasBegun: false, spentMs: 0, leastBytes: Infinity, wasAlone: true };
  }

  async #attempt<Answer>(
    name: 'describe' | 'run',
    task: RunTask | undefined,
    running: Running,
    signal: AbortSignal,
  ): Promise<Answer | Mistaken | Stopped> {
    if (signal.aborted) return { status: 'cancelled' };
    const { stop, begun } = running;
    const cancel = (): void => stop.abort('cancelled');
    signal.addEventListener('abort', cancel);
    if (this.#running.add(running).size > 1) for (const each of this.#running) each.wasAlone = false;
    try {
      return (await this.#threads.run({ task, begun }, { name, signal: stop.signal })) as Answer;
    } catch (error) {
      if (stop.signal.aborted) return { status: stop.signal.reason as Stopped['status'] };
      if ((error as { code?: unknown }).code === 'ERR_WORKER_OUT_OF_MEMORY')
        return { status: 'out-of-memory' };
      if (messageOf(error).startsWith('worker exited'))
        return { status: 'error', message: 'The scenario called process.exit(). It should throw instead.' };
      return mistaken(error);
    } finally {
      signal.removeEventListener('abort', cancel);
      this.#running.delete(running);
    }
  }

  #watch(): void {
    const bytes = process.memoryUsage.rss();
    for (const task of this.#running) {
      if (!task.hasBegun && Atomics.load(task.begun, 0) === 1)
        Object.assign(task, { hasBegun: true, spentMs: 0, leastBytes: bytes });
      const floor = task.hasBegun ? { timeoutMs: 0, memoryMb: 0 } : LOADING;
      task.spentMs += WATCH_MS;
      task.leastBytes = Math.min(task.leastBytes, bytes);
      if (task.spentMs > Math.max(task.timeoutMs, floor.timeoutMs)) task.stop.abort('out-of-time');
      else if (bytes - task.leastBytes > Math.max(this.limits.memoryMb, floor.memoryMb) * MEGABYTE)
        for (const each of this.#running) each.stop.abort('out-of-memory');
    }
  }
}
