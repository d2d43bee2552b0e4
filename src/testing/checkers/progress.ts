/** Once the faults have ended, every group serves, every member catches up, and no call is left hanging. */
import { failureOf, isFailure } from '../../base/reply.js';
import { listOf } from '../../base/text.js';
import { deferred, sleep, within } from '../../base/waiting.js';
import type { Evidence, Violation } from '../evidence.js';
import { identityKey } from '../journal.js';
import type { Prepared } from '../scenario.js';
import type { Sizing, Target } from '../target.js';
import { describeCall, describeEntry } from '../words.js';

const MAX_POLL_MS = 500;
/** Work that keeps causing more is waited for this many times the time-out. */
const PATIENCE = 10;

/** Resolves to what `find` still gives once nothing has left its list for `timeoutMs`. */
async function untilNone(
  target: Target,
  evidence: Evidence,
  timeoutMs: number,
  find: () => Promise<string[]>,
): Promise<string[]> {
  const startedAt = evidence.now();
  const first = await find();
  let [left, movedAt] = [first, startedAt];
  for (
    let pollMs = 1;
    left.length > 0 && evidence.now() - movedAt < timeoutMs;
    pollMs = Math.min(2 * pollMs, MAX_POLL_MS)
  ) {
    if (evidence.now() - startedAt > PATIENCE * timeoutMs) return left.filter((item) => first.includes(item));
    await sleep(target.clock, pollMs);
    const now = await find();
    if (left.some((item) => !now.includes(item))) movedAt = evidence.now();
    left = now;
  }
  return left;
}

/** A request that changes nothing. Once it is answered, all that reached the group before it is in the log. */
async function answers(target: Target, group: string, timeoutMs: number): Promise<boolean> {
  const answered = deferred<boolean>();
  const cancel = target
    .transportFor(0)
    .closeSession(group, '0', (reply) => answered.resolve(!isFailure(reply)));
  const isAnswered = await within(target.clock, timeoutMs, answered.promise);
  if (isAnswered === undefined) cancel?.();
  return isAnswered === true;
}

/** The calls that are in a log, or on their way between two, and are neither answered nor parked. */
function unfinished({ journals }: Evidence): string[] {
  return [...journals].flatMap(([group, journal]) => {
    const { open, unanswered } = journal.reference;
    const sends = [...unanswered].filter(({ group: callee, entry }) => {
      const other = journals.get(callee);
      const positions = entry.kind === 'call' ? other?.positionsOf([identityKey(entry.identity)]) : [];
      return !positions?.some((position) => other?.reference.parked.has(position));
    });
    return [
      ...[...open].map(
        (position) =>
          `${describeEntry(group, journal.entryAt(position))} at position ${position} has no reply`,
      ),
      ...sends.map(
        (send) => `${group} has no reply to its call ${send.call}, ${describeEntry(send.group, send.entry)}`,
      ),
    ];
  });
}

/** Waits until the groups are at rest. Resolves to what keeps them from it, if they don't get there. */
export async function settle(target: Target, evidence: Evidence, timeoutMs: number): Promise<string[]> {
  const silent = new Set(evidence.journals.keys());
  const unreached = await untilNone(target, evidence, timeoutMs, async () => {
    if (target.hasTraffic) return ['requests are still on their way'];
    await Promise.all(
      [...silent].map(async (group) => (await answers(target, group, timeoutMs)) && silent.delete(group)),
    );
    return [...silent].map((group) => `${group} does not answer`);
  });
  if (unreached.length > 0) return unreached;
  return untilNone(target, evidence, timeoutMs, async () => {
    await target.refresh();
    return unfinished(evidence);
  });
}

/** A group replaces lost members only up to its minimum, and under manual membership not at all. */
function isWhole(well: number, all: number, sizing: Sizing, planned: number): boolean {
  const { replicas = planned, minReplicas = replicas, membership } = sizing;
  const least = membership === 'manual' ? 1 : minReplicas;
  return well === replicas || (well === all && well >= least && well < replicas);
}

async function unwell(
  target: Target,
  lasts: ReadonlyMap<string, number>,
  planned: number,
): Promise<string[]> {
  const status = await target.status();
  if (status === undefined) return ['the node is down'];
  const problems: string[] = [];
  for (const [group, { state, problem, members, style, primary }] of Object.entries(status.groups)) {
    const well = members.filter(
      (member) =>
        member.state === 'live' &&
        (member.applied >= (lasts.get(group) ?? 0) ||
          style === 'stateless' ||
          (style.endsWith('passive') && member.id !== primary)),
    );
    if (state !== 'serving' || problem !== null)
      problems.push(`${group} is not serving (${problem ?? state})`);
    else if (!isWhole(well.length, members.length, await target.sizingOf(group), planned))
      problems.push(`${group} has members that have not caught up`);
  }
  return problems;
}

/** Call this once the faults have ended. */
export async function awaitProgress(
  target: Target,
  evidence: Evidence,
  timeoutMs: number,
  replicas: number,
): Promise<void> {
  let left = await settle(target, evidence, timeoutMs);
  const lasts = new Map([...evidence.journals].map(([group, { last }]) => [group, last]));
  if (left.length === 0)
    left = await untilNone(target, evidence, timeoutMs, () => unwell(target, lasts, replicas));
  if (left.length === 0) return;
  const advice = 'If the service is meant to take that long, raise timeoutMs.';
  evidence.violate('progress', `With no fault for ${timeoutMs} ms, ${listOf(left.slice(0, 5))}. ${advice}`);
}

/** No operation was given up, and no patient caller waited in vain for a reply that was there. */
export function checkProgress(evidence: Evidence, { timeoutMs }: Prepared): Violation | undefined {
  for (const [group, journal] of evidence.journals) {
    const { replies, begun } = journal.reference;
    for (const [position, { reply, at }] of replies) {
      if (
        !isFailure(reply) ||
        !begun.has(position) ||
        failureOf(reply).code !== 'stalled' ||
        evidence.hasFaultIn(0, Infinity, (kind) => kind === 'poison-call')
      )
        continue;
      const call = evidence.calls.find(
        (each) => each.group === group && journal.positionsOf(each.identities).includes(position),
      );
      const message = `${describeEntry(group, journal.entryAt(position))} never ended, and was given up. ${failureOf(reply).message}`;
      return { check: 'progress', at, call, message };
    }
  }
  for (const call of evidence.calls) {
    const calmSince = call.return - timeoutMs / 2;
    if (
      call.error?.code !== 'timeout' ||
      call.timeoutMs < timeoutMs ||
      evidence.hasFaultIn(calmSince, call.return)
    )
      continue;
    if (evidence.isUnlogged(call)) continue;
    const journal = evidence.journalOf(call.group);
    const { replies } = journal.reference;
    const positions = journal.positionsOf(call.identities);
    const position = journal.begunAt(call.identities);
    const answeredAt = position === undefined ? Infinity : (replies.get(position)?.at ?? Infinity);
    if (positions.length > 0 && answeredAt > calmSince) continue;
    const where =
      positions.length > 0 ? 'though the service had answered it' : 'and it never reached the log';
    const message = `${describeCall(call)} timed out long after the last fault, ${where}. ${call.error.message}`;
    return { check: 'progress', at: call.return, call, message };
  }
  return undefined;
}
