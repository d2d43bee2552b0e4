/** Calls whose callers want more than the first reply: one that most members gave, or each member's. */
import type { Replies } from '../base/identity.js';
import { errorOf, failure, failureOf, isFailure, type Reply, resultOf, returned } from '../base/reply.js';
import type { Results } from '../replica/messages.js';
import { forEachReply } from '../replica/outputs.js';
import type { OnReply } from './context.js';
import type { Link } from './link.js';

interface Tally {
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
      wanted,
      voters,
      onReply,
      awaited,
      replies: new Map(),
      releasedAt: undefined,
    };
    this.#open.add(tally);
    return (first, at) => {
      tally.releasedAt = at;
      if (first !== undefined && !isRefusal(first)) this.#count(tally);
      else if (this.#open.delete(tally) && first !== undefined) onReply(first);
    };
  }

  take(link: Link, { outputs, replies, through }: Results): void {
    if (this.isEmpty) return;
    const [given, joined] = [new Map<number, Reply>(), new Map<number, number>()];
    forEachReply(replies, (position, reply) => given.set(position, reply));
    for (const output of outputs) if (output.kind === 'joined') joined.set(output.position, output.original);
    for (const tally of this.#open) {
      const asked = tally.awaited.get(link);
      if (asked === undefined) continue;
      const position = joined.get(asked) ?? asked;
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

  #count(tally: Tally): void {
    for (const link of tally.awaited.keys()) if (link.isEnded || !link.executes) tally.awaited.delete(link);
    const verdict = tally.releasedAt === undefined ? undefined : verdictOf(tally);
    if (verdict !== undefined && this.#open.delete(tally)) tally.onReply(verdict);
  }
}
