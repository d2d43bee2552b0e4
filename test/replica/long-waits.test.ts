import { expect, test } from 'vitest';
import { rehearse } from '../../src/replica/asides.js';
import { decodeCheckpoint } from '../../src/replica/checkpoint.js';
import { Machine } from '../../src/replica/machine.js';
import { worldOf } from '../support/world.js';

const HOUR = 3_600_000;

test('a durable timer survives a checkpoint, fires once with its arguments, and can be cancelled', async () => {
  const world = await worldOf({
    a: `export default class {
      timers = {}; start = Date.now();
      remind(name, when) { this.timers[name] = schedule(when)._ring(name, new Map([[1n, when]])); }
      cancel(name) { return this.timers[name].cancel(); }
      misspelt() { schedule(1).rign(); }
      undated() { schedule(new Date(NaN)); }
      _ring(name, extra) { say(name + ' after ' + (Date.now() - this.start) + ' with ' + extra.size); if (name === 'bad') throw new Error('boom'); }
    }`,
  });
  world.ask('a.remind', 'late', 2 * HOUR);
  world.ask('a.remind', 'dated', new Date(world.time + HOUR));
  world.ask('a.remind', 'cancelled', HOUR);
  world.ask('a.remind', 'bad', -5);
  world.restore('a');
  expect([world.ask('a.cancel', 'cancelled'), world.ask('a.cancel', 'cancelled')]).toEqual([true, false]);
  world.run(3 * HOUR);
  expect(
    world.transcript.filter((line) => line.startsWith('a: ')).map((line) => line.split('\n')[0]),
  ).toEqual([
    'a: bad after 0 with 1',
    'a: Uncaught in _ring(): Error: boom',
    'a: dated after 3600000 with 1',
    'a: late after 7200000 with 1',
  ]);
  expect(world.ask('a.cancel', 'late')).toBe(false);
  expect(() => world.ask('a.misspelt')).toThrow('no method rign() to schedule');
  expect(() => world.ask('a.undated')).toThrow('a valid Date');
});

test('a parked reply frees a serial group, survives a checkpoint, and reaches the retries of its call', async () => {
  const world = await worldOf({
    a: `export default class {
      #waiting = [];
      take() { const reply = park(); this.#waiting.push(reply); return reply; }
      async ready() { const reply = park(); reply.resolve('at once'); reply.resolve('ignored'); return reply; }
      put(value) { this.#waiting.shift().resolve(value); }
      refuse() { this.#waiting.shift().reject(Object.assign(new Error('closed'), { code: 'E_CLOSED' })); }
    }`,
    b: `export default class {
      static lockstep = { operationTimeoutMs: Infinity };
      take() { return group('a').take(); }
    }`,
  });
  const key = { kind: 'key', key: 'k' } as const;
  const [first, second] = [world.callAs(key, 'a.take'), world.call('b.take')];
  world.run(HOUR).restore('a');
  const retry = world.callAs(key, 'a.take');
  expect(world.ask('a.ready')).toBe('at once');
  world.ask('a.put', 5n);
  world.ask('a.refuse');
  world.run(5);
  expect([first.result, retry.result]).toEqual([5n, 5n]);
  expect(second.error?.cause).toMatchObject({ outcome: 'failed', cause: { code: 'E_CLOSED' } });
});

test('an interval started in the bootstrap holds up no checkpoint, keeps its phase, and stays cleared', async () => {
  const world = await worldOf({
    a: `let beats = 0;
    export default class {
      #beat = setInterval(async () => { await sleep(5); beats++; }, 100);
      stop() { clearInterval(this.#beat); }
      beats() { return beats; }
    }`,
  });
  world.run(202).restore('a');
  expect(world.elapsed).toBe(205);
  expect(world.run(99).ask('a.beats')).toBe(3);
  world.ask('a.stop');
  world.restore('a');
  expect(world.run(1000).ask('a.beats')).toBe(3);
});

const SLEEPER = `export default class {
  static lockstep = { scheduling: 'concurrent' };
  async nap(ms) { await sleep(ms); return ms; }
  leave(ms) { this.timer = setTimeout(function flush() {}, ms); }
  ping() { return 'pong'; }
}`;

test('a checkpoint waits for the operation under way, and holds the calls that it keeps back', async () => {
  const world = await worldOf({ a: SLEEPER });
  world.call('a.nap', 50);
  world.append('a', { kind: 'marker', purpose: 'checkpoint' });
  const held = world.call('a.nap', 7);
  world.run(100);
  expect(held.answeredAt).toBe(57);

  const { program, checkpoints, events, log, machine } = world.groups.get('a')!;
  const restored = Machine.restore(program, decodeCheckpoint(checkpoints[0]['bytes']), events);
  restored.resume();
  for (const entry of log.slice(checkpoints[0].position)) restored.apply(entry);
  expect([restored.outputs.take().replies, restored.digest]).toEqual([['4 =7\n'], machine.digest]);
});

test('an operation that holds up a checkpoint is named, and traffic goes on after a second', async () => {
  const world = await worldOf({ a: SLEEPER });
  world.call('a.nap', 30_000);
  world.append('a', { kind: 'marker', purpose: 'checkpoint' });
  expect([world.ask('a.ping'), world.elapsed]).toEqual(['pong', 1000]);
  expect(world.groups.get('a')!.checkpoints[0]['problem']).toBe(
    'It is held up by nap(), waiting for setTimeout(callback, 30000).',
  );
});

test('a long timer that holds up a checkpoint is named with no pause, and a spent handle holds up none', async () => {
  const world = await worldOf({ a: SLEEPER });
  world.ask('a.leave', 5000);
  expect(world.checkpoint('a')['problem']).toBe(
    'It is held up by setTimeout(flush, 5000), left pending by leave().',
  );
  expect(world.elapsed).toBe(0);
  expect(world.run(4500).checkpoint('a')).toHaveProperty('bytes');
});

test('getState and setState take the place of automatic capture, and leave no trace', async () => {
  const source = `export default class {
    n = 0; unsaved = new Promise(() => {}); lock = new Mutex();
    add() { return this.lock.runExclusive(() => [++this.n, Math.random()]); }
    async getState() { Math.random(); return { n: this.n }; }
    setState({ n }) { this.n = n; this.lock = new Mutex(); }
  }`;
  const [plain, restored] = [await worldOf({ a: source }), await worldOf({ a: source })];
  for (let round = 0; round < 3; round++) {
    expect(restored.ask('a.add')).toEqual(plain.ask('a.add'));
    restored.restore('a');
  }
});

test('getState may not start a timer', async () => {
  const world = await worldOf({
    a: `export default class { getState() { return sleep(1); } setState() {} }`,
  });
  expect(world.checkpoint('a')['problem']).toContain('getState() may not use timers');
});

test('a rehearsal, which one replica makes alone, leaves no trace even in the text of a stack', async () => {
  const source = `export default class {
    keep() { this.error = new Error('first'); }
    change() { this.error.message = 'second'; return this.error.stack; }
  }`;
  const worlds = [await worldOf({ a: source }), await worldOf({ a: source })];
  for (const world of worlds) world.ask('a.keep');
  expect(rehearse(worlds[0].groups.get('a')!.machine)).toBeUndefined();
  expect(worlds[0].ask('a.change')).toBe(worlds[1].ask('a.change'));
});

test('locks that a restored replica makes again on first use leave no trace', async () => {
  const source = `import { transient } from 'lockstep/service';
  export default class {
    locks = transient(new Map()); kept = [];
    use(key) {
      if (!this.locks.has(key)) this.locks.set(key, [new Mutex(), new Semaphore(1), new Condition()]);
      const [mutex, semaphore] = this.locks.get(key);
      this.kept.push(new Mutex());
      return mutex.runExclusive(() => semaphore.runExclusive(() => group('a').ping()));
    }
    ping() {}
  }`;
  const [plain, restored] = [await worldOf({ a: source }), await worldOf({ a: source })];
  for (const world of [plain, restored]) world.ask('a.use', 'k');
  plain.checkpoint('a');
  restored.restore('a');
  for (const world of [plain, restored]) world.ask('a.use', 'k');
  expect(restored.checkpoint('a')).toEqual(plain.checkpoint('a'));
});

test('under concurrent, durable timers that the bootstrap leaves due run side by side', async () => {
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent' };
      start = Date.now(); ends = [];
      onStart() { for (let n = 0; n < 3; n++) schedule(0)._work(); }
      async _work() { await sleep(100); this.ends.push(Date.now() - this.start); }
      read() { return this.ends; }
    }`,
  });
  expect(world.run(500).ask('a.read')).toEqual([100, 100, 100]);
});
