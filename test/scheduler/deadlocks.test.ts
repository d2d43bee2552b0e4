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
