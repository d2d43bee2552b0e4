import { read } from '../manual/pages.js';

const SECTIONS = read('docs/limits.md')
  .split(/^## /m)
  .map((text) => text.split('\n').map((line) => line.split('|').map((cell) => cell.trim())));

/** A figure of a row of docs/limits.md: the first, or as `nth` says. Two rows of one name need their `section`. */
export function limit(what: string, { nth = 0, section }: { nth?: number; section?: string } = {}) {
  const rows = SECTIONS.filter(([[heading]]) => section === undefined || heading === section)
    .flat()
    .filter((row) => row[1] === what);
  if (rows.length !== 1) throw new Error(`docs/limits.md has ${rows.length} rows for "${what}"`);
  const [, digits, prefix] = [...rows[0][2].matchAll(/(\d[\d,]*)(?: ([KMG])i)?/g)][nth];
  return Number(digits.replaceAll(',', '')) * 1024 ** ' KMG'.indexOf(prefix ?? ' ');
}
