import { badOption } from '../base/bad-option.js';
import { quote } from '../base/text.js';

const AGO = /^(\d{1,6})([smhd])$/;
const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 } as const;
const ISO = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?))?(Z|[+-]\d\d:\d\d)?$/i;

export const TIME_HELP =
  'A TIME is like 2030-01-31T22:15:00Z or 2030-01-31T23:15+01:00; or 90s, 10m, 2h or 1d ago.';

/** Whether it is meant as one, even if it is not well formed. */
export function isLikeTime(text: string): boolean {
  return AGO.test(text) || /^\d{4}-\d\d?-\d|^\d\d?:\d\d/.test(text);
}

function hintOn(name: string, text: string): string {
  if (name !== 'until' || isLikeTime(text)) return '';
  if (/^(?:[^=<>]+=)?[\d,]+$/.test(text)) return ' For a position, use --to.';
  return /[<>=!(.]/.test(text) ? ' Only `lockstep replay` takes a condition there.' : '';
}

/** In milliseconds since 1970. A time with no zone is refused, since a guess could be hours off. */
export function timeFlag(name: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  const [, count, unit] = AGO.exec(text) ?? [];
  if (count !== undefined) return Date.now() - Number(count) * UNIT_MS[unit as keyof typeof UNIT_MS];
  const [, date, clock = '00:00', zone] = ISO.exec(text) ?? [];
  const time = Date.parse(`${date ?? ''}T${clock}${zone?.toUpperCase() ?? 'Z'}`);
  // Date.parse takes February 30 for a day in March.
  if (date === undefined || Number.isNaN(time) || !new Date(date).toISOString().startsWith(date))
    throw badOption(`--${name} takes a time, not ${quote(text)}. ${TIME_HELP}${hintOn(name, text)}`);
  if (zone !== undefined) return time;
  throw badOption(
    `--${name} needs a time zone. For UTC, which \`lockstep log\` shows, write ${date}T${clock}Z.`,
  );
}
