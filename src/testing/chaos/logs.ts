/** Fills the journals and the sightings from the data folder, which it only reads. */
import { badOption } from '../../base/bad-option.js';
import { LockstepError } from '../../base/errors.js';
import { decodeBatch } from '../../logging/entries.js';
import { openFileStorage } from '../../logging/file-storage.js';
import type { GroupStore, LogRecord } from '../../logging/storage.js';
import { realDisk } from '../../platform/disk.js';
import type { Evidence } from '../evidence.js';

interface Known {
  /** Read again each time, to see that the log has not lost its end and grown another. */
  newest: LogRecord | undefined;
  first: number;
  at: number;
  /** Past `position`, some members ran from the checkpoint `from`. Oldest first. */
  readonly restores: { readonly position: number; readonly from: number }[];
}

export class Logs {
  readonly #groups: ReadonlyMap<string, Known>;

  /** `epoch` is the host's time at which the evidence's began. */
  constructor(
    private readonly folder: string,
    private readonly evidence: Evidence,
    private readonly epoch: number,
  ) {
    const groups = [...evidence.journals.keys()];
    this.#groups = new Map(
      groups.map((name) => [name, { newest: undefined, first: 1, at: 0, restores: [] }]),
    );
  }

  hasRestored(group: string): boolean {
    return Boolean(this.#groups.get(group)?.restores.length);
  }

  restored(group: string, position: number, from: number): void {
    if (from > 0) this.#groups.get(group)?.restores.push({ position, from });
  }

  /** Not while a node starts, which may cut a log's tail. `isDown` says that the next one starts from what is there. */
  async read(isDown: boolean): Promise<void> {
    const report = (): void => undefined;
    try {
      const storage = await openFileStorage(realDisk, this.folder, { report, readOnly: true });
      try {
        for (const [group, known] of this.#groups) {
          const store = await storage.open(group);
          const loss = await this.#readGroup(group, known, store);
          if (loss !== undefined) this.evidence.violate('durability', loss);
          if (isDown) this.restored(group, store.log.last, store.checkpoints.positions[0] ?? 0);
        }
      } finally {
        await storage.close();
      }
    } catch (cause) {
      if (!(cause instanceof LockstepError) || cause.code === 'bad-option') throw cause;
      this.evidence.violate('durability', `The data folder can't be read: ${cause.message}`);
    }
  }

  /** Resolves to what the log has lost, if it has. */
  async #readGroup(group: string, known: Known, { log }: GroupStore): Promise<string | undefined> {
    const { evidence } = this;
    const { last } = evidence.journalOf(group);
    const lose = (what: string): string => `The log of ${group} had reached position ${last}, and ${what}.`;
    if (log.last < last) return lose(`now ends at ${log.last}`);
    if (log.first > last + 1)
      throw badOption(`The log of ${group} was trimmed before it had been read, so the run can't be judged.`);
    if (log.first > known.first) evidence.reach('log trimmed');
    known.first = log.first;
    const { newest } = known;
    for await (const record of log.read(Math.max(log.first, newest?.first ?? 1))) {
      if (record.first > last) this.#add(group, known, record);
      else if (record.first !== newest?.first || Buffer.compare(record.payload, newest.payload) !== 0)
        return lose('has lost records since: others stand in their place');
    }
    return undefined;
  }

  #add(group: string, known: Known, record: LogRecord): void {
    const { witnesses, entries } = decodeBatch(record.payload);
    // The entries' own time says more than the moment of reading does.
    const at = (known.at = Math.max(known.at, (entries.at(-1)?.time ?? 0) - this.epoch));
    known.newest = record;
    this.evidence.journalOf(group).add(record, at);
    for (const witness of witnesses) {
      const from = known.restores.findLast(({ position }) => position < witness.position)?.from ?? 0;
      this.evidence.sightings.push({ ...witness, at, group, member: `${group}/majority`, from });
    }
  }
}
