/** One piscina pool, from the first attempt that needs it until it is idle or broken. */
import { MessageChannel } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import type { PoolSettings } from '../../base/effects.js';
import type { Cancel } from '../../base/environment.js';
import { messageOf } from '../../base/errors.js';
import type { Attempt, Ending } from '../../base/performer.js';
import { failure } from '../../base/reply.js';
import { decodeValue } from '../../base/value.js';
import { Redactor, Secrets } from './secrets.js';
import type { Order } from './thread.js';

/** Attempts that were aborted and have gone on. With more, the crew takes no new ones, and ends with its last. */
const MAX_ABANDONED = 256;

export interface Patience {
  /** How long threads stay with nothing to do. */
  readonly idleMs: number;
  /** How long a thread may take to hear of an abort. */
  readonly graceMs: number;
}

export class Crew {
  /** Whether it takes new attempts. */
  isOpen = true;
  readonly #pool: Piscina<Order, Ending>;
  /** Piscina aborts a task by ending its thread, which will do only if no other task is on it. */
  readonly #isShared: boolean;
  #waitedFor = 0;
  #abandoned = 0;
  #taken = 0;
  #idleTimer: NodeJS.Timeout | undefined;
  #ended: Promise<void> | undefined;
  #lastError: unknown;

  constructor(
    Pool: typeof Piscina,
    { workerData, argv, ...settings }: PoolSettings,
    private readonly patience: Patience,
    private readonly onEnded: () => void,
  ) {
    this.#isShared = settings.concurrentTasksPerWorker > 1;
    this.#pool = new Pool({
      ...settings,
      filename: new URL('thread.js', import.meta.url).href,
      workerData: decodeValue(workerData),
      argv: argv && [...argv],
      // Piscina starts another thread only when those that it has are full.
      minThreads: this.#isShared ? settings.maxThreads : 0,
      idleTimeout: patience.idleMs,
      // The embedding program's flags are not meant for these threads, and their timers and sockets must stay alive.
      ...{ execArgv: [], atomics: 'disabled', recordTiming: false, stricterFIFO: true },
    });
    // A thread with no task has ended. The next attempt gets another, and the operator hears of it then.
    this.#pool.on('error', (error: unknown) => (this.#lastError = error));
  }

  get isIdle(): boolean {
    return this.#waitedFor === 0;
  }

  run(attempt: Attempt, onEnd: (ending: Ending) => void): Cancel {
    const { port1, port2 } = this.#isShared ? new MessageChannel() : { port1: undefined, port2: undefined };
    const stop = new AbortController();
    let state: 'running' | 'abandoned' | 'over' = 'running';
    let graceTimer: NodeJS.Timeout | undefined;
    const settle = (ending: Ending): void => {
      const was = state;
      state = 'over';
      clearTimeout(graceTimer);
      port1?.close();
      if (was === 'abandoned') this.#abandoned--;
      if (was !== 'running') return;
      this.#release();
      onEnd(this.#withNews(ending));
    };
    this.#taken++;
    this.#waitedFor++;
    clearTimeout(this.#idleTimer);
    this.#pool
      .run({ attempt, port: port2 }, port2 ? { transferList: [port2] } : { signal: stop.signal })
      .then(settle, (error: unknown) => settle(this.#lost(error)));
    return () => {
      if (state !== 'running') return;
      state = 'abandoned';
      if (++this.#abandoned > MAX_ABANDONED) this.isOpen = false;
      stop.abort();
      if (port1) {
        graceTimer = setTimeout(() => void this.end(), this.patience.graceMs).unref();
        port1.once('message', () => {
          clearTimeout(graceTimer);
          port1.close();
        });
        port1.postMessage(null);
      }
      this.#release();
    };
  }

  end(): Promise<void> {
    this.isOpen = false;
    clearTimeout(this.#idleTimer);
    return (this.#ended ??= this.#pool.destroy().then(this.onEnded));
  }

  #release(): void {
    if (--this.#waitedFor > 0 || this.#ended) return;
    // Piscina replaces a thread that has ended, though nothing more will be given to it.
    const isSpent = !this.isOpen && this.#abandoned === 0;
    this.#idleTimer = setTimeout(() => void this.end(), isSpent ? 0 : this.patience.idleMs).unref();
  }

  /** What the thread had read is gone with it, and only secrets can be redacted. So only the operator gets the cause. */
  #lost(cause: unknown): Ending {
    const message =
      "The effect's thread ended before the effect did. It may have acted. The node's output has the cause.";
    const why = this.#ended
      ? 'It did not answer an abort, so something on it never yields.'
      : describe(cause);
    if (this.#isShared) this.isOpen = false;
    return {
      reply: failure('interrupted', message),
      retry: this.#isShared && this.#taken > 1 ? 'alone' : 'again',
      warning: `Its thread has ended. ${why}`,
    };
  }

  #withNews(ending: Ending): Ending {
    const error = this.#lastError;
    this.#lastError = undefined;
    if (error === undefined) return ending;
    const warning = `An idle thread had ended before it. ${describe(error)} ${ending.warning ?? ''}`;
    return { ...ending, warning: warning.trim() };
  }
}

function describe(error: unknown): string {
  const text = (error instanceof Error ? error.stack : undefined) ?? messageOf(error);
  return new Redactor(new Secrets().inErrors()).text(text);
}
