/** `Date.parse` as it is in UTC. The engine does the parsing, but always of a text that states its zone. */
const parse = Date.parse;

const ISO_DAY = /^(?:\d{4}|(?!-0{6})[+-]\d{6})(?:-(?:0[1-9]|1[0-2])(?:-(?:0[1-9]|[12]\d|3[01]))?)?/.source;
const ISO_ZONED = new RegExp(`${ISO_DAY}(?:T[\\d:.]+(?:Z|[+-]\\d\\d:?\\d\\d))?$`, 'i');
const ISO_LOCAL = new RegExp(`${ISO_DAY}T[\\d:.]+$`, 'i');

/** The engine's words are runs of characters from `A` up, other than white space. */
const TOKEN = /\d+|[^\0-@\s]+|[^]/g;
const ZONE = /^(?:utc?|z|gmt|[cemp][sd]t)$/i;
const UNIVERSAL = /^(?:utc?|z|gmt)$/i;
const MONTH = /^(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)/i;

function isNumber(token: string | undefined): boolean {
  return token !== undefined && /^\d/.test(token);
}

/** What to put after a date in one of the older forms: the zone that it gives last, or else UTC. */
function zoneSuffix(text: string): string {
  const tokens = text.match(TOKEN) ?? [];
  let zone = '';
  let comments = 0;
  let sawNumber = false;
  let sawTime = false;
  let inTime = false;
  for (let at = 0; at < tokens.length; at++) {
    const token = tokens[at] ?? '';
    if (token === '(') comments++;
    else if (comments > 0) comments -= token === ')' ? 1 : 0;
    else if (isNumber(token)) {
      sawNumber = true;
      const next = tokens[at + 1];
      if (next === ':') sawTime = inTime = true;
      else if (inTime) inTime = next === '.';
      else if (next === '-') at++;
    } else if (MONTH.test(token)) at += tokens[at + 1] === '-' ? 1 : 0;
    else if (sawNumber && ZONE.test(token)) zone = token;
    else if ((token === '+' || token === '-') && (sawTime || UNIVERSAL.test(zone))) {
      const hasMinutes = tokens[at + 2] === ':' && isNumber(tokens[at + 3]);
      const length = isNumber(tokens[at + 1]) ? (hasMinutes ? 4 : 2) : 1;
      zone = tokens.slice(at, at + length).join('');
      at += length - 1;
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
