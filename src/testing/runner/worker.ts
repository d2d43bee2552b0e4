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

export interface RunTask extends Pick<FailureContext, 'command'> {
  /** A seed, or a stored plan. */
  readonly subject: number | Plan;
  /** Without it, a failure is reported as it was found, and no file is written. */
  readonly explains?: Pick<FailureContext, 'output'> & { readonly shrinks: boolean };
}

export interface Described extends FileOptions, Pick<Prepared, 'script'> {
  readonly status: 'loaded';
}

export interface Envelope<Task> {
  readonly task: Task;
  /** Shared with the pool, and set once the scenario has loaded. */
  readonly begun: Int32Array;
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

export async function run({
  task: { subject, command, explains },
  begun,
}: Envelope<RunTask>): Promise<Result> {
  try {
    const { scenario } = await load();
    Atomics.store(begun, 0, 1);
    const ran = await (typeof subject === 'number'
      ? runSeed(scenario, subject)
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
