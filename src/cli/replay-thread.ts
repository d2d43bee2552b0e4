// The entry point of the thread on which `lockstep replay` does all but a plain check.
import { parentPort, workerData } from 'node:worker_threads';
import type { Report } from '../base/environment.js';
import { LockstepError, type LockstepErrorCode } from '../base/errors.js';
import type { ReplayFlags } from './replay-flags.js';
import { type Finding, type Listener, perform } from './replay-tasks.js';

export type FromThread =
  | { readonly kind: 'progress'; readonly text: string }
  | { readonly kind: 'report'; readonly report: Report }
  | { readonly kind: 'found'; readonly finding: Finding }
  | { readonly kind: 'failed'; readonly code: LockstepErrorCode; readonly message: string };

const post = (message: FromThread): void => parentPort?.postMessage(message);
const listener: Listener = {
  report: (report) => post({ kind: 'report', report }),
  progress: (text) => post({ kind: 'progress', text }),
};

try {
  post({ kind: 'found', finding: await perform(workerData as ReplayFlags, listener, false) });
} catch (error) {
  if (!(error instanceof LockstepError)) throw error;
  post({ kind: 'failed', code: error.code, message: error.message });
}
