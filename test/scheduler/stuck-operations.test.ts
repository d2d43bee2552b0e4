import { expect, test } from 'vitest';
import { worldOf } from '../support/world.js';

const service = (options = '', more = '') => `export default class {
  static lockstep = { ${options} };
  changed = new Condition(undefined, 'changed');
  hang() { return new Promise(() => {}); }
  async poll() { while (!this.flag) await sleep(100); }
  async waitForChange() { try { await this.changed.wait(); } finally { say('unwinds'); } }
  async naps() { for (let n = 0; n < 3; n++) await sleep(10); return 'rested'; }
  raise() { this.flag = true; }
  ping() { return 'pong'; }
  ${more}
}`;

test('under serial, an operation that nothing can wake is given up at once', async () => {
  const world = await worldOf({ a: service() });
  const { error } = world.call('a.hang');
  expect(error).toMatchObject({ code: 'stalled', outcome: 'unknown' });
  expect(error?.message).toContain(
    'hang() awaits a promise, and nothing that can run before it ends will wake it',
  );
  expect(world.call('a.ping').result).toBe('pong');
  expect(world.checkpoint('a')).toHaveProperty('bytes');
});

test('under serial, one that an interval might wake is given five seconds', async () => {
  const world = await worldOf({ a: service('', 'onStart() { setInterval(() => {}, 300); }') });
  const [hung, next] = [world.call('a.hang'), world.call('a.ping')];
  world.run(10_000);
  expect([hung.error?.code, hung.answeredAt, next.result, next.answeredAt]).toEqual([
    'stalled',
    5000,
    'pong',
    5000,
  ]);
});

test('under serial, a wait on a condition ends with an error, so that the operation unwinds', async () => {
  const world = await worldOf({ a: service() });
  expect(world.call('a.waitForChange').error?.message).toContain(
    'waitForChange() waits for condition changed',
  );
  expect(world.transcript[0]).toBe('a: unwinds');
  expect(world.checkpoint('a')).toHaveProperty('bytes');
});

test('under concurrent, a promise that never settles frees its place in the pool at the time-out', async () => {
  const world = await worldOf({
    a: service("scheduling: 'concurrent', maxThreads: 1, operationTimeoutMs: 3000"),
  });
  const [hung, next] = [world.call('a.hang'), world.call('a.ping')];
  world.run(10_000);
  expect([hung.error?.outcome, hung.answeredAt, next.answeredAt]).toEqual(['unknown', 3000, 3000]);
  expect(world.groups.get('a')!.machine.wakeAt).toBe(Infinity);
});

test('an operation that polls for ever loses control at the time-out, and goes on in the background', async () => {
  const world = await worldOf({ a: service() });
  const polling = world.call('a.poll');
  expect(world.ask('a.ping')).toBe('pong');
  expect([polling.error?.code, world.elapsed]).toEqual(['stalled', 60_000]);
  expect(world.checkpoint('a')).toHaveProperty(
    'problem',
    expect.stringContaining('setTimeout(callback, 100)'),
  );
  world.ask('a.raise');
  expect(world.checkpoint('a')).toHaveProperty('bytes');
});

test("an outage does not count against an operation's time", async () => {
  const world = await worldOf({ a: service() });
  const napping = world.call('a.naps');
  world.run(5).restart(3_600_000);
  world.run(100);
  expect(napping.result).toBe('rested');
});

test.each([
  ['a reply that only a queued call would release', "await group('b').parked()"],
  ['another group in a loop', "while (!(await group('b').isReady()));"],
])('an operation that waits for %s loses control at the time-out, and completes later', async (_, wait) => {
  const world = await worldOf({
    a: service(
      'operationTimeoutMs: 2000',
      `async buy() { ${wait}; say('bought'); } restock() { return group('b').release(); }`,
    ),
    b: `export default class {
      parked() { return (this.reply = park()); }
      isReady() { return this.ready; }
      release() { this.ready = true; this.reply?.resolve(); }
    }`,
  });
  world.call('a.buy');
  world.ask('a.restock');
  expect(world.run(10).transcript).toEqual(expect.arrayContaining(['a.buy -> stalled', 'a: bought']));
  expect(world.checkpoint('a')).toHaveProperty('bytes');
});

test('an interval whose callbacks never end does not keep a serial group for good', async () => {
  const world = await worldOf({ a: service('', 'onStart() { setInterval(() => this.hang(), 10); }') });
  for (let round = 0; round < 3; round++) expect(world.run(100).ask('a.ping')).toBe('pong');
});

test('with no time-out, an operation that waits does not grow the log', async () => {
  const world = await worldOf({ a: service("scheduling: 'concurrent', operationTimeoutMs: Infinity") });
  world.call('a.waitForChange');
  expect(world.run(3_600_000).groups.get('a')!.log).toHaveLength(2);
});

test.each([
  [
    'freezes a timer handle',
    'Object.freeze(setTimeout(() => {}, 1)); clearTimeout(Object.freeze(setTimeout(() => {}, 1)))',
  ],
  [
    'breaks a built-in that timers need',
    'setTimeout(() => { const { set } = Reflect; Reflect.set = () => { Reflect.set = set; throw 1; }; }, 1)',
  ],
  ['throws what cannot be rebuilt', 'schedule(1)._throw()'],
  [
    'recurses without end through calls',
    "const dive = () => { oneWay('a').ping(); clearTimeout(setTimeout(dive)); dive(); }; dive()",
  ],
])('a service that %s goes on, and so do its calls', async (_, body) => {
  const world = await worldOf({
    a: service(
      '',
      `go() { ${body}; } relay() { return group('a').ping(); }
      _throw() { throw Object.assign(new Error('odd'), { pattern: Object.defineProperty(/a/, 'source', { value: '(' }) }); }`,
    ),
  });
  world.call('a.go');
  world.run(10).restart();
  expect(world.ask('a.relay')).toBe('pong');
});

test('an error in a timer is printed with its line, its changes stay, and an interval goes on', async () => {
  const world = await worldOf({
    a: `export default class {
      n = 0;
      onStart() { setInterval(async () => { this.n++; throw new Error('boom'); }, 10); }
      once() { setTimeout(() => { throw 'bare'; }, 1); }
      count() { return this.n; }
    }`,
  });
  world.call('a.once');
  expect(world.run(25).ask('a.count')).toBe(2);
  expect(world.transcript[1]).toBe('a: Uncaught in setTimeout(callback, 1): bare');
  expect(world.transcript[2]).toMatch(
    /^a: Uncaught in setInterval\(callback, 10\): Error: boom\n.*service\.ts:4:/,
  );
});

test.each([
  [
    'throws',
    "constructor() { throw new Error('no config'); }",
    /a failed to start: Error: no config\n.*service\.ts:2/,
  ],
  ['never ends', 'onStart() { return new Promise(() => {}); }', /onStart\(\) awaits a promise/],
  [
    'has a wrong option',
    "static lockstep = { scheduling: 'parallel' }",
    /must be 'serial' or 'concurrent', not "parallel"/,
  ],
  [
    'has an unknown option',
    'static lockstep = { schedule: 1 }',
    /lockstep.schedule is not an option. There are: scheduling/,
  ],
  ['has a pool but is serial', 'static lockstep = { maxThreads: 2 }', /needs scheduling: 'concurrent'/],
  [
    'lists a read that is no method',
    "static lockstep = { reads: ['nope'] }",
    /lockstep.reads must be a list/,
  ],
  [
    'has a broken number',
    'static lockstep = { retention: { keepMs: -1 } }',
    /retention.keepMs must be a whole number/,
  ],
  ['has getState alone', 'getState() {}', /both getState\(\) and setState\(\)/],
])('a bootstrap that %s fails with the cause', async (_, body, message) => {
  await expect(worldOf({ a: `export default class { ${body} }` })).rejects.toThrow(message);
});
