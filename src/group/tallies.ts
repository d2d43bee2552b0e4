/** Calls whose callers want more than the first reply: one that most members gave, or each member's. */
import type { Replies } from '../base/identity.js';
import { Queue } from '../base/queue.js';
import { errorOf, failure, failureOf, isFailure, type Reply, resultOf, returned } from '../base/reply.js';
import type { Results } from '../replica/messages.js';
import { forEachReply } from '../replica/outputs.js';
import type { OnReply } from './context.js';
import type { Link } from './link.js';

interface Tally {
  /** The call's own, and then that of the call which it retries. */
  readonly positions: [number, ...number[]];
  readonly wanted: Replies;
  voters: number;
  readonly onReply: OnReply;
  /** Those that have still to answer, each with the position whose reply that will be. */
  readonly awaited: Map<Link, number>;
  readonly replies: Map<string, Reply>;
  /** Where the gate gave out the call's reply, once it has. */
  releasedAt: number | undefined;
}

/** Whether it is Lockstep's word on the call, and not the service's. */
const isRefusal = (reply: Reply): boolean => isFailure(reply) && failureOf(reply).code !== 'service-error';

function verdictOf({ wanted, voters, awaited, replies }: Tally): Reply | undefined {
  if (wanted === 'all' && awaited.size === 0 && replies.size > 0) {
    const sorted = [...replies].sort(([a], [b]) => a.length - b.length || (a < b ? -1 : 1));
    return returned(
      sorted.map(([member, reply]) =>
        isFailure(reply) ? { member, error: errorOf(reply) } : { member, result: resultOf(reply) },
      ),
    );
  }
  const given = [...replies.values()];
  const most =
    wanted === 'majority'
      ? given.find((reply) => given.filter((other) => other === reply).length > voters >> 1)
      : undefined;
  if (most !== undefined || awaited.size > 0) return most;
  return failure('interrupted', 'The call has run, but too few members stayed up to answer it.');
}

export class Tallies {
  readonly #open = new Set<Tally>();
  // These two find the tallies that a member's report bears on, however many others are queued or parked.
  readonly #byPosition = new Map<number, Set<Tally>>();
  /** For each member, those that it had not answered when the gate gave out their reply, in that order. */
  readonly #owed = new WeakMap<Link, Queue<Tally>>();

  get isEmpty(): boolean {
    return this.#open.size === 0;
  }

  /** Call this when the call is stored. Give what it returns the reply that the gate gives out, with its position. */
  open(
    position: number,
    wanted: Replies,
    links: readonly Link[],
    voters: number,
    onReply: OnReply,
  ): (first: Reply | undefined, at: number) => void {
    const awaited = new Map(links.map((link) => [link, position]));
    const tally: Tally = {
      positions: [position],
      wanted,
      voters,
      onReply,
      awaited,
      replies: new Map(),
      releasedAt: undefined,
    };
    this.#open.add(tally);
    this.#index(tally, position);
    return (first, at) => {
      tally.releasedAt = at;
      if (first !== undefined && !isRefusal(first)) this.#count(tally);
      else if (this.#close(tally) && first !== undefined) onReply(first);
      if (this.#open.has(tally)) for (const link of awaited.keys()) this.#owedBy(link).push(tally);
    };
  }

  take(link: Link, { outputs, replies, through }: Results): void {
    if (this.isEmpty) return void this.#owed.delete(link);
    const [given, joined] = [new Map<number, Reply>(), new Map<number, number>()];
    forEachReply(replies, (position, reply) => given.set(position, reply));
    for (const output of outputs) if (output.kind === 'joined') joined.set(output.position, output.original);
    for (const tally of this.#concerned(link, [...given.keys(), ...joined.keys()], through)) {
      const asked = tally.awaited.get(link);
      if (asked === undefined || !this.#open.has(tally)) continue;
      const position = joined.get(asked) ?? asked;
      if (!tally.positions.includes(position)) {
        tally.positions.push(position);
        this.#index(tally, position);
      }
      const reply = given.get(position);
      if (reply !== undefined) tally.replies.set(link.id, reply);
      // One that has passed the reply without giving it began at a later checkpoint.
      if (reply !== undefined || through >= (tally.releasedAt ?? Infinity)) tally.awaited.delete(link);
      else tally.awaited.set(link, position);
      this.#count(tally);
    }
  }

  /** This member is about to be removed on purpose, so a majority of the others will do. */
  excuse(link: Link): void {
    for (const tally of this.#open) if (tally.awaited.has(link) && tally.voters > 1) tally.voters--;
  }

  /** Call this when members have ended, or changed their roles. */
  review(): void {
    for (const tally of this.#open) this.#count(tally);
  }

  /** Those that wait at one of these positions, or that the member has passed, oldest first. */
  #concerned(link: Link, positions: readonly number[], through: number): Tally[] {
    const tallies = new Set<Tally>();
    for (const position of positions)
      for (const tally of this.#byPosition.get(position) ?? []) tallies.add(tally);
    const owed = this.#owedBy(link);
    while ((owed.peek()?.releasedAt ?? Infinity) <= through) tallies.add(owed.shift() as Tally);
    return [...tallies].sort((a, b) => a.positions[0] - b.positions[0]);
  }

  #owedBy(link: Link): Queue<Tally> {
    const owed = this.#owed.get(link) ?? new Queue<Tally>();
    this.#owed.set(link, owed);
    return owed;
  }

  #index(tally: Tally, position: number): void {
    this.#byPosition.set(position, (this.#byPosition.get(position) ?? new Set<Tally>()).add(tally));
  }

  /** Returns false if it was closed before. */
  #close(tally: Tally): boolean {
    for (const position of tally.positions) {
      const tallies = this.#byPosition.get(position);
      if (tallies?.delete(tally) && tallies.size === 0) this.#byPosition.delete(position);
    }
    return this.#open.delete(tally);
  }

  #count(tally: Tally): void {
    for (const link of tally.awaited.keys()) if (link.isEnded || !link.executes) tally.awaited.delete(link);
    const verdict = tally.releasedAt === undefined ? undefined : verdictOf(tally);
    if (verdict !== undefined && this.#close(tally)) tally.onReply(verdict);
  }
}
