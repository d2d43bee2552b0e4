/** Runs a scenario's seeds on a pool, and reports the lowest that fails, however many run at once. */
import { readFile } from 'node:fs/promises';
import { badOption } from '../../base/bad-option.js';
import { messageOf } from '../../base/errors.js';
import { counted, shellWord } from '../../base/text.js';
import { decode } from '../../realm/bundle/sources.js';
import { DEPENDS_ON_MORE } from '../failure.js';
import type { Plan } from '../plan.js';
import { checkSeeds, DEFAULT_OUTPUT } from '../run-options.js';
import { combine, NO_RUNS, refuseIfVacuous } from '../summary.js';
import { compileScenario } from './compile.js';
import type { FileOptions } from './load.js';
import { type Limits, Pool, type Stopped } from './pool.js';
import type { Failed, Result } from './result.js';
import type { RunTask } from './worker.js';

const DEFAULT_SEEDS = 200;

export interface TestOptions extends FileOptions, Limits {
  readonly file: string;
  readonly jobs: number;
  readonly nodes?: number | undefined;
  /** The path of a stored plan, to run in place of any seed. */
  readonly plan: string | undefined;
  /** The flags that a replay needs too. */
  readonly replayFlags: readonly string[];
  readonly signal: AbortSignal;
  readonly onProgress: (text: string) => void;
}

interface Finding {
  readonly task: RunTask;
  readonly result: Result | Stopped;
}

async function readPlan(path: string): Promise<Plan> {
  try {
    return Object(JSON.parse(decode(await readFile(path), false))) as Plan;
  } catch (error) {
    throw badOption(
      `--plan takes the .json file of a failure, and ${path} can't be read as one: ${messageOf(error)}`,
    );
  }
}

function taskOf(subject: number | Plan, { file, plan, replayFlags }: TestOptions): RunTask {
  const which = typeof subject === 'number' ? ['--seed', String(subject)] : ['--plan', plan ?? ''];
  return {
    subject,
    command: ['npx', 'lockstep', 'test', file, ...which, ...replayFlags].map(shellWord).join(' '),
  };
}

/** Tasks begin in order, and one that doesn't pass cancels only those after it. */
async function search(
  pool: Pool,
  count: number,
  taskAt: (index: number) => RunTask,
  { jobs, signal, onProgress }: TestOptions,
): Promise<Finding> {
  const underWay = new Map<number, AbortController>();
  const startedAt = performance.now();
  let [next, end, summary] = [0, count, NO_RUNS];
  let lowest: Finding | undefined;
  const cutAt = (index: number): void => {
    end = index;
    for (const [other, stop] of underWay) if (other >= end) stop.abort();
  };
  const lane = async (): Promise<void> => {
    while (next < end && !signal.aborted) {
      const [index, stop] = [next++, new AbortController()];
      const task = taskAt(index);
      underWay.set(index, stop);
      const result = await pool.run(task, stop.signal);
      underWay.delete(index);
      if (result.status === 'passed') {
        summary = combine(summary, result.summary);
        const rate = (1000 * summary.seeds) / (performance.now() - startedAt);
        onProgress(
          `${summary.seeds.toLocaleString('en-US')} of ${counted(count, 'seed')}, ${rate.toFixed(0)} a second`,
        );
      } else if (index < end) {
        lowest = { task, result };
        cutAt(index);
      }
    }
  };
  signal.addEventListener('abort', () => cutAt(0));
  await Promise.all(Array.from({ length: Math.min(jobs, count) }, lane));
  signal.throwIfAborted();
  return lowest ?? { task: taskAt(0), result: { status: 'passed', summary } };
}

function overLimit({ subject, command }: RunTask, { status }: Stopped, limits: Limits): Failed {
  const seed = typeof subject === 'number' ? subject : subject.seed;
  const what =
    status === 'out-of-time'
      ? `It had not ended after ${counted(limits.timeoutMs / 1000, 'second')} of real time. Look for a loop that never ends, in a service or in the workload, or raise --timeout.`
      : `It took more than ${limits.memoryMb} MB of memory. Look for something that grows without end, in a service or in the workload, or raise --memory.`;
  const message = `Seed ${seed} fails the check of progress. ${what}\n\nReplay:   ${command}`;
  return { status: 'failed', seed, check: 'progress', message, command };
}

async function explainOn(
  pool: Pool,
  task: RunTask,
  found: Failed,
  { output = DEFAULT_OUTPUT, shrink = true, signal, onProgress }: TestOptions,
): Promise<Failed> {
  const remarks: string[] = [];
  const remarked = (failure: Failed): Failed => ({
    ...failure,
    message: [failure.message, ...remarks].join('\n'),
  });
  onProgress(`Seed ${found.seed} fails the check of ${found.check}${shrink ? '. Shrinking it' : ''}`);
  // The seed itself may first have to be searched again for a part that proves its failure.
  const subject = found.plan ?? task.subject;
  for (const shrinks of shrink ? [true, false] : [false]) {
    const result = await pool.run({ ...task, subject, explains: { output, shrinks } }, signal);
    signal.throwIfAborted();
    if (result.status === 'failed') return remarked(result);
    if (result.status === 'passed') {
      remarks.push(`The seed passed when it was run again, ${DEPENDS_ON_MORE}`);
      break;
    }
    const why = result.status === 'error' ? result.message : `It ran ${result.status.replaceAll('-', ' ')}.`;
    remarks.push(`${shrinks ? 'Shrinking' : 'A second run'} was given up. ${why}`);
  }
  return remarked(found);
}

/** Rejects with a `LockstepError` if the scenario is wrong, and with the signal's reason if it is stopped. */
export async function testScenario(options: TestOptions): Promise<Result> {
  const { file, signal } = options;
  const plan = options.plan === undefined ? undefined : await readPlan(options.plan);
  const pool = new Pool({ ...(await compileScenario(file)), nodes: options.nodes }, options.jobs, options);
  try {
    const own = await pool.describe(signal);
    signal.throwIfAborted();
    if (own.status === 'error') return own;
    if (own.status !== 'loaded')
      throw badOption(`${file} ran ${own.status.replaceAll('-', ' ')} while it was loading.`);

    const isReplay = plan !== undefined || (options.seed !== undefined && options.seeds === undefined);
    const first = options.seed ?? own.seed ?? 1;
    const count = isReplay ? 1 : (options.seeds ?? own.seeds ?? (own.seed === undefined ? DEFAULT_SEEDS : 1));
    checkSeeds(first, count);
    const { task, result } = await search(
      pool,
      count,
      (index) => taskOf(plan ?? first + index, options),
      options,
    );
    switch (result.status) {
      case 'passed':
        // A plan may have been shrunk to no call at all, and one seed need not reach every scripted fault.
        if (plan === undefined) refuseIfVacuous(result.summary, isReplay ? { script: [] } : own);
        return result;
      case 'failed': {
        const shrink = options.shrink ?? (plan === undefined && own.shrink !== false);
        return await explainOn(pool, task, result, {
          ...options,
          output: options.output ?? own.output,
          shrink,
        });
      }
      case 'error':
        return { ...result, message: `${result.message}\n\nReplay:   ${task.command}` };
      default:
        return overLimit(task, result, options);
    }
  } finally {
    await pool.close();
  }
}
