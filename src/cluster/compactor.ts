/**
 * Has etcd free the room of what was deleted. A compaction takes the history of all keys, which another user of that
 * etcd may need, for a watch say. So it is done only where Lockstep is alone, or where the operator has said how much to keep.
 */
import type { Cancel, Clock, Level } from '../base/environment.js';
import { type Etcd, EtcdError, under } from '../base/etcd.js';
import { ROOT } from './records.js';

const DELAY_MS = 1000;
const TIMEOUT_MS = 10_000;
/** Looking costs etcd a walk over the others' keys. */
const SHARED_FOR_MS = 600_000;

export class Compactor {
  #wanted = 0;
  #sharedAt: number | undefined;
  #cancel: Cancel | undefined;
  #isStopped = false;

  constructor(
    private readonly etcd: Etcd,
    private readonly clock: Clock,
    private readonly historyMs: number | undefined,
    private readonly report: (level: Level, text: string) => void,
  ) {}

  freed(revision: number): void {
    this.#wanted = Math.max(this.#wanted, revision);
    if (this.#cancel || this.#isStopped) return;
    const due = this.#wanted;
    this.#cancel = this.clock.after(Math.max(this.historyMs ?? 0, DELAY_MS), () => {
      void this.#compact(due).then(() => {
        this.#cancel = undefined;
        if (this.#wanted > due) this.freed(this.#wanted);
      });
    });
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancel?.();
  }

  /** If it fails, the next makes up for it. */
  async #compact(revision: number): Promise<void> {
    try {
      if (this.historyMs !== undefined || (await this.#isAlone()))
        await this.etcd.compact(revision, TIMEOUT_MS);
    } catch (error) {
      if (!(error instanceof EtcdError)) throw error;
      if (error.kind !== 'unknown' && !this.#isStopped)
        this.report('warn', `Can't compact. ${error.message}`);
    }
  }

  async #isAlone(): Promise<boolean> {
    if (this.clock.elapsed() - (this.#sharedAt ?? -Infinity) < SHARED_FOR_MS) return false;
    const { key, end } = under(ROOT);
    const others = [
      { key: '\0', end: key },
      { key: end, end: '\0' },
    ].map((span) => ({ kind: 'get', ...span, limit: 1, keysOnly: true }) as const);
    const isAlone = await this.etcd.transact({ run: others }, TIMEOUT_MS).then(
      ({ found }) => found.flat().length === 0,
      (error: unknown) => {
        if (error instanceof EtcdError && error.kind === 'refused') return false;
        throw error;
      },
    );
    if (isAlone) return true;
    if (this.#sharedAt === undefined)
      this.report(
        'warn',
        `etcd has keys outside ${ROOT}, or hides them from this user, so Lockstep leaves its history alone, and it grows. ` +
          'Run etcd with --auto-compaction-retention, or pass --etcd-history SECONDS.',
      );
    this.#sharedAt = this.clock.elapsed();
    return false;
  }
}
