import { relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { badOption } from '../base/bad-option.js';
import { quote, shellWord } from '../base/text.js';
import { DEPENDS_ON_MORE, type FailureContext, failureOf, type SimulationFailure } from './failure.js';
import { checkPlan, type Plan } from './plan.js';
import { planOf } from './planner.js';
import { checkRunOptions, checkSeeds, DEFAULT_OUTPUT, RUN_OPTIONS } from './run-options.js';
import { type AnyServices, prepare, type Prepared, type Scenario } from './scenario.js';
import { runPlan } from './simulator/run.js';
import { combine, NO_RUNS, refuseIfVacuous, summarize, type Summary, warningsOf } from './summary.js';
import type { Shrunk } from './shrink.js';
import type { Run } from './verdict.js';

const DEFAULT_SEEDS = 50;
const NOTICE_MS = 2000;

export interface SimulateOptions<Services = AnyServices, Fakes extends object = object> extends Scenario<
  Services,
  Fakes
> {
  /** The first seed. The default is 1. */
  readonly seed?: number;
  /** How many to run. The default is 1 if `seed` is given, and otherwise 50. */
  readonly seeds?: number;
  /** Runs an earlier failure's plan, or what its JSON file holds, in place of any seed. */
  readonly plan?: object;
  /** False reports a failure as it was found. */
  readonly shrink?: boolean;
  /** The folder for a failure's timeline and plan, or false for none. The default is `lockstep-failures`. */
  readonly output?: string | false;
}

/** Runs a seed. If that raises a suspicion, and a part of its plan proves it, the run is that of the part. @internal */
export async function runSeed(scenario: Prepared, seed: number, onSuspicion?: () => void): Promise<Run> {
  const run = await runPlan(scenario, planOf(seed, scenario));
  if (run.violations.length > 0 || run.suspicion === undefined) return run;
  onSuspicion?.();
  const part = await shrink(scenario, run);
  return part.violations.length > 0 ? part : run;
}

/** Loads fast-check only when there is something to shrink. */
async function shrink(scenario: Prepared, run: Run): Promise<Shrunk> {
  return (await import('./shrink.js')).shrink(scenario, run);
}

/** Shrinks a run that failed, if asked to, and reports it. @internal */
export async function explain(
  scenario: Prepared,
  failed: Run,
  { shrinks, ...context }: Pick<FailureContext, 'command' | 'output'> & { readonly shrinks: boolean },
): Promise<SimulationFailure> {
  const again = await runPlan(scenario, failed.plan);
  if (summarize(again).fingerprint !== summarize(failed).fingerprint)
    return failureOf(failed, {
      ...context,
      remarks: [`The seed did not run alike twice, ${DEPENDS_ON_MORE}`],
    });
  if (!shrinks) return failureOf(failed, context);
  const shrunk = await shrink(scenario, failed);
  const remarks = shrunk.isCutShort ? ['Shrinking stopped at its limit, so fewer steps may be enough.'] : [];
  return failureOf(shrunk, { ...context, original: failed, remarks });
}

/** The command that runs the caller of `simulate` again. */
function commandFor(stack: string): string {
  const frames = stack.split('\n').slice(2);
  const places = frames.flatMap(
    (frame) => /(?:\(|at (?:async )?)((?:file:|\/|\w:\\).*?)(?:\?[^/]*)?:\d+:\d+\)?$/.exec(frame)?.[1] ?? [],
  );
  const place = places.find((each) => /\.(test|spec)\.\w+$/.test(each)) ?? places[0];
  const file = place?.startsWith('file:') ? fileURLToPath(place) : place;
  if (process.env.VITEST !== undefined)
    return `npx vitest run${file === undefined ? '' : ` ${shellWord(relative('.', file))}`}`;
  const [, script, ...args] = process.argv;
  return ['node', ...process.execArgv, ...(script === undefined ? [] : [relative('.', script)]), ...args]
    .map(shellWord)
    .join(' ');
}

function seedFromEnvironment(): number | undefined {
  const text = process.env.LOCKSTEP_SEED ?? '';
  if (text === '') return undefined;
  if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
  throw badOption(`LOCKSTEP_SEED must be a whole number, not ${quote(text)}.`);
}

/**
 * Runs the services on a simulated host, under the workload and under faults, once for each seed. It rejects with a
 * `SimulationFailure` at the first seed that fails a check, or with a `LockstepError` if the scenario can't be run.
 */
export async function simulate<Services = AnyServices, Fakes extends object = object>(
  options: SimulateOptions<Services, Fakes>,
): Promise<Summary> {
  const { stack = '' } = new Error();
  const scenario = await prepare(options as unknown as Scenario, [...RUN_OPTIONS, 'plan']);
  checkRunOptions(options);
  const { output = DEFAULT_OUTPUT, plan } = options;
  const replayed = seedFromEnvironment();
  const isReplay = plan !== undefined || replayed !== undefined;
  const first = replayed ?? options.seed ?? 1;
  const seeds = isReplay ? 1 : (options.seeds ?? (options.seed === undefined ? DEFAULT_SEEDS : 1));
  checkSeeds(first, seeds);

  let summary = NO_RUNS;
  for (let seed = first; seed - first < seeds; seed++) {
    const run = await (plan === undefined
      ? runSeed(scenario, seed)
      : runPlan(scenario, checkPlan(plan as Plan, scenario)));
    if (run.violations.length > 0) {
      const command = (plan === undefined ? `LOCKSTEP_SEED=${seed} ` : '') + commandFor(stack);
      // A test runner may time the test out before the failure has been shrunk.
      const notice = setTimeout(
        () => console.error(`lockstep: Seed ${seed} has failed, and is being shrunk. Replay: ${command}`),
        NOTICE_MS,
      );
      throw await explain(scenario, run, {
        command,
        output,
        shrinks: options.shrink ?? plan === undefined,
      }).finally(() => clearTimeout(notice));
    }
    summary = combine(summary, summarize(run));
  }
  if (!isReplay) refuseIfVacuous(summary, scenario);
  for (const warning of isReplay ? [] : warningsOf(summary)) console.warn(`lockstep: ${warning}`);
  return summary;
}
