const WHOLE = new Intl.NumberFormat('en-US', { maximumFractionDigits: 0 });
const ROUGH = new Intl.NumberFormat('en-US', { maximumSignificantDigits: 3 });
const COMPACT = new Intl.NumberFormat('en-US', { maximumSignificantDigits: 3, notation: 'compact' });

type Unit = readonly [name: string, size: number];
type Units = readonly [Unit, ...Unit[]];

const TIMES: Units = [
  ['ms', 1],
  ['s', 1000],
  ['min', 60_000],
  ['h', 3_600_000],
  ['d', 86_400_000],
];
const SIZES: Units = [
  ['B', 1],
  ['KiB', 2 ** 10],
  ['MiB', 2 ** 20],
  ['GiB', 2 ** 30],
];

function inUnits(units: Units, value: number): string {
  const [name, size] = units.findLast(([, least]) => value >= least) ?? units[0];
  return `${ROUGH.format(value / size)}\u00a0${name}`;
}

export const whole = (value: number): string => WHOLE.format(value);
export const compact = (value: number): string => COMPACT.format(value);
export const duration = (ms: number): string => inUnits(TIMES, ms);
export const size = (bytes: number): string => inUnits(SIZES, bytes);

/** In the reader's own zone. */
export const timeOfDay = (at: number): string => new Date(at).toLocaleTimeString('en-GB');

/** With the date, unless it is that of `now`. */
export function moment(at: number, now: number): string {
  const date = new Date(at);
  if (date.toDateString() === new Date(now).toDateString()) return timeOfDay(at);
  return `${date.toLocaleDateString('en-GB', { day: 'numeric', month: 'short' })} ${timeOfDay(at)}`;
}
