import { checkAgreement } from './checkers/agreement.js';
import { checkDurability } from './checkers/durability.js';
import { checkEffects } from './checkers/effects.js';
import { checkExactlyOnce } from './checkers/exactly-once.js';
import { checkUncaught } from './checkers/invariants.js';
import { checkLinearizability } from './checkers/linearizability.js';
import { checkProgress } from './checkers/progress.js';
import { checkRecovery } from './checkers/recovery.js';
import type { Evidence, Violation } from './evidence.js';
import type { Plan } from './plan.js';
import type { Prepared } from './scenario.js';

/** A run that has ended. */
export interface Run {
  readonly plan: Plan;
  readonly evidence: Evidence;
  /** The first of each check that failed, earliest first. */
  readonly violations: readonly Violation[];
  /** One that only a shorter run could prove. */
  readonly suspicion?: Violation;
}

/** Counts what became of retries, as the references saw it. */
function countRetries(evidence: Evidence): void {
  for (const journal of evidence.journals.values()) {
    const { begun, joined, replies } = journal.reference;
    for (let position = 1; position <= journal.last; position++) {
      const entry = journal.entryAt(position);
      if (entry?.kind !== 'call' || begun.has(position)) continue;
      const kind = entry.identity.kind === 'group' ? 'repeated nested call' : 'retry';
      const reply = replies.get(position)?.reply;
      if (joined.has(position)) evidence.reach(`${kind} joined its running call`);
      else if (reply?.startsWith('=')) evidence.reach(`${kind} got the retained reply`);
      else if (reply?.includes('"session-expired"'))
        evidence.reach('call refused as its session had expired');
    }
  }
}

export function judge(scenario: Prepared, plan: Plan, evidence: Evidence): Run {
  countRetries(evidence);
  const found = [
    checkAgreement,
    checkRecovery,
    checkDurability,
    checkExactlyOnce,
    checkEffects,
    checkProgress,
    checkUncaught,
  ].flatMap((check) => check(evidence, scenario) ?? []);
  // A service that is not deterministic is no model of itself.
  const order = found.some(({ check }) => check === 'agreement')
    ? undefined
    : checkLinearizability(evidence, scenario);
  const all = [...found, ...(order && !order.isUnproven ? [order] : []), ...evidence.violations].sort(
    (a, b) => a.at - b.at,
  );
  const violations = all.filter(
    ({ check }, index) => all.findIndex((other) => other.check === check) === index,
  );
  // A replica that differs gives other replies than the log does, which is the same fault again.
  const isEcho = ({ check }: Violation): boolean =>
    check === 'durability' && ['agreement', 'recovery'].includes(violations[0]?.check ?? '');
  return {
    plan,
    evidence,
    violations: violations.filter((each) => !isEcho(each)),
    suspicion: order?.isUnproven ? order : undefined,
  };
}
