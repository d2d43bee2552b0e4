/**
 * Puts one group's calls back in order, which HTTP and interceptors don't keep. It only spares the log attempts that
 * would be refused there. The group's own filter has the last word, so this may forget anything.
 */
import type { Cancel, Clock } from '../../base/environment.js';
import { failure, type Reply } from '../../base/reply.js';
import type { OnReply } from '../backend.js';
import { isSetback } from '../check.js';
import type { CallParcel } from './wire.js';

/** The call before may have entered the log through another node, and then never comes here. */
const HOLD_MS = 1000;
const MAX_HELD = 16_384;
const MAX_HELD_LENGTH = 64 * 1024 * 1024;
const MAX_LINES = 4096;
const MAX_MISSING = 1024;
const OUT_OF_TURN = failure('unavailable', 'An earlier call from that group was turned away.');

interface Held {
  readonly parcel: CallParcel;
  readonly go: () => void;
  readonly onReply: OnReply;
  readonly cancelTimer: Cancel;
}

/** The calls from one group to another. */
interface Line {
  /** Those up to this one are taken to be in the log, or on their way there. */
  passed: number;
  /** By the call that each waits for. */
  readonly held: Map<number, Held>;
  /** The calls that were turned away since one last passed, and when. */
  readonly missing: Map<number, number>;
}

export class Turnstile {
  /** The one that was used last comes last. */
  readonly #lines = new Map<string, Line>();
  #count = 0;
  #length = 0;

  constructor(private readonly clock: Pick<Clock, 'after' | 'elapsed'>) {}

  /** Calls `deliver` in the call's turn, unless it answers the call itself. */
  enter(
    group: string,
    parcel: CallParcel,
    deliver: (onReply: OnReply) => Cancel | undefined,
    onReply: OnReply,
  ): Cancel {
    const line = this.#lineOf(group, parcel);
    const { call, after } = parcel.identity;
    let cancel: Cancel | undefined;
    const go = (): void => {
      line.passed = Math.max(line.passed, call);
      line.missing.clear();
      cancel = deliver((reply) => {
        if (isSetback(reply)) {
          line.passed = Math.min(line.passed, call - 1);
          this.#miss(line, call);
        }
        onReply(reply);
      });
    };
    const refusal = after <= line.passed ? undefined : this.#refusalOf(line, after);
    if (refusal !== undefined) {
      this.#miss(line, call);
      onReply(refusal);
    } else if (after <= line.passed) {
      go();
      this.#follow(line, call);
    } else {
      this.#take(line, after)?.onReply(failure('unavailable', 'Another attempt has taken its place.'));
      const held = {
        parcel,
        go,
        onReply,
        cancelTimer: this.clock.after(HOLD_MS, () => this.#expire(line, after)),
      };
      line.held.set(after, held);
      this.#count++;
      this.#length += parcel.args.length;
      cancel = () => line.held.get(after) === held && this.#take(line, after);
    }
    return () => cancel?.();
  }

  /** The call did not get this far, so those behind it need not wait. */
  turnedAway(group: string, parcel: CallParcel): void {
    this.#miss(this.#lineOf(group, parcel), parcel.identity.call);
  }

  #refusalOf(line: Line, after: number): Reply | undefined {
    if (this.clock.elapsed() - (line.missing.get(after) ?? -Infinity) < HOLD_MS) return OUT_OF_TURN;
    if (this.#count < MAX_HELD && this.#length < MAX_HELD_LENGTH) return undefined;
    return failure('overloaded', 'Too many calls from other domains wait for earlier ones.');
  }

  /** A line that is forgotten lives on for as long as it holds calls. */
  #lineOf(group: string, { identity }: CallParcel): Line {
    const key = `${identity.group}/${group}`;
    const line = this.#lines.get(key) ?? { passed: 0, held: new Map(), missing: new Map() };
    this.#lines.delete(key);
    if (this.#lines.set(key, line).size > MAX_LINES)
      this.#lines.delete(this.#lines.keys().next().value as string);
    return line;
  }

  #take(line: Line, after: number): Held | undefined {
    const held = line.held.get(after);
    if (held === undefined) return undefined;
    line.held.delete(after);
    held.cancelTimer();
    this.#count--;
    this.#length -= held.parcel.args.length;
    return held;
  }

  #follow(line: Line, call: number): void {
    for (let held; (held = this.#take(line, call)); call = held.parcel.identity.call) held.go();
  }

  /** Those that are held ahead of it go first. */
  #expire(line: Line, after: number): void {
    for (const each of [...line.held.keys()].filter((other) => other <= after).sort((a, b) => a - b))
      this.#follow(line, each);
  }

  #miss(line: Line, first: number): void {
    for (let call: number | undefined = first; call !== undefined;) {
      if (line.missing.size < MAX_MISSING) line.missing.set(call, this.clock.elapsed());
      const held = this.#take(line, call);
      held?.onReply(OUT_OF_TURN);
      call = held?.parcel.identity.call;
    }
  }
}
