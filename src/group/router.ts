import { outcomeOf } from '../base/errors.js';
import { failure, failureOf, isFailure, type Reply } from '../base/reply.js';
import { listOf, quote } from '../base/text.js';
import type { Entry } from '../logging/entries.js';
import type { OnReply, Origin, Routed } from './context.js';
import { isSetback, type Post } from './courier.js';
import type { Group } from './group.js';
import { remember } from './recent.js';

/** The latest names are remembered for each caller. A service may make up any number. */
const MAX_UNHEARD = 1000;

/**
 * Carries calls between the groups of a node. It keeps no calls: each stays in its caller's replicated outbox
 * until the reply is in the caller's log, and is sent again after each restart. The callee filters the repeats.
 */
export class Router {
  /** The groups that have passed a call to another, and those that were passed one. */
  readonly #callers = new WeakSet<Origin>();
  readonly #callees = new WeakSet<Group>();
  /** For each group, how many of its attempts may have reached another domain. */
  readonly #abroad = new WeakMap<Origin, number>();
  /** For each caller, its last call that found no group. A group that is made later must not wait for that one. */
  readonly #unheard = new WeakMap<Origin, Map<string, number>>();

  /** The calls that a stopped group has left for its next start. Their callers' outboxes bound them. */
  readonly #unanswered = new WeakMap<Group, (() => void)[]>();

  constructor(
    private readonly groups: ReadonlyMap<string, Group>,
    /** The groups that have data here, whether or not they are running. */
    private readonly stored: ReadonlySet<string>,
  ) {}

  route(from: Origin, output: Routed): void {
    const { group } = output;
    const target = this.groups.get(group);
    if (output.kind === 'probe') return target?.deliver(output.entry);
    const { call } = output;
    const answerHere = (reply: Reply): void => {
      const unheard = this.#unheard.get(from) ?? new Map<string, number>();
      this.#unheard.set(from, unheard);
      remember(unheard, group, call, MAX_UNHEARD);
      from.deliver({ kind: 'reply', call, reply });
    };
    if (target) {
      if (target !== from) this.#callers.add(from);
      this.#callees.add(target);
      return target.deliver(this.#inOrder(from, group, output.entry), (reply) => {
        if (!isSetback(reply)) from.deliver({ kind: 'reply', call, reply });
        else
          this.#leaveWith(target, () =>
            answerHere(failure('stalled', `${group} was removed before it had answered.`)),
          );
      });
    }
    if (!output.isRepeat || !this.stored.has(group)) return answerHere(unknownGroup(group, this.groups));
    // It may have run there, so "not executed" could be a lie.
    from.report('warn', `A call to ${group} is unanswered, and stays so until that group is run again.`);
  }

  /** One attempt from a group of another domain. Like a local call it needs no start: two bootstraps may wait for each other. */
  take(group: string, entry: Entry, onReply?: OnReply): void {
    const target = this.groups.get(group);
    if (target && onReply) this.#callees.add(target);
    if (target) target.deliver(entry, onReply);
    // An earlier attempt may have run there.
    else if (this.stored.has(group)) onReply?.(failure('unavailable', `${group} is not running.`));
    else onReply?.(unknownGroup(group, this.groups));
  }

  /** The same post, which tells `hasDealt` of this group's calls to other domains. */
  watching(from: () => Group, post: Post): Post {
    const count = (change: number): unknown =>
      this.#abroad.set(from(), (this.#abroad.get(from()) ?? 0) + change);
    return (mail, onReply) => {
      if (onReply === undefined) return post(mail);
      count(1);
      return post(mail, (reply) => {
        if (isFailure(reply) && outcomeOf(failureOf(reply).code) === 'not-executed') count(-1);
        onReply(reply);
      });
    };
  }

  /** Whether calls may have passed between it and another group. */
  hasDealt(group: Group): boolean {
    const hasCalled = this.#callers.has(group) || (this.#abroad.get(group) ?? 0) > 0;
    return hasCalled || (this.#callees.has(group) && group.hasBootstrapped);
  }

  /** The group has stopped, and will not be started again. */
  removed(group: Group): void {
    for (const giveUp of this.#unanswered.get(group)?.splice(0) ?? []) giveUp();
  }

  #leaveWith(group: Group, giveUp: () => void): void {
    const unanswered = this.#unanswered.get(group) ?? [];
    this.#unanswered.set(group, unanswered);
    unanswered.push(giveUp);
  }

  #inOrder(from: Origin, group: string, entry: Entry): Entry {
    const unheard = this.#unheard.get(from)?.get(group);
    if (unheard === undefined || entry.kind !== 'call' || entry.identity.kind !== 'group') return entry;
    return entry.identity.after > unheard ? entry : { ...entry, identity: { ...entry.identity, after: 0 } };
  }
}

export function unknownGroup(name: string, groups: ReadonlyMap<string, unknown>): Reply {
  return failure(
    'unknown-group',
    `There is no group ${quote(name)}. The groups are: ${listOf([...groups.keys()])}.`,
  );
}
