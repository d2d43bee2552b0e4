import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/files.js';

export const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');

export const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

export const blocksIn = (page: string) =>
  [...read(page).matchAll(/^```(\w*)\n(.*?)^```$/gms)].map(([, language, code]) => ({ language, code }));

/** The page's first example that has this text. */
export function snippet(page: string, containing: string) {
  const block = blocksIn(page).find(({ code }) => code.includes(containing));
  if (block === undefined) throw new Error(`${page} has no example with ${containing}`);
  return block.code;
}

/** The commands of a shell example, each on one line and without its comment. */
export const commandsIn = (code: string) =>
  code
    .replace(/\\\n\s*/g, '')
    .split('\n')
    .map((line) => line.replace(/(^| +)# .*/, ''))
    .filter((line) => line !== '');
