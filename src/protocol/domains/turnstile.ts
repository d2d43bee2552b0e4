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

interface Attempt {
  readonly parcel: CallParcel;
  readonly deliver: (onReply: OnReply) => Cancel | undefined;
  readonly onReply: OnReply;
  cancel: Cancel | undefined;
}

/** The calls from one group to another. */
interface Line {
  /** Those up to this one are taken to be in the log, or on their way there. */
  passed: number;
  /** A call that was let go out of turn. Those behind it wait to see whether the log refuses it. */
  scout: number | undefined;
  /** By the call that each waits for. */
  readonly held: Map<number, Attempt>;
  /** The calls that were turned away since one last passed, and when. */
  readonly missing: Map<number, number>;
  /** It runs while calls are held, from when the line last moved. */
  cancelTimer: Cancel | undefined;
}

export class Turnstile {
  /** The one that was used last comes last. */
  readonly #lines = new Map<string, Line>();
  #count = 0;
  #length = 0;

  constructor(private readonly clock: Pick<Clock, 'after' | 'elapsed'>) {}

  /** Calls `deliver` in the call's turn, unless it answers the call itself. */
  enter(group: string, parcel: CallParcel, deliver: Attempt['deliver'], onReply: OnReply): Cancel {
    const line = this.#lineOf(group, parcel);
    const { call, after } = parcel.identity;
    const attempt: Attempt = { parcel, deliver, onReply, cancel: undefined };
    const refusal = after <= line.passed ? undefined : this.#refusalOf(line, after);
    if (refusal !== undefined) {
      this.#miss(line, call);
      onReply(refusal);
    } else if (after <= line.passed) {
      this.#pass(line, attempt);
      this.#follow(line, call);
    } else {
      this.#take(line, after)?.onReply(failure('unavailable', 'Another attempt has taken its place.'));
      line.held.set(after, attempt);
      this.#count++;
      this.#length += parcel.args.length;
      this.#watch(line);
    }
    return () => {
      if (line.held.get(after) === attempt) this.#take(line, after);
      else attempt.cancel?.();
    };
  }

  /** The call did not get this far, so those behind it need not wait. */
  turnedAway(group: string, parcel: CallParcel): void {
    this.#miss(this.#lineOf(group, parcel), parcel.identity.call);
  }

  #refusalOf(line: Line, after: number): Reply | undefined {
    if (this.clock.elapsed() - (line.missing.get(after) ?? -Infinity) < HOLD_MS) return OUT_OF_TURN;
    if (this.#count < MAX_HELD && this.#length < MAX_HELD_LENGTH) return undefined;
    const limits = `The limit is ${MAX_HELD} calls, or ${MAX_HELD_LENGTH} characters.`;
    return failure('overloaded', `Too many calls from other domains wait for earlier ones. ${limits}`);
  }

  /** A line that is forgotten lives on for as long as it holds calls. */
  #lineOf(group: string, { identity }: CallParcel): Line {
    const key = `${identity.group}/${group}`;
    const line = this.#lines.get(key) ?? {
      passed: 0,
      scout: undefined,
      cancelTimer: undefined,
      held: new Map(),
      missing: new Map(),
    };
    this.#lines.delete(key);
    if (this.#lines.set(key, line).size > MAX_LINES)
      this.#lines.delete(this.#lines.keys().next().value as string);
    return line;
  }

  #take(line: Line, after: number): Attempt | undefined {
    const attempt = line.held.get(after);
    if (attempt === undefined) return undefined;
    line.held.delete(after);
    this.#count--;
    this.#length -= attempt.parcel.args.length;
    if (line.held.size === 0) this.#unwatch(line);
    return attempt;
  }

  #pass(line: Line, attempt: Attempt): void {
    line.passed = Math.max(line.passed, attempt.parcel.identity.call);
    line.missing.clear();
    this.#deliver(line, attempt);
  }

  #deliver(line: Line, attempt: Attempt): void {
    const { call } = attempt.parcel.identity;
    attempt.cancel = attempt.deliver((reply) => {
      if (isSetback(reply)) {
        line.passed = Math.min(line.passed, call - 1);
        if (line.scout === call) line.scout = undefined;
        this.#miss(line, call);
      } else if (line.scout === call) this.#trust(line, call);
      attempt.onReply(reply);
    });
  }

  #follow(line: Line, call: number): void {
    for (let next; (next = this.#take(line, call)); call = next.parcel.identity.call) this.#pass(line, next);
    this.#unwatch(line);
    this.#watch(line);
  }

  #trust(line: Line, scout: number): void {
    [line.scout, line.passed] = [undefined, Math.max(line.passed, scout)];
    this.#follow(line, scout);
  }

  #watch(line: Line): void {
    if (line.held.size === 0) return;
    line.cancelTimer ??= this.clock.after(HOLD_MS, () => {
      line.cancelTimer = undefined;
      // A refusal would have come by now.
      if (line.scout !== undefined) return this.#trust(line, line.scout);
      const first = this.#take(
        line,
        [...line.held.keys()].reduce((a, b) => Math.min(a, b)),
      ) as Attempt;
      line.scout = first.parcel.identity.call;
      this.#deliver(line, first);
      this.#watch(line);
    });
  }

  #unwatch(line: Line): void {
    line.cancelTimer?.();
    line.cancelTimer = undefined;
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
