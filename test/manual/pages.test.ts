// What holds for every page of the manual, also for the examples that can't be run as they stand.
import { existsSync } from 'node:fs';
import { join, posix } from 'node:path';
import { transformSync } from 'esbuild';
import { expect, test } from 'vitest';
import { ROOT } from '../support/files.js';
import { blocksIn, commandsIn, PAGES, read } from './pages.js';
import { commandHelps } from './surface.js';

const proseOf = (page: string) => read(page).replace(/^```.*?^```$/gms, '');
const anchorsIn = (page: string) =>
  [...proseOf(page).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

function leadsSomewhere(page: string, link: string) {
  const [file, anchor] = link.split('#');
  const target = file === '' ? page : posix.join(posix.dirname(page), file);
  return existsSync(join(ROOT, target)) && (anchor === undefined || anchorsIn(target).includes(anchor));
}

/** As a module, or as a part of a class or an object. */
const parses = (code: string) =>
  [code, `class Part { ${code.replaceAll('.#', '.')} }`, `({ ${code} })`].some((whole) => {
    try {
      return transformSync(whole, { loader: 'ts', logLevel: 'silent' }) !== undefined;
    } catch {
      return false;
    }
  });

test('every link leads to a file and a heading, and the README to every page', () => {
  const linksIn = (page: string) =>
    [...proseOf(page).matchAll(/\]\((?!https?:)([^)]+)\)/g)].map(([, link]) => link);
  const broken = PAGES.flatMap((page) =>
    linksIn(page).flatMap((link) => (leadsSomewhere(page, link) ? [] : `${page}: ${link}`)),
  );
  expect(broken).toEqual([]);
  expect(PAGES.filter((page) => !linksIn('README.md').includes(page))).toEqual(['README.md']);
  expect(['docs/none.md', '#none'].map((link) => leadsSomewhere('README.md', link))).toEqual([false, false]);
});

test('every example in TypeScript or JavaScript parses', () => {
  const examples = PAGES.flatMap(blocksIn).filter(({ language }) => ['ts', 'js'].includes(language));
  expect(examples.length).toBeGreaterThan(40);
  expect([...examples, { code: 'add(1,, 2)' }].filter(({ code }) => !parses(code))).toEqual([
    { code: 'add(1,, 2)' },
  ]);
});

test('every command and flag in an example exists', async () => {
  const helps = await commandHelps();
  const lines = PAGES.flatMap(blocksIn)
    .flatMap(({ language, code }) => (language === 'sh' ? commandsIn(code) : []))
    .concat('lockstep run bank.ts --replica 3');
  const unknown = lines.flatMap((line) => {
    const [, name, rest = ''] = /^(?!etcdctl)(?:.*?[ /])??lockstep (\w+)([^|]*)/.exec(line) ?? [];
    if (name === undefined) return [];
    const known: string[] = helps.get(name)?.match(/--[a-z-]+/g) ?? [];
    const flags = rest.match(/(?<= )--[a-z-]+/g) ?? [];
    return helps.has(name) && flags.every((flag) => known.includes(flag)) ? [] : line;
  });
  expect(unknown).toEqual(['lockstep run bank.ts --replica 3']);
});
