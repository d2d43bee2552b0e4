import { existsSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Reporter } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import type { Listener } from '../base/network.js';
import { within } from '../base/waiting.js';
import { openFileStorage } from '../logging/file-storage.js';
import { realDisk } from '../platform/disk.js';
import { realNetwork } from '../platform/network.js';
import { Processes } from '../platform/processes.js';
import { realClock, realEntropy } from '../platform/system.js';
import { Threads } from '../platform/threads.js';
import { type Admin, adminOf } from '../protocol/backend.js';
import { type Client, TransportClient } from '../protocol/client/client.js';
import { MAX_BODY_BYTES } from '../protocol/http/input.js';
import { httpHandler } from '../protocol/http/routes.js';
import { buildBundle } from '../realm/bundle/build.js';
import { buildCode, type Code } from './code.js';
import { Domain } from './domain.js';
import { type NodeOptions, type Settings, settingsOf } from './options.js';
import { printReport } from './print.js';

const FLUSH_TIMEOUT_MS = 1000;
/** It lies in the data folder while the log is replayed on threads, and stays there if that ends the process. */
const START_MARK = '.starting';

export interface LockstepNode extends Admin {
  /** Where it serves HTTP, if it was given a port. */
  readonly url: string | undefined;
  /** A typed client that needs no network. */
  group: Client['group'];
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
async function marking(mark: string | undefined, start: () => Promise<void>): Promise<void> {
  if (mark === undefined) return start();
  await writeFile(mark, '', { mode: 0o600 }).catch(() => undefined);
  await start().finally(() => rm(mark).catch(() => undefined));
}

/** Runs services in this process, on real threads and a real disk. Resolves once every group serves. */
export async function startNode(options: NodeOptions): Promise<LockstepNode> {
  const settings = settingsOf(options);
  const code = await buildCode(settings.files);
  const mark = join(settings.data, START_MARK);
  if (existsSync(mark)) {
    const text =
      'The last start did not end. In case a call in the log ends the process, it is replayed apart first.';
    guarded(settings.report)({ source: 'lockstep', level: 'warn', text });
    await (await launch({ ...settings, port: undefined }, code, new Processes(), options.signal)).close();
  }
  return launch(settings, code, new Threads(true), options.signal, mark);
}

async function launch(
  settings: Settings,
  code: Code,
  workers: Threads | Processes,
  signal: AbortSignal | undefined,
  mark?: string,
): Promise<LockstepNode> {
  const report = guarded(settings.report);
  const storage = await openFileStorage(realDisk, settings.data, { report });
  let domain: Domain | undefined;
  let listener: Listener | undefined;
  let client: TransportClient | undefined;
  let closing: Promise<void> | undefined;
  const close = async (): Promise<void> => {
    if (client) await within(realClock, FLUSH_TIMEOUT_MS, client.flush());
    await domain?.close();
    client?.abandon('was cut short when its node closed');
    await Promise.all([listener?.close(), workers.close()]);
    await storage.close();
  };
  const abort = (): void => void domain?.halt();

  try {
    const world = { storage, workers, clock: realClock, entropy: realEntropy, report, build: buildBundle };
    const opened = (domain = await Domain.open({
      ...settings,
      ...world,
      ...code,
    }));
    if (settings.port !== undefined) {
      const reportBug = (error: unknown): void =>
        report({ source: 'lockstep', level: 'error', text: (error as Error).stack ?? messageOf(error) });
      listener = await realNetwork.listen(
        settings.port,
        MAX_BODY_BYTES,
        httpHandler(opened, reportBug, realClock),
      );
    }
    await marking(mark, async () => {
      signal?.throwIfAborted();
      signal?.addEventListener('abort', abort);
      await opened.start();
    });
    signal?.throwIfAborted();
    const local = (client = new TransportClient(opened, realClock));
    return {
      url: listener?.url,
      group: local.group.bind(local),
      ...adminOf(() => opened),
      close: () => (closing ??= close()),
    };
  } catch (error) {
    await close();
    signal?.throwIfAborted();
    throw error;
  } finally {
    signal?.removeEventListener('abort', abort);
  }
}
