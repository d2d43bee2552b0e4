/** What the user says must hold whenever the groups are at rest. */
import { LockstepError, messageOf } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Evidence, Violation } from '../evidence.js';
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
      const result = await invariant(groups, evidence.history);
      if (result === undefined || Boolean(result)) continue;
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

/** No error escapes a service's timers, one-way calls or promises, where no caller would hear of it. */
export function checkUncaught(evidence: Evidence, { allowUncaught }: Prepared): Violation | undefined {
  for (const [group, journal] of allowUncaught ? [] : evidence.journals) {
    for (const { at, text } of journal.reference.uncaught) {
      const message = `No caller hears of this error in ${group}. To let such errors pass, set \`allowUncaught\`. ${text}`;
      return { check: 'invariants', at: Math.min(at, evidence.now()), rule: 'uncaught', message };
    }
  }
  return undefined;
}
