import { expect, test } from 'vitest';
import { worldOf } from '../support/world.js';
import { SOAK } from '../support/scale.js';

const CALLER = `export default class {
  relay(to, method, ...args) { return group(to)[method](...args); }
  async attempt(to, method) {
    return group(to)[method]().catch((error) => [error.name, error.code, error.outcome, error.cause instanceof RangeError]);
  }
  sendAll(method, count) { for (let n = 0; n < count; n++) oneWay('b')[method](n); }
}`;
const CALLEE = `export default class {
  seen = [];
  async add(value) { await sleep(5); return this.seen.push(value); }
  list() { return this.seen; }
  fail() { throw new RangeError('no'); }
  _secret() {}
}`;

test('a failed call says what kind of failure it was', async () => {
  const world = await worldOf({ a: CALLER, b: CALLEE });
  expect(world.ask('a.attempt', 'b', 'fail')).toEqual(['CallError', 'service-error', 'failed', true]);
  expect(world.ask('a.attempt', 'b', '_secret')).toEqual([
    'CallError',
    'unknown-method',
    'not-executed',
    false,
  ]);
  expect(world.ask('a.attempt', 'nobody', 'add')).toEqual([
    'CallError',
    'unknown-group',
    'not-executed',
    false,
  ]);
});

test.each([0, 1, 3, 6, 7])('a crash %i ms into a call neither loses nor repeats it', async (ms) => {
  const world = await worldOf({ a: CALLER, b: CALLEE });
  const ticket = world.call('a.relay', 'b', 'add', new Set([1n]));
  world.run(ms).restart(10);
  world.restart(10);
  world.run(50);
  expect([ticket.result, world.ask('b.list')]).toEqual([1, [new Set([1n])]]);
});

test('one-way calls hold up no checkpoint, and arrive once and in order through crashes and restores', async () => {
  const world = await worldOf({ a: CALLER, b: CALLEE });
  expect(world.call('a.sendAll', 'add', 6).reply).toBeDefined();
  for (let round = 0; round < 5; round++) {
    world.restore('a');
    world.restart();
    world.run(4).restore('b');
  }
  expect(world.run(100).ask('b.list')).toEqual([0, 1, 2, 3, 4, 5]);
});

test('a call that overtakes an earlier one is not taken', async () => {
  const world = await worldOf({ b: CALLEE });
  const from = (call, after) =>
    ({ kind: 'group', group: 'a/1', call, after, acknowledged: [], ancestry: [] }) as never;
  expect(world.callAs(from(9, 4), 'b.add', 'second').error?.code).toBe('unavailable');
  world.callAs(from(4, 0), 'b.add', 'first');
  world.callAs(from(9, 4), 'b.add', 'second');
  expect(world.ask('b.list')).toEqual(['first', 'second']);
});

test('the failure of a one-way call is printed by its sender', async () => {
  const world = await worldOf({ a: CALLER, b: CALLEE });
  world.call('a.sendAll', 'fail', 1);
  expect(world.run(5).transcript[1]).toMatch(
    /^a: Uncaught in the one-way call to b\.fail\(\): RangeError: no\n/,
  );
});

test('the callee forgets the replies that its caller has logged', async () => {
  const world = await worldOf({ a: CALLER, b: CALLEE });
  const sizeAfter = (calls: number) => {
    for (let n = 0; n < calls; n++) world.ask('a.relay', 'b', 'list');
    return world.checkpoint('b')['bytes'].length;
  };
  expect(-sizeAfter(100) + sizeAfter(500)).toBeLessThan(20);
});

test.runIf(SOAK)('past the limit on unanswered calls, the next is refused', async () => {
  const world = await worldOf({ a: CALLER, b: CALLEE });
  expect(world.call('a.sendAll', 'list', 16_385).error?.cause).toMatchObject({ code: 'overloaded' });
});

test('a bootstrap may call another group, and a restore does not repeat the call', async () => {
  const world = await worldOf({
    a: `export default class { async onStart() { this.rank = await group('b').add('a'); } get() { return this.rank; } }`,
    b: CALLEE,
  });
  expect(world.ask('a.get')).toBe(1);
  world.restore('a');
  world.restart();
  expect([world.run(50).ask('a.get'), world.ask('b.list')]).toEqual([1, ['a']]);
});

test('two bootstraps that call each other both complete, with each call run once, also after a restore', async () => {
  const calling = (other) => `export default class {
    names = [];
    async onStart() { this.rank = await group('${other}').register('from the start'); }
    register(name) { return this.names.push(name); }
    read() { return [this.rank, this.names]; }
  }`;
  const world = await worldOf({ a: calling('b'), b: calling('a') });
  const early = world.call('b.register', 'early');
  world.run(1000);
  for (const name of ['a', 'b']) world.restore(name);
  expect([world.ask('a.read'), world.ask('b.read'), early.result]).toEqual([
    [1, ['from the start']],
    [1, ['from the start', 'early']],
    2,
  ]);
});

test('a call that comes back to a group in its bootstrap runs, unless its method is private', async () => {
  const world = await worldOf({
    a: `export default class {
      async onStart() { this.got = [await group('b').back('name'), await group('b').back('_secret')]; }
      name() { return 'a'; } _secret() {} read() { return this.got; }
    }`,
    b: `export default class { back(method) { return group('a')[method]().catch((error) => error.code); } }`,
  });
  world.run(1000).restore('a');
  expect(world.ask('a.read')).toEqual(['a', 'unknown-method']);
});
