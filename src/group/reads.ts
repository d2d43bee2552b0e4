/**
 * Answers reads from a replica of their own, which follows the log, and gives nobody its vote or its state. So nothing
 * that a read does can reach the members. A read that can't be answered there goes through the log, which is always right.
 */
import { failure } from '../base/reply.js';
import { SEED_BYTES } from '../realm/outside/random.js';
import { Phase } from '../replica/pulse.js';
import type { Context, OnReply } from './context.js';
import type { Fault } from './faults.js';
import type { Link } from './link.js';
import type { Members } from './members.js';
import type { Sequencer } from './sequencer.js';

const MAX_PENDING = 16_384;
/** The state is compared around each of a method's first calls, and then around every call whose number is a power of two. */
const FIRST_CHECKS = 4;
const SUSPECT_READS = 1000;
const ISOLATED = failure('isolated', 'The read ran for too long, or took too much memory. It had no effect.');

export class Reads {
  pending = 0;
  /** How often each method has been read under this code; Infinity once it has shown itself to be no read. */
  readonly #counts = new Map<string, number>();
  /** So many more reads are all checked, because a reader has come to differ. */
  #suspectReads = 0;
  #code: string | undefined;
  #seed: { readonly link: Link; readonly bytes: Uint8Array } | undefined;
  /** A reader that was lost in a read, until that read has been told. */
  #stuck: Link | undefined;

  constructor(
    private readonly context: Context,
    private readonly members: Members,
    private readonly sequencer: Sequencer,
    private readonly changed: () => void,
  ) {}

  /** `otherwise` is called, now or later, if the call has to go through the log. */
  read(method: string, args: string, isStale: boolean, onReply: OnReply, otherwise: () => void): void {
    const { profile, entropy } = this.context;
    if (this.#code !== profile?.code) this.#counts.clear();
    this.#code = profile?.code;
    const link = this.members.reader;
    const count = (this.#counts.get(method) ?? 0) + 1;
    // Messages keep their order, so a reader that has been sent every record answers after every call that has returned.
    const isAble = link !== undefined && (isStale ? link.isReady : link.isCurrent);
    if (!isAble || count === Infinity || this.pending >= MAX_PENDING) {
      otherwise();
      return;
    }
    if (this.#seed?.link !== link) this.#seed = { link, bytes: entropy.bytes(SEED_BYTES) };
    this.#counts.set(method, count);
    const isChecked = this.#suspectReads-- > 0 || count <= FIRST_CHECKS || Number.isInteger(Math.log2(count));
    const time = isStale ? 0 : this.sequencer.timeForRead();
    this.pending++;
    void link.ask('read', { method, args, time, isChecked, seed: this.#seed.bytes }).then((asked) => {
      const result = asked?.answer;
      this.pending--;
      if (result?.kind === 'impure') this.#demote(link, method, result.what);
      else if (result?.kind === 'busy' && isChecked && this.#counts.get(method) === count)
        this.#counts.set(method, count - 1);
      // What a spoilt reader said afterwards is void.
      if (result?.kind === 'answered' && !link.isEnded) onReply(result.reply);
      else if (result !== undefined || this.#stuck !== link) otherwise();
      else {
        this.#stuck = undefined;
        onReply(ISOLATED);
      }
      this.changed();
    });
  }

  /** A member is about to be taken out. */
  failing(link: Link, { cause }: Fault): void {
    if (link === this.members.reader && cause === 'diverged') this.#suspectReads = SUSPECT_READS;
    if (
      link === this.members.reader &&
      link.pulse.phase === Phase.Aside &&
      (cause === 'hung' || cause === 'out-of-memory')
    )
      this.#stuck = link;
  }

  #demote(link: Link, method: string, what: string): void {
    this.#counts.set(method, Infinity);
    const text = `${method}() is listed in lockstep.reads, but it ${what}. Its calls go through the log from now on.`;
    this.members.takeOut(link, { cause: 'diverged', position: link.applied, text });
    this.#suspectReads = 0;
  }
}
