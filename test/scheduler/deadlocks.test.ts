import { expect, test } from 'vitest';
import { DeadlockError } from '../../src/base/errors.js';
import { worldOf } from '../support/world.js';

const bank = (options: string, guard = 'task()') => `export default class {
  static lockstep = { ${options} };
  balance = 100; lock = new Mutex('account');
  #guarded(task) { return ${guard}; }
  transfer(to, amount) {
    return this.#guarded(async () => {
      this.balance -= amount;
      say('sends ' + amount);
      try {
        await group(to).deposit(amount);
        return 'sent';
      } catch (error) {
        this.balance += amount;
        this.error = error;
        say('takes it back after ' + error.name + ', ' + error.outcome);
        return 'refused';
      }
    });
  }
  deposit(amount) { return this.#guarded(() => { say('receives ' + amount); this.balance += amount; }); }
  read() { return this.balance; }
  lastError() { return this.error?.message; }
}`;

async function cross(source: string) {
  const world = await worldOf({ east: source, west: source });
  const calls = [world.call('east.transfer', 'west', 10), world.call('west.transfer', 'east', 1)];
  world.run(1000);
  const transcript = [...world.transcript];
  return { world, calls, transcript, balances: [world.ask('east.read'), world.ask('west.read')] };
}

test('two serial banks transfer to each other at once: one transfer is refused, the other completes', async () => {
  const { world, transcript, balances, calls } = await cross(bank(''));
  expect(transcript).toEqual([
    'east: sends 10',
    'west: sends 1',
    'east: takes it back after DeadlockError, not-executed',
    'east: receives 1',
    'east.transfer -> "refused"',
    'west.transfer -> "sent"',
  ]);
  expect(balances).toEqual([101, 99]);
  expect(calls[1].answeredAt).toBeLessThan(50);
  expect(world.ask('east.lastError')).toBe(
    'Deadlock: west.transfer() waits for east.deposit(), which is queued behind east.transfer(), ' +
      'which waits for west.deposit(), which is queued behind west.transfer().',
  );
});

test('two concurrent banks transfer to each other at once: both complete', async () => {
  const { transcript, balances } = await cross(bank("scheduling: 'concurrent'"));
  expect(transcript).toEqual([
    'east: sends 10',
    'west: sends 1',
    'west: receives 10',
    'east: receives 1',
    'east.transfer -> "sent"',
    'west.transfer -> "sent"',
  ]);
  expect(balances).toEqual([91, 109]);
});

test('two concurrent banks whose pools are full of the crossing calls still both complete', async () => {
  const { calls } = await cross(bank("scheduling: 'concurrent', maxThreads: 1"));
  expect(calls.map((call) => call.result)).toEqual(['sent', 'sent']);
});

test('a cycle of mutexes that spans two groups is found, and one wait is refused', async () => {
  const { world, calls, balances } = await cross(
    bank("scheduling: 'concurrent'", 'this.lock.runExclusive(task)'),
  );
  expect(calls.map((call) => call.result)).toEqual(['refused', 'sent']);
  expect(balances).toEqual([101, 99]);
  expect(world.ask('east.lastError')).toContain('waits for mutex account, held by west.transfer()');
});

test.each([3, 5])('a ring of %i serial groups loses exactly one call', async (size) => {
  const names = Array.from({ length: size }, (_, index) => `g${index}`);
  const world = await worldOf(Object.fromEntries(names.map((name) => [name, bank('')])));
  const calls = names.map((name, index) => world.call(`${name}.transfer`, names[(index + 1) % size], 1));
  world.run(1000);
  expect(calls.filter((call) => call.result === 'refused')).toHaveLength(1);
});

test.each([
  ['forms late', 'await sleep(ms); await group(to).ping()'],
  ['has a time-out pending too', 'await sleep(ms); await Promise.race([group(to).ping(), sleep(5000)])'],
  ['has two calls pending', 'await sleep(ms); await Promise.all([group(to).ping(), group(to).ping()])'],
])('a crossing that %s is found within a second', async (_, body) => {
  const source = `export default class { async go(to, ms) { ${body}; } ping() {} }`;
  for (const [east, west] of [
    [1, 3000],
    [3000, 1],
  ]) {
    const world = await worldOf({ east: source, west: source });
    const calls = [world.call('east.go', 'west', east), world.call('west.go', 'east', west)];
    world.run(3990);
    expect(calls.map((call) => call.reply !== undefined)).toEqual([true, true]);
    expect(calls.filter((call) => call.error)).toHaveLength(1);
  }
});

test('a long chain of waits that is no cycle is left alone', async () => {
  const world = await worldOf({
    a: `export default class { go() { return group('b').go(); } }`,
    b: `export default class { go() { return group('c').go(); } }`,
    c: `export default class { async go() { await sleep(3000); return 'done'; } }`,
  });
  const calls = ['c', 'b', 'a', 'b', 'a'].map((name) => world.call(`${name}.go`));
  world.run(20_000);
  expect(calls.map((call) => call.result)).toEqual(Array(5).fill('done'));
});

test.each(['serial', 'concurrent'])(
  "under %s, a descendant that wants its ancestor's mutex is refused",
  async (policy) => {
    const world = await worldOf({
      a: `export default class {
      static lockstep = { scheduling: '${policy}' };
      lock = new Mutex('books');
      outer() { return this.lock.runExclusive(() => group('a').inner()); }
      inner() { return this.lock.runExclusive(() => 'ran').catch((error) => error.message); }
    }`,
    });
    expect(world.ask('a.outer')).toBe(
      'Deadlock: a.outer() waits for a.inner(), which waits for mutex books, held by a.outer().',
    );
    expect(world.elapsed).toBeLessThan(50);
  },
);

const LOCKS = `export default class {
  static lockstep = { scheduling: 'concurrent' };
  locks = { left: new Mutex('left'), right: new Mutex('right'), pair: new Semaphore(2, 'pair') };
  both(first, second) {
    return this.locks[first].runExclusive(async () => { await sleep(1); return this.locks[second].runExclusive(() => 'ran'); });
  }
  branches() { return Promise.all([1, 2, 3].map((n) => this.locks.left.runExclusive(() => sleep(5).then(() => n)))); }
}`;

test('locks taken in opposite orders are reported with their cycle, and the older operation completes', async () => {
  const world = await worldOf({ a: LOCKS });
  const [older, newer] = [world.call('a.both', 'left', 'right'), world.call('a.both', 'right', 'left')];
  world.run(1);
  expect(older.result).toBe('ran');
  expect(newer.error?.cause).toMatchObject({ name: DeadlockError.name, code: 'deadlock' });
  expect(newer.error?.message).toBe(
    'Deadlock: both() (thread 3) waits for mutex left, held by both() (thread 2), which waits for mutex right, ' +
      'held by both() (thread 3). Take locks in the same order everywhere.',
  );
});

test('taking a mutex twice is a deadlock, but branches of one operation may queue for it', async () => {
  const world = await worldOf({ a: LOCKS });
  expect(() => world.ask('a.both', 'left', 'left')).toThrow('Locks are not re-entrant');
  expect(world.ask('a.branches')).toEqual([1, 2, 3]);
});

test('a semaphore is deadlocked only when all its holders are', async () => {
  const world = await worldOf({ a: LOCKS });
  expect(world.ask('a.both', 'pair', 'pair')).toBe('ran');
  const calls = [world.call('a.both', 'pair', 'pair'), world.call('a.both', 'pair', 'pair')];
  world.run(5);
  expect(calls.map((call) => call.error?.message.slice(0, 8) ?? call.result).sort()).toEqual([
    'Deadlock',
    'ran',
  ]);
});

test('concurrent banks with many more crossing calls than threads get through them quickly', async () => {
  const source = bank("scheduling: 'concurrent', maxThreads: 50");
  const world = await worldOf({ east: source, west: source });
  const calls = Array.from({ length: 400 }, (_, n) =>
    n % 2 ? world.call('east.transfer', 'west', 0) : world.call('west.transfer', 'east', 0),
  );
  world.run(200);
  expect(new Set(calls.map((call) => call.result))).toEqual(new Set(['sent']));
});

test("branches may queue for a lock while its holder awaits another request's promise", async () => {
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent' };
      load() { return (this.loading = sleep(100)); }
      use() {
        const lock = new Mutex();
        return Promise.all([1, 2].map((n) => lock.runExclusive(async () => { await this.loading; await sleep(6000); return n; })));
      }
    }`,
  });
  world.call('a.load');
  expect(world.ask('a.use')).toEqual([1, 2]);
});

test('taking a mutex twice is reported also while an interval runs', async () => {
  const world = await worldOf({
    a: LOCKS.replace('branches()', 'onStart() { setInterval(() => {}, 100); } branches()'),
  });
  expect(() => world.ask('a.both', 'left', 'left')).toThrow('Locks are not re-entrant');
  expect(world.elapsed).toBe(5001);
});

test.each([
  ['east', 'west'],
  ['west', 'east'],
])('a call that %s does not await is no deadlock', async (careless, careful) => {
  const source = `export default class {
    async careless(to) { group(to).ping().catch(() => say('refused')); await sleep(50); }
    careful(to) { return group(to).ping(); }
    ping() { return 'pong'; }
  }`;
  const world = await worldOf({ east: source, west: source });
  world.call(`${careless}.careless`, careful);
  expect(world.ask(`${careful}.careful`, careless)).toBe('pong');
  expect(world.run(1000).transcript.join()).not.toContain('refused');
});

test("a descendant may wait for a mutex that another of its ancestor's branches will release", async () => {
  const world = await worldOf({
    a: `export default class {
      lock = new Mutex();
      outer() { return Promise.all([this.lock.runExclusive(() => sleep(500)), group('a').inner()]); }
      inner() { return this.lock.runExclusive(() => 'ran'); }
    }`,
  });
  expect(world.ask('a.outer')).toEqual([undefined, 'ran']);
});

test('probes grow with the number of calls, not with its square', async () => {
  const fan = (to) =>
    `export default class { go() { return Promise.all(Array.from({ length: 100 }, () => group('${to}').slow())); } slow() {} }`;
  const world = await worldOf({
    c: fan('b'),
    b: fan('a'),
    a: 'export default class { slow() { return (this.reply = park()); } }',
  });
  world.call('b.go');
  world.call('c.go');
  world.append('c', {
    kind: 'call',
    method: 'slow',
    args: '[]',
    identity: { kind: 'group', group: 'x/1', call: 1, after: 0, acknowledged: [], ancestry: ['x/1#1'] },
  });
  const probes = world
    .run(1000)
    .groups.get('a')!
    .log.filter(({ entry }) => entry.kind === 'probe').length;
  expect([probes > 100, probes <= 600]).toEqual([true, true]);
});
