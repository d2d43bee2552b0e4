/** Replicas that have run the log from its first entry compute the same. */
import type { Evidence, Sighting, Violation } from '../evidence.js';
import { describeEntry } from '../words.js';

/** The first digest, among those that pass `isWanted`, that differs from the reference's; and that in words. */
export function firstDifference(
  evidence: Evidence,
  isWanted: (sighting: Sighting) => boolean,
): (Sighting & { readonly text: string }) | undefined {
  const sighting = evidence.sightings.find(
    (each) =>
      isWanted(each) &&
      evidence.journalOf(each.group).reference.digests[each.of].get(each.position) !== each.digest,
  );
  if (sighting === undefined) return undefined;
  const { group, position, of } = sighting;
  if (of === 'state')
    return { ...sighting, text: `Its state differs at the checkpoint at position ${position}.` };
  const record = evidence.journalOf(group).records.findLast(({ first }) => first <= position);
  const calls = record?.entries
    .filter(({ entry }) => entry.kind === 'call')
    .map(({ entry }) => describeEntry(group, entry));
  const during = calls?.length ? `, on reaching ${calls.slice(0, 3).join(', ')}` : '';
  return { ...sighting, text: `Its output differs by position ${position}${during}.` };
}

export function disagreement({ at, member }: Pick<Sighting, 'at' | 'member'>, how: string): Violation {
  const cause = 'Something from outside the log has reached the service.';
  const message = `Member ${member} does not agree with another replica that ran the same log. ${how} ${cause}`;
  return { check: 'agreement', at, member, message };
}

export function checkAgreement(evidence: Evidence): Violation | undefined {
  const odd = firstDifference(evidence, ({ from }) => from === 0);
  return odd && disagreement(odd, odd.text);
}
