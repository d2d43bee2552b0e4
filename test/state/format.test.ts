import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import type { Bundle } from '../../src/realm/bundle/bundle.js';
import { exposeState } from '../../src/realm/bundle/expose.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';
import { type Host, Realm } from '../../src/realm/outside/realm.js';
import { ORIGIN, programOf, Solo, solo } from '../support/realm.js';

const COUNTER = `export default class {
  #seen = new Map(); bytes = new Uint8Array(1);
  step() { this.sort ??= Array.prototype.toSorted; return this.#seen.set(this.#seen.size, new Date()).size; }
}`;

const PINNED = new URL('format-1.json', import.meta.url);
const PINNED_SOURCE = `(async function (__lockstep) {"use strict";
var steps = 0;
var counter = (n) => () => ++n;
var Service = class {
  #total = 0n;
  #seen = new Map();
  mutex = new __lockstep.service.Mutex();
  step() {
    this.next ??= counter(0);
    this.#seen.set(steps, [new Date(), Promise.resolve(), new Uint8Array(2), new Set([/a/])]);
    return [++steps, ++this.#total, this.next(), [...this.#seen.keys()], this.mutex.isLocked()];
  }
};
__lockstep.exported(Service);
})`;

/** Only for a format that no release has written. It never replaces a file, so delete that first. */
async function pin() {
  const map = JSON.stringify({ version: 3, sources: [], names: [], mappings: '' });
  const bundle = { id: '00', entry: 'service.js', code: exposeState(PINNED_SOURCE, map).code, map };
  const service = new Solo({ prelude: await buildPrelude(), bundle });
  service.call('step');
  service.call('step');
  const state = Buffer.from(service.save().state).toString('base64');
  writeFileSync(PINNED, `${JSON.stringify({ bundle, state }, undefined, 2)}\n`, { flag: 'wx' });
}

test('a bundle and a checkpoint stored in format 1 restore', async () => {
  if (process.env.PIN_FORMAT) await pin();
  const stored = JSON.parse(readFileSync(PINNED, 'utf8')) as { bundle: Bundle; state: string };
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

test('setting a realm up asks nothing of its host, so the built-ins start out alike in all', async () => {
  const asked: PropertyKey[] = [];
  const host = new Proxy({}, { get: (_, name) => () => asked.push(name) }) as Host;
  new Realm(await programOf(COUNTER), host, () => undefined);
  expect(asked).toEqual([]);
});
