import { existsSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Reporter } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { within } from '../base/waiting.js';
import { openFileStorage } from '../logging/file-storage.js';
import { realDisk } from '../platform/disk.js';
import { RealEffects } from '../platform/effects.js';
import { Processes } from '../platform/processes.js';
import { realClock, realEntropy } from '../platform/system.js';
import { Threads } from '../platform/threads.js';
import { type Admin, adminOf } from '../protocol/backend.js';
import { type Client, TransportClient } from '../protocol/client/client.js';
import { buildBundle } from '../realm/bundle/build.js';
import { buildCode, type Code } from './code.js';
import { Domain, type DomainOptions } from './domain.js';
import { Listeners } from './listeners.js';
import { type NodeOptions, type Settings, settingsOf } from './options.js';
import { printReport } from './print.js';

const FLUSH_TIMEOUT_MS = 1000;
/** It lies in the data folder while the log is replayed, and stays there if that ends the process. */
const START_MARK = '.starting';

export interface LockstepNode extends Admin {
  /** Where it serves HTTP, if it was given a port. */
  readonly url: string | undefined;
  /** All that it listens on, with the ports that it got: `url`, and then those of `listen`. */
  readonly addresses: readonly string[];
  /** A typed client that needs no network. */
  group: Client['group'];
  stream: Client['stream'];
  /** Answers the calls under way, takes a last checkpoint, and frees the threads, the port and the data folder. */
  close(): Promise<void>;
}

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

/** The mark is only a hint, so a disk that refuses it stops no start. */
async function marking(data: string, isKept: boolean, start: () => Promise<void>): Promise<void> {
  const mark = join(data, START_MARK);
  await writeFile(mark, '', { mode: 0o600 }).catch(() => undefined);
  await start().finally(() => isKept || rm(mark).catch(() => undefined));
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
  const warn = (text: string): void => guarded(settings.report)({ source: 'lockstep', level: 'warn', text });
  warn(
    'An earlier start did not end. In case a call in the log ends the process, it is replayed apart first.',
  );
  const processes = new Processes();
  const unheard = new Listeners({ ...settings, port: undefined, listen: [] }, guarded(settings.report));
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
  const settings = settingsOf(options);
  const listeners = new Listeners(settings, guarded(settings.report));
  const code = await buildCode(settings.files);
  const { avoided, staysApart } = existsSync(join(settings.data, START_MARK))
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
  const report = guarded(settings.report);
  const storage = await openFileStorage(realDisk, settings.data, { report });
  const effects = new RealEffects();
  let domain: Domain | undefined;
  let client: TransportClient | undefined;
  let closing: Promise<void> | undefined;
  const close = async (): Promise<void> => {
    if (client) await within(realClock, FLUSH_TIMEOUT_MS, client.flush());
    await domain?.close();
    await listeners.drain();
    client?.abandon('was cut short when its node closed');
    await Promise.all([listeners.close(), workers.close(), effects.close()]);
    await storage.close();
  };
  const abort = (): void => void domain?.halt();

  try {
    const world = {
      storage,
      workers,
      clock: realClock,
      entropy: realEntropy,
      report,
      effects,
      build: buildBundle,
    };
    const opened = (domain = await Domain.open({
      ...settings,
      ...world,
      ...code,
    }));
    const transport = await listeners.open(opened);
    await marking(settings.data, settings.keepsMark, async () => {
      signal?.throwIfAborted();
      signal?.addEventListener('abort', abort);
      await opened.start();
    });
    signal?.throwIfAborted();
    const local = (client = new TransportClient(transport, realClock));
    const node: LockstepNode = {
      url: settings.port === undefined ? undefined : listeners.addresses[0],
      addresses: listeners.addresses,
      group: local.group.bind(local),
      stream: local.stream.bind(local),
      ...adminOf(() => opened),
      close: () => (closing ??= close()),
    };
    return { node, setbacks: opened.setbacks };
  } catch (error) {
    await close();
    signal?.throwIfAborted();
    throw error;
  } finally {
    signal?.removeEventListener('abort', abort);
  }
}
