// Line plots as SVG files in bench/plots.
import { mkdirSync, writeFileSync } from 'node:fs';
import { whole } from './figures.js';

const FOLDER = new URL('plots/', import.meta.url);
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7'];
const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [720, 340, 70, 690, 62, 290];

export function linearAxis(label, most) {
  const power = 10 ** Math.floor(Math.log10(most / 5));
  const step = power * [1, 2, 5, 10].find((each) => most / (each * power) <= 7);
  const ticks = Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step);
  return { label, ticks, name: whole, place: (value) => value / ticks.at(-1) };
}

export function logAxis(label, values) {
  const low = Math.floor(Math.log10(Math.min(...values)));
  const high = Math.max(low + 1, Math.ceil(Math.log10(Math.max(...values))));
  const ticks = Array.from({ length: high - low + 1 }, (_, index) => Number(`1e${low + index}`));
  return { label, ticks, name: String, place: (value) => (Math.log10(value) - low) / (high - low) };
}

/** `lines` has, by name, lists of [x, y]. */
export function plot(file, title, xAxis, yAxis, lines) {
  const x = (value) => (LEFT + xAxis.place(value) * (RIGHT - LEFT)).toFixed(1);
  const y = (value) => (BOTTOM - yAxis.place(value) * (BOTTOM - TOP)).toFixed(1);
  const text = (at, content, anchor = 'middle') => `<text ${at} text-anchor="${anchor}">${content}</text>`;
  let legendAt = LEFT;
  const parts = [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="white"/>`,
    text(`x="${LEFT}" y="22" font-size="14" font-weight="bold"`, title, 'start'),
    text(`x="${(LEFT + RIGHT) / 2}" y="${HEIGHT - 12}"`, xAxis.label),
    text(`transform="translate(18 ${(TOP + BOTTOM) / 2}) rotate(-90)"`, yAxis.label),
    ...xAxis.ticks.flatMap((tick) => [
      `<path d="M${x(tick)} ${TOP}V${BOTTOM}" stroke="#ddd"/>`,
      text(`x="${x(tick)}" y="${BOTTOM + 18}"`, xAxis.name(tick)),
    ]),
    ...yAxis.ticks.flatMap((tick) => [
      `<path d="M${LEFT} ${y(tick)}H${RIGHT}" stroke="#ddd"/>`,
      text(`x="${LEFT - 8}" y="${y(tick)}" dy="4"`, yAxis.name(tick), 'end'),
    ]),
    ...Object.entries(lines).flatMap(([name, points], index) => {
      const path = points.map(([across, up]) => `${x(across)} ${y(up)}`).join(' ');
      const at = (legendAt += 7 * name.length + 36) - 7 * name.length - 36;
      return [
        `<path d="M${at} 42h16M${path}" fill="none" stroke="${COLOURS[index]}" stroke-width="1.8"/>`,
        text(`x="${at + 21}" y="46"`, name, 'start'),
      ];
    }),
    '</svg>\n',
  ];
  mkdirSync(FOLDER, { recursive: true });
  writeFileSync(new URL(file, FOLDER), parts.join('\n'));
  console.log(`Plotted in bench/plots/${file}`);
}

/** `histograms` has, by name, HdrHistograms of microseconds. Each further nine takes as much room as the one before. */
export function plotPercentiles(file, title, histograms) {
  const percentileAt = (nines) => 100 - 100 / 10 ** nines;
  const places = Array.from({ length: 80 }, (_, index) => (index + 1) / 20);
  const pointsOf = (histogram) =>
    places.map((nines) => [nines, histogram.percentile(percentileAt(nines)) / 1000]);
  const lines = Object.fromEntries(Object.entries(histograms).map(([name, each]) => [name, pointsOf(each)]));
  const name = (nines) => `${Number(percentileAt(nines).toFixed(2))}%`;
  const across = { label: 'Percentile', ticks: [0, 1, 2, 3, 4], name, place: (nines) => nines / 4 };
  const times = Object.values(lines).flatMap((points) => points.map(([, ms]) => ms));
  plot(file, title, across, logAxis('Milliseconds', times), lines);
}
