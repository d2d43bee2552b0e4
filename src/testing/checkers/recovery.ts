/** The state can be captured, and a replica that is restored from it equals one that never stopped. */
import type { Evidence, Sighting, Violation } from '../evidence.js';
import { firstDifference } from './agreement.js';

export function badRestore(
  { at, member, from }: Pick<Sighting, 'at' | 'member' | 'from'>,
  how: string,
): Violation {
  const who = `Member ${member}, restored from the checkpoint at position ${from},`;
  const advice = 'If the service has getState() and setState(), look for a field that they leave out.';
  return {
    check: 'recovery',
    at,
    member,
    message: `${who} differs from a replica that never stopped. ${how} ${advice}`,
  };
}

export function checkRecovery(evidence: Evidence): Violation | undefined {
  for (const [group, journal] of evidence.journals) {
    for (const { position, problem } of journal.reference.refusals) {
      const message = `No checkpoint can be taken of ${group}, so its log would grow for ever. ${problem}`;
      return { check: 'recovery', at: journal.loggedAt(position), message };
    }
  }
  const odd = firstDifference(evidence, ({ from }) => from > 0);
  return odd && badRestore(odd, odd.text);
}
