import { failure, failureOf, isFailure, type Reply } from '../base/reply.js';
import { listOf, quote } from '../base/text.js';
import type { Routed } from './gate.js';
import type { Group } from './group.js';

/**
 * Carries calls between the groups of a node. It keeps no calls: each stays in its caller's replicated outbox
 * until the reply is in the caller's log, and is sent again after each restart. The callee filters the repeats.
 */
export class Router {
  /** The groups that have passed a call to another, and those that were passed one. */
  readonly callers = new Set<Group>();
  readonly callees = new Set<Group>();

  constructor(
    private readonly groups: ReadonlyMap<string, Group>,
    /** The groups that have data here, whether or not they are running. */
    private readonly stored: readonly string[],
  ) {}

  route(from: Group, output: Routed): void {
    const target = this.groups.get(output.group);
    if (output.kind === 'probe') return target?.deliver(output.entry);
    const answer = (reply: Reply): void => {
      if (isFinal(reply)) from.deliver({ kind: 'reply', call: output.call, reply });
    };
    if (target) {
      if (target !== from) this.callers.add(from);
      this.callees.add(target);
      return target.deliver(output.entry, answer);
    }
    if (!output.isRepeat || !this.stored.includes(output.group))
      return answer(unknownGroup(output.group, this.groups));
    // It may have run there, so "not executed" could be a lie.
    from.report(
      'warn',
      `A call to ${output.group} is unanswered, and stays so until that group is run again.`,
    );
  }
}

/** The others say only that the callee has stopped. */
function isFinal(reply: Reply): boolean {
  return !isFailure(reply) || !['unavailable', 'interrupted'].includes(failureOf(reply).code);
}

export function unknownGroup(name: string, groups: ReadonlyMap<string, Group>): Reply {
  return failure(
    'unknown-group',
    `There is no group ${quote(name)}. The groups are: ${listOf([...groups.keys()])}.`,
  );
}
