/**
 * Notices an etcd that has gone back in time, as when it is restored from a snapshot. Its logs then lack calls that were
 * acknowledged, and nothing in them shows that. So each node keeps the highest revision that it or another has seen.
 */
import { join } from 'node:path';
import type { Disk } from '../base/disk.js';
import { type Etcd, EtcdError } from '../base/etcd.js';
import { attempt } from '../logging/files.js';
import { checkProgress, ProgressFile } from '../logging/progress.js';
import { CLUSTER_FOLDER } from './identity.js';

export class Revisions {
  /** The same etcd. Once it has gone back, it refuses all transactions. */
  readonly etcd: Etcd;
  highest = 0;
  /** Set once it has. */
  problem: string | undefined;
  #noted = 0;
  #file: ProgressFile | undefined;
  readonly #path: string;

  constructor(
    inner: Etcd,
    private readonly disk: Disk,
    data: string,
    onProblem: (problem: string) => void,
  ) {
    this.#path = join(data, CLUSTER_FOLDER, 'revision');
    this.etcd = {
      transact: async (transaction, timeoutMs) => {
        if (this.problem !== undefined) throw new EtcdError('refused', this.problem);
        const known = this.highest;
        const result = await inner.transact(transaction, timeoutMs);
        this.saw(result.revision);
        if (result.revision >= known) return result;
        const problem =
          `etcd has gone back from revision ${known} to ${result.revision}, so acknowledged calls may be missing from it. ` +
          `If it was restored, and you accept that, stop all nodes and delete ${this.#path} on each.`;
        if ((this.problem as string | undefined) === undefined) onProblem((this.problem = problem));
        throw new EtcdError('unknown', problem);
      },
      grant: (...args) => inner.grant(...args),
      renew: (...args) => inner.renew(...args),
      revoke: (...args) => inner.revoke(...args),
      watch: (...args) => inner.watch(...args),
      compact: (...args) => inner.compact(...args),
      askClocks: (...args) => inner.askClocks(...args),
    };
  }

  saw(revision: number): void {
    this.highest = Math.max(this.highest, revision);
  }

  /** Takes up what earlier runs have seen. Call it once this is known to be their cluster. */
  async open(): Promise<void> {
    this.saw(await checkProgress(this.disk, this.#path, Infinity));
    this.#file = await attempt(`open ${this.#path}`, () => ProgressFile.open(this.disk, this.#path, 0));
  }

  /** It is not synced. A loss of power leaves an earlier revision or none, and the other nodes' notes. */
  note(): void {
    if (this.highest > this.#noted) this.#file?.note((this.#noted = this.highest));
  }

  async close(): Promise<void> {
    this.note();
    await this.#file?.close();
  }
}
