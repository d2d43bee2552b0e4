import { availableParallelism } from 'node:os';
import { badOption } from '../base/bad-option.js';
import { MAX_SIMULATED_NODES } from '../base/limits.js';
import { counted } from '../base/text.js';
import { check, duration, MAX_SEED, pathFlag, scenarioFile, summaryLines } from './checking.js';
import { type Command, parseFlags, rangeFlag } from './command.js';

const MAX_JOBS = 256;

const help = `lockstep test FILE [options]

Runs the scenario that FILE exports on a simulated host, under faults, once for each seed.
Reports the lowest seed that fails, shrunk. Exits with 0 if all pass, 1 if a check fails,
and 2 if the command or the scenario is wrong.

  --seeds N          how many seeds to run (200)
  --seed N           the first seed (1); without --seeds, the only one
  --nodes N          simulate a cluster of so many nodes (the scenario's, or 1)
  --jobs N           seeds that run at once (one for each core)
  --plan FILE.json   run the plan of an earlier failure, in place of any seed
  --output DIR       where a failure's timeline and plan go (lockstep-failures)
  --no-shrink        report a failure as it was found
  --timeout SECONDS  the real time after which a seed fails (60)
  --memory MB        the memory beyond which a seed fails (1024)
  --json             print the result as one line of JSON

Example:
  lockstep test scenario.ts --seeds 5000`;

const FLAGS = {
  seeds: { type: 'string' },
  seed: { type: 'string' },
  nodes: { type: 'string' },
  jobs: { type: 'string' },
  plan: { type: 'string' },
  output: { type: 'string' },
  'no-shrink': { type: 'boolean' },
  timeout: { type: 'string' },
  memory: { type: 'string' },
  json: { type: 'boolean' },
} as const;

function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS);
  if (values.plan !== undefined && (values.seed ?? values.seeds) !== undefined)
    throw badOption('--plan runs one stored plan, so it takes neither --seed nor --seeds.');
  const options = {
    file: scenarioFile(positionals),
    seeds: rangeFlag('seeds', values.seeds, 1, MAX_SEED),
    seed: rangeFlag('seed', values.seed, 0, MAX_SEED),
    nodes: rangeFlag('nodes', values.nodes, 1, MAX_SIMULATED_NODES),
    jobs: rangeFlag('jobs', values.jobs, 1, MAX_JOBS) ?? availableParallelism(),
    plan: pathFlag('plan', values.plan),
    output: pathFlag('output', values.output),
    shrink: values['no-shrink'] ? false : undefined,
    timeoutMs: 1000 * (rangeFlag('timeout', values.timeout, 1, 86_400) ?? 60),
    memoryMb: rangeFlag('memory', values.memory, 64, 1_000_000) ?? 1024,
    replayFlags: (['nodes', 'timeout', 'memory'] as const).flatMap((name) =>
      values[name] === undefined ? [] : [`--${name}`, values[name]],
    ),
  };
  return check(
    values.json === true,
    async (oversight) => {
      const { testScenario } = await import('../testing/runner/seeds.js');
      const { warningsOf } = await import('../testing/summary.js');
      const result = await testScenario({ ...options, ...oversight });
      return result.status === 'passed' ? { ...result, warnings: warningsOf(result.summary) } : result;
    },
    ({ summary, warnings }, realMs) => {
      const what = options.plan === undefined ? counted(summary.seeds, 'seed') : 'The plan';
      const rate = summary.seeds > 1 ? ` (${((1000 * summary.seeds) / realMs).toFixed(1)} a second)` : '';
      return [
        `${what} passed in ${duration(realMs)}${rate}, simulating ${duration(summary.elapsedMs)}.`,
        ...summaryLines(summary, warnings),
      ];
    },
  );
}

export const testCommand: Command = { help, run };
