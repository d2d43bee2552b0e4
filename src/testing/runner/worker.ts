/** What each thread of the pool does. It loads the scenario once. */
import { workerData } from 'piscina';
import { type FailureContext, failureOf } from '../failure.js';
import { checkPlan, type Plan } from '../plan.js';
import type { Prepared } from '../scenario.js';
import { explain, runSeed } from '../simulate.js';
import { runPlan } from '../simulator/run.js';
import { summarize } from '../summary.js';
import { type FileOptions, type Loaded, loadScenario, type ScenarioModule } from './load.js';
import { failed, type Mistaken, mistaken, type Result } from './result.js';
import { STAGES } from './stages.js';

export interface RunTask extends Pick<FailureContext, 'command'> {
  /** A seed, or a stored plan. */
  readonly subject: number | Plan;
  /** Without it, a failure is reported as it was found, and no file is written. */
  readonly explains?: Pick<FailureContext, 'output'> & { readonly shrinks: boolean };
}

export interface Described extends FileOptions, Pick<Prepared, 'script'> {
  readonly status: 'loaded';
}

interface Envelope {
  readonly task: RunTask;
  /** Holds one of `STAGES`. */
  readonly stage: Int32Array;
}

let loading: Promise<Loaded> | undefined;
const load = (): Promise<Loaded> => (loading ??= loadScenario(workerData as ScenarioModule));

export async function describe(): Promise<Described | Mistaken> {
  try {
    const { scenario, options } = await load();
    return { status: 'loaded', ...options, script: scenario.script };
  } catch (error) {
    return mistaken(error);
  }
}

export async function run({ task: { subject, command, explains }, stage }: Envelope): Promise<Result> {
  try {
    const { scenario } = await load();
    Atomics.store(stage, 0, explains ? STAGES.shrinking : STAGES.running);
    const ran = await (typeof subject === 'number'
      ? runSeed(scenario, subject, () => Atomics.store(stage, 0, STAGES.shrinking))
      : runPlan(scenario, checkPlan(subject, scenario)));
    if (ran.violations.length === 0) return { status: 'passed', summary: summarize(ran) };
    return failed(
      await (explains
        ? explain(scenario, ran, { ...explains, command })
        : failureOf(ran, { command, output: false })),
    );
  } catch (error) {
    return mistaken(error);
  }
}
