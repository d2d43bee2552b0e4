/** What `simulate` and a scenario's file may both say about which seeds run, and what becomes of a failure. */
import { badOption, wholeNumber } from '../base/bad-option.js';

export const RUN_OPTIONS = ['seed', 'seeds', 'output', 'shrink'] as const;
export const DEFAULT_OUTPUT = 'lockstep-failures';
/** Real time. It matters only on a slow machine, or with a slow service. */
export const MAX_SHRINK_MS = 60_000;

export function checkRunOptions(options: Partial<Record<(typeof RUN_OPTIONS)[number], unknown>>): void {
  const { seed, seeds, output, shrink } = options;
  if (seed !== undefined) wholeNumber('seed', seed, 0);
  if (seeds !== undefined) wholeNumber('seeds', seeds, 1);
  if (output !== undefined && output !== false && (typeof output !== 'string' || output === ''))
    throw badOption('output must be the path of a folder, or false.');
  if (shrink !== undefined && typeof shrink !== 'boolean') throw badOption('shrink must be true or false.');
}

/** Past the safe integers, seeds would repeat, and no command could replay one. */
export function checkSeeds(first: number, count: number): void {
  if (count - 1 > Number.MAX_SAFE_INTEGER - first)
    throw badOption(`The last of ${count} seeds from ${first} would lie beyond ${Number.MAX_SAFE_INTEGER}.`);
}
