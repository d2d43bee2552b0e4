/** What the user says must hold whenever the groups are at rest. */
import { LockstepError, messageOf } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Evidence } from '../evidence.js';
import type { Groups, Prepared } from '../scenario.js';

export async function checkInvariants(
  invariants: Prepared['invariants'],
  groups: Groups,
  evidence: Evidence,
): Promise<void> {
  const call = evidence.history.at(-1);
  for (const [name, invariant] of invariants) {
    const broken =
      name === 'invariants' ? 'The invariant does not hold' : `The invariant ${quote(name)} does not hold`;
    try {
      if ((await invariant(groups, evidence.history)) !== false) continue;
      evidence.violate('invariants', `${broken}.`, { call, rule: name });
    } catch (cause) {
      if (cause instanceof LockstepError) throw cause;
      evidence.violate('invariants', `${broken}: ${messageOf(cause)}`, {
        call,
        rule: name,
        cause,
      });
    }
    return;
  }
}
