/** How an entry is written. In each format, no text can steer a terminal, and no service's can pass for another entry. */
import { hostname } from 'node:os';
import type { Level } from '../../base/environment.js';
import { escapeOf, linesOf, printable } from '../../node/print.js';
import type { Entry } from './entry.js';

/** Whole lines, or nothing. */
export type Formatter = (entry: Entry) => string;

const COLOURS: Readonly<Record<Level, number>> = { debug: 2, info: 32, warn: 33, error: 31 };
// eslint-disable-next-line no-control-regex
const DECORATION = /\u001b\[[\d;]*m|\r(?=\n)/g;
/** JSON may hold these as they are, and terminals and readers of lines would obey them. */
const UNSAFE_IN_JSON = /[\u007f-\u009f\u2028\u2029\p{Bidi_Control}]/gu;

/** What the process's own code writes keeps its lines, which programs may be reading, and loses its colours. */
export const plain: Formatter = ({ source, verbatim, ...report }) => {
  if (source === 'process') return printable(report.text.replace(DECORATION, ''));
  if (verbatim !== undefined) return verbatim && `${printable(verbatim)}\n`;
  return `${linesOf({ source, ...report })}\n`;
};

/** The plain lines, each after the local time and the level. */
export function pretty(hasColours: boolean): Formatter {
  const paint = (code: number, text: string): string =>
    hasColours ? `\u001b[${code}m${text}\u001b[0m` : text;
  return (entry) => {
    const { source, level, verbatim } = entry;
    if (source === 'process' || verbatim !== undefined) return plain(entry);
    const now = new Date();
    const time = `${now.toTimeString().slice(0, 8)}.${String(now.getMilliseconds()).padStart(3, '0')}`;
    return `${linesOf({ ...entry, source }, `${paint(2, time)} ${paint(COLOURS[level], level.padEnd(5))} `)}\n`;
  };
}

/** `node` is its name in a cluster. Only this format loads pino. */
export async function json(node = hostname()): Promise<Formatter> {
  const { pino } = await import('pino');
  let written = '';
  const logger = pino(
    {
      level: 'debug',
      base: { pid: process.pid, node },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    { write: (line: string) => void (written = line) },
  );
  return ({ source, group, level, text, fields }) => {
    logger[level]({ source, group, ...fields }, source === 'process' ? text.replace(/\r?\n$/, '') : text);
    return written.replace(UNSAFE_IN_JSON, escapeOf);
  };
}
