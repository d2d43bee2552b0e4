import { expect, test } from 'vitest';
import { worldOf } from '../support/world.js';

const said = (world) => world.transcript.filter((line) => !line.includes(' -> '));
const worker = (options: string) => `export default class {
  static lockstep = { scheduling: 'concurrent', ${options} };
  async work(key, name, ms) { say(name + ' starts'); await sleep(ms); say(name + ' ends'); }
  viaB(key) { return group('b').back(key); }
}`;
const BACK = `export default class { back(key) { return group('a').work(key, 'descendant', 1); } }`;

test('with a thread per request, operations interleave at their blocking points', async () => {
  const world = await worldOf({ a: worker('') });
  world.call('a.work', 0, 'slow', 10);
  world.call('a.work', 0, 'quick', 1);
  expect(said(world.run(20))).toEqual(['a: slow starts', 'a: quick starts', 'a: quick ends', 'a: slow ends']);
});

test('requests with one key run one at a time, and others pass them', async () => {
  const world = await worldOf({ a: worker('threads: (method, [key]) => key') });
  world.call('a.work', 'ann', 'ann 1', 10);
  world.call('a.work', 'ann', 'ann 2', 1);
  world.call('a.work', 'bob', 'bob', 1);
  expect(said(world.run(20))).toEqual([
    'a: ann 1 starts',
    'a: bob starts',
    'a: bob ends',
    'a: ann 1 ends',
    'a: ann 2 starts',
    'a: ann 2 ends',
  ]);
});

test("with a thread per caller, one session's calls keep their order", async () => {
  const world = await worldOf({ a: worker("threads: 'caller'") });
  const [one, two] = [world.openSession('a'), world.openSession('a')];
  const as = (session, sequence) => ({ kind: 'session', session, sequence, floor: 0 }) as const;
  world.callAs(as(one, 0), 'a.work', 0, 'one 1', 10);
  world.callAs(as(one, 1), 'a.work', 0, 'one 2', 1);
  world.callAs(as(two, 0), 'a.work', 0, 'two', 1);
  expect(said(world.run(20)).filter((line) => line.endsWith('ends'))).toEqual([
    'a: two ends',
    'a: one 1 ends',
    'a: one 2 ends',
  ]);
});

test('a key function that throws fails that call alone', async () => {
  const world = await worldOf({ a: worker('threads: (method, [key]) => key.id') });
  expect(world.call('a.work', null, 'bad', 1).error).toMatchObject({ outcome: 'failed' });
  expect(world.call('a.work', { id: {} }, 'bad', 1).error?.message).toContain('must return a string');
  world.ask('a.work', { id: 1 }, 'good', 1);
  expect(said(world)).toEqual(['a: good starts', 'a: good ends']);
});

test('a full pool starts the oldest waiting request when a thread ends', async () => {
  const world = await worldOf({ a: worker('maxThreads: 2') });
  for (const [name, ms] of Object.entries({ p: 10, q: 2, r: 20, s: 1 })) world.call('a.work', 0, name, ms);
  expect(said(world.run(50)).map((line) => line.slice(3))).toEqual(
    'p starts, q starts, q ends, r starts, p ends, s starts, s ends, r ends'.split(', '),
  );
});

test.each(['maxThreads: 1', 'threads: (method, [key]) => key'])(
  'a descendant gets in despite %s',
  async (options) => {
    const world = await worldOf({ a: worker(options), b: BACK });
    const outer = world.call('a.viaB', 'key');
    world.call('a.work', 'key', 'unrelated', 1);
    expect(said(world.run(9)).filter((line) => line.endsWith('starts'))).toEqual([
      'a: descendant starts',
      'a: unrelated starts',
    ]);
    expect(outer.result).toBeUndefined();
  },
);

test.each([
  ['async-mutex', 'lock.runExclusive(task)'],
  ['a hand-made promise chain', '(chain = chain.then(task))'],
  ['a hand-made chain and a timer', '(chain = chain.then(() => sleep(1)).then(task))'],
])('a call keeps its ancestry through a hand-over by %s', async (_, exclusive) => {
  // The second operation resumes in the first one's drain. Its call back gets into lane "two" only as its descendant.
  const world = await worldOf({
    a: `import { Mutex as AsyncMutex } from 'async-mutex';
    const lock = new AsyncMutex(); let chain = Promise.resolve();
    const exclusive = (task) => ${exclusive};
    export default class {
      static lockstep = { scheduling: 'concurrent', threads: (method, [key]) => key };
      async hold(key) { await exclusive(() => sleep(5)); await sleep(100); }
      follow(key) { return exclusive(() => group('b').back(key)); }
      work(key) { return 'back in ' + key; }
    }`,
    b: BACK,
  });
  world.call('a.hold', 'one');
  expect(world.ask('a.follow', 'two')).toBe('back in two');
  expect(world.elapsed).toBeLessThan(20);
});

test('a thread holds one lock across a nested call while a second waits, and both then want a second lock', async () => {
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent' };
      first = new Mutex('first'); second = new Mutex('second');
      async holder() {
        const release = await this.first.acquire();
        say('holder has first, and calls b');
        await group('b').ping();
        release();
        say('holder has released first');
        await this.second.runExclusive(async () => { say('holder has second'); await sleep(5); });
        say('holder has released second');
      }
      async waiter() {
        say('waiter wants first');
        await this.first.runExclusive(() => say('waiter has first'));
        say('waiter wants second');
        await this.second.runExclusive(() => say('waiter has second'));
      }
    }`,
    b: `export default class { ping() {} }`,
  });
  world.call('a.holder');
  world.call('a.waiter');
  expect(said(world.run(20))).toEqual([
    'a: holder has first, and calls b',
    'a: waiter wants first',
    // The released lock passes on only once the holder blocks, so the holder is first to the second lock.
    'a: holder has released first',
    'a: holder has second',
    'a: waiter has first',
    'a: waiter wants second',
    'a: holder has released second',
    'a: waiter has second',
  ]);
});

test('a thread that waits for a lock now free goes before an older message', async () => {
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent' };
      lock = new Mutex();
      hold() { return this.lock.runExclusive(() => sleep(5)); }
      async nap() { await sleep(5); say('timer'); }
      want() { return this.lock.runExclusive(() => say('lock')); }
    }`,
  });
  for (const method of ['hold', 'nap', 'want']) world.call(`a.${method}`);
  expect(said(world.run(10))).toEqual(['a: lock', 'a: timer']);
});

test('a semaphore lets in as many as it has permits, oldest first', async () => {
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent' };
      permits = new Semaphore(2);
      use(name) { return this.permits.runExclusive(() => { say(name + ' at ' + (Date.now() - this.start)); return sleep(10); }); }
      start = Date.now();
    }`,
  });
  for (const name of 'pqrst') world.call('a.use', name);
  expect(said(world.run(50))).toEqual(['a: p at 0', 'a: q at 0', 'a: r at 10', 'a: s at 10', 'a: t at 20']);
});

test('a semaphore used as a signal is no deadlock, however often one thread waits on it', async () => {
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent' };
      items = new Semaphore(1);
      async takeTwo() { await this.items.wait(); await this.items.wait(); return this.items.available; }
      put() { this.items.post(); this.items.post(); }
    }`,
  });
  const taker = world.call('a.takeTwo');
  expect(world.run(1000).transcript).toEqual([]);
  world.call('a.put');
  expect(taker.result).toBe(1);
});

test('a condition gives up its mutex while it waits, wakes in order, and can time out', async () => {
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent' };
      lock = new Mutex(); filled = new Condition(this.lock); items = [];
      take(ms) {
        return this.lock.runExclusive(async () => {
          while (this.items.length === 0) if (!await this.filled.wait(ms)) return 'nothing';
          return this.items.shift();
        });
      }
      put(...items) { return this.lock.runExclusive(() => { this.items.push(...items); this.filled.notifyAll(); }); }
      isLocked() { return this.lock.isLocked(); }
      carelessly() { return this.filled.wait(); }
    }`,
  });
  const takers = [
    world.call('a.take', 5),
    world.call('a.take'),
    world.call('a.take'),
    world.call('a.take', 50),
  ];
  world.run(10).call('a.put', 'x', 'y');
  world.run(100);
  expect(takers.map((taker) => taker.result)).toEqual(['nothing', 'x', 'y', 'nothing']);
  expect(world.ask('a.isLocked')).toBe(false);
  expect(() => world.ask('a.carelessly')).toThrow("Acquire the condition's mutex");
});

test("a condition's wait may be longer than a timer's, or endless", async () => {
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent' };
      condition = new Condition(); ends = [];
      start(ms) { void this.condition.wait(Number(ms)).then((notified) => this.ends.push([ms, notified])); }
      notify() { this.condition.notifyAll(); }
      ended() { return this.ends; }
    }`,
  });
  for (const ms of [2 ** 31 + 100, 'Infinity']) world.ask('a.start', ms);
  expect(world.run(2 ** 31 + 50).ask('a.ended')).toEqual([]);
  world.run(100).ask('a.notify');
  expect(world.ask('a.ended')).toEqual([
    [2 ** 31 + 100, false],
    ['Infinity', true],
  ]);
});

test('releasing twice does not free the next holder’s lock', async () => {
  const world = await worldOf({
    a: `export default class {
      async go() {
        const lock = new Mutex(), release = await lock.acquire();
        release();
        await lock.acquire();
        release();
        return lock.isLocked();
      }
    }`,
  });
  expect(world.ask('a.go')).toBe(true);
});
