/** One process's connection to the simulated etcd. As the real one does, it drops all that is under way after an `unknown`. */
import type { Cancel } from '../../../base/environment.js';
import {
  type Change,
  type Etcd,
  EtcdError,
  type Span,
  type Transacted,
  type Transaction,
} from '../../../base/etcd.js';
import type { Random } from '../../random.js';
import type { Scope } from '../loop.js';
import { isWithin, putsOf } from './keyspace.js';
import type { SimulatedEtcd } from './server.js';

const MEMBERS = ['etcd 1', 'etcd 2', 'etcd 3'];
const MAX_LAG_MS = 4000;

export class EtcdClient implements Etcd {
  /** Each fails a request, or ends a watch. */
  readonly #underWay = new Set<() => void>();

  constructor(
    private readonly server: SimulatedEtcd,
    private readonly host: string,
    private readonly scope: Pick<Scope, 'after' | 'isAlive'>,
    /** Hears of each transaction that is on its way. */
    private readonly sent?: (transaction: Transaction) => void,
  ) {}

  transact(transaction: Transaction, timeoutMs: number): Promise<Transacted> {
    const { server, host, scope } = this;
    const asking = this.#ask(timeoutMs, (fate) => {
      const result = server.transact(host, transaction);
      if (fate !== undefined && putsOf(transaction).length > 0)
        server.parts.reach(`${fate} write ${result.held ? 'took effect' : 'refused'}`);
      return result;
    });
    if (scope.isAlive) this.sent?.(transaction);
    return asking;
  }

  grant(lease: number, seconds: number, timeoutMs: number): Promise<void> {
    return this.#ask(timeoutMs, () => this.server.grant(lease, seconds));
  }

  renew(lease: number, timeoutMs: number): Promise<boolean> {
    return this.#ask(timeoutMs, () => this.server.renew(lease));
  }

  revoke(lease: number, timeoutMs: number): Promise<void> {
    return this.#ask(timeoutMs, () => this.server.revoke(lease));
  }

  compact(revision: number, timeoutMs: number): Promise<void> {
    return this.#ask(timeoutMs, () => this.server.keyspace.compact(revision));
  }

  watch(span: Span, from: number, changed: (changes: readonly Change[]) => void, ended: () => void): Cancel {
    const { server, host, scope } = this;
    const { keyspace, listeners, parts } = server;
    let queue: Change[] = [];
    const stop = (): boolean => (listeners.delete(take), this.#underWay.delete(end));
    const end = (): void => {
      if (stop()) ended();
    };
    const endFor = (cause: string): void => {
      parts.reach(`watch ended by ${cause}`);
      listeners.delete(take);
      scope.after(parts.latency(), end);
    };
    const deliver = (): void => {
      const lag = server.troubleOf(host, 'lag')?.random;
      if (!this.#underWay.has(end)) return;
      // Another user of that etcd compacts it.
      if (lag?.chance(0.2)) keyspace.compact(keyspace.revision);
      if ((queue[0]?.revision ?? Infinity) < keyspace.compacted) return endFor('a compaction');
      if (lag?.chance(0.2)) return endFor('its connection');
      const changes = queue;
      queue = [];
      changed(changes);
    };
    const take = (changes: readonly Change[]): void => {
      if (!scope.isAlive) return void stop();
      const wasIdle = queue.length === 0;
      for (const each of changes) if (each.revision >= from && isWithin(span, each.key)) queue.push(each);
      if (!wasIdle || queue.length === 0) return;
      const lagMs = server.troubleOf(host, 'lag')?.random.magnitude(1, MAX_LAG_MS) ?? 0;
      server.whenOpen(host, () => scope.after(parts.latency() + lagMs, deliver));
    };
    const begin = (): void => {
      if (!this.#underWay.has(end)) return;
      const missed = keyspace.changesFrom(from);
      if (missed === undefined) return endFor('a compaction');
      listeners.add(take);
      take(missed);
    };
    this.#underWay.add(end);
    parts.clock.after(parts.latency(), () => server.whenOpen(host, begin));
    return () => void stop();
  }

  /** A member tells its clock with or without a quorum. */
  askClocks(told: (member: string, now: number) => void, timeoutMs: number): Promise<void> {
    const { server, host, scope } = this;
    const { clock, latency } = server.parts;
    const answering = MEMBERS.filter(
      () => !server.troubleOf(host, 'cut') && !server.troubleOf(host, 'doubt')?.random.chance(0.3),
    );
    return new Promise((resolve) => {
      scope.after(2 * latency(), () => {
        for (const member of answering) told(member, 1000 * Math.floor(clock.now() / 1000) + 500);
        scope.after(answering.length < MEMBERS.length ? timeoutMs : 0, resolve);
      });
    });
  }

  #ask<Result>(timeoutMs: number, carryOut: (fate?: 'unanswered' | 'late') => Result): Promise<Result> {
    const { server, host, scope } = this;
    const { clock, latency, reach } = server.parts;
    return new Promise((resolve, reject) => {
      // Code of a node that has crashed may run on to the end of its step.
      if (!scope.isAlive) return;
      const settle = (outcome: () => void): void => {
        if (this.#underWay.delete(fail)) outcome();
        cancelTimeout();
      };
      const fail = (): void => settle(() => reject(new EtcdError('unknown', 'etcd gave no answer.')));
      const drop = (): void => {
        if (this.#underWay.has(fail)) for (const end of [...this.#underWay]) end();
      };
      const attempt = (fate?: 'unanswered' | 'late'): (() => void) => {
        try {
          const result = carryOut(fate);
          return () => resolve(result);
        } catch (error) {
          if (!(error instanceof EtcdError)) throw error;
          return () => reject(error);
        }
      };
      const goAstray = (random: Random, isShut: boolean): void => {
        const fate = random.pick(isShut ? ['lost', 'lost', 'late'] : ['lost', 'unanswered', 'late']);
        const arrive = (): void => server.whenOpen(host, () => attempt('late'));
        if (fate === 'lost') reach('request to etcd lost');
        else if (fate === 'unanswered') attempt(fate);
        else if (isShut && random.chance(0.5)) arrive();
        else server.delay(random, arrive);
        // The connection may break, which is noticed sooner than silence.
        if (random.chance(0.5)) scope.after(latency(), drop);
      };
      const cancelTimeout = scope.after(timeoutMs, drop);
      this.#underWay.add(fail);
      clock.after(latency(), () => {
        const [shut, doubt] = [server.troubleOf(host, 'cut', 'no-quorum'), server.troubleOf(host, 'doubt')];
        if (shut) return goAstray(shut.random, true);
        if (doubt?.random.chance(0.4)) return goAstray(doubt.random, false);
        const outcome = attempt();
        clock.after(latency(), () => {
          if (!server.troubleOf(host, 'cut')) scope.after(0, () => settle(outcome));
        });
      });
    });
  }
}
