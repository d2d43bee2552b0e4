import type { Reporter } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { openFileStorage } from '../logging/file-storage.js';
import { realDisk } from '../platform/disk.js';
import { RealEffects } from '../platform/effects.js';
import { Processes } from '../platform/processes.js';
import { realClock, realEntropy } from '../platform/system.js';
import { Threads } from '../platform/threads.js';
import { realTracer } from '../platform/tracing.js';
import { buildBundle } from '../realm/bundle/build.js';
import { buildCode, type Code } from './code.js';
import { Domain, type DomainOptions } from './domain.js';
import { ForeignPost } from './domains/post.js';
import { hasStartMark, marking, refuseClustered } from './folder.js';
import { Listeners } from './listeners.js';
import { type NodeOptions, type Settings, settingsOf } from './options.js';
import { printReport } from './print.js';
import { type LockstepNode, serve } from './serve.js';

export type { LockstepNode };

/** Reports are made while replies are given out, which a mistake in the user's callback must not cut short. */
function guarded(report: Reporter): Reporter {
  return (each) => {
    try {
      report(each);
    } catch (error) {
      printReport({
        source: 'lockstep',
        level: 'error',
        text: `The report callback threw: ${messageOf(error)}`,
      });
    }
  };
}

/** What a start has to do so that the process does not end again. */
interface Precautions {
  readonly avoided: ReadonlySet<string>;
  /** Taking a state makes the engine abort. Unlike a call, that can't be left out once and for all. */
  readonly staysApart: boolean;
}

/** Starts and stops with each member in a process of its own. */
async function replayApart(
  settings: Settings,
  code: Code,
  signal: AbortSignal | undefined,
): Promise<Precautions> {
  const warn = (text: string): void => settings.report({ source: 'lockstep', level: 'warn', text });
  warn(
    'An earlier start did not end. In case a call in the log ends the process, it is replayed apart first.',
  );
  const processes = new Processes();
  const unheard = new Listeners({ ...settings, port: undefined, listen: [] }, settings.report);
  const { node, setbacks } = await launch({ ...settings, keepsMark: true }, code, processes, unheard, signal);
  await node.close();
  const groups = Object.values(node.status().groups);
  const staysApart =
    processes.hasSeenAbort && groups.some(({ checkpointProblem }) => checkpointProblem !== null);
  if (staysApart)
    warn(
      'Taking a checkpoint may end the process, so each member runs in a process of its own, which is slow.',
    );
  return { avoided: setbacks, staysApart };
}

/** Runs services in this process, on real threads and a real disk. Resolves once every group serves. */
export async function startNode(options: NodeOptions): Promise<LockstepNode> {
  const given = settingsOf(options);
  const settings = { ...given, report: guarded(given.report) };
  const listeners = new Listeners(settings, settings.report);
  if (options.cluster !== undefined) {
    const { startInCluster } = await import('./cluster/start.js');
    return startInCluster(settings, options.cluster, listeners, settings.report, options.signal);
  }
  const code = await buildCode(settings.files);
  const { avoided, staysApart } = hasStartMark(settings.data)
    ? await replayApart(settings, code, options.signal)
    : { avoided: new Set<string>(), staysApart: false };
  // The next start needs the same precautions.
  const keepsMark = staysApart || avoided.size > 0;
  const workers = staysApart ? new Processes() : new Threads(true);
  return (await launch({ ...settings, avoided, keepsMark }, code, workers, listeners, options.signal)).node;
}

async function launch(
  settings: Settings & Pick<DomainOptions, 'avoided'> & { readonly keepsMark: boolean },
  code: Code,
  workers: Threads | Processes,
  listeners: Listeners,
  signal: AbortSignal | undefined,
): Promise<{ node: LockstepNode; setbacks: ReadonlySet<string> }> {
  const { report } = settings;
  const storage = await openFileStorage(realDisk, settings.data, { report });
  const effects = new RealEffects();
  let domain: Domain | undefined;
  const foreign = new ForeignPost(settings, (...asked) => domain?.ask(...asked), report);
  const world = {
    storage,
    workers,
    clock: realClock,
    entropy: realEntropy,
    report,
    effects,
    tracer: realTracer(report),
    build: buildBundle,
    foreignPost: foreign.post,
  };
  const node = await serve(listeners, signal, {
    async open() {
      refuseClustered(settings.data);
      return { backend: (domain = await Domain.open({ ...settings, ...world, ...code })) };
    },
    start: () => marking(settings.data, settings.keepsMark, async () => domain?.start()),
    halt: () => domain?.halt(),
    close: () => domain?.close(),
    async release() {
      foreign.close();
      await Promise.all([workers.close(), effects.close()]);
      await storage.close();
    },
  });
  return { node, setbacks: domain?.setbacks ?? new Set() };
}
