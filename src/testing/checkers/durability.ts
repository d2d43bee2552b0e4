/** Each call that was answered is in the log for good, and the log gives the reply that its caller saw. */
import type { Evidence, Violation } from '../evidence.js';
import { describeCall, describeOutcome, describeReply } from '../words.js';

export function checkDurability(evidence: Evidence): Violation | undefined {
  const answered = evidence.calls.filter(({ outcome }) => outcome === 'ok' || outcome === 'failed');
  for (const call of answered.sort((a, b) => a.return - b.return)) {
    const journal = evidence.journalOf(call.group);
    const { begun, replies } = journal.reference;
    const positions = journal.positionsOf(call.identities);
    // A call can fail without being begun, in the service's `threads` function.
    const position =
      journal.begunAt(call.identities) ?? (call.outcome === 'failed' ? positions[0] : undefined);
    const reply = position === undefined ? undefined : replies.get(position)?.reply;
    const isRetried = positions.some((each) => begun.has(each) && replies.get(each)?.reply === call.reply);
    if (reply === call.reply || isRetried || evidence.isUnlogged(call) || evidence.isRead(call)) continue;
    const truth =
      position === undefined
        ? 'it is not in the log'
        : `the log, at position ${position}, gives ${reply === undefined ? 'no reply' : describeReply(reply)}`;
    const message = `Client ${call.client} was told ${describeCall(call)} → ${describeOutcome(call)}, but ${truth}.`;
    return { check: 'durability', at: call.return, call, message };
  }
  return undefined;
}
