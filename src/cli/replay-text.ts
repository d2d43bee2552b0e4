/** What `lockstep replay` has found, in words. */
import { FETCH_METHOD } from '../base/apps.js';
import { counted } from '../base/text.js';
import type { ReplayResult } from '../node/replay.js';
import type { Comparison, Mismatch, Split } from '../node/replay/compare.js';
import { type Difference, MAX_DIFFERENCES } from '../node/replay/differences.js';
import type { ActReport, CallReport, MomentReport, Outcome } from '../node/replay/reports.js';
import type { Search, Stop } from '../node/replay/stop.js';
import type { Change, Ending, Sending, TrialReport } from '../node/replay/trial.js';

const LABEL_WIDTH = 11;
/** Past this, two replies are hard to tell apart by eye. */
const LONG_REPLY = 100;

type Lines = readonly (string | false)[];

const joined = (lines: Lines): string => lines.filter((line) => line !== false).join('\n');
const indented = (lines: readonly string[]): string[] => lines.map((line) => `  ${line}`);
const more = (count: number, advice = ''): string[] => (count > 0 ? [`… and ${count} more.${advice}`] : []);

/** Every line is indented, so that no text of a caller's can pass for a line of the report. */
function row(label: string, text: string): string {
  return `  ${label.padEnd(LABEL_WIDTH)}${text.replaceAll('\n', `\n${' '.repeat(LABEL_WIDTH + 2)}`)}`;
}

const oneLine = (text: string): string => text.replaceAll('\n', '\\n');

/** A request's headers may hold credentials, and are seldom what one looks for. */
function callText({ method, args }: CallReport): string {
  const [verb, target, , body] = args;
  if (method !== FETCH_METHOD || typeof verb?.json !== 'string' || target === undefined)
    return `${oneLine(method)}(${args.map(({ line }) => line).join(', ')})`;
  const path = typeof target.json === 'string' ? target.json : target.line;
  return oneLine(`${verb.json} ${path}${body && body.json !== null ? ` ${body.line}` : ''}`);
}

function placedText(call: CallReport): string {
  return `${callText(call)} from ${call.position === undefined ? 'a durable timer' : `position ${call.position}`}`;
}

function outcomeText(outcome: Outcome | null): string {
  if (outcome === null) return 'no reply by the end of the log';
  return 'result' in outcome
    ? outcome.result.line
    : `failed (${outcome.error.code}): ${outcome.error.message}`;
}

function actText(act: ActReport): string {
  if (act.kind === 'event') return `the event ${act.data.line} on ${JSON.stringify(act.topic)}`;
  if (act.kind === 'effect') return `the effect ${callText(act)}`;
  return `${act.kind === 'call' ? 'the call' : 'the one-way call'} ${oneLine(act.group)}.${callText(act)}`;
}

function entryText({ entry }: MomentReport): string {
  if (entry === null) return 'the oldest checkpoint';
  const { kind, method, args } = entry;
  return method === undefined || args === undefined ? kind : callText({ method, args });
}

function momentRows(moment: MomentReport): string[] {
  const { position, ran, replies, sent, printed, omitted } = moment;
  const others = ran.filter((call) => call?.position !== position);
  return [
    ...others.map((call) => row('ran', call ? placedText(call) : 'a timer, or other background work')),
    ...printed.map(({ text }) => row('printed', text)),
    ...sent.map((act) => row('sent', actText(act))),
    ...replies.map((reply) =>
      row(
        'replied',
        `${reply.position === position ? '' : `to ${reply.position ?? 0}: `}${outcomeText(reply)}`,
      ),
    ),
    ...indented(more(omitted)),
  ];
}

function differenceRows(differences: readonly Difference[], [one, other]: [string, string]): string[] {
  const rows = differences.flatMap(({ path, first, second }) => [
    `  ${path}`,
    `  ${row(one, first.line)}`,
    `  ${row(other, second.line)}`,
  ]);
  if (differences.length < MAX_DIFFERENCES) return rows;
  return [...rows, `  There may be more: only ${MAX_DIFFERENCES} are listed.`];
}

export function replayedText(group: string, replayed: Exclude<ReplayResult['outcome'], Error>): string {
  const { from, through, digests, checkpoints, checkedThrough } = replayed;
  const start = from === 0 ? 'the beginning' : `the checkpoint at ${from}`;
  const reproduced = `${counted(digests, 'digest')} and ${counted(checkpoints, 'checkpoint')}`;
  const unchecked = Math.max(from, checkedThrough);
  const tail = through > unchecked + 1 ? ` No digest was recorded after position ${unchecked}.` : '';
  return `${group}: ok. Replayed from ${start} to position ${through}, and reproduced ${reproduced}.${tail}`;
}

export function mismatchWarning({ of, position }: NonNullable<Stop['mismatch']>): string {
  return `The replay's ${of} at position ${position} differs from what the log records, so from there on it may not show what happened. Run --compare.`;
}

export function stopText(group: string, stop: Stop): string {
  const { position, time, code, unanswered, unansweredCount, waiting, state, value, isCut } = stop;
  const picture = value ?? state;
  return joined([
    `${group} at position ${position}, ${time}${code === null ? ', still starting' : ''}`,
    row('entry', entryText(stop)),
    ...momentRows(stop),
    ...unanswered.map((call) => row(call.state, placedText(call))),
    ...indented(more(unansweredCount - unanswered.length)),
    ...waiting.map((text) => row('waiting', text)),
    '',
    picture?.text || 'There is no state.',
    isCut && '\nSome is left out. Choose a part with --print, or see all with --all.',
  ]);
}

export function searchText(group: string, { from, to, bisects, found, thrown, evaluated }: Search): string {
  if (found) {
    const isEarly = found.position === from && from > 1;
    return joined([
      isEarly
        ? `The condition holds already at position ${from}, where the search began.`
        : `The condition first holds at position ${found.position}.`,
      stopText(group, found),
    ]);
  }
  return joined([
    `${group}: The condition holds at no position from ${from} to ${to}${bisects ? ' that --bisect tested' : ''}.`,
    thrown !== null &&
      `It threw in ${thrown.count} of ${counted(evaluated, 'test')}, last at position ${thrown.position}: ${oneLine(thrown.message)}`,
  ]);
}

function mismatchLines(group: string, mismatch: Mismatch): string[] {
  const { of, after, position, moments, omitted, checkpoint } = mismatch;
  const where =
    position === after + 1 ? `at position ${position}` : `between positions ${after + 1} and ${position}`;
  const lines = [`${group}: The replay's ${of} first differs from the log's ${where}.`];
  for (const moment of moments)
    lines.push(row(`${moment.position}`, entryText(moment)), ...momentRows(moment));
  lines.push(...indented(more(omitted)));
  if (checkpoint === null) return lines;
  return [
    ...lines,
    `The checkpoint at position ${checkpoint.position} differs from the replay's in:`,
    ...differenceRows(checkpoint.differences, ['stored', 'replayed']),
    ...indented(checkpoint.parts),
    ...(checkpoint.differences.length + checkpoint.parts.length > 0
      ? []
      : ['  what a package or a worker holds']),
  ];
}

function splitLines(
  group: string,
  { of, after, position, restoredAt, first, second, differences }: Split,
): string[] {
  const other = restoredAt === null ? 'a second one' : `one that was restored at position ${restoredAt}`;
  const names: [string, string] = restoredAt === null ? ['first', 'second'] : ['ran on', 'restored'];
  const [rows, otherRows] = [momentRows(first), momentRows(second)];
  return [
    `${group}: At position ${position}, the ${of} of a replica that ran on differs from that of ${other}.`,
    ...(position > after + 1
      ? [`Their states last agreed at ${after}, and they do not differ in every run.`]
      : []),
    row('entry', entryText(first)),
    ...(rows.join() === otherRows.join()
      ? rows
      : [`  ${names[0]}:`, ...indented(rows), `  ${names[1]}:`, ...indented(otherRows)]),
    ...(differences.length > 0 ? ['Their states differ in:', ...differenceRows(differences, names)] : []),
  ];
}

export function comparisonText(
  group: string,
  { from, to, mismatch, split, restores, stride }: Comparison,
): string {
  if (mismatch ?? split)
    return joined([
      ...(split ? splitLines(group, split) : []),
      ...(mismatch ? mismatchLines(group, mismatch) : []),
    ]);
  return joined([
    `${group}: Two replicas agree with each other and with the log from position ${from} to ${to}.`,
    restores === 0
      ? 'Neither was restored on the way, since no checkpoint was taken there.'
      : `One was restored from ${counted(restores, 'checkpoint')} on the way.`,
    stride > 1 && `Their output was compared at every position, and their state every ${stride}.`,
  ]);
}

function changeLines(change: Change): string[] {
  const [old, fresh] = [outcomeText(change.old), outcomeText(change.new)];
  const isUnclear = old === fresh || Math.max(old.length, fresh.length) > LONG_REPLY;
  return [
    `position ${change.position ?? 0}: ${callText(change)}`,
    row('old', old),
    row('new', fresh),
    ...(isUnclear ? change.differences : []).map(({ path, first, second }) =>
      row('differs', `${path}: ${first.line} → ${second.line}`),
    ),
  ];
}

function sendingText({ position, during, sent }: Sending): string {
  return `position ${position}: ${actText(sent)}${during ? `, in ${placedText(during)}` : ''}`;
}

function endingLines(ending: Ending): string[] {
  const rest = `Nothing is known of the replies from there on. To try those, add --from ${ending.position + 1}.`;
  if (ending.cause === 'hung')
    return [
      `The trial ended at position ${ending.position}, where the new code ran for longer than --timeout.`,
      rest,
    ];
  return [
    `The trial ended at position ${ending.position}: the log has no answer to ${actText(ending.sent)}.`,
    ...(ending.during ? [row('made in', placedText(ending.during))] : []),
    ...ending.instead.map((act) => row('recorded', actText(act))),
    ...(ending.instead.some((act) => actText(act) === actText(ending.sent))
      ? ['If that is the same call, the new code makes it in another order, so its answer may differ.']
      : []),
    rest,
  ];
}

export function trialText(group: string, file: string, trial: TrialReport): string {
  const { from, to, compared, changed, changes, ending, state, skipped, upgrades } = trial;
  const advice = ' See them with --all.';
  const section = (title: string, sendings: readonly Sending[], count: number): string[] =>
    count === 0
      ? []
      : [title, ...indented([...sendings.map(sendingText), ...more(count - sendings.length, advice)])];
  const byMethod = Object.entries(trial.changedByMethod).map(
    ([method, count]) => `${oneLine(method)} ${count}`,
  );
  const replies = `${compared.toLocaleString('en-US')} ${compared === 1 ? 'reply' : 'replies'}`;
  const stretch = from <= to ? `from position ${from} to ${to}` : `after position ${to}`;
  const verdict =
    changed === 0
      ? `none of ${replies} ${stretch} would change`
      : `${changed.toLocaleString('en-US')} of ${replies} ${stretch} would change (${byMethod.slice(0, 10).join(', ')})`;
  const latest = upgrades.at(-1);
  return joined([
    ...changes.flatMap(changeLines),
    ...more(changed - changes.length, advice),
    ...section('Only the new code sends:', trial.added, trial.addedCount),
    ...section('Only the recorded code sent:', trial.dropped, trial.droppedCount),
    state.length > 0 && 'At the end the state differs in:',
    ...differenceRows(state, ['old', 'new']),
    ...trial.warnings.map((warning) => `In the upgrade: ${warning}`),
    compared > 0 && `${group}: Under ${file}, ${verdict}.`,
    compared === 0 && !ending && `${group}: The log has no reply to compare ${stretch}.`,
    trial.isUpgrade && from - 1 <= to && `It took over the recorded state at position ${from - 1}.`,
    latest !== undefined &&
      `The recorded code itself changed at position ${latest}. To compare with the last alone, add --from ${latest + 1}.`,
    skipped > 0 &&
      `The log leaves out ${counted(skipped, 'step')} as poison, and so did the trial. --unskip runs them.`,
    ...(ending ? endingLines(ending) : []),
  ]);
}
