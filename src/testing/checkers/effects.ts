/** An effect has one result in the log, and one key for all its attempts, which no other effect has. */
import { EFFECTS } from '../../base/effects.js';
import { groupNameOf } from '../../base/identity.js';
import type { Attempted, Evidence, Violation } from '../evidence.js';
import type { Journal } from '../journal.js';
import { describeEntry } from '../words.js';

/** The positions of each effect's results, by its call. */
function resultsIn({ records, reference }: Journal): Map<number, number[]> {
  const results = new Map<number, number[]>();
  for (const { first, entries } of records) {
    entries.forEach(({ entry }, index) => {
      if (entry.kind !== 'reply' || reference.sends.get(entry.call)?.group !== EFFECTS) return;
      results.set(entry.call, [...(results.get(entry.call) ?? []), first + index]);
    });
  }
  return results;
}

function checkKeys(evidence: Evidence): Violation | undefined {
  const [keys, owners] = [new Map<string, string>(), new Map<string, string>()];
  for (const { at, caller, call, label, args, idempotencyKey } of evidence.attempts) {
    const effect = `${caller} ${call} ${label} ${args}`;
    const [key = idempotencyKey, owner = effect] = [keys.get(effect), owners.get(idempotencyKey)];
    if (keys.has(effect)) evidence.reach('effect attempted again');
    keys.set(effect, key);
    owners.set(idempotencyKey, owner);
    if (key === idempotencyKey && owner === effect) continue;
    const fault = owner === effect ? `was attempted under two keys, ${key} and` : 'has the key of another,';
    const message = `The effect ${label}() of ${groupNameOf(caller)} ${fault} ${idempotencyKey}.`;
    return { check: 'exactly-once', at, message };
  }
  return undefined;
}

export function checkEffects(evidence: Evidence): Violation | undefined {
  if (evidence.attempts.length === 0) return undefined;
  // After a skip the log is computed afresh, and a call's id may then be another's.
  const hasSkips = evidence.hasFaultIn(0, Infinity, (kind) => kind === 'poison-call');
  const latest = new Map<string, Attempted>(
    // No fence reaches the outside world. There the key makes a former leader's attempt harmless.
    evidence.attempts
      .filter(({ isDeposed }) => !isDeposed)
      .map((attempt) => [`${attempt.caller} ${attempt.call}`, attempt]),
  );
  for (const [group, journal] of hasSkips ? [] : evidence.journals) {
    for (const [call, [first = 0, second]] of resultsIn(journal)) {
      const entry = journal.reference.sends.get(call)?.entry;
      const caller = entry?.kind === 'call' && entry.identity.kind === 'group' ? entry.identity.group : '';
      const at = latest.get(`${caller} ${call}`)?.at ?? 0;
      const effect = `In ${group}, ${describeEntry(EFFECTS, entry)}`;
      if (second !== undefined) {
        const message = `${effect} has two results, at positions ${first} and ${second}.`;
        return { check: 'exactly-once', at: journal.loggedAt(second), message };
      }
      if (evidence.isVirtual && at > journal.loggedAt(first)) {
        const message = `${effect} was attempted again, though its result was at position ${first}.`;
        return { check: 'exactly-once', at, message };
      }
    }
  }
  return checkKeys(evidence);
}
