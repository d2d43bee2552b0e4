/** One run against a real node: the load and the faults, then the simulator's own checkers, then a replay. */
import type { Cancel } from '../../base/environment.js';
import { LockstepError } from '../../base/errors.js';
import type { StyleName } from '../../base/properties.js';
import { counted } from '../../base/text.js';
import { deferred } from '../../base/waiting.js';
import { replayFolder } from '../../node/replay.js';
import { catchServiceRejections } from '../../realm/outside/threads.js';
import { Driver } from '../driver.js';
import { FakeEffects } from '../effects/fakes.js';
import { FaultyEffects } from '../effects/faulty.js';
import { Evidence } from '../evidence.js';
import { NEVER, type Plan, PLAN_FORMAT, type Step } from '../plan.js';
import { type Prepared, withFakes } from '../scenario.js';
import { judge, type Run } from '../verdict.js';
import { serveFakes } from './effects.js';
import { Logs } from './logs.js';
import { stepsOf } from './steps.js';
import { type Stage, Supervisor } from './supervisor.js';
import { RealTarget } from './target.js';

const IDENTITIES = ['session', 'key', 'shared-session'] as const;
/** The node's own size. It matters only if the plan is run in the simulator. */
const SEGMENT_BYTES = 16 * 1024 * 1024;
const PROGRESS_MS = 200;
/** Each way, so that kills find effects under way. */
const EFFECT_MS = 1;

export interface Settings {
  readonly seconds: number;
  readonly seed: number;
  readonly clients: number;
  readonly replicas: number;
  readonly style: StyleName;
  readonly folder: string;
  readonly signal: AbortSignal;
  readonly onProgress: (text: string) => void;
}

class Timers {
  readonly #timers = new Set<NodeJS.Timeout>();
  #hasEnded = false;

  after(delayMs: number, callback: () => void): Cancel {
    if (this.#hasEnded) return () => undefined;
    const timer = setTimeout(
      () => {
        this.#timers.delete(timer);
        callback();
      },
      Math.min(delayMs, 2 ** 31 - 1),
    );
    this.#timers.add(timer);
    return () => {
      this.#timers.delete(timer);
      clearTimeout(timer);
    };
  }

  end(): void {
    this.#hasEnded = true;
    for (const timer of this.#timers) clearTimeout(timer);
  }
}

async function play(stage: Stage, plan: Plan & { steps: Step[] }, settings: Settings): Promise<void> {
  const { scenario, evidence, clock } = stage;
  const { seconds, seed, clients, signal, onProgress } = settings;
  const mistaken = deferred<unknown>();
  const outside = new FakeEffects(scenario.effects, clock, {
    onMistake: mistaken.resolve,
    runTask: () => Promise.reject(new Error('The node runs its own tasks.')),
  });
  const effects = new FaultyEffects(outside, {
    clock,
    evidence,
    latency: () => EFFECT_MS,
    onActed: () => undefined,
  });
  const server = await serveFakes(effects, mistaken.resolve);
  const node = new Supervisor(stage, server.flags);
  const target = new RealTarget(stage, node, clients, effects);
  let [startedAt, faults] = [Infinity, 0];
  function* steps(): Iterable<[number, Step]> {
    startedAt = evidence.now();
    const timing = { durationMs: 1000 * seconds, now: evidence.now, servingMs: () => target.servingMs };
    for (const step of stepsOf(seed, scenario, timing)) {
      if ('fault' in step) faults++;
      yield [plan.steps.push(step) - 1, step];
    }
  }
  const show = (): void => {
    const passed = Math.min(seconds, Math.floor((evidence.now() - startedAt) / 1000));
    const counts = `${counted(evidence.history.length, 'call')}, ${counted(faults, 'fault')}`;
    onProgress(passed < 0 ? 'Starting the node' : `${passed} of ${counted(seconds, 'second')}, ${counts}`);
    clock.after(PROGRESS_MS, show);
  };
  const aborted = new Promise((resolve) => signal.addEventListener('abort', resolve));
  const drive = async (): Promise<void> => {
    await new Driver(withFakes(scenario, outside.fakes), plan, target, evidence).run(steps());
    if (evidence.violations.length === 0) await node.stop();
  };
  try {
    show();
    const mistake = mistaken.promise.then((error) => Promise.reject(error as Error));
    if (!signal.aborted) await Promise.race([drive(), target.broken, mistake, aborted]);
  } finally {
    await node.close().finally(() => server.close());
  }
  signal.throwIfAborted();
}

async function replay({ folder, evidence }: Stage): Promise<void> {
  for await (const { group, outcome } of replayFolder(folder, undefined, () => undefined)) {
    if (!(outcome instanceof LockstepError)) evidence.reach('log replayed at the end');
    else {
      const check = outcome.code.startsWith('data-') ? 'durability' : 'recovery';
      evidence.violate(check, `\`lockstep replay\` fails for ${group}. ${outcome.message}`);
    }
  }
}

/** It rejects if the scenario itself is at fault, or the signal is aborted. No child is left either way. */
export async function runForReal(scenario: Prepared, settings: Settings): Promise<Run> {
  const { seed, replicas, style, folder, onProgress } = settings;
  const [startedAt, epoch] = [performance.now(), Date.now()];
  let endedAt: number | undefined = undefined;
  const evidence = new Evidence(scenario, () => (endedAt ?? performance.now()) - startedAt);
  const clock = new Timers();
  const stage = {
    scenario,
    replicas,
    style,
    folder,
    evidence,
    clock,
    logs: new Logs(folder, evidence, epoch),
  };
  const clients = Array.from({ length: settings.clients }, (_, index) => ({
    identity: IDENTITIES[(seed + index) % IDENTITIES.length] ?? 'key',
  }));
  const plan: Plan & { steps: Step[] } = {
    ...{ format: PLAN_FORMAT, seed, replicas, clients, steps: [], jitter: true, isEager: false },
    ...{
      checkpointEvery: scenario.checkpointEvery ?? NEVER,
      segmentBytes: SEGMENT_BYTES,
      properties: { style },
    },
  };
  catchServiceRejections((cause) => evidence.strayRejection(cause));
  await play(stage, plan, settings).finally(() => clock.end());
  endedAt = performance.now();

  onProgress(`Judging ${counted(evidence.history.length, 'call')}`);
  // A node that never served has no log to judge.
  if (plan.steps.length > 0) await stage.logs.read(false);
  if (evidence.violations.length === 0) await replay(stage);
  return judge(scenario, plan, evidence);
}
