/** One run as an HTML page that needs nothing else. The same run gives the same bytes. */
import { hash } from 'node:crypto';
import { counted } from '../../base/text.js';
import type { Violation } from '../evidence.js';
import { NEVER } from '../plan.js';
import type { Run } from '../verdict.js';
import { SCRIPT, STYLE } from './assets.js';
import { chartOf, describeEnd, describeKind } from './chart.js';
import { type Excerpt, excerptOf, type Shown } from './excerpt.js';
import { describeTime, itemsOf, nameOf } from './items.js';
import { clip, type Markup, markup } from './markup.js';

const MAX_MESSAGE_LENGTH = 10_000;
/** Marks are placed by `style` attributes, which a hash can't cover. */
const POLICY = `default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-${hash('sha256', SCRIPT.toString(), 'base64')}'; base-uri 'none'; form-action 'none'`;

export interface Heading {
  readonly title: string;
  /** A shell command that repeats the run. */
  readonly command: string;
}

function verdictOf({ check, at, message }: Violation, index: number, mark: Shown | undefined): Markup {
  const lead = `${index === 0 ? 'First wrong step' : 'Also'}: ${check}, at ${describeTime(at)}.`;
  return markup`<p class="verdict${index === 0 && ' foremost'}"><a href="#m${mark?.id}">${lead}</a> ${clip(message, MAX_MESSAGE_LENGTH)}</p>\n`;
}

/** An invariant's violation names the last call made, which need not be the one that broke it. */
function suspectOf({ violations: [first] }: Run, { items }: Excerpt): Markup | undefined {
  const call = items.find(({ blame, lane }) => blame === 'culprit' && lane.of === 'client');
  const term = first?.check === 'invariants' ? 'Last call' : 'Call';
  return (
    call &&
    markup`<dt>${term}</dt><dd><a href="#m${call.id}">${nameOf(call.lane)}, at ${describeTime(call.at)}</a>: ${call.text.split('\n')[0]}</dd>`
  );
}

function settingsOf({ plan, evidence }: Run): string {
  const { seed, steps, replicas, clients, checkpointEvery, segmentBytes, jitter, isEager } = plan;
  const faults = evidence.happenings.filter(({ kind }) => kind === 'fault');
  const settings = [
    `seed ${seed}`,
    `${counted(steps.length, 'step')} (${counted(evidence.history.length, 'call')}, ${counted(faults.length, 'fault')})`,
    plan.nodes !== undefined && counted(plan.nodes, 'node'),
    counted(replicas, 'replica'),
    `${counted(clients.length, 'client')} (${[...new Set(clients.map(({ identity }) => identity))].join(', ')})`,
    checkpointEvery < NEVER ? `a checkpoint every ${checkpointEvery} entries` : 'no regular checkpoints',
    `log segments of ${counted(segmentBytes, 'byte')}`,
    jitter && 'latencies vary',
    isEager && 'steps begin while the node starts',
  ];
  return settings.filter(Boolean).join(' · ');
}

function omissionsOf({ from, to, earlier, later }: Excerpt): Markup | false {
  const counts = `${counted(earlier, 'earlier event')} and ${counted(later, 'later event')}`;
  return (
    earlier + later > 0 &&
    markup`<dt>Left out</dt><dd><b>${counts}.</b> The page shows the run from ${describeTime(from)} to ${describeTime(to)}.</dd>`
  );
}

function rowOf(item: Shown): Markup {
  const { id, kind, blame, lane, at, text } = item;
  const cells = [
    markup`<a href="#m${id}">${describeTime(at)}</a>`,
    describeEnd(item),
    nameOf(lane),
    describeKind(item),
    text,
  ];
  return markup`<tr id="e${id}" class="${kind}${blame && ` ${blame}`}">${cells.map((cell) => markup`<td>${cell}</td>`)}</tr>\n`;
}

export function timelineOf(run: Run, { title, command }: Heading): string {
  const excerpt = excerptOf(itemsOf(run));
  const marks = excerpt.items.filter(({ kind }) => kind === 'violation');
  const wrong = marks.find(({ blame }) => blame === 'first');
  return markup`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<style>${STYLE}</style>
</head>
<body>
<h1>${title}</h1>
${run.violations.map((violation, index) => verdictOf(violation, index, marks[index]))}
<dl>${suspectOf(run, excerpt)}<dt>Replay</dt><dd><code>${command}</code></dd><dt>Plan</dt><dd>${settingsOf(run)}</dd>${omissionsOf(excerpt)}</dl>
<p class="hint">Numbers in a group's lanes are positions in its log. Point at a mark, or tab to it, for details. Click it for its row in <a href="#events">the table</a>.</p>
${chartOf(excerpt)}
<h2 id="events">Events in order</h2>
${wrong && markup`<a href="#e${wrong.id}">Go to the first wrong step</a> · `}
<input type="checkbox" id="inner" checked> <label for="inner">With log records, executions and states</label>
<table>
<thead><tr><th>From</th><th>To</th><th>Where</th><th>Kind</th><th>What</th></tr></thead>
<tbody>
${excerpt.items.map(rowOf)}</tbody>
</table>
<script>${SCRIPT}</script>
</body>
</html>
`.toString();
}
