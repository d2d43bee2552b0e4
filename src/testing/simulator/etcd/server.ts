/** A cluster of etcd on virtual time: its leases, and what can go wrong with it and with the way to it. */
import type { Cancel, Clock } from '../../../base/environment.js';
import { type Change, EtcdError, type Transacted, type Transaction } from '../../../base/etcd.js';
import type { Random } from '../../random.js';
import { Keyspace, putsOf } from './keyspace.js';

/** etcd looks for leases that have lapsed twice a second. */
const SWEEP_MS = 500;
const MAX_LATE_MS = 16_000;

/** A fault, while it lasts. */
export interface Trouble {
  /**
   * - `doubt`: some requests get no answer. They take effect, or don't, or do so much later.
   * - `cut`: no request gets through. Some that were on their way do so afterwards.
   * - `no-quorum`: the same for all hosts, and meanwhile no lease lapses.
   * - `full`: what would store something is refused. The first such may take effect all the same.
   * - `lag`: watches fall behind, and some end, with their connection or by a compaction.
   */
  readonly kind: 'doubt' | 'cut' | 'no-quorum' | 'full' | 'lag';
  /** All, if it is missing. */
  readonly hosts?: readonly string[];
  readonly random: Random;
}

export interface EtcdParts {
  readonly clock: Pick<Clock, 'after' | 'now' | 'elapsed'>;
  /** Of a message, one way. */
  readonly latency: () => number;
  /** Names a rare path. */
  readonly reach: (path: string) => void;
}

export class SimulatedEtcd {
  /** Each hears of every revision. */
  readonly listeners = new Set<(changes: readonly Change[]) => void>();
  readonly keyspace = new Keyspace((changes) => this.listeners.forEach((listener) => listener(changes)));
  /** The host whose transaction is being carried out. */
  asker: string | undefined;
  readonly #troubles = new Map<Trouble, { hasStruck: boolean; readonly onEnd: (() => void)[] }>();
  readonly #leases = new Map<number, { readonly seconds: number; readonly cancel: Cancel }>();
  readonly #late = new Set<() => void>();

  constructor(readonly parts: EtcdParts) {}

  /** It lasts until what this returns is called. */
  trouble(trouble: Trouble): Cancel {
    const onEnd: (() => void)[] = [];
    this.#troubles.set(trouble, { hasStruck: false, onEnd });
    return () => {
      this.#troubles.delete(trouble);
      // An election starts every lease afresh.
      if (trouble.kind === 'no-quorum') for (const lease of [...this.#leases.keys()]) this.renew(lease);
      for (const listener of onEnd.splice(0)) listener();
    };
  }

  troubleOf(host: string | undefined, ...kinds: Trouble['kind'][]): Trouble | undefined {
    for (const trouble of this.#troubles.keys())
      if (kinds.includes(trouble.kind) && trouble.hosts?.some((each) => each === host) !== false)
        return trouble;
    return undefined;
  }

  /** Calls back once that host can be served: at once, if it can now. */
  whenOpen(host: string, callback: () => void): void {
    const trouble = this.troubleOf(host, 'cut', 'no-quorum');
    if (trouble === undefined) callback();
    else this.#troubles.get(trouble)?.onEnd.push(() => this.whenOpen(host, callback));
  }

  /** A request lies in some queue, for seconds or until `releaseLate`. */
  delay(random: Random, arrive: () => void): void {
    const release = (): void => {
      if (this.#late.delete(release)) arrive();
    };
    this.#late.add(release);
    this.parts.clock.after(random.chance(0.5) ? MAX_LATE_MS : random.magnitude(1, MAX_LATE_MS), release);
  }

  /** They arrive among the next few requests. */
  releaseLate(random: Random): void {
    for (const release of this.#late)
      this.parts.clock.after(this.parts.latency() * (random.magnitude(1, 64) - 1), release);
  }

  transact(host: string, transaction: Transaction): Transacted {
    const carryOut = (): Transacted => {
      this.asker = host;
      try {
        return this.keyspace.transact(transaction);
      } finally {
        this.asker = undefined;
      }
    };
    if (putsOf(transaction).length > 0) this.#refuseIfFull(carryOut);
    return carryOut();
  }

  grant(lease: number, seconds: number): void {
    const carryOut = (): void => {
      if (this.#leases.has(lease)) return;
      this.keyspace.leases.add(lease);
      this.#extend(lease, seconds);
    };
    this.#refuseIfFull(carryOut);
    carryOut();
  }

  renew(lease: number): boolean {
    const known = this.#leases.get(lease);
    if (known) this.#extend(lease, known.seconds);
    return known !== undefined;
  }

  revoke(lease: number): void {
    this.#leases.get(lease)?.cancel();
    this.#leases.delete(lease);
    this.keyspace.revoke(lease);
  }

  #refuseIfFull(carryOut: () => unknown): void {
    const trouble = this.troubleOf(undefined, 'full');
    const state = trouble && this.#troubles.get(trouble);
    if (trouble === undefined || state === undefined) return;
    const isOverQuota = !state.hasStruck && trouble.random.chance(0.5);
    state.hasStruck = true;
    if (isOverQuota) carryOut();
    this.parts.reach(`request refused by a full etcd ${isOverQuota ? 'took effect' : 'had no effect'}`);
    throw new EtcdError('full', 'etcdserver: mvcc: database space exceeded.');
  }

  #extend(lease: number, seconds: number): void {
    const { clock, reach } = this.parts;
    const lapsesAt = Math.ceil((clock.elapsed() + 1000 * seconds) / SWEEP_MS) * SWEEP_MS;
    this.#leases.get(lease)?.cancel();
    const cancel = clock.after(lapsesAt - clock.elapsed(), () => {
      if (this.troubleOf(undefined, 'no-quorum')) return;
      reach('lease lapsed');
      this.revoke(lease);
    });
    this.#leases.set(lease, { seconds, cancel });
  }
}
