/** Throughput, latency and lag over the last minutes, with a mark at each fault. */
import { h, type View } from './dom.js';
import { compact, duration, timeOfDay, whole } from './format.js';
import { panel } from './parts.js';
import { type Known, redraw, state } from './state.js';

/** The drawing is stretched to its box. Its text lies outside it, and so keeps its shape. */
const SIZE = 1000;
/** Points that are further apart are not joined. */
const GAP_MS = 5000;
const WINDOWS = [
  [60_000, '1 min'],
  [300_000, '5 min'],
] as const;

type Point = readonly [at: number, value: number | null];

interface Series {
  readonly name: string;
  readonly look: 'first' | 'second' | 'alarm' | 'faint';
  readonly points: readonly Point[];
}

interface Axis {
  readonly top: number;
  /** From 0 to 1. */
  readonly heightOf: (value: number) => number;
  /** At the top, the middle and the bottom. */
  readonly ticks: readonly string[];
}

interface Plot {
  readonly title: string;
  readonly unit?: string;
  readonly series: readonly Series[];
  readonly axisFor: (values: readonly number[]) => Axis;
  readonly format: (value: number) => string;
}

interface Span {
  readonly from: number;
  readonly to: number;
  readonly faults: readonly number[];
}

/** It reaches 10 at least, so that noise looks like none, and ends at a round number whose half is round too. */
function axisOfCounts(values: readonly number[]): Axis {
  const most = Math.max(10, ...values);
  const power = 10 ** Math.floor(Math.log10(most));
  const top = power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= most) ?? 10);
  return { top, heightOf: (value) => value / top, ticks: [top, top / 2, 0].map(compact) };
}

/** It is logarithmic, or one slow second would flatten all others. It spans an even number of powers of ten. */
function axisOfTimes(values: readonly number[]): Axis {
  const high = Math.ceil(Math.log10(Math.max(10, ...values)));
  const low = Math.log10(Math.max(0.1, Math.min(10, ...values)));
  const span = 2 * Math.max(1, Math.ceil((high - low) / 2));
  return {
    top: 10 ** high,
    heightOf: (value) => Math.max(0, 1 - (high - Math.log10(value)) / span),
    ticks: [0, span / 2, span].map((below) => duration(10 ** (high - below))),
  };
}

function runsOf(points: readonly Point[]): (readonly [number, number])[][] {
  const runs: (readonly [number, number])[][] = [];
  let lastAt = -Infinity;
  for (const [at, value] of points) {
    if (value !== null && at - lastAt > GAP_MS) runs.push([]);
    if (value !== null) runs.at(-1)?.push([at, value]);
    lastAt = value === null ? -Infinity : at;
  }
  return runs;
}

function valueNear(points: readonly Point[], time: number): number | null {
  const [nearest] = points.toSorted((a, b) => Math.abs(a[0] - time) - Math.abs(b[0] - time));
  return nearest && Math.abs(nearest[0] - time) < GAP_MS / 2 ? nearest[1] : null;
}

function onpointermove({ currentTarget, clientX }: PointerEvent): void {
  const { left, width } = (currentTarget as Element).getBoundingClientRect();
  redraw({ pointer: (clientX - left) / width });
}

function figure({ title, unit, series, axisFor, format }: Plot, { from, to, faults }: Span): View {
  const shown = series.map((each) => ({ ...each, points: each.points.filter(([at]) => at >= from) }));
  const { top, heightOf, ticks } = axisFor(
    shown.flatMap(({ points }) => points.flatMap(([, value]) => value ?? [])),
  );
  const x = (at: number): string => ((SIZE * (at - from)) / (to - from)).toFixed(1);
  const y = (value: number): string => (SIZE * (1 - heightOf(value))).toFixed(1);
  const upright = (at: number): string => `M${x(at)} 0V${SIZE}`;
  const lines = shown.toReversed().map(({ look, points }) => {
    // A line of no errors would only look like an alarm.
    const runs = look === 'alarm' && !points.some(([, value]) => value) ? [] : runsOf(points);
    const paths = runs.map((run) => `M${run.map(([at, value]) => `${x(at)} ${y(value)}`).join('L')}h0`);
    const areas = runs.map((run, index) => `${paths[index] ?? ''}V${SIZE}H${x(run[0]?.[0] ?? from)}Z`);
    return h(
      `g.${look}`,
      {},
      look === 'first' && h('path.area', { d: areas.join('') }),
      h('path.line', { d: paths.join('') }),
    );
  });
  const readAt = from + (state.pointer ?? 1) * (to - from);
  const legend = shown.map(({ name, look, points }) => {
    const value = valueNear(points, readAt);
    return h(`div.${look}`, {}, h('dt', {}, name), h('dd', {}, value === null ? '–' : format(value)));
  });
  const drawing = h(
    'svg',
    {
      ...{ viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: 'none', role: 'img' },
      'aria-label': `${title} over the last ${duration(to - from)}, on a scale up to ${format(top)}`,
      onpointermove,
      onpointerleave: () => redraw({ pointer: undefined }),
    },
    h('path.grid', { d: [0, SIZE / 2, SIZE].map((level) => `M0 ${level}H${SIZE}`).join('') }),
    ...lines,
    h('path.fault', { d: faults.map(upright).join('') }),
    state.pointer !== undefined && h('path.pointer', { d: upright(readAt) }),
  );
  const times = [
    timeOfDay(from),
    state.pointer === undefined ? '' : `at ${timeOfDay(readAt)}`,
    timeOfDay(to),
  ];
  return h(
    'figure',
    { 'aria-label': title },
    h('figcaption', {}, title, ' ', h('span.muted', {}, unit)),
    h('dl.legend', {}, ...legend),
    h('div.ticks', { 'aria-hidden': true }, ...ticks.map((text) => h('span', {}, text))),
    drawing,
    h('div.times', { 'aria-hidden': true }, ...times.map((text) => h('span', {}, text))),
  );
}

function plotsOf({ history, samples: all, overview }: Known, group: string): Plot[] {
  const seconds = history.group === group ? history.seconds : [];
  const samples = all.get(group) ?? [];
  const counts = { axisFor: axisOfCounts, format: whole };
  return [
    {
      ...{ title: 'Throughput', unit: 'each second', ...counts },
      series: [
        {
          name: overview.cluster ? 'calls here' : 'calls',
          look: 'first',
          points: seconds.map(({ at, calls }) => [at, calls]),
        },
        { name: 'errors', look: 'alarm', points: seconds.map(({ at, errors }) => [at, errors]) },
        {
          name: 'log entries',
          look: 'faint',
          points: samples.map(({ at, entriesPerSecond }) => [at, entriesPerSecond]),
        },
      ],
    },
    {
      ...{ title: 'Latency', unit: 'in the node, on a log scale', axisFor: axisOfTimes, format: duration },
      series: [
        { name: 'median', look: 'first', points: seconds.map(({ at, medianMs }) => [at, medianMs]) },
        { name: '99th percentile', look: 'second', points: seconds.map(({ at, p99Ms }) => [at, p99Ms]) },
      ],
    },
    {
      ...{ title: 'Lag', unit: 'in entries', ...counts },
      series: [{ name: 'slowest member', look: 'first', points: samples.map(({ at, lag }) => [at, lag]) }],
    },
  ];
}

export function plotsPanel(known: Known, group: string): View {
  const to = known.overview.at;
  const from = to - state.windowMs;
  const faults = known.events.flatMap((event) =>
    event.kind === 'fault' && event.group === group && event.at >= from ? Math.min(event.at, to) : [],
  );
  const choices = WINDOWS.map(([windowMs, text]) =>
    h(
      'button',
      {
        type: 'button',
        'aria-pressed': String(windowMs === state.windowMs),
        onclick: () => redraw({ windowMs }),
      },
      text,
    ),
  );
  return panel(
    'Traffic',
    h(
      'div.tools',
      {},
      faults.length > 0 && h('span.fault-key', {}, 'fault'),
      h('div.choices', { role: 'group', 'aria-label': 'Time shown' }, ...choices),
    ),
    h('div.plots', {}, ...plotsOf(known, group).map((plot) => figure(plot, { from, to, faults }))),
  );
}
