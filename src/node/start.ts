import type { Reporter } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import type { Listener } from '../base/network.js';
import { within } from '../base/waiting.js';
import { openFileStorage } from '../logging/file-storage.js';
import { realDisk } from '../platform/disk.js';
import { realNetwork } from '../platform/network.js';
import { realClock, realEntropy } from '../platform/system.js';
import { Threads } from '../platform/threads.js';
import { type Admin, adminOf } from '../protocol/backend.js';
import { type Client, TransportClient } from '../protocol/client/client.js';
import { MAX_BODY_BYTES } from '../protocol/http/input.js';
import { httpHandler } from '../protocol/http/routes.js';
import { buildBundle } from '../realm/bundle/build.js';
import { buildCode } from './code.js';
import { Domain } from './domain.js';
import { type NodeOptions, settingsOf } from './options.js';
import { printReport } from './print.js';

const FLUSH_TIMEOUT_MS = 1000;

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

/** Runs services in this process, on real threads and a real disk. Resolves once every group serves. */
export async function startNode(options: NodeOptions): Promise<LockstepNode> {
  const settings = settingsOf(options);
  const report = guarded(settings.report);
  const code = await buildCode(settings.files);

  const storage = await openFileStorage(realDisk, settings.data, { report });
  const workers = new Threads(true);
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
    options.signal?.throwIfAborted();
    options.signal?.addEventListener('abort', abort);
    await opened.start();
    options.signal?.throwIfAborted();
    const local = (client = new TransportClient(opened, realClock));
    return {
      url: listener?.url,
      group: local.group.bind(local),
      ...adminOf(() => opened),
      close: () => (closing ??= close()),
    };
  } catch (error) {
    await close();
    options.signal?.throwIfAborted();
    throw error;
  } finally {
    options.signal?.removeEventListener('abort', abort);
  }
}
