/** JSON that a person may have typed. */
import { messageOf } from './errors.js';
import { quote } from './text.js';

/** Only so much is searched for the cause of a mistake. */
const MAX_DIAGNOSED_LENGTH = 64 * 1024;

/** Each is tried on the text with its strings emptied. The first that matches is the cause. */
const CAUSES: readonly (readonly [RegExp, string])[] = [
  [/[“”„‘’]/, 'It has typographic quotes, as a word processor makes: JSON takes plain ones (").'],
  [/^\s*'[[{"]/, 'It is in single quotes, which cmd.exe does not remove.'],
  [/^[^"]{0,200}\\"/, 'Its quotes have backslashes before them, which this shell did not need.'],
  [/^\s*@[\w./\\-]+\s*$/, 'It is the name of a file, and not what the file holds.'],
  [/^[\w%.[\]-]{1,200}=/, 'It seems to be a form.'],
  [/\b(?:NaN|Infinity|undefined)\b/, 'JSON has no NaN, Infinity or undefined.'],
  [/^\s*```/, 'It is in a Markdown fence.'],
  [/'/, 'JSON has strings in double quotes, not single ones.'],
  [
    /^[^"]*[[{,:] ?\p{L}/u,
    'If the shell has taken its double quotes away, as cmd.exe and Windows PowerShell do, use a file.',
  ],
  [/\/[/*]/, 'JSON has no comments.'],
  [/,\s*[\]}]/, 'JSON has no comma after the last item.'],
  [/[\u00a0\u200b\u202f\ufeff]/, 'It has a no-break space, or another character that does not show.'],
];

function causeOf(text: string): string {
  const skeleton = text
    .slice(0, MAX_DIAGNOSED_LENGTH)
    .replace(/\\.|"(?:[^"\\]|\\.?)*"?/gs, (token) => (token.startsWith('"') ? '""' : token))
    .replace(/\b(?:true|false|null)\b/g, '0');
  const found = CAUSES.find(([pattern]) => pattern.test(skeleton));
  return found ? ` ${found[1]}` : '';
}

function isExact(token: string): boolean {
  const value = Number(token);
  if (!Number.isFinite(value)) return false;
  return /[.eE]/.test(token) || String(value) === token || BigInt(value) === BigInt(token);
}

/** `JSON.parse` would round 9007199254740993 without a word, which is no way to treat an amount or an id. */
function refuseRounding(json: string): void {
  if (!/\d{16}|\d[eE]\+?\d{3}/.test(json)) return;
  const tokens = /["\\]|-?\d[\d.eE+-]*/g;
  for (let inString = false, match; (match = tokens.exec(json));) {
    const [token] = match;
    if (token === '\\') tokens.lastIndex++;
    else if (token === '"') inString = !inString;
    else if (!inString && !isExact(token))
      throw new RangeError(`JavaScript can't hold the number ${quote(token)}. Send it as a string.`);
  }
}

/** Throws a `SyntaxError` that begins with `subject`, such as "The body", or a `RangeError` for a number. */
export function parseJson(text: string, subject: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (cause) {
    // The engine's message may quote several lines of the text.
    const what = messageOf(cause)
      .replace(/ is not valid JSON$/, '')
      .replace(/\s+/g, ' ');
    throw new SyntaxError(`${subject} is not valid JSON: ${what}.${causeOf(text)}`, { cause });
  }
  refuseRounding(text);
  return value;
}
