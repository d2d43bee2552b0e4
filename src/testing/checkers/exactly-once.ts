/** No call is begun twice, whether a client or a group made it; and none that its caller was told had not run. */
import { groupNameOf } from '../../base/identity.js';
import type { Entry } from '../../logging/entries.js';
import type { Call, Evidence, Violation } from '../evidence.js';
import { identityKey } from '../journal.js';
import { describeEntry } from '../words.js';

/** The call that a group made, if this entry is that call. */
function sendBehind(
  evidence: Evidence,
  group: string,
  entry: Extract<Entry, { kind: 'call' }>,
): object | undefined {
  if (entry.identity.kind !== 'group') return undefined;
  const send = evidence.journals
    .get(groupNameOf(entry.identity.group))
    ?.reference.sends.get(entry.identity.call);
  const isSame =
    send?.entry.kind === 'call' && send.entry.method === entry.method && send.entry.args === entry.args;
  return isSame && send.group === group && identityKey(send.entry.identity) === identityKey(entry.identity)
    ? send
    : undefined;
}

export function checkExactlyOnce(evidence: Evidence): Violation | undefined {
  const calls = new Map<string, Call>();
  for (const call of evidence.calls)
    for (const key of call.identities) calls.set(`${call.group} ${key}`, call);
  const ofReferences = [...evidence.journals].flatMap(([group, journal]) =>
    [...journal.reference.begun].map((position) => ({
      at: journal.loggedAt(position),
      group,
      position,
      member: undefined,
      loads: 0,
    })),
  );
  /** Where each call was first begun. */
  const firsts = new Map<object | string, number>();
  const seen = new Set<string>();
  for (const { at, group, position, member, loads } of [...ofReferences, ...evidence.executions].sort(
    (a, b) => a.at - b.at,
  )) {
    const journal = evidence.journalOf(group);
    const entry = journal.entryAt(position);
    if (entry?.kind !== 'call') continue;
    const key = identityKey(entry.identity);
    const call = calls.get(`${group} ${key}`);
    const origin = call ?? (evidence.unloggedSends.has(key) ? key : sendBehind(evidence, group, entry));
    const first = origin === undefined ? undefined : (firsts.get(origin) ?? position);
    // A key that has been forgotten counts as a new one.
    if (
      entry.identity.kind === 'key' &&
      journal.loggedAt(position) - journal.loggedAt(first ?? position) > journal.reference.keepMs
    )
      continue;
    const execution = `${member ?? group} ${loads} ${position}`;
    let fault: string | undefined;
    if (origin === undefined) fault = `ran at position ${position}, though no client or group made that call`;
    else if (first !== position) fault = `ran twice, at positions ${first ?? ''} and ${position}`;
    else if (seen.has(execution)) fault = `ran twice at position ${position}`;
    else if (call?.outcome === 'not-executed')
      fault = `ran at position ${position}, though its caller was told that it had not`;
    else firsts.set(origin, position);
    seen.add(execution);
    if (fault !== undefined)
      return { check: 'exactly-once', at, call, member, message: `${describeEntry(group, entry)} ${fault}.` };
  }
  return undefined;
}
