import { expect, test } from 'vitest';
import { solo } from '../support/realm.js';
import { expectSameState, twinOf } from './support.js';

const STATE = 'getState() {} setState() {}';

test('a backup that applies each update captures the bytes of its sender, and can take over', async () => {
  const primary = await solo(`class Account { #cents = 0; add(n) { return (this.#cents += n); } }
    function tick(box, list) { box.n++; list.push(0); }
    export default class {
      accounts = new Map(); box = { n: 0 }; list = []; timer = setInterval(tick, 10, this.box, this.list); changed = new Set();
      add(name, n) {
        if (!this.accounts.has(name)) this.accounts.set(name, new Account());
        this.changed.add(name);
        return [this.accounts.get(name).add(n), this.box.n, this.list.length];
      }
      getState() { return [this.accounts, this.box, this.list, this.timer]; }
      setState(state) { [this.accounts, this.box, this.list, this.timer] = state; }
      async getUpdate() { const accounts = [...this.changed].map((name) => [name, this.accounts.get(name)]); this.changed.clear(); return [accounts, this.box.n]; }
      setUpdate([accounts, n]) { for (const [name, account] of accounts) this.accounts.set(name, account); this.list.length = this.box.n = n; this.list.fill(0); }
    }`);
  expect(primary.description).toMatchObject({ hasUpdateHooks: true, hasHealthHook: false });
  const backup = twinOf(primary);
  for (const name of ['a', 'b', 'a']) {
    primary.call('add', name, 5);
    primary.advance(10);
    primary.update(backup);
    expectSameState(backup, primary);
  }
  const next = twinOf(primary);
  backup.advance(10);
  expect(backup.call('add', 'a', 1)).toEqual([11, 4, 4]);
  backup.update(next);
  expectSameState(next, backup);
});

test.each([
  ['return { rest: [].values() };', 'getUpdate().rest is an iterator'],
  ['return this;', 'getUpdate() returns the service itself'],
  ['return new Promise(() => {});', 'getUpdate() must not wait'],
])('an update is refused for: %s', async (body, message) => {
  const service = await solo(`export default class { ${STATE} getUpdate() { ${body} } setUpdate() {} }`);
  expect(() => service.update(service.restored())).toThrow(message);
});

test.each([
  [`${STATE} getUpdate() {}`, 'both getUpdate() and setUpdate()'],
  ['getUpdate() {} setUpdate() {}', 'needs getState() and setState() too'],
])('the bootstrap fails with only %s', async (members, message) => {
  await expect(solo(`export default class { ${members} }`)).rejects.toThrow(message);
});

test('health gives what isAlive returned, threw or waited for', async () => {
  const service = await solo(`export default class {
    set(mode) { this.mode = mode; }
    async isAlive() { return [() => true, () => {}, () => false, () => { throw new Error('sick'); }, () => new Promise(() => {})][this.mode](); }
  }`);
  expect(service.description.hasHealthHook).toBe(true);
  expect([0, 1, 2, 3, 4].map((mode) => (service.call('set', mode), service.health()))).toEqual([
    undefined,
    undefined,
    'isAlive() returned false.',
    expect.stringMatching(/^isAlive\(\) threw Error: sick\n.*service\.ts:3/),
    'isAlive() must not wait for a timer, a lock or another group.',
  ]);
});
