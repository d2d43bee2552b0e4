import { get as plainGet } from 'node:http';
import { get as secureGet } from 'node:https';
import type { Cancel } from '../../base/environment.js';
import {
  type Change,
  type Etcd,
  EtcdError,
  isUnknown,
  type Span,
  type Transacted,
  type Transaction,
} from '../../base/etcd.js';
import type { EtcdAccess } from './access.js';
import { Connection } from './connection.js';
import { COMPACT, GRANT, type Method, onTheWire, RENEW, REVOKE, TRANSACT, WATCH } from './messages.js';

/** An HTTP date is cut to the second. */
const HALF_A_SECOND_MS = 500;

function unless(expected: string): (error: unknown) => void {
  return (error) => {
    if (!(error instanceof EtcdError && error.message.includes(expected))) throw error;
  };
}

/** Talks to one member at a time, beginning with the first, and moves to the next when that fails. */
export class RealEtcd implements Etcd {
  #turn = 0;
  #connection: Connection | undefined;
  #isClosed = false;
  /** Each ends a watch. A member that has failed a request may be sending none of its changes either. */
  readonly #watches = new Set<() => void>();

  constructor(
    private readonly urls: readonly URL[],
    private readonly access: EtcdAccess = {},
  ) {}

  transact(transaction: Transaction, timeoutMs: number): Promise<Transacted> {
    return this.#ask(TRANSACT, onTheWire(transaction), timeoutMs);
  }

  grant(lease: number, seconds: number, timeoutMs: number): Promise<void> {
    return this.#ask(GRANT, { lease, seconds }, timeoutMs).catch(unless('lease already exists'));
  }

  async renew(lease: number, timeoutMs: number): Promise<boolean> {
    return (await this.#ask(RENEW, { lease }, timeoutMs)).isAlive;
  }

  revoke(lease: number, timeoutMs: number): Promise<void> {
    return this.#ask(REVOKE, { lease }, timeoutMs).catch(unless('lease not found'));
  }

  compact(revision: number, timeoutMs: number): Promise<void> {
    return this.#ask(COMPACT, { revision }, timeoutMs).catch(unless('has been compacted'));
  }

  watch(span: Span, from: number, changed: (changes: readonly Change[]) => void, ended: () => void): Cancel {
    if (this.#isClosed) return () => undefined;
    const stop = (): void => {
      this.#watches.delete(end);
      cancel();
    };
    const end = (): void => {
      stop();
      ended();
    };
    const cancel = this.#current().listen(
      WATCH,
      { create: { ...span, revision: from } },
      ({ isCancelled, changes }) => (isCancelled ? end() : changed(changes)),
      end,
    );
    this.#watches.add(end);
    return stop;
  }

  async askClocks(told: (member: string, now: number) => void, timeoutMs: number): Promise<void> {
    const [ca, cert, key] = [this.access.ca, this.access.cert, this.access.key].map(
      (pem) => pem && Buffer.from(pem),
    );
    const ask = (url: URL): Promise<unknown> =>
      new Promise((resolve) => {
        const options = { agent: false, signal: AbortSignal.timeout(timeoutMs), ca, cert, key };
        (url.protocol === 'https:' ? secureGet : plainGet)(new URL('/version', url), options, (response) => {
          const now = Date.parse(response.headers.date ?? '');
          if (!Number.isNaN(now)) told(url.origin, now + HALF_A_SECOND_MS);
          resolve(response.destroy());
        }).on('error', resolve);
      });
    await Promise.all(this.urls.map(ask));
  }

  close(): void {
    this.#isClosed = true;
    this.#drop();
  }

  #current(): Connection {
    return (this.#connection ??= new Connection(
      this.urls[this.#turn % this.urls.length] as URL,
      this.access,
    ));
  }

  #drop(): void {
    this.#connection?.close();
    this.#connection = undefined;
    this.#turn++;
    for (const end of [...this.#watches]) end();
  }

  async #ask<Response>(method: Method<Response>, request: object, timeoutMs: number): Promise<Response> {
    if (this.#isClosed) throw new EtcdError('refused', 'The connection to etcd is closed.');
    const connection = this.#current();
    try {
      return await connection.ask(method, request, timeoutMs);
    } catch (error) {
      if (isUnknown(error) && connection === this.#connection) this.#drop();
      throw error;
    }
  }
}
