/** The calls could have taken effect one at a time, in an order that respects real time. */
import type { Reply } from '../../base/reply.js';
import { type Operation, PARKED } from '../alone/recorder.js';
import { searchAlone } from '../alone/search.js';
import type { Call, Evidence, Violation } from '../evidence.js';
import type { Journal } from '../journal.js';
import { checkLinearizable, type Model } from '../linearizability/check.js';
import type { CallInput, Prepared } from '../scenario.js';
import { describeCall, describeEntry, describeOutcome, describeReply, describeValue } from '../words.js';

const MAX_STEPS = 2_000_000;

/** A run counts once, however many of its groups it is so for. */
function leaveUndecided({ reached }: Evidence): void {
  reached.set('linearizability left undecided', 1);
}

function checkAgainst(model: Model<unknown, CallInput, unknown>, evidence: Evidence): Violation | undefined {
  const calls = evidence.history.filter(({ outcome }) => outcome !== 'not-executed');
  const history = calls.map(({ client, group, method, args, outcome, result, error, ...times }) => ({
    client,
    input: { group, method, args },
    output: outcome === 'failed' ? error : result,
    call: times.call,
    return: outcome === 'unknown' ? Infinity : times.return,
  }));
  const answers = calls.flatMap((call, index) => {
    const journal = evidence.journalOf(call.group);
    const position = journal.begunAt(call.identities);
    return position === undefined
      ? []
      : { index, position, at: journal.reference.replies.get(position)?.at ?? call.call };
  });
  const hint = answers.sort((a, b) => a.at - b.at || a.position - b.position).map(({ index }) => index);
  const result = checkLinearizable(model, history, { hint, maxSteps: MAX_STEPS, timeoutMs: Infinity });
  if (result.verdict === 'unknown') leaveUndecided(evidence);
  if (result.verdict !== 'illegal') return undefined;
  const call = calls[result.stuck] as Call;
  const state = `After the longest order that does, its state is ${describeValue(result.state)}.`;
  const message = `No order of the calls fits the model: it can't place ${describeCall(call)} → ${describeOutcome(call)}. ${state}`;
  return { check: 'linearizability', at: Math.min(call.return, evidence.now()), call, message };
}

/** No call takes effect before one that had returned when it was made, and no read misses such a call. */
function checkRealTime(group: string, journal: Journal, evidence: Evidence): Violation | undefined {
  const calls = callsOf(group, journal, evidence);
  let latest: Call | undefined;
  for (const call of calls.values()) {
    if (latest && call.outcome !== 'unknown' && call.return < latest.call) {
      const message = `${describeCall(call)} took effect after ${describeCall(latest)}, which was made after it had returned.`;
      return { check: 'linearizability', at: call.return, call, message };
    }
    if (call.call >= (latest?.call ?? 0)) latest = call;
  }
  for (const call of evidence.reads.length === 0 ? [] : evidence.calls) {
    const readAt =
      call.group === group && journal.begunAt(call.identities) === undefined
        ? evidence.readAt(call)
        : undefined;
    const missed =
      readAt === undefined
        ? undefined
        : [...calls].find(
            ([position, { outcome, return: end }]) =>
              position > readAt && outcome !== 'unknown' && end < call.call,
          );
    if (missed === undefined) continue;
    const message = `${describeCall(call)} was answered from before ${describeCall(missed[1])}, which had returned when it was made.`;
    return { check: 'linearizability', at: call.return, call, message };
  }
  return undefined;
}

/** By position, in the order in which they were begun. */
function callsOf(group: string, journal: Journal, evidence: Evidence): Map<number, Call> {
  const own = evidence.calls.filter(
    (call) => call.group === group && !evidence.isUnlogged(call) && !evidence.isRead(call),
  );
  const byPosition = new Map(own.map((call) => [journal.begunAt(call.identities), call]));
  return new Map(
    [...journal.reference.begun].flatMap((position) =>
      byPosition.has(position) ? [[position, byPosition.get(position) as Call] as const] : [],
    ),
  );
}

function checkAlone(
  group: string,
  journal: Journal,
  evidence: Evidence,
  { notAtomic }: Prepared,
): Violation | undefined {
  const { recorder, replies } = journal.reference;
  const isAtomic = (method: string): boolean => !notAtomic.includes(`${group}.${method}`);
  const finding =
    recorder && !notAtomic.includes(group) ? searchAlone(journal.program, recorder, isAtomic) : undefined;
  const isMeant = notAtomic.some((name) => name.startsWith(`${group}.`));
  if ((finding?.verdict === 'unknown' && !isMeant) || finding?.verdict === 'suspect')
    leaveUndecided(evidence);
  if (finding === undefined || !('stuck' in finding)) return undefined;

  const reply = (output = PARKED): string =>
    output === PARKED ? 'a parked reply' : describeReply(output as Reply);
  const named = ({ position }: Operation): string =>
    position === undefined ? "a timer's work" : describeEntry(group, journal.entryAt(position));
  const { stuck, rivals, alternatives } = finding;
  const [position = 0, others] = [stuck.position, [...new Set(rivals.map(named))].slice(0, 4)];
  const sentences = [
    `${named(stuck)} gave ${reply(stuck.outputs.at(-1))}, and no order of the calls, run one at a time, gives that.`,
    alternatives.size > 0 && `Run alone, it gives ${[...alternatives].slice(0, 3).map(reply).join(' or ')}.`,
    others.length > 0 ? `It overlapped ${others.join(', ')}.` : 'Calls overlapped before it.',
    'Look for state that is read before an await and relied on after it. If a method is meant to be seen half done, list it in `notAtomic`.',
  ];
  const at = replies.get(position)?.at ?? evidence.now();
  return {
    check: 'linearizability',
    at,
    call: callsOf(group, journal, evidence).get(position),
    isUnproven: finding.verdict === 'suspect',
    message: sentences.filter(Boolean).join(' '),
  };
}

/** A violation that is proven comes before any that is not. */
export function checkLinearizability(evidence: Evidence, scenario: Prepared): Violation | undefined {
  let suspicion: Violation | undefined;
  for (const [group, journal] of evidence.journals) {
    const violation =
      checkRealTime(group, journal, evidence) ?? checkAlone(group, journal, evidence, scenario);
    if (violation && !violation.isUnproven) return violation;
    suspicion ??= violation;
  }
  return scenario.model ? checkAgainst(scenario.model, evidence) : suspicion;
}
