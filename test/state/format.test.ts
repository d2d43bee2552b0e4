import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import type { Bundle } from '../../src/realm/bundle/bundle.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';
import { ORIGIN, programOf, Solo, solo } from '../support/realm.js';

const COUNTER = `export default class {
  #seen = new Map(); bytes = new Uint8Array(1);
  step() { this.sort ??= Array.prototype.toSorted; return this.#seen.set(this.#seen.size, new Date()).size; }
}`;

test('a bundle and a checkpoint stored in format 1 restore', async () => {
  const stored = JSON.parse(readFileSync(new URL('format-1.json', import.meta.url), 'utf8')) as {
    bundle: Bundle;
    state: string;
  };
  const saved = {
    state: Buffer.from(stored.state, 'base64'),
    time: ORIGIN,
    ids: 1,
    offset: 0,
    timers: new Map(),
  };
  const service = new Solo({ prelude: await buildPrelude(), bundle: stored.bundle }, 1, saved);
  expect(service.call('step')).toEqual([3, 3n, 3, [0, 1, 2], false]);
});

test('a checkpoint restores where there are more built-ins, and says which one it lacks', async () => {
  const program = await programOf(COUNTER);
  const service = new Solo(program);
  service.call('step');
  const saved = service.save();
  const after = (change: string) => ({ ...program, prelude: `${change};${program.prelude}` });
  const newer = after('Object.newer = { a() {} }; Map.prototype.newer = Array.prototype.newer = () => {}');
  expect(new Solo(newer, 1, saved).call('step')).toBe(2);
  expect(() => new Solo(after('delete Array.prototype.toSorted'), 1, saved)).toThrow(
    'The checkpoint refers to the built-in Array.prototype.toSorted',
  );
});

test.each([
  ['other objects', 'this.x = Math.random() < 0.5 ? [] : {}', 'it made other objects'],
  ['another constant', 'const n = Math.random(); this.get = () => n', 'this.get is not the same'],
  ['another frozen value', 'this.x = Object.freeze([Math.random()])', 'this.x is not the same'],
])('a bootstrap that makes %s is noticed', async (_, code, how) => {
  const program = await programOf(`export default class { constructor() { ${code}; } }`);
  const saved = new Solo(program).save();
  expect(() => [2, 3, 4, 5, 6, 7].map((seed) => new Solo(program, seed, saved))).toThrow(how);
});

test('a state that is cut short, or of a later format, is refused', async () => {
  const service = await solo(COUNTER);
  service.call('step');
  const saved = service.save();
  const restore = (state: Uint8Array) => () => new Solo(service.program, 1, { ...saved, state });
  for (let length = 0; length < saved.state.length; length += 13) {
    expect(restore(saved.state.subarray(0, length))).toThrow('damaged');
  }
  expect(restore(saved.state.with(0, 2))).toThrow('has format 2');
});
