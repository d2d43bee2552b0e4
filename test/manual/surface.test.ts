// The snapshots may gain lines, with `npx vitest run test/manual/surface --update`. A line that goes, or changes, may
// break a user's program, which no release is allowed to do.
import { expect, test } from 'vitest';
import { commandHelps, declarations } from './surface.js';

test('the public API is as it was released', async () => {
  await expect(declarations()).toMatchFileSnapshot('public-api.txt');
});

test('so are the commands and their flags', async () => {
  const lines = [...(await commandHelps())].flatMap(([name, help]) =>
    [...help.matchAll(/^ {2}(?:-\w, )?(--[a-z-]+)/gm)].map(([, flag]) => `${name} ${flag}\n`),
  );
  await expect([...new Set(lines)].sort().join('')).toMatchFileSnapshot('public-flags.txt');
});
