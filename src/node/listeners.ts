/** A node's ways in. */
import type { Reporter } from '../base/environment.js';
import { LockstepError, messageOf } from '../base/errors.js';
import type { Listener } from '../base/network.js';
import { Changes, within } from '../base/waiting.js';
import { readDashboardFile } from '../platform/dashboard.js';
import { networkOf, realNetwork } from '../platform/network.js';
import { realSockets, secureSockets } from '../platform/sockets.js';
import { backgroundClock, realClock } from '../platform/system.js';
import type { Backend, Recipient, Transport } from '../protocol/backend.js';
import { binaryProtocol } from '../protocol/binary/protocol.js';
import { DomainDoor } from '../protocol/domains/door.js';
import { entrance, type EntranceOptions, trustingEntrance } from '../protocol/entrance.js';
import { httpServer } from '../protocol/http/server.js';
import { IN_PROCESS, inProcessProtocol } from '../protocol/in-process.js';
import type { Interceptor } from '../protocol/interceptors.js';
import { type Protocol, type Resolved, resolveAddress, schemeOf } from '../protocol/protocol.js';
import { transportOver } from '../protocol/sessions.js';
import { type Door, namesOf, refuseUnsafe, warningsOf } from './access.js';
import { dataIdOf } from './data-id.js';
import type { Settings } from './options.js';

const INTERCEPTORS_TIMEOUT_MS = 5000;

export class Listeners {
  readonly #wanted: readonly (Resolved<'accept'> & Door)[];
  readonly #http: Protocol;
  readonly #open: Listener[] = [];
  #backend: Backend | undefined;
  /** How many calls are on their way through the interceptors. */
  #intercepted = 0;
  readonly #changes = new Changes();

  /** Checks the addresses, and opens nothing. */
  constructor(
    private readonly settings: Settings,
    private readonly report: Reporter,
  ) {
    const { port, listen, protocols, origins, access } = settings;
    const { host, keyring, tls } = access;
    this.#http = httpServer({
      ...{ network: realNetwork, clock: realClock, origins, keyring },
      ...(tls && { secureNetwork: networkOf(tls), isCertified: namesOf(tls) }),
      backend: () => this.#backend as Backend,
      dashboard: readDashboardFile,
      reportBug: (error) => this.#reportThrown('Lockstep', error),
    });
    const binary = binaryProtocol(realSockets, backgroundClock, {
      secureSockets: tls && secureSockets(tls),
      keyring,
    });
    const addresses =
      port === undefined ? listen : [`${tls ? 'https' : 'http'}://${host}:${port}`, ...listen];
    this.#wanted = addresses.map((given) => {
      const resolved = resolveAddress(given, [...protocols, this.#http, binary], 'accept');
      return { ...resolved, isBuiltIn: !protocols.includes(resolved.protocol) };
    });
    refuseUnsafe(this.#wanted, access);
  }

  get url(): string | undefined {
    return this.settings.port === undefined ? undefined : this.#open[0]?.url;
  }

  get addresses(): string[] {
    return this.#open.map(({ url }) => url);
  }

  /** Resolves to the way in for the node's own client. The nodes of a cluster share a `dataId`. */
  async open(backend: Backend & Recipient, dataId?: string): Promise<Transport> {
    const { data, interceptors, access, domains } = this.settings;
    const warn = (text: string): void => this.report({ source: 'lockstep', level: 'warn', text });
    const options: EntranceOptions = {
      backend: (this.#backend = backend),
      interceptors: interceptors.length === 0 ? [] : [this.#count, ...interceptors],
      keyring: access.keyring,
      door: domains.areAllowed ? new DomainDoor(backend, realClock) : undefined,
      // Only a client that comes through a listener asks for it.
      dataId: dataId ?? (this.#wanted.length > 0 ? await dataIdOf(data, warn) : ''),
      report: (source, error) => this.#reportThrown(source, error),
    };
    for (const each of this.#wanted) this.#open.push(await this.#accept(each, options));
    for (const text of warningsOf(this.#wanted, access)) warn(text);
    const [local, address] = [inProcessProtocol(), new URL(`${IN_PROCESS}:/`)];
    await local.accept(address, trustingEntrance(options, IN_PROCESS));
    return transportOver(local.connect(address, { heartbeatMs: Infinity, broken: warn }));
  }

  /** Once the groups have stopped: lets the interceptors pass on the replies that they hold. */
  async drain(): Promise<void> {
    await within(
      realClock,
      INTERCEPTORS_TIMEOUT_MS,
      this.#changes.until(() => this.#intercepted === 0),
    );
    await new Promise<void>((resolve) => realClock.soon(resolve));
  }

  /** One that fails to close keeps neither the others nor the data folder open. */
  async close(): Promise<void> {
    const results = await Promise.allSettled(this.#open.map(async (listener) => listener.close()));
    for (const result of results)
      if (result.status === 'rejected') this.#reportThrown("A listener's close()", result.reason);
  }

  readonly #count: Interceptor = async (_, next) => {
    this.#intercepted++;
    await next();
    this.#intercepted--;
    this.#changes.notify();
  };

  async #accept(
    { address, protocol, isBuiltIn }: Resolved<'accept'> & Door,
    options: EntranceOptions,
  ): Promise<Listener> {
    const via = schemeOf(address);
    // The built-in protocols check tokens sooner than the entrance could: before they read a body or a long frame.
    const node =
      protocol === this.#http ? trustingEntrance(options, via) : entrance(options, via, !isBuiltIn);
    let listener: Partial<Listener>;
    try {
      listener = Object(await protocol.accept(new URL(address), node)) as Partial<Listener>;
    } catch (cause) {
      if (cause instanceof LockstepError) throw cause;
      throw new LockstepError('port-unavailable', `Can't listen on ${address.href}: ${messageOf(cause)}`, {
        cause,
      });
    }
    if (typeof listener.url === 'string' && typeof listener.close === 'function') return listener as Listener;
    await listener.close?.();
    throw new LockstepError(
      'bad-option',
      `accept() of the protocol ${schemeOf(address)} must resolve to { url, close() }.`,
    );
  }

  #reportThrown(source: string, error: unknown): void {
    const { stack } = Object(error) as { stack?: unknown };
    const text = `${source} threw: ${typeof stack === 'string' ? stack : messageOf(error)}`;
    this.report({ source: 'lockstep', level: 'error', text });
  }
}
