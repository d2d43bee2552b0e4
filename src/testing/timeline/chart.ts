/** Draws the lanes. Each mark holds its own details, which the style sheet shows on hover and on focus. */
import { type Axis, axisOf } from './axis.js';
import type { Excerpt, Shown } from './excerpt.js';
import { describeTime, nameOf, SIGNS } from './items.js';
import { pack, type Track, tracksOf } from './lanes.js';
import { clip, type Markup, markup } from './markup.js';

const TICK_PX = 110;

const KINDS: Readonly<Record<Shown['kind'], string>> = {
  ok: `${SIGNS.ok} returned`,
  failed: `${SIGNS.failed} threw`,
  'not-executed': `${SIGNS['not-executed']} not executed`,
  unknown: `${SIGNS.unknown} outcome unknown`,
  pending: `${SIGNS.pending} no reply`,
  fault: `${SIGNS.fault} fault`,
  recovering: 'recovering',
  live: 'live',
  record: 'log record',
  execution: '▸ execution',
  checkpoint: `${SIGNS.checkpoint} checkpoint`,
  notice: `${SIGNS.notice} notice`,
  warning: `${SIGNS.warning} warning`,
  print: `${SIGNS.print} console`,
  violation: `${SIGNS.violation} violation`,
};

export function describeKind({ kind, blame }: Shown): string {
  if (blame === 'first') return `${SIGNS.violation} first wrong step`;
  return blame === 'culprit' ? `${KINDS[kind]}, named by the failure` : KINDS[kind];
}

export function describeEnd({ until }: Shown): string {
  return until === undefined ? '' : until === Infinity ? 'the end' : describeTime(until);
}

function describeIdle(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  return ms < 100_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60_000)} min`;
}

function markOf(item: Shown, axis: Axis): Markup {
  const { id, kind, blame, lane, at, until, retries, label, text } = item;
  const [left, right] = axis.extentOf(item);
  const classes = ['mark', kind, blame, until === undefined && 'point', until === Infinity && 'open']
    .filter(Boolean)
    .join(' ');
  const when = describeTime(at) + (until === undefined ? '' : ` to ${describeEnd(item)}`);
  return markup`<a id="m${id}" href="#e${id}" class="${classes}" style="left:${left}px;width:${right - left - 1}px">${[
    markup`<span class="label">${label.join('\n')}</span>`,
    retries.map((time) => markup`<i style="left:${(axis.places.get(time) ?? left) - left}px"></i>`),
    markup`<span class="details"><b>${nameOf(lane)} · ${describeKind(item)} · ${when}</b>\n${text}</span>`,
  ]}</a>\n`;
}

function laneOf({ of, name, items }: Track, axis: Axis): Markup {
  const rowsOf = (some: readonly Shown[], kind: string): Markup[] =>
    pack(some, axis.extentOf).map(
      (row) => markup`<div class="${kind}">${row.map((item) => markOf(item, axis))}</div>`,
    );
  const isState = ({ kind }: Shown): boolean => kind === 'recovering' || kind === 'live';
  const rows = [
    rowsOf(
      items.filter((item) => !isState(item)),
      'row',
    ),
    rowsOf(items.filter(isState), 'row states'),
  ];
  return markup`<div class="lane of-${of}"><div class="name" title="${clip(name, 300)}">${clip(name, 100)}</div><div class="rows">${rows}</div></div>\n`;
}

function band(kind: string, left: number, width: number, text = ''): Markup {
  return markup`<div class="band ${kind}" style="left:${left}px;width:${width}px">${text}</div>`;
}

/** The time of the first wrong step always gets a label. */
function ticksOf({ places }: Axis, wrong: Shown | undefined): Markup[] {
  const reserved = (wrong && places.get(wrong.at)) ?? Infinity;
  let last = -Infinity;
  return [...places].flatMap(([time, x]) => {
    if (x !== reserved && (x < last + TICK_PX || Math.abs(x - reserved) < TICK_PX)) return [];
    last = x;
    return band(x === reserved ? 'tick wrong' : 'tick', x, TICK_PX, describeTime(time));
  });
}

function legendOf(items: readonly Shown[]): Markup {
  const present = new Set<string>(items.map(({ kind }) => kind));
  const keys = Object.entries(KINDS).filter(([kind]) => present.has(kind) && kind !== 'violation');
  return markup`<p class="legend">${[
    items.some(({ blame }) => blame === 'culprit') &&
      markup`<span class="key culprit">named by the failure</span> `,
    keys.map(([kind, text]) => markup`<span class="key ${kind}">${text}</span> `),
    items.some(({ retries }) => retries.length > 0) && markup`<span class="key">↻ retries, sent at ▴</span>`,
  ]}</p>`;
}

export function chartOf({ items, from, to, earlier, later }: Excerpt): Markup {
  const tracks = tracksOf(items);
  const axis = axisOf(tracks);
  const wrong = items.find(({ blame }) => blame === 'first');
  const [start = 0, end = 0] = [axis.places.get(from), axis.places.get(to)];
  const bands = [
    axis.idles.map(({ left, width }) => band('idle', left, width)),
    earlier > 0 && band('cut', 0, start),
    later > 0 && band('cut', end, axis.width - end),
    wrong && band('wrong', axis.extentOf(wrong)[0], 0),
  ];
  const notes = [
    axis.idles.map(({ left, width, ms }) => band('pause', left, width, `+${describeIdle(ms)}`)),
    earlier > 0 && band('pause omitted', 0, 200, '← events are left out'),
    later > 0 && band('pause omitted', end, 200, 'events are left out →'),
  ];
  return markup`<div id="chart"><div class="canvas" style="--width:${axis.width}px">
<div class="bands">${bands}</div>
<div class="lane of-axis"><div class="name">time, not to scale</div><div class="rows">${ticksOf(axis, wrong)}${notes}</div></div>
${tracks.map((track) => laneOf(track, axis))}</div></div>
${legendOf(items)}`;
}
