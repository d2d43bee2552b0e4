import { expect, test } from 'vitest';
import { worldOf } from '../support/world.js';

const ECHO = `export default class { async echo(value, ms = 0) { if (ms) await sleep(ms); return value; } }`;

test('an operation keeps control across its awaits, and the others wait in log order', async () => {
  const world = await worldOf({
    a: `export default class {
      async work(name, ms) { say(name + ' starts'); await sleep(ms); say(name + ' ends'); return name; }
    }`,
  });
  world.call('a.work', 'slow', 50);
  world.call('a.work', 'quick', 1);
  world.call('a.work', 'last', 1);
  expect(world.run(100).transcript).toEqual([
    'a: slow starts',
    'a: slow ends',
    'a: quick starts',
    'a.work -> "slow"',
    'a: quick ends',
    'a: last starts',
    'a.work -> "quick"',
    'a: last ends',
    'a.work -> "last"',
  ]);
});

test('a reply overtakes an unrelated queued request', async () => {
  const world = await worldOf({
    a: `export default class {
      async outer() { say('outer asks b'); say('outer gets ' + await group('b').echo('the reply', 10)); }
      unrelated() { say('unrelated runs'); }
    }`,
    b: ECHO,
  });
  world.call('a.outer');
  world.call('a.unrelated');
  world.run(100);
  const entries = world.groups
    .get('a')!
    .log.map(({ entry }) => (entry.kind === 'call' ? entry.method : entry.kind));
  expect(entries).toEqual(['genesis', 'outer', 'unrelated', 'reply']);
  expect(world.transcript.filter((line) => line.startsWith('a: '))).toEqual([
    'a: outer asks b',
    'a: outer gets the reply',
    'a: unrelated runs',
  ]);
});

test('a re-entrant call runs while its ancestor waits: a to b to c to a', async () => {
  const world = await worldOf({
    a: `export default class {
      async outer() { say('outer calls b'); const n = await group('b').pass(); say('outer resumes'); return n; }
      async inner() { say('inner starts'); await sleep(5); say('inner ends'); return 7; }
      unrelated() { say('unrelated runs'); return 0; }
    }`,
    b: `export default class { async pass() { await sleep(1); say('passes to c'); return group('c').back(); } }`,
    c: `export default class { back() { say('calls a again'); return group('a').inner(); } }`,
  });
  world.call('a.outer');
  world.call('a.unrelated');
  expect(world.run(100).transcript).toEqual([
    'a: outer calls b',
    'b: passes to c',
    'c: calls a again',
    'a: inner starts',
    'a: inner ends',
    'a: outer resumes',
    'a: unrelated runs',
    'a.outer -> 7',
    'a.unrelated -> 0',
  ]);
});

test("re-entrant calls form a stack: the ancestor's timer and a sibling wait for the one on top", async () => {
  const world = await worldOf({
    a: `export default class {
      async outer() {
        setTimeout(() => say("outer's timer"), 10);
        await Promise.all([group('b').back('first'), group('c').back('second')]);
      }
      async inner(name) { say(name + ' starts'); await sleep(20); say(name + ' ends'); }
    }`,
    b: `export default class { back(name) { return group('a').inner(name); } }`,
    c: `export default class { async back(name) { await sleep(15); return group('a').inner(name); } }`,
  });
  world.ask('a.outer');
  expect(world.transcript.slice(0, -1)).toEqual([
    'a: first starts',
    'a: first ends',
    "a: outer's timer",
    'a: second starts',
    'a: second ends',
  ]);
});

test('a group may call itself, to a bounded depth', async () => {
  const world = await worldOf({
    a: `export default class { async down(n) { return n === 0 ? 0 : 1 + await group('a').down(n - 1); } }`,
  });
  expect(world.ask('a.down', 100)).toBe(100);
  expect(() => world.ask('a.down', 300)).toThrow('nested 256 deep at most');
});

test('a timer that outlives its operation runs between operations, as one of its own', async () => {
  const world = await worldOf({
    a: `export default class {
      leave() { setTimeout(async () => { say('timer starts'); await sleep(20); say('timer ends'); }, 5); }
      async work(name) { say(name + ' starts'); await sleep(10); say(name + ' ends'); }
    }`,
  });
  world.call('a.leave');
  world.call('a.work', 'one');
  world.run(7).call('a.work', 'two');
  expect(world.run(100).transcript.filter((line) => line.startsWith('a: '))).toEqual([
    'a: one starts',
    'a: one ends',
    'a: timer starts',
    'a: timer ends',
    'a: two starts',
    'a: two ends',
  ]);
});

test("an operation that waits for an earlier one's left-over timer lends it control, and no request slips in", async () => {
  const world = await worldOf({
    a: `export default class {
      begin() { this.warm = sleep(50).then(() => say('warmed up')); }
      async use() { say('use waits'); await this.warm; say('use goes on'); }
      other() { say('other runs'); }
    }`,
  });
  for (const method of ['begin', 'use', 'other']) world.call(`a.${method}`);
  expect(world.run(100).transcript.filter((line) => line.startsWith('a: '))).toEqual([
    'a: use waits',
    'a: warmed up',
    'a: use goes on',
    'a: other runs',
  ]);
});

test('timers fire by due time and then by age, and can be cleared, refreshed and repeated', async () => {
  const world = await worldOf({
    a: `export default class {
      async go() {
        const start = Date.now(), at = (name) => say(name + ' at ' + (Date.now() - start));
        setTimeout(at, 10, 'first of two');
        setTimeout(at, 10, 'second of two');
        clearTimeout(+setTimeout(at, 5, 'cleared'));
        const refreshed = setTimeout(at, 6, 'refreshed');
        setTimeout(() => refreshed.refresh(), 5);
        setImmediate(at, 'immediate');
        setTimeout(at, 0, 'zero');
        const interval = setInterval(at, 8, 'interval');
        await sleep(20);
        clearInterval(interval);
      }
    }`,
  });
  world.call('a.go');
  expect(world.run(100).transcript.slice(0, -1)).toEqual([
    'a: immediate at 0',
    'a: zero at 1',
    'a: interval at 8',
    'a: first of two at 10',
    'a: second of two at 10',
    'a: refreshed at 11',
    'a: interval at 16',
  ]);
  expect(world.groups.get('a')!.machine.wakeAt).toBe(Infinity);
});

test('a loop of immediates that waits for time to pass ends', async () => {
  const world = await worldOf({
    a: `export default class {
      async spin() { const end = Date.now() + 3; while (Date.now() < end) await new Promise(setImmediate); return 'done'; }
    }`,
  });
  expect(world.ask('a.spin')).toBe('done');
});

test('a loop that waits for the clock without awaiting is ended with an explanation', async () => {
  const world = await worldOf({
    a: `export default class { spin() { const end = Date.now() + 3; while (Date.now() < end); } ping() { return 1; } }`,
  });
  expect(() => world.ask('a.spin')).toThrow('Time stands still');
  expect(world.ask('a.ping')).toBe(1);
});

test('an interval fires once after a long outage, not once for each period missed', async () => {
  const world = await worldOf({
    a: `export default class { n = 0; onStart() { setInterval(() => this.n++, 1000); } count() { return this.n; } }`,
  });
  world.run(2500).restart(86_400_000);
  expect(world.ask('a.count')).toBe(3);
});

const ACCOUNT = (work: string) => `export default class {
  balance = 0; seen = [];
  onStart() { setInterval(async () => { const read = this.balance; this.seen.push(read); await sleep(8); this.balance = read + 1; }, 50); }
  begin() { this.warm = sleep(55); }
  async work() { this.balance -= 500; ${work}; this.balance += 500; }
  deposit() { this.balance += 1000; }
  read() { return [this.balance, this.seen]; }
}`;

test('an operation whose branches queue for its own semaphore lends control to nothing', async () => {
  const world = await worldOf({
    a: ACCOUNT(
      'const few = new Semaphore(1); await Promise.all([1, 2, 3].map(() => few.runExclusive(() => sleep(20))))',
    ),
  });
  world.call('a.work');
  world.call('a.deposit');
  expect(world.run(90).ask('a.read')).toEqual([1001, [1000]]);
});

test('a callback that runs on lent control is still an operation: no request runs inside it', async () => {
  const world = await worldOf({ a: ACCOUNT('this.balance += 500; await this.warm; this.balance -= 500') });
  for (const method of ['begin', 'work', 'deposit']) world.call(`a.${method}`);
  expect(world.run(90).ask('a.read')).toEqual([1001, [0]]);
});
