/** Gives a run its folder and its thread, and watches that thread from outside. */
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { Worker } from 'node:worker_threads';
import { badOption } from '../../base/bad-option.js';
import { messageOf } from '../../base/errors.js';
import { counted } from '../../base/text.js';
import { deferred } from '../../base/waiting.js';
import { compileScenario } from '../runner/compile.js';
import { EXITED, type Failed, type Mistaken, mistaken, type Passed, type Result } from '../runner/result.js';
import type { Flags, News, Order, Setup } from './worker.js';

const WATCH_MS = 200;
/** How long a thread that is told to stop gets to end its child. After that the warden does. */
const GRACE_MS = 1500;

export interface ChaosOptions extends Flags {
  readonly file: string;
  /** Where the run's own folder is made. */
  readonly data: string | undefined;
  /** How long the thread may go without yielding, and the scenario may take to load. */
  readonly timeoutMs: number;
  readonly signal: AbortSignal;
  readonly onProgress: (text: string) => void;
}

export type ChaosResult = (Passed & Setup) | (Failed & Setup & { readonly data: string }) | Mistaken;

function stalled(what: string, setup: Setup | undefined): Result {
  if (setup === undefined) return { status: 'error', message: `Loading the scenario ${what}` };
  const { seed, command } = setup;
  const message = `Seed ${seed} fails the check of progress. Running or judging it ${what}\n\nReplay:   ${command}`;
  return { status: 'failed', check: 'progress', seed, message, command };
}

async function watch(
  order: Order,
  options: ChaosOptions,
): Promise<{ result: Result; setup: Setup | undefined }> {
  const { signal, timeoutMs, onProgress } = options;
  const worker = new Worker(new URL('worker.js', import.meta.url), { workerData: order });
  const ended = deferred<Result>();
  let setup: Setup | undefined;
  let [silentMs, stoppingMs] = [0, 0];
  worker.on('message', (news: News) => {
    if (news.kind === 'setup') setup = news.setup;
    else if (news.kind === 'progress') onProgress(news.text);
    else if (news.kind === 'result') ended.resolve(news.result);
    if (setup) silentMs = 0;
  });
  worker.on('error', (error: Error & { code?: string }) => {
    const isFull = error.code === 'ERR_WORKER_OUT_OF_MEMORY';
    ended.resolve(isFull ? stalled('ran out of memory.', setup) : mistaken(error));
  });
  worker.on('exit', () => ended.resolve(EXITED));
  signal.addEventListener('abort', () => worker.postMessage('stop'));
  const watcher = setInterval(() => {
    const advice = 'Look for a loop that never ends, in a service or in the workload, or raise --timeout.';
    if ((silentMs += WATCH_MS) > timeoutMs || (signal.aborted && (stoppingMs += WATCH_MS) > GRACE_MS))
      ended.resolve(stalled(`made no headway for ${counted(timeoutMs / 1000, 'second')}. ${advice}`, setup));
  }, WATCH_MS);
  const result = await ended.promise;
  clearInterval(watcher);
  await worker.terminate();
  return { result, setup };
}

async function makeFolder(parent: string): Promise<string> {
  try {
    await mkdir(parent, { recursive: true });
    return await mkdtemp(join(parent, 'lockstep-chaos-'));
  } catch (error) {
    throw badOption(`No folder can be made in ${parent}: ${messageOf(error)}. Name another with --data.`);
  }
}

/** Rejects with a `LockstepError` if the scenario is wrong, and with the signal's reason if it is stopped. */
export async function runChaos(options: ChaosOptions): Promise<ChaosResult> {
  const { file, data = tmpdir(), signal, seconds, seed, clients, replicas, style, output } = options;
  if (process.platform === 'win32') throw badOption('lockstep chaos needs POSIX signals. Run it under WSL.');
  const module = await compileScenario(file);
  const folder = await makeFolder(resolve(data));
  let isKept = false;
  try {
    signal.throwIfAborted();
    const flags = { seconds, seed, clients, replicas, style, output };
    const { result, setup } = await watch({ module, flags, folder }, options);
    signal.throwIfAborted();
    if (result.status === 'error' || setup === undefined) return result as Mistaken;
    if (result.status === 'passed') return { ...result, ...setup };
    isKept = true;
    return { ...setup, ...result, data: folder, message: `${result.message}\nData:     ${folder}` };
  } finally {
    if (!isKept) await rm(folder, { recursive: true, force: true, maxRetries: 5 });
  }
}
