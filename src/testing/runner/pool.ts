/**
 * Threads that run seeds, watched from outside: a service that never yields can't be stopped from its own thread.
 * Memory is watched as the process's, since a thread's own limit misses buffers, and V8 may abort on reaching it.
 */
import { Piscina } from 'piscina';
import { messageOf } from '../../base/errors.js';
import { MAX_SHRINK_MS } from '../run-options.js';
import type { ScenarioModule } from './load.js';
import { EXITED, type Mistaken, mistaken, type Result } from './result.js';
import { STAGES } from './stages.js';
import type { Described, RunTask } from './worker.js';

const WATCH_MS = 20;
const MEGABYTE = 2 ** 20;
/** Starting a thread and loading the scenario get at least this, however little a seed gets. */
const LOADING: Limits = { timeoutMs: 60_000, memoryMb: 1024 };
/** Shrinking gets this many times a seed's limit, on top of its own. */
const SHRINK_PATIENCE = 10;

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
  readonly stage: Int32Array;
  /** As the watch last saw it. */
  seen: number;
  /** In that stage. Counted in rounds of the watch, so that a process that was suspended is not charged for it. */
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
    return this.#attempt('describe', undefined, this.#newTask(), signal);
  }

  async run(task: RunTask, signal: AbortSignal): Promise<Result | Stopped> {
    for (let awaited; awaited !== this.#reruns;) await (awaited = this.#reruns);
    const running = this.#newTask();
    const result = await this.#attempt<Result>('run', task, running, signal);
    if (result.status !== 'out-of-memory' || running.wasAlone) return result;
    // Any of the tasks under way may have taken it.
    const rerun = this.#reruns.then(() => this.#attempt<Result>('run', task, this.#newTask(), signal));
    this.#reruns = rerun;
    return rerun;
  }

  close(): Promise<void> {
    clearInterval(this.#watcher);
    return this.#threads.destroy();
  }

  #newTask(): Running {
    const stage = new Int32Array(new SharedArrayBuffer(4));
    const stop = new AbortController();
    return { stop, stage, seen: STAGES.loading, spentMs: 0, leastBytes: Infinity, wasAlone: true };
  }

  async #attempt<Answer>(
    name: 'describe' | 'run',
    task: RunTask | undefined,
    running: Running,
    signal: AbortSignal,
  ): Promise<Answer | Mistaken | Stopped> {
    if (signal.aborted) return { status: 'cancelled' };
    const { stop, stage } = running;
    const cancel = (): void => stop.abort('cancelled');
    signal.addEventListener('abort', cancel);
    if (this.#running.add(running).size > 1) for (const each of this.#running) each.wasAlone = false;
    try {
      return (await this.#threads.run({ task, stage }, { name, signal: stop.signal })) as Answer;
    } catch (error) {
      if (stop.signal.aborted) return { status: stop.signal.reason as Stopped['status'] };
      if ((error as { code?: unknown }).code === 'ERR_WORKER_OUT_OF_MEMORY')
        return { status: 'out-of-memory' };
      if (messageOf(error).startsWith('worker exited')) return EXITED;
      return mistaken(error);
    } finally {
      signal.removeEventListener('abort', cancel);
      this.#running.delete(running);
    }
  }

  #limitsIn(stage: number): Limits {
    const { timeoutMs, memoryMb } = this.limits;
    if (stage === STAGES.running) return this.limits;
    if (stage === STAGES.shrinking)
      return { timeoutMs: MAX_SHRINK_MS + SHRINK_PATIENCE * timeoutMs, memoryMb };
    return {
      timeoutMs: Math.max(timeoutMs, LOADING.timeoutMs),
      memoryMb: Math.max(memoryMb, LOADING.memoryMb),
    };
  }

  #watch(): void {
    const bytes = process.memoryUsage.rss();
    for (const task of this.#running) {
      const stage = Atomics.load(task.stage, 0);
      if (stage !== task.seen) Object.assign(task, { seen: stage, spentMs: 0, leastBytes: bytes });
      const { timeoutMs, memoryMb } = this.#limitsIn(stage);
      task.spentMs += WATCH_MS;
      task.leastBytes = Math.min(task.leastBytes, bytes);
      if (task.spentMs > timeoutMs) task.stop.abort('out-of-time');
      else if (bytes - task.leastBytes > memoryMb * MEGABYTE)
        for (const each of this.#running) each.stop.abort('out-of-memory');
    }
  }
}
