/** What the commands that check or copy a data folder share. */
import type { Watcher } from '../node/data/copy.js';
import { abandon } from '../node/data/fill.js';
import { say, SIGNALS } from './command.js';
import { Progress } from './progress.js';

/** Shows progress meanwhile. A signal takes a half-filled folder away before it ends the process. */
export async function watching<Result>(work: (watcher: Watcher) => Promise<Result>): Promise<Result> {
  const progress = new Progress();
  let partial: string | undefined;
  const end = (): void => {
    progress.end();
    for (const signal of SIGNALS) process.off(signal, stop);
  };
  const stop = (signal: NodeJS.Signals): void => {
    if (partial !== undefined) abandon(partial);
    end();
    process.kill(process.pid, signal);
  };
  for (const signal of SIGNALS) process.on(signal, stop);
  return work({ show: progress.show, filling: (path) => (partial = path) }).finally(end);
}

/** Prints the result as JSON, or else the lines. */
export function printResult(result: object, isJson: boolean | undefined, lines: readonly string[]): void {
  say(isJson ? JSON.stringify(result, undefined, 2) : lines.join('\n'));
}
