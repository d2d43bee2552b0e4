/**
 * The one writer of a group's data. Each write holds only if the epoch is still this writer's and the head is as the
 * last write left it. So a write whose outcome is unknown is sent again until etcd says what came of it, and a
 * copy that arrives late changes nothing.
 */
import type { Clock, Entropy } from '../../base/environment.js';
import { LockstepError, messageOf } from '../../base/errors.js';
import {
  type Condition,
  type Etcd,
  EtcdError,
  get,
  insist,
  insistOn,
  type Operation,
  putJson,
  type Transacted,
  type Transaction,
  under,
} from '../../base/etcd.js';
import { toHex } from '../../base/text.js';
import { sharing } from '../../base/waiting.js';
import { AppendError } from '../storage.js';
import { Turns } from '../turns.js';
import { ETCD_FORMAT, fieldsIn, type Head, headIn, type Keys } from './keys.js';

/** A read may fetch megabytes. */
const READ_PATIENCE = 2;

export interface WriterOptions {
  readonly etcd: Etcd;
  readonly clock: Pick<Clock, 'after'>;
  readonly entropy: Entropy;
  /** Whether to go on trying, while etcd gives no answer. */
  readonly goesOn: () => boolean;
  /** The epoch is taken only if these hold. */
  readonly guards?: readonly Condition[];
  /** It will write no more, because another has taken over or it can't tell what is stored. */
  readonly ended?: (reason: string) => void;
}

type Bounds = Partial<Pick<Head, 'first' | 'last'>> & { readonly addedBytes?: number };

export class Writer {
  /** Why it takes no more writes. */
  #end: string | undefined;
  readonly #confirming = sharing(() =>
    this.#send({ run: [get({ key: this.keys.epoch })] }).then(
      ({ found }) => this.#isOwn(found[0]?.[0]?.revision),
      () => false,
    ),
  );
  #writes = 0;
  readonly #turns = new Turns();

  private constructor(
    private readonly options: WriterOptions,
    private readonly keys: Keys,
    private readonly location: string,
    readonly epoch: number,
    public head: Head,
    /** Of the last write. */
    public revision: number,
  ) {}

  /** Takes the next epoch, after which no earlier writer can change anything. It also gives the keys under `listed`. */
  static async open(
    options: WriterOptions,
    keys: Keys,
    location: string,
    listed: string,
  ): Promise<{ writer: Writer; names: string[] }> {
    const { entropy, guards = [] } = options;
    const nonce = toHex(entropy.bytes(8));
    const gets: Operation[] = [
      get({ key: keys.epoch }),
      get({ key: keys.head }),
      { kind: 'get', ...under(listed), keysOnly: true },
    ];
    const [[before] = [], [earlier] = []] = (await insistOn(options, { run: gets.slice(0, 2) })).found;
    // Data of a later format is left as it is.
    headIn(earlier);
    const { found } = await insistOn(options, {
      when: [{ key: keys.epoch, revision: before?.revision ?? 0 }, ...guards],
      run: [putJson(keys.epoch, { format: ETCD_FORMAT, nonce }), ...gets],
      otherwise: gets,
    });
    const [[epoch] = [], [head] = [], pairs = []] = found;
    if (epoch === undefined || (fieldsIn(epoch) as { nonce: string }).nonce !== nonce)
      throw new LockstepError('data-locked', `Another node has just taken over ${location}.`);
    const writer = new Writer(options, keys, location, epoch.revision, headIn(head), head?.revision ?? 0);
    return { writer, names: pairs.map(({ key }) => key.slice(listed.length)) };
  }

  /** Rejects with an `AppendError`. */
  write(operations: readonly Operation[], bounds: Bounds = {}): Promise<void> {
    return this.#turns.take(() => this.#write(operations, bounds));
  }

  /** Rejects with a `LockstepError`. */
  async read(gets: readonly Operation[]): Promise<Transacted> {
    try {
      return await this.#send({ run: gets }, READ_PATIENCE);
    } catch (cause) {
      throw new LockstepError('storage-failed', `Can't read ${this.location}. ${messageOf(cause)}`, {
        cause,
      });
    }
  }

  /** True if the epoch was still this writer's at some time after the call. Calls that wait together share a request. */
  confirm(): Promise<boolean> {
    return this.#confirming();
  }

  #send(transaction: Transaction, patience = 1, doubt?: () => void): Promise<Transacted> {
    const { etcd, clock, goesOn } = this.options;
    return insist(
      clock,
      () => (doubt?.(), this.#end === undefined && goesOn()),
      (timeoutMs) => etcd.transact(transaction, patience * timeoutMs),
    );
  }

  #isOwn(epoch: number | undefined): boolean {
    if (epoch !== this.epoch) this.#stop(`Another node has taken over ${this.location}.`);
    return this.#end === undefined;
  }

  #stop(reason: string): void {
    if (this.#end !== undefined) return;
    this.#end = reason;
    this.options.ended?.(reason);
  }

  async #write(operations: readonly Operation[], bounds: Bounds): Promise<void> {
    if (this.#end !== undefined) throw new AppendError(this.#end, false, true);
    const { keys, epoch } = this;
    const { first = this.head.first, last = this.head.last, addedBytes = 0 } = bounds;
    // As if all entries were of one size. Later trims take the error away with them.
    const keptShare = first === this.head.first ? 1 : (last + 1 - first) / (last + 1 - this.head.first);
    const bytes = Math.round(this.head.bytes * keptShare) + addedBytes;
    const head: Head = { first, last, bytes, epoch, write: ++this.#writes };
    const gets = [get({ key: keys.epoch }), get({ key: keys.head })];
    /** Whether an attempt may have taken effect, or may yet. */
    let isInDoubt = false as boolean;
    const fail = (reason: string, isFatal: boolean): AppendError => {
      if (isFatal || isInDoubt) this.#stop(reason);
      return new AppendError(reason, isInDoubt, isFatal || isInDoubt);
    };
    let refusal: string | undefined;
    let result: Transacted;
    try {
      const transaction = {
        when: [
          { key: keys.epoch, revision: epoch },
          { key: keys.head, revision: this.revision },
        ],
        run: [...operations, putJson(keys.head, { format: ETCD_FORMAT, ...head })],
        otherwise: gets,
      };
      result = await this.#send(transaction, 1, () => (isInDoubt = true));
    } catch (error) {
      if (!(error instanceof EtcdError)) throw error;
      if (error.kind !== 'full') throw fail(error.message, false);
      // etcd says this also of a write that it has carried out, and that took it over the quota.
      refusal = `${error.message} Make room there, and disarm its alarm.`;
      const looked = await this.#send({ run: gets }).catch((cause: unknown) => {
        isInDoubt = true;
        throw fail(messageOf(cause), true);
      });
      result = { ...looked, held: false };
    }
    if (result.held) {
      [this.head, this.revision] = [head, result.revision];
      return;
    }
    const [[owner] = [], [stored] = []] = result.found;
    isInDoubt ||= refusal !== undefined && owner?.revision !== epoch;
    if (owner?.revision !== epoch) throw fail(`Another node has taken over ${this.location}.`, true);
    const found = headIn(stored);
    if (stored && found.epoch === epoch && found.write === head.write)
      [this.head, this.revision] = [head, stored.revision];
    else if (refusal !== undefined) throw fail(refusal, false);
    else throw fail(`Something else has changed the key ${keys.head} in etcd.`, true);
  }
}
