/** The state can be captured, and a replica that is restored from it equals one that never stopped. */
import type { Evidence, Violation } from '../evidence.js';
import { firstDifference } from './agreement.js';

export function checkRecovery(evidence: Evidence): Violation | undefined {
  for (const [group, journal] of evidence.journals) {
    for (const { position, problem } of journal.reference.refusals) {
      const message = `No checkpoint can be taken of ${group}, so its log would grow for ever. ${problem}`;
      return { check: 'recovery', at: journal.loggedAt(position), message };
    }
  }
  const odd = firstDifference(evidence, ({ from }) => from > 0);
  if (odd === undefined) return undefined;
  const who = `Member ${odd.member}, restored from the checkpoint at position ${odd.from},`;
  const advice = 'If the service has getState() and setState(), look for a field that they leave out.';
  const message = `${who} differs from a replica that never stopped. ${odd.text} ${advice}`;
  return { check: 'recovery', at: odd.at, member: odd.member, message };
}
