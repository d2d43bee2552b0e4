/** The arguments of `lockstep call`. A word that could mean two things is refused, since it may be an amount. */
import { createReadStream } from 'node:fs';
import { badOption } from '../base/bad-option.js';
import { decodeText } from '../base/encoding.js';
import { messageOf } from '../base/errors.js';
import { parseJson } from '../base/json.js';
import { quote } from '../base/text.js';

/** Well above the limit of a call, since a file may be indented, and in UTF-16. */
const MAX_FILE_BYTES = 16 * 1024 * 1024;
const AS_TEXT = 'To pass it as a string, put --text before it.';

const JSON_WORD = /^\s*(?:[[{"]|(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?)\s*$)/;

const DOUBTFUL: readonly (readonly [RegExp, string])[] = [
  [
    /^(?:[+−–]\d+(?:\.\d+)?|[+-]?(?:\.\d+|\d+\.|\d+(?:\.\d{3})*(?:[,_]\d+)+(?:\.\d+)?))$/,
    'is not a number as JSON writes one, such as 1000, -5 or 0.5',
  ],
  [/^(?:True|False|TRUE|FALSE)$/, 'is not true or false, which JSON has in lower case'],
  [/^'.*'$/s, 'is in single quotes, which the shell has not removed'],
  [/^[“„‘].*[”“’]$/s, 'is in typographic quotes, which no shell removes'],
  [/^\\".*\\"$/s, 'has backslashes before its quotes, which this shell did not need'],
  [
    /^System\.(?:Collections\.|Object\[\])|^@\{.*\}$/s,
    "is one of PowerShell's objects. Pipe it through ConvertTo-Json to --file -",
  ],
  [/\r$/, 'ends in a carriage return, as in a script that was saved with CRLF'],
];

/** Node has put this in the place of each byte of the command line that is not UTF-8. */
export function textArgument(word: string): string {
  if (!word.includes('\ufffd')) return word;
  throw badOption(
    `The argument ${quote(word)} did not arrive as UTF-8. Set the terminal to that, or use --file.`,
  );
}

/** JSON if it is, or begins as, JSON; a BigInt if it is like `5n`; and otherwise a string. */
export function wordArgument(given: string): unknown {
  const word = textArgument(given);
  if (/^-?(?:0|[1-9]\d*)n$/.test(word)) return BigInt(word.slice(0, -1));
  const subject = `The argument ${quote(word)}`;
  if (JSON_WORD.test(word)) {
    try {
      return parseJson(word, subject);
    } catch (error) {
      throw badOption(`${messageOf(error)} ${AS_TEXT}`);
    }
  }
  const doubt = DOUBTFUL.find(([pattern]) => pattern.test(word));
  if (doubt) throw badOption(`${subject} ${doubt[1]}. ${AS_TEXT}`);
  return word;
}

async function bytesOf(file: string, subject: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let length = 0;
  try {
    for await (const chunk of (file === '-'
      ? process.stdin
      : createReadStream(file)) as AsyncIterable<Buffer>) {
      if ((length += chunk.length) > MAX_FILE_BYTES) break;
      chunks.push(chunk);
    }
  } catch (error) {
    throw badOption(`${subject} can't be read: ${messageOf(error)}.`);
  }
  if (length > MAX_FILE_BYTES) throw badOption(`${subject} has more than ${MAX_FILE_BYTES} bytes.`);
  return Buffer.concat(chunks);
}

/** The JSON in a file, or with `-` in standard input. */
export async function fileArgument(file: string): Promise<unknown> {
  const subject = file === '-' ? 'Standard input' : `The file ${file}`;
  const bytes = await bytesOf(file, subject);
  let text: string;
  try {
    text = decodeText(bytes);
  } catch (error) {
    throw badOption(`${subject} ${messageOf(error)}. Save it as UTF-8.`);
  }
  // As after a failure earlier in a pipeline, which must not pass for a wish to give no arguments.
  if (text.trim() === '') throw badOption(`${subject} is empty.`);
  try {
    return parseJson(text, subject);
  } catch (error) {
    throw badOption(messageOf(error));
  }
}
