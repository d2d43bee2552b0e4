/** What `lockstep test` and `lockstep chaos` share: signals, progress, the report and the exit status. */
import { constants } from 'node:os';
import { inspect } from 'node:util';
import { badOption } from '../base/bad-option.js';
import { LockstepError } from '../base/errors.js';
import { counted } from '../base/text.js';
import { printable } from '../node/print.js';
import type { Result } from '../testing/runner/result.js';
import type { Summary } from '../testing/summary.js';
import { SIGNALS } from './command.js';
import { Progress } from './progress.js';

const EXIT_CODES = { passed: 0, failed: 1, error: 2 };
const UNDECIDED =
  'Some histories were neither shown to be linearizable nor shown not to be. A `model`, or a shorter run, may decide them.';
export const MAX_SEED = Number.MAX_SAFE_INTEGER;

export interface Oversight {
  readonly signal: AbortSignal;
  readonly onProgress: (text: string) => void;
}

export function pathFlag(name: string, text: string | undefined): string | undefined {
  if (text === '') throw badOption(`--${name} takes a path.`);
  return text;
}

export function scenarioFile([file, ...others]: string[]): string {
  if (file === undefined || others.length > 0)
    throw badOption('Name one scenario file, such as scenario.ts.');
  return file;
}

export function duration(ms: number): string {
  if (ms < 120_000) return `${(ms / 1000).toFixed(1)} s`;
  return ms < 7_200_000 ? `${(ms / 60_000).toFixed(1)} min` : `${(ms / 3_600_000).toFixed(1)} h`;
}

export function summaryLines({ calls, reached }: Summary, warnings: readonly string[] = []): string[] {
  const number = (count: number): string => count.toLocaleString('en-US');
  const total = Object.values(calls).reduce((sum, count) => sum + count);
  const outcomes = (['ok', 'failed', 'not-executed', 'unknown'] as const).map(
    (outcome) => `${number(calls[outcome])} ${outcome.replace('-', ' ')}`,
  );
  const counts = Object.entries(reached).sort(([a], [b]) => (a < b ? -1 : 1));
  const section = (title: string, isFault: boolean): string[] => {
    const items = counts
      .filter(([name]) => name.startsWith('fault ') === isFault)
      .map(([name, count]) => `${number(count).padStart(9)}  ${name.replace(/^fault /, '')}`);
    return items.length === 0 ? [`${title}: none`] : [`${title}:`, ...items];
  };
  const isUndecided = counts.some(([name]) => name.endsWith('left undecided'));
  return [
    `${counted(total, 'call')}: ${outcomes.join(', ')}.`,
    ...section('Faults', true),
    ...section('Reached', false),
    ...(isUndecided && !warnings.some((text) => text.includes('undecided')) ? [UNDECIDED] : []),
    ...warnings.map((text) => `Warning: ${text}`),
  ];
}

/** Resolves to the exit code. `describe` puts a pass into words. */
export async function check<Ending extends Result>(
  asJson: boolean,
  work: (oversight: Oversight) => Promise<Ending>,
  describe: (passed: Extract<Ending, { status: 'passed' }>, realMs: number) => string[],
): Promise<number> {
  const stop = new AbortController();
  for (const name of SIGNALS) process.on(name, () => stop.abort(name));
  const progress = new Progress();
  const startedAt = performance.now();
  const print = (result: object): boolean => process.stdout.write(`${printable(JSON.stringify(result))}\n`);
  let result: Result;
  try {
    result = await work({ signal: stop.signal, onProgress: progress.show }).finally(() => progress.end());
  } catch (error) {
    if (stop.signal.aborted) {
      const name = stop.signal.reason as (typeof SIGNALS)[number];
      const message = `Stopped by ${name}, with no verdict.`;
      if (asJson) print({ status: 'stopped', message });
      else console.error(`lockstep: ${message}`);
      return 128 + constants.signals[name];
    }
    // Thrown on, it would end the process with 1, which says that a check has failed.
    const message = error instanceof LockstepError ? error.message : `The run threw: ${inspect(error)}`;
    result = { status: 'error', message };
  }
  const realMs = Math.round(performance.now() - startedAt);
  if (asJson) print({ ...result, realMs });
  else if (result.status === 'error') console.error('%s', printable(`lockstep: ${result.message}`));
  else {
    const lines =
      result.status === 'failed'
        ? [result.message]
        : describe(result as Extract<Ending, { status: 'passed' }>, realMs);
    process.stdout.write(`${printable(lines.join('\n'))}\n`);
  }
  return EXIT_CODES[result.status];
}
