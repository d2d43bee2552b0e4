import { CallError } from '../base/errors.js';
import { type Reply, resultOf } from '../base/reply.js';
import { deferred, within } from '../base/waiting.js';
import type { Inspection } from '../base/watching.js';
import type { ClusterNode } from './node.js';

const TIMEOUT_MS = 2000;

/** Unlike a change, it does not wait for the group to have a leader. */
export async function inspectAtLeader(
  { parts, board, isolation }: ClusterNode,
  group: string,
): Promise<Inspection> {
  const leader = board.leaderOf(group)?.run;
  if (isolation !== undefined || leader === undefined)
    throw new CallError('unavailable', isolation ?? `${group} has no leader that this node hears.`);
  const answer = deferred<Reply | undefined>();
  const cancel = parts.peers.ask(leader, 'inspect', group, answer.resolve);
  const reply = await within(parts.clock, TIMEOUT_MS, answer.promise);
  cancel?.();
  if (reply !== undefined) return resultOf(reply) as Inspection;
  throw new CallError(
    'unavailable',
    `The leader of ${group} has not said how it is. An inspection waits ${TIMEOUT_MS} ms at most.`,
  );
}
