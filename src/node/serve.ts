/** What a node on its own and one in a cluster share: the order in which they start and stop. */
import { within } from '../base/waiting.js';
import { realClock } from '../platform/system.js';
import { activeTrace } from '../platform/tracing.js';
import { type Admin, adminOf, type Backend, type Recipient } from '../protocol/backend.js';
import { type Client, TransportClient } from '../protocol/client/client.js';
import type { Listeners } from './listeners.js';

const FLUSH_TIMEOUT_MS = 1000;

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

/** In the order in which they are called. Each of the last three may come before the first two have ended. */
export interface Stages {
  open(): Promise<{ readonly backend: Backend & Recipient; readonly dataId?: string }>;
  /** Clients can connect by now. */
  start(): Promise<void>;
  /** Gives up the start. */
  halt(): Promise<void> | undefined;
  close(): Promise<void> | undefined;
  release(): Promise<void>;
}

export async function serve(
  listeners: Listeners,
  signal: AbortSignal | undefined,
  stages: Stages,
): Promise<LockstepNode> {
  let client: TransportClient | undefined;
  let closing: Promise<void> | undefined;
  let halting: Promise<void> | undefined;
  const close = async (): Promise<void> => {
    if (client) await within(realClock, FLUSH_TIMEOUT_MS, client.flush());
    await halting;
    await stages.close();
    await listeners.drain();
    client?.abandon('was cut short when its node closed');
    await Promise.all([listeners.close(), stages.release()]);
  };
  const abort = (): void => void (halting = stages.halt());
  try {
    signal?.throwIfAborted();
    signal?.addEventListener('abort', abort);
    const { backend, dataId } = await stages.open();
    const transport = await listeners.open(backend, dataId);
    signal?.throwIfAborted();
    await stages.start();
    signal?.throwIfAborted();
    const local = (client = new TransportClient(transport, realClock, {}, activeTrace));
    return {
      url: listeners.url,
      addresses: listeners.addresses,
      group: local.group.bind(local),
      stream: local.stream.bind(local),
      ...adminOf(() => backend),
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
