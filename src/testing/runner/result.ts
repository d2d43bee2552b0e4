/** How a command's test ended, as data that can cross threads and be printed as JSON. */
import { LockstepError, messageOf } from '../../base/errors.js';
import type { FailureDetails, SimulationFailure } from '../failure.js';
import type { Summary } from '../summary.js';
import { framesOf } from './load.js';

export interface Passed {
  readonly status: 'passed';
  readonly summary: Summary;
}

export interface Failed extends Pick<FailureDetails, 'seed' | 'check' | 'command'> {
  readonly status: 'failed';
  readonly message: string;
  readonly timeline?: string;
  readonly plan?: FailureDetails['plan'];
}

/** The command or the scenario is wrong. */
export interface Mistaken {
  readonly status: 'error';
  readonly message: string;
}

export type Result = Passed | Failed | Mistaken;

export const EXITED: Mistaken = {
  status: 'error',
  message: 'The scenario called process.exit(). It should throw instead.',
};

export function failed({ message, seed, check, command, timeline, plan, cause }: SimulationFailure): Failed {
  const frames = framesOf(cause);
  const text = frames === '' ? message : message.replace('\n\n', () => `${frames}\n\n`);
  return { status: 'failed', seed, check, message: text, command, timeline, plan };
}

export function mistaken(error: unknown): Mistaken {
  if (error instanceof LockstepError) return { status: 'error', message: error.message };
  const frames = framesOf(error);
  const message = frames === '' && error instanceof Error ? String(error.stack) : messageOf(error) + frames;
  return { status: 'error', message: `The run threw: ${message}` };
}
