import fc from 'fast-check';
import { expect, test } from 'vitest';
import { choices, didYouMean, nearest, withSuggestion } from '../../src/base/suggest.js';
import { runs } from '../support/scale.js';

const NAMES = ['run', 'replay', 'restore', 'status', 'checkpointEvery', 'r1', 'r2', 'café'];

test.each([
  ['stats', 'status'],
  ['statuss', 'status'],
  ['stetus', 'status'],
  ['rnu', 'run'],
  ['rpelya', 'replay'],
  ['--checkpoint-every', 'checkpointEvery'],
  ['CHECKPOINT_EVERY', 'checkpointEvery'],
  ['check', 'checkpointEvery'],
  ['cafe', 'café'],
  ['R2', 'r2'],
  ['r3', undefined],
  ['re', undefined],
  ['serve', undefined],
  ['', undefined],
  ['status'.repeat(10_000), undefined],
])('what is nearest to %.20s is %s', (given, meant) => {
  expect(nearest(given, NAMES)).toBe(meant);
});

test('the nearer of two names wins, wherever it stands', () => {
  for (const names of [
    ['replicas', 'replies'],
    ['replies', 'replicas'],
  ])
    expect([nearest('replica', names), nearest('repliess', names)]).toEqual(['replicas', 'replies']);
});

test('any one slip in a name of four letters or more is forgiven', () => {
  const slips = [
    (name: string, at: number) => name.slice(0, at) + name.slice(at + 1),
    (name: string, at: number) => `${name.slice(0, at)}x${name.slice(at)}`,
    (name: string, at: number) => `${name.slice(0, at)}x${name.slice(at + 1)}`,
    (name: string, at: number) => name.slice(0, at) + (name[at + 1] ?? '') + name[at] + name.slice(at + 2),
  ];
  fc.assert(
    fc.property(fc.stringMatching(/^[a-f]{4,12}$/), fc.nat(), fc.constantFrom(...slips), (name, at, slip) => {
      expect(nearest(slip(name, at % name.length), ['zzzz', name])).toBe(name);
    }),
    { numRuns: runs(200) },
  );
});

test('a suggestion is a sentence, and says so if the two names look the same', () => {
  expect(choices('rnu', ['run', 'test'])).toBe('Did you mean run? There are: run, test.');
  expect(choices('serve', [])).toBe('There are: none.');
  expect(didYouMean('café'.normalize('NFD'), NAMES)).toMatch(
    /^ Did you mean café\? .*accents are encoded differently/,
  );
});

test.each([
  ['There is no group "bnak".%s The groups are: shop, bank.', ' Did you mean bank?'],
  ['a has no method "x\\"$&y".%s Its methods are: x$&y.', ' Did you mean x$&y?'],
  ['There is no group "nonw".%s The groups are: none.', ''],
  ['"_add" is private or a hook, so it can\'t be called from outside a.%s Its methods are: add.', ''],
])('%s', (form, added) => {
  expect(withSuggestion(form.replace('%s', ''))).toBe(form.replace('%s', () => added));
});
