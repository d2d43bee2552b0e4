/** Carries out attempts at effects for real: a fetch on this thread, and all others on piscina. */
import type { Piscina } from 'piscina';
import type { PoolSettings } from '../base/effects.js';
import type { Cancel } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { groupNameOf } from '../base/identity.js';
import {
  type Attempt,
  type Ending,
  MAX_RUNNING,
  MAX_RUNNING_ALONE,
  type Performer,
} from '../base/performer.js';
import { failure } from '../base/reply.js';
import { within } from '../base/waiting.js';
import { abortable } from './effects/abortable.js';
import { Apart } from './effects/apart.js';
import { Crew, type Patience } from './effects/crew.js';
import { attemptFetch } from './effects/fetch.js';
import { realClock } from './system.js';

const PATIENCE: Patience = { idleMs: 10_000, graceMs: 3000 };
/** One thread, so that effects share their modules' state, such as a pool of connections. Aborted ones need room too. */
const SHARED: PoolSettings = { maxThreads: 1, concurrentTasksPerWorker: 4 * MAX_RUNNING, workerData: 'null' };
const MAX_CREWS = 64;

function settingsOf({ target, isAlone }: Attempt): PoolSettings {
  const settings = target.kind === 'task' ? target.pool : SHARED;
  return isAlone ? { ...settings, maxThreads: MAX_RUNNING_ALONE, concurrentTasksPerWorker: 1 } : settings;
}

export class RealEffects implements Performer {
  /** `lockstep chaos` sets this in the node that it starts, so that a scenario's fakes take the place of the world. */
  static divert: ((attempt: Attempt) => Performer | undefined) | undefined;

  /** The newest for each group, unit and settings; and all that have threads. */
  readonly #newest = new Map<string, Crew>();
  readonly #crews = new Set<Crew>();
  /** Most services never need it, so it is not loaded at the start. */
  #piscina: Promise<{ Piscina: typeof Piscina }> | undefined;
  readonly #apart: Apart;
  #isClosed = false;

  constructor(private readonly patience = PATIENCE) {
    this.#apart = new Apart(patience.graceMs);
  }

  perform(attempt: Attempt, onEnd: (ending: Ending) => void): Cancel {
    const other = RealEffects.divert?.(attempt);
    if (other) return other.perform(attempt, onEnd);
    const isApart = attempt.isRepeat ? attempt.target.kind !== 'fetch' : this.#apart.hasLoaded(attempt);
    if (isApart) return this.#apart.perform(attempt, onEnd);
    return abortable(onEnd, (signal, end) =>
      attempt.target.kind === 'fetch'
        ? attemptFetch(attempt, signal, fetch).then(end)
        : this.#run(attempt, signal, end).catch((error: unknown) =>
            end({
              reply: failure('interrupted', `No thread could be started. ${messageOf(error)}`),
              retry: 'again',
            }),
          ),
    );
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    const ended = Promise.all([...this.#crews].map((crew) => crew.end()));
    // Nothing ends a thread that is in a native call, such as execSync, and the data folder must not wait for that.
    await Promise.all([within(realClock, this.patience.graceMs, ended), this.#apart.close()]);
  }

  async #run(attempt: Attempt, signal: AbortSignal, onEnd: (ending: Ending) => void): Promise<void> {
    const { Piscina } = await (this.#piscina ??= import('piscina'));
    if (signal.aborted || this.#isClosed) return;
    const settings = settingsOf(attempt);
    const name = JSON.stringify([groupNameOf(attempt.caller), attempt.script?.id, settings]);
    let crew = this.#newest.get(name);
    if (!crew?.isOpen) crew = this.#start(Piscina, name, settings);
    signal.addEventListener('abort', crew.run(attempt, onEnd));
  }

  #start(Pool: typeof Piscina, name: string, settings: PoolSettings): Crew {
    const crews = [...this.#crews].filter(({ isOpen }) => isOpen);
    if (crews.length >= MAX_CREWS) void crews.find(({ isIdle }) => isIdle)?.end();
    const crew: Crew = new Crew(Pool, settings, this.patience, () => {
      this.#crews.delete(crew);
      if (this.#newest.get(name) === crew) this.#newest.delete(name);
    });
    this.#crews.add(crew);
    this.#newest.set(name, crew);
    return crew;
  }
}
