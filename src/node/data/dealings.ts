/** What one group had to do with others, and at which of its positions. */
import { failureOf, isFailure, type Reply } from '../../base/reply.js';
import { readStart } from '../../group/recovery.js';
import { decodeBatch } from '../../logging/entries.js';
import type { LogRecord } from '../../logging/storage.js';
import { decodeCheckpoint, fromJsonBytes, type RuntimeSnapshot } from '../../replica/checkpoint.js';
import type { FilterSnapshot } from '../../replica/filter/filter.js';
import type { Applied, Workers } from '../../replica/messages.js';
import { forEachReply } from '../../replica/outputs.js';
import type { Examined, Range } from './examine.js';
import { rerun } from './rerun.js';

/** A call from another group. What the checkpoint already shows counts as having happened at its position. */
export interface Taken {
  readonly at: number;
  /** When it came; 0 if the checkpoint shows it. */
  readonly time: number;
  /** The end of the record in which it was answered. It is known only as far as the log has been traced. */
  answeredAt: number;
}

/** An upgrade whose bootstrap has run. */
interface Upgrade {
  readonly at: number;
  /** When its bootstrap ended, and the calls to which that had replies. */
  readonly time: number;
  readonly calls: ReadonlySet<number>;
}

export class Dealings {
  /** The group's own id. Undefined if its log is empty. */
  id: string | undefined;
  /** By the caller's id, and then the call's. */
  readonly taken = new Map<string, Map<number, Taken>>();
  /** For each caller, the last call that the checkpoint has seen. */
  readonly highest = new Map<string, number>();
  /** The bootstrap of an upgrade calls under an id of its own. */
  readonly upgrades = new Map<string, Upgrade>();
  /** Its own calls: those traced, and those that the checkpoint still names. */
  readonly made = new Map<number, { readonly at: number; readonly callee: string }>();
  /** The positions of their replies, other than those that say that there was no such callee. */
  readonly #heard = new Map<number, number>();
  /** The last call that it had made at the checkpoint, and those that were unanswered. */
  #lastMade = 0;
  readonly #unanswered = new Set<number>();
  /** The calls that it has taken, by the position of each attempt. */
  readonly #attempts = new Map<number, Taken>();

  private constructor(
    readonly group: Examined,
    readonly range: Range,
  ) {}

  /** Finds all that can be known without running the service. */
  static async read(group: Examined, range: Range): Promise<Dealings> {
    const dealings = new Dealings(group, range);
    const store = group.storeOf(range);
    const { checkpoint } = await readStart(store, range.start);
    if (checkpoint) dealings.#readCheckpoint(checkpoint);
    for await (const record of store.log.read(range.start + 1)) dealings.#readRecord(record);
    return dealings;
  }

  madeAt(call: number): number {
    return call <= this.#lastMade ? this.range.start : (this.made.get(call)?.at ?? Infinity);
  }

  heardAt(call: number): number {
    if (call <= this.#lastMade && !this.#unanswered.has(call)) return this.range.start;
    return this.#heard.get(call) ?? Infinity;
  }

  /** Only the service's code shows where it called and answered. Resolves as `rerun` does. */
  trace(last: number, workers: Workers): Promise<number | undefined> {
    return rerun(this.group, this.range, last, workers, (applied) => this.#readOutput(applied));
  }

  #readCheckpoint(bytes: Uint8Array): void {
    const { header, bootstrap, runtime, filter } = decodeCheckpoint(bytes);
    const at = header.position;
    this.id = header.genesis.id;
    this.#readBootstrap(bootstrap, at);
    const { outbox } = fromJsonBytes(runtime) as RuntimeSnapshot;
    for (const [callee, { last, answered }] of outbox.channels) {
      this.#lastMade = Math.max(this.#lastMade, last);
      for (const call of answered) this.made.set(call, { at, callee });
    }
    for (const { id, group: callee, acknowledged } of outbox.calls) {
      this.#unanswered.add(id);
      for (const call of [id, ...acknowledged]) this.made.set(call, { at, callee });
    }
    for (const [caller, highest, verdicts] of (fromJsonBytes(filter) as FilterSnapshot).channels) {
      const calls = new Map([[highest, { at, time: 0, answeredAt: at }]]);
      for (const [call, verdict] of verdicts) {
        if (typeof verdict !== 'number') continue;
        const taken = { at, time: 0, answeredAt: Infinity };
        calls.set(call, taken);
        this.#attempts.set(verdict, taken);
      }
      this.highest.set(caller, highest);
      this.taken.set(caller, calls);
    }
  }

  #readBootstrap(bootstrap: Uint8Array, at: number): void {
    const { entries } = decodeBatch(bootstrap);
    const calls = new Set(entries.flatMap(({ entry }) => (entry.kind === 'reply' ? entry.call : [])));
    const [first, time] = [entries[0]?.entry, entries.at(-1)?.time ?? 0];
    if (first?.kind === 'genesis' && first.upgrade) this.upgrades.set(first.id, { at, time, calls });
  }

  #readRecord({ first, payload }: LogRecord): void {
    decodeBatch(payload).entries.forEach(({ time, entry }, index) => {
      const at = first + index;
      if (at <= this.range.start || at > this.range.last) return;
      if (entry.kind === 'genesis') this.id = entry.id;
      if (entry.kind === 'upgrade') this.#readBootstrap(entry.bootstrap, at);
      if (entry.kind === 'reply' && !this.#heard.has(entry.call))
        this.#heard.set(entry.call, codeOf(entry.reply) === 'unknown-group' ? Infinity : at);
      if (entry.kind !== 'call' || entry.identity.kind !== 'group') return;
      const { group: caller, call } = entry.identity;
      const calls = this.taken.get(caller) ?? new Map<number, Taken>();
      // A repeat of a call that was answered before the checkpoint changes nothing.
      if (!calls.has(call) && call <= (this.highest.get(caller) ?? 0)) return;
      const taken = calls.get(call) ?? { at, time, answeredAt: Infinity };
      this.taken.set(caller, calls.set(call, taken));
      this.#attempts.set(at, taken);
    });
  }

  #readOutput({ through, replies, outputs }: Applied): void {
    for (const output of outputs) {
      if (output.kind === 'send' && !this.made.has(output.call))
        this.made.set(output.call, { at: through, callee: output.group });
    }
    forEachReply(replies, (position, reply) => {
      const taken = this.#attempts.get(position);
      // A call that has overtaken an earlier one is refused, and comes again.
      if (taken && codeOf(reply) !== 'unavailable') taken.answeredAt = Math.min(taken.answeredAt, through);
    });
  }
}

const codeOf = (reply: Reply): string | undefined => (isFailure(reply) ? failureOf(reply).code : undefined);
