/** The attempts that a node's groups make at one other domain. Their couriers make the next. */
import type { Cancel } from '../../base/environment.js';
import { failure, failureOf, type Reply } from '../../base/reply.js';
import type { Trace } from '../../base/tracing.js';
import type { Call, OnReply } from '../../protocol/backend.js';
import { OTHER_ID } from '../../protocol/client/failover.js';
import { type CallParcel, encodeParcel, type ProbeParcel } from '../../protocol/domains/wire.js';
import { withTrace } from '../../protocol/metadata.js';
import { DELIVER } from '../../protocol/protocol.js';
import { Finder, type FinderOptions } from './finder.js';
import { hindered, type Verdict, verdictOf } from './verdict.js';
import type { Way } from './way.js';
import { Window } from './window.js';

const MAX_PROBES = 256;
const MAX_IDLE_LANES = 1024;
const MAX_OWED = 1024;
/** A courier reports a long wait too, but counts only the time between attempts, and these may be slow. */
const WARN_AFTER_MS = 5000;

export interface DestinationOptions extends FinderOptions {
  readonly warn: (text: string) => void;
  /** It holds nothing, and may be dropped. */
  readonly emptied: () => void;
}

interface Attempt {
  /** Counts up, across lanes. */
  readonly number: number;
  readonly parcel: CallParcel;
  readonly isRepeat: boolean;
  readonly onReply: OnReply;
  cancel: Cancel | undefined;
}

/** From one group to another. */
interface Lane {
  readonly key: string;
  readonly group: string;
  readonly queued: Set<Attempt>;
  readonly sent: Set<Attempt>;
  readonly window: Window;
  /** Acknowledgements that went with refused calls. The callee keeps those replies until another call brings them. */
  readonly owed: Set<number>;
  isSending: boolean;
}

const callOf = (group: string, args: string, trace?: Trace): Call => ({
  group,
  method: DELIVER,
  args,
  identity: { kind: 'none' },
  metadata: withTrace(undefined, trace),
});

export class Destination {
  readonly #finder: Finder;
  /** Those that have attempts, and the idle ones that were used last. */
  readonly #busy = new Map<string, Lane>();
  readonly #idle = new Map<string, Lane>();
  #attempts = 0;
  #probes = 0;
  #isLooking = false;
  /** Since the last answer. */
  #trouble: { readonly since: number; told?: string } | undefined;

  constructor(
    private readonly name: string,
    private readonly options: DestinationOptions,
  ) {
    this.#finder = new Finder(name, options);
  }

  call(group: string, parcel: CallParcel, isRepeat: boolean, onReply: OnReply): Cancel {
    const lane = this.#laneOf(parcel.identity.group, group);
    const attempt: Attempt = { number: ++this.#attempts, parcel, isRepeat, onReply, cancel: undefined };
    lane.queued.add(attempt);
    this.#pump(lane);
    return () => this.#forget(lane, attempt) && attempt.cancel?.();
  }

  /** It follows a call, so there is a way if it matters. Its sender sends another if this one is dropped. */
  probe(group: string, parcel: ProbeParcel): void {
    const way = this.#finder.lastWay;
    if (way === undefined || this.#probes >= MAX_PROBES) return;
    this.#probes++;
    way.call(callOf(group, encodeParcel(parcel, this.name)), () => this.#probes--);
  }

  /** After the couriers have stopped. */
  close(): void {
    this.#finder.close();
  }

  #laneOf(caller: string, group: string): Lane {
    const key = `${caller}/${group}`;
    const lane: Lane = this.#busy.get(key) ??
      this.#idle.get(key) ?? {
        ...{ key, group, queued: new Set(), sent: new Set(), owed: new Set(), isSending: false },
        window: new Window(this.options.clock, () => this.#pump(lane)),
      };
    this.#idle.delete(key);
    this.#busy.set(key, lane);
    return lane;
  }

  #forget(lane: Lane, attempt: Attempt): boolean {
    if (!lane.queued.delete(attempt) && !lane.sent.delete(attempt)) return false;
    if (lane.queued.size + lane.sent.size > 0) return true;
    lane.window.rest();
    this.#busy.delete(lane.key);
    if (this.#idle.set(lane.key, lane).size > MAX_IDLE_LANES)
      this.#idle.delete(this.#idle.keys().next().value as string);
    return true;
  }

  /** A reply may come before its call has been handed over, so this must not recurse. */
  #pump(lane: Lane, way = this.#finder.way): void {
    if (lane.isSending || lane.queued.size === 0 || !lane.window.hasRoom()) return;
    if (way === undefined) return this.#lookUp();
    lane.isSending = true;
    for (const attempt of lane.queued) {
      this.#send(lane, attempt, way);
      if (lane.queued.size > 0 && !lane.window.hasRoom()) break;
    }
    lane.isSending = false;
  }

  #lookUp(): void {
    if (this.#isLooking) return;
    this.#isLooking = true;
    // A later call may follow a `bind` that this look-up does not see.
    const last = this.#attempts;
    void this.#finder.lookUp().then((found) => {
      const isAwaited = typeof found === 'string' && this.#turnAway(last, found);
      this.#isLooking = false;
      for (const lane of [...this.#busy.values()])
        this.#pump(lane, typeof found === 'string' ? undefined : found);
      if (this.#busy.size === 0 && !this.#finder.hasWay && !isAwaited) this.options.emptied();
    });
  }

  /** Ends the queued attempts up to `last`. Returns whether any of their calls goes on waiting. */
  #turnAway(last: number, reply: Reply): boolean {
    let isAwaited = false;
    for (const lane of [...this.#busy.values()])
      for (const attempt of [...lane.queued].filter(({ number }) => number <= last)) {
        const verdict = hindered(reply, attempt.isRepeat);
        isAwaited ||= verdict.kind !== 'refused';
        this.#end(lane, attempt, verdict);
      }
    return isAwaited;
  }

  #send(lane: Lane, attempt: Attempt, way: Way): void {
    const { parcel, isRepeat } = attempt;
    const owed = [...lane.owed];
    const identity = { ...parcel.identity, acknowledged: [...parcel.identity.acknowledged, ...owed] };
    const text = encodeParcel({ ...parcel, identity }, this.name);
    lane.queued.delete(attempt);
    lane.sent.add(attempt);
    lane.window.sent(attempt);
    attempt.cancel = way.call(callOf(lane.group, text, parcel.trace), (given) => {
      const verdict = verdictOf(this.name, text, given, isRepeat);
      if (verdict.kind === 'answered') for (const call of owed) lane.owed.delete(call);
      else this.#finder.doubt();
      if (verdict.kind === 'answered' || verdict.kind === 'refused') {
        lane.window.answered(attempt);
        this.#end(lane, attempt, verdict);
        return this.#pump(lane);
      }
      lane.window.setBack();
      // The callee would refuse those behind it. They have not left, whatever became of this one.
      const behind = [...lane.queued];
      const reply = failure('unavailable', failureOf(verdict.reply).message);
      this.#end(lane, attempt, verdict);
      for (const each of behind) this.#end(lane, each, { kind: 'setback', reply });
    });
  }

  #end(lane: Lane, attempt: Attempt, { kind, reply }: Verdict): void {
    if (!this.#forget(lane, attempt)) return;
    const { acknowledged } = attempt.parcel.identity;
    if (kind === 'answered') this.#trouble = undefined;
    else if (kind === 'refused')
      for (const call of acknowledged.slice(0, MAX_OWED - lane.owed.size)) lane.owed.add(call);
    else this.#note(reply, kind === 'stuck');
    attempt.onReply(reply);
  }

  /** Says at once, and once, what only the operator can mend. */
  #note(reply: Reply, isStuck: boolean): void {
    const now = this.options.clock.elapsed();
    const trouble = (this.#trouble ??= { since: now });
    const { message } = failureOf(reply);
    const isLong = trouble.told === undefined && now - trouble.since >= WARN_AFTER_MS;
    const isWrongId = trouble.told?.includes(OTHER_ID) !== true && message.includes(OTHER_ID);
    if (trouble.told === message || !(isStuck || isLong || isWrongId)) return;
    trouble.told = message;
    this.options.warn(`Calls to the domain ${this.name} wait. ${message}`);
  }
}
