/** `Date.parse` as it is in UTC. The engine does the parsing, but always of a text that states its zone. */
const parse = Date.parse;

const ISO_DAY = /^(?:\d{4}|(?!-0{6})[+-]\d{6})(?:-(?:0[1-9]|1[0-2])(?:-(?:0[1-9]|[12]\d|3[01]))?)?/.source;
const ISO_ZONED = new RegExp(`${ISO_DAY}(?:T[\\d:.]+(?:Z|[+-]\\d\\d:?\\d\\d))?$`, 'i');
const ISO_LOCAL = new RegExp(`${ISO_DAY}T[\\d:.]+$`, 'i');
/** The engine first reads as much as it can as an ISO day, whatever follows. It drops a year of minus zero. */
const ISO_START = new RegExp(`(?:${ISO_DAY}|^-0{6})(?!\\d)`);

/** The engine's words are runs of characters from `A` up, other than white space. */
const TOKEN = /\d+|[^\0-@\s]+|[^]/g;
const ZONE = /^(?:utc?|z|gmt|[cemp][sd]t)$/i;
const UNIVERSAL = /^(?:utc?|z|gmt|[+-](?:0{1,4}|0*:0+)?)$/i;
const MONTH = /^(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)/i;

function isNumber(token: string | undefined): boolean {
  return token !== undefined && /^\d/.test(token);
}

/** The most that each field of a time may be, from the hour to the millisecond. An hour is only known by its colon. */
const TIME_LIMITS = [-1, 59, 59, 999];

/**
 * What to put after a date in one of the older forms: the zone that it gives last, or else UTC.
 * An offset's colon leaves its minutes open, and the engine takes the next number that fits, however far on.
 */
function zoneSuffix(text: string): string {
  const day = ISO_START.exec(text)?.[0] ?? '';
  const tokens = text.slice(day.length).match(TOKEN) ?? [];
  let zone = '';
  let comments = 0;
  let sawNumber = day !== '' && day !== '-000000';
  let timeFields = 0;
  for (let at = 0; at < tokens.length; at++) {
    const token = tokens[at] ?? '';
    const next = tokens[at + 1];
    if (token === '(') comments++;
    else if (comments > 0) comments -= token === ')' ? 1 : 0;
    else if (isNumber(token)) {
      sawNumber = true;
      const fitsTime = Number(token) <= (TIME_LIMITS[timeFields] ?? -1);
      if (next === ':') timeFields += tokens[at + 2] === ':' ? 2 : 1;
      else if (next === '.' && fitsTime) [timeFields, at] = [TIME_LIMITS.length, at + 2];
      else if (zone.endsWith(':') && Number(token) < 60) zone += token;
      else if (fitsTime) timeFields = TIME_LIMITS.length;
      else {
        if (next === '.') at++;
        if (tokens[at + 1] === '-') at++;
      }
    } else if (MONTH.test(token)) at += next === '-' ? 1 : 0;
    else if (sawNumber && ZONE.test(token)) zone = token;
    else if ((token === '+' || token === '-') && (timeFields > 0 || UNIVERSAL.test(zone))) {
      zone = token + (isNumber(next) ? (tokens[++at] ?? '') : '');
      if (tokens[at + 1] === ':') zone += ':';
      sawNumber = true;
    }
  }
  return `${')'.repeat(comments)} UTC ${zone}`;
}

export function parseDate(whole: string): number {
  // The engine stops reading at a NUL.
  const end = whole.indexOf('\0');
  const text = end < 0 ? whole : whole.slice(0, end);
  if (ISO_ZONED.test(text)) return parse(text);
  return parse(text + (ISO_LOCAL.test(text) ? 'Z' : zoneSuffix(text)));
}
