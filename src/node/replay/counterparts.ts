/** Finds, for what new code sends, the same thing sent by the recorded code, and so the answer that the log has for it. */
import { Queue } from '../../base/queue.js';
import { failureOf, isFailure, type Reply } from '../../base/reply.js';
import { isPlainJson } from '../../base/value.js';
import { keyOf } from '../../group/trial.js';
import type { Act, Call } from './player.js';

export interface Counterpart {
  readonly act: Act;
  readonly position: number;
  /** Rises with each thing that the recorded code sends. */
  readonly sequence: number;
  /** Set once the new code has got as far as the entry that holds it. */
  reply?: Reply;
  /** The id under which the new code waits for that. */
  awaitedAs?: number;
}

/** A stack names lines and columns, which any edit moves. */
function withoutStacks(value: string): string {
  if (isPlainJson(value) || !value.includes('"$":"Error"')) return value;
  const drop = (_: string, part: { $?: unknown; v?: object } | null): unknown =>
    part?.$ === 'Error' ? { ...part, v: { ...part.v, stack: undefined } } : part;
  return JSON.stringify(JSON.parse(value.slice(1), drop));
}

export function isSameReply(first: Reply, second: Reply): boolean {
  const essence = (reply: Reply): string => {
    if (!isFailure(reply)) return `=${withoutStacks(reply.slice(1))}`;
    const { code, message, thrown = '' } = failureOf(reply);
    return JSON.stringify([code, message, withoutStacks(thrown)]);
  };
  return first === second || essence(first) === essence(second);
}

/** The same question may get another answer at another time, so it counts only for the same call of the log. */
function identityOf(act: Act): string {
  const cause = act.cause?.position ?? act.cause?.method ?? '';
  if (act.kind === 'event') return `${cause} ${JSON.stringify([act.topic, withoutStacks(act.data)])}`;
  const { group, method, args, oneWay } = act;
  return `${cause} ${String(oneWay)} ${keyOf(group, { method, args: withoutStacks(args) })}`;
}

export class Counterparts {
  /** Oldest first. */
  readonly unclaimed = new Set<Counterpart>();
  readonly #byIdentity = new Map<string, Queue<Counterpart>>();
  readonly #unanswered = new Map<number, Counterpart>();
  /** For each recorded operation, the last sequence that was claimed of its calls to each group, and of its events. */
  readonly #reached = new WeakMap<Call, Map<string | undefined, number>>();
  #count = 0;

  record(act: Act, position: number): void {
    const [counterpart, identity] = [{ act, position, sequence: ++this.#count }, identityOf(act)];
    const same = this.#byIdentity.get(identity) ?? new Queue();
    this.#byIdentity.set(identity, same);
    same.push(counterpart);
    this.unclaimed.add(counterpart);
    if (act.kind === 'call') this.#unanswered.set(act.id, counterpart);
  }

  claim(act: Act): Counterpart | undefined {
    const identity = identityOf(act);
    const same = this.#byIdentity.get(identity);
    let counterpart = same?.shift();
    while (counterpart && !this.#reach(counterpart)) counterpart = same?.shift();
    if (same?.size === 0) this.#byIdentity.delete(identity);
    if (counterpart) this.unclaimed.delete(counterpart);
    return counterpart;
  }

  /** Takes the reply to one of the recorded code's calls. Returns the id of the new code's that waits for it. */
  answer(id: number, reply: Reply): number | undefined {
    const counterpart = this.#unanswered.get(id);
    this.#unanswered.delete(id);
    if (counterpart) counterpart.reply = reply;
    return counterpart?.awaitedAs;
  }

  /** False if the new code has overtaken it: an answer from before another call says nothing of the time after that. */
  #reach({ act, sequence }: Counterpart): boolean {
    if (act.cause === undefined) return true;
    const reached = this.#reached.get(act.cause) ?? new Map<string | undefined, number>();
    const receiver = act.kind === 'call' ? act.group : undefined;
    if (sequence < (reached.get(receiver) ?? 0)) return false;
    this.#reached.set(act.cause, reached.set(receiver, sequence));
    return true;
  }
}
