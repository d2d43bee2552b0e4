/** The calls could have taken effect one at a time, in an order that respects real time. */
import type { Reply } from '../../base/reply.js';
import { type Operation, PARKED } from '../alone/recorder.js';
import { searchAlone } from '../alone/search.js';
import type { Call, Evidence, Violation } from '../evidence.js';
import type { Journal } from '../journal.js';
import { checkLinearizable, type Model } from '../linearizability/check.js';
import type { CallInput, Prepared } from '../scenario.js';
import { describeCall, describeEntry, describeOutcome, describeReply, describeValue } from '../words.js';

export const INCONCLUSIVE = 'linearizability left undecided';
const MAX_STEPS = 2_000_000;

/** The position at which a call ran, if it did. */
function positionOf(call: Call, journal: Journal): number | undefined {
  return journal.positionsOf(call.identities).find((position) => journal.reference.begun.has(position));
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
    const position = positionOf(call, journal);
    return position === undefined
      ? []
      : { index, position, at: journal.reference.replies.get(position)?.at ?? call.call };
  });
  const hint = answers.sort((a, b) => a.at - b.at || a.position - b.position).map(({ index }) => index);
  const result = checkLinearizable(model, history, { hint, maxSteps: MAX_STEPS, timeoutMs: Infinity });
  if (result.verdict === 'unknown') evidence.reach(INCONCLUSIVE);
  if (result.verdict !== 'illegal') return undefined;
  const call = calls[result.stuck] as Call;
  const state = `After the longest order that does, its state is ${describeValue(result.state)}.`;
  const message = `No order of the calls fits the model: it can't place ${describeCall(call)} → ${describeOutcome(call)}. ${state}`;
  return { check: 'linearizability', at: Math.min(call.return, evidence.now()), call, message };
}

/** The replica's order is no linearization if it puts a call before one that had returned when it was made. */
function checkRealTime(calls: ReadonlyMap<number, Call>): Violation | undefined {
  let latest: Call | undefined;
  for (const call of calls.values()) {
    if (latest && call.outcome !== 'unknown' && call.return < latest.call) {
      const message = `${describeCall(call)} took effect after ${describeCall(latest)}, which was made after it had returned.`;
      return { check: 'linearizability', at: call.return, call, message };
    }
    if (call.call >= (latest?.call ?? 0)) latest = call;
  }
  return undefined;
}

function checkAlone(group: string, journal: Journal, evidence: Evidence): Violation | undefined {
  const { recorder, begun, replies } = journal.reference;
  const own = new Map(
    evidence.calls.filter((call) => call.group === group).map((call) => [positionOf(call, journal), call]),
  );
  const calls = new Map(
    [...begun].flatMap((position) =>
      own.has(position) ? [[position, own.get(position) as Call] as const] : [],
    ),
  );
  const finding = recorder && searchAlone(journal.program, recorder);
  if (finding?.verdict === 'unknown' || finding?.verdict === 'suspect') evidence.reach(INCONCLUSIVE);
  if (finding === undefined || !('stuck' in finding)) return checkRealTime(calls);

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
    'Look for state that is read before an await and relied on after it. If calls are meant to see each other half done, pass `model: false`.',
  ];
  const at = replies.get(position)?.at ?? evidence.now();
  return {
    check: 'linearizability',
    at,
    call: calls.get(position),
    isUnproven: finding.verdict === 'suspect',
    message: sentences.filter(Boolean).join(' '),
  };
}

export function checkLinearizability(evidence: Evidence, { model }: Prepared): Violation | undefined {
  if (model !== undefined) return model === false ? undefined : checkAgainst(model, evidence);
  for (const [group, journal] of evidence.journals) {
    const violation = checkAlone(group, journal, evidence);
    if (violation) return violation;
  }
  return undefined;
}
