/** The limits that service code meets. Each is tried at the figure that docs/limits.md gives. */
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/client.js';
import { nameOf } from '../../src/node/options.js';
import { startInMemory } from '../../src/testing.js';
import { folder } from '../support/files.js';
import { SOAK } from '../support/scale.js';
import { worldOf } from '../support/world.js';
import { limit } from './page.js';
import { naming, UNTIL_REFUSED } from './until-refused.js';

test("a service's limits are where the page says, and each refusal names its limit", async () => {
  const world = await worldOf({
    a: `import { publish } from 'lockstep/service'; ${UNTIL_REFUSED}
    export default class {
      text(length) { return 'x'.repeat(length); }
      fail(length) { throw new Error('x'.repeat(length)); }
      nest(depth) { let value = 1; while (depth--) value = [value]; return value; }
      print(length, times) { while (times--) say('x'.repeat(length)); }
      topics() { return untilRefused((length) => publish('x'.repeat(length + 1), 0)); }
      event(length) { publish('t', 'x'.repeat(length)); }
      random(length) { crypto.getRandomValues(new Uint8Array(length)); }
    }`,
  });
  const refusal = (method: string, ...args: unknown[]) => world.call(`a.${method}`, ...args).error?.message;

  const most = limit('A result', { section: 'Calls' });
  expect(refusal('text', most - 2)).toBeUndefined();
  expect(refusal('text', most + 1)).toContain(`limit of ${most} characters`);
  expect(refusal('fail', 100_000)).toHaveLength(limit("A thrown error's message, as `detail`"));
  const [depth, topic, bytes] = ['Nesting in a value', 'A topic', '`crypto.getRandomValues`'].map((what) =>
    limit(what),
  );
  expect(refusal('nest', depth)).toBeUndefined();
  expect(refusal('nest', depth + 1)).toContain(`nested more than ${depth} deep`);
  expect(world.ask('a.topics')).toEqual([topic, expect.stringContaining(`${topic}`)]);
  const data = limit("An event's data");
  expect(refusal('event', data - 2)).toBeUndefined();
  expect(refusal('event', data + 1)).toContain(`limit of ${data} characters`);
  expect(refusal('random', bytes)).toBeUndefined();
  expect(refusal('random', bytes + 1)).toContain(`${bytes.toLocaleString('en')} bytes`);

  const line = limit('A console message');
  world.transcript.length = 0;
  world.ask('a.print', line + 1, 300);
  expect(world.transcript[0]).toBe(`a: ${'x'.repeat(line)}… (cut short at ${line} characters)`);
  expect(world.transcript.slice(limit('Console output for one log record') / line)).toEqual([
    expect.stringContaining(`over ${limit('Console output for one log record')} characters is left out`),
    expect.stringContaining('a.print ->'),
  ]);
  world.ask('a.print', 1, 1);
  expect(world.transcript.at(-2)).toBe('a: x');
});

test('immediates past their limit wait a millisecond, and the longest delay is kept', async () => {
  const world = await worldOf({
    a: `export default class {
      async immediates() {
        let count = 0;
        for (const first = Date.now(); Date.now() === first; count++) await new Promise(setImmediate);
        return count - 1;
      }
      start(delayMs) { setTimeout(say, delayMs, 'fired'); }
    }`,
  });
  expect(world.ask('a.immediates')).toBe(limit('Immediates for one log entry'));
  expect(world.elapsed).toBe(1);

  const most = limit("A timer's delay");
  const printed = () => world.transcript.splice(0).filter((line) => line.startsWith('a: '));
  world.ask('a.start', most);
  expect([world.run(most - 1) && printed(), world.run(1) && printed()]).toEqual([[], ['a: fired']]);
  world.ask('a.start', most + 1);
  world.run(1);
  expect(printed()).toEqual([expect.stringMatching(`over the limit of ${most} ms.*schedule`), 'a: fired']);
});

test('a loop that only reads the clock is refused, and the next call reads it again', async () => {
  const world = await worldOf({
    a: `${UNTIL_REFUSED} export default { clock: () => untilRefused(() => Date.now()), now: () => Date.now() }`,
  });
  const most = limit('Readings of the clock without an `await`');
  expect(world.ask('a.clock')).toEqual([most, expect.stringContaining(`read ${most} times`)]);
  expect(world.ask('a.now')).toBe(world.time);
});

test('a queue that is full refuses the next call, and takes calls again once it has room', async () => {
  const world = await worldOf({ a: 'export default class { wait() { return sleep(10); } take() {} }' });
  world.call('a.wait');
  const text = 'x'.repeat(2 ** 20 - 4);
  const most = limit('Calls queued in the scheduler', { nth: 1 });
  const count = most / 2 ** 20;
  const tickets = Array.from({ length: count + 1 }, () => world.call('a.take', text));
  expect(tickets.findIndex((ticket) => ticket.error)).toBe(count);
  expect(tickets[count].error).toMatchObject({ code: 'overloaded', outcome: 'not-executed' });
  expect(tickets[count].error.message).toContain(`${most} characters`);
  expect(world.run(20).call('a.take').reply).toMatch(/^=/);
});

test.runIf(SOAK)('so it is with the limits that take seconds to reach', async () => {
  const world = await worldOf({
    a: `${UNTIL_REFUSED} export default class {
      reply = park();
      parks() { return this.reply; }
      timers() { return untilRefused(() => (this.last = setTimeout(say, 1e9))); }
      durable(room) { if (room) clearTimeout(this.last); return untilRefused(() => schedule(1e9).parks()); }
    }`,
    b: 'export default class { wait() { return sleep(10); } }',
  });
  const firstRefused = (target: string, most: number) =>
    Array.from({ length: most + 2 }, () => world.call(target)).findIndex((ticket) => ticket.error);
  expect(firstRefused('a.parks', limit('Parked calls'))).toBe(limit('Parked calls'));
  expect(firstRefused('b.wait', limit('Calls queued in the scheduler'))).toBe(
    limit('Calls queued in the scheduler') + 1,
  );
  const timers = limit('Pending timers');
  expect(world.ask('a.timers')).toEqual([timers, naming(timers)]);
  expect(world.ask('a.durable', false)).toEqual([0, naming(timers)]);
  expect(world.ask('a.durable', true)).toEqual([1, naming(timers)]);
});

test('names and addresses past their limits are refused with the figure', () => {
  const [bytes, addresses] = [limit("A group's name"), limit('Addresses of a client')];
  expect(nameOf(`${'é'.repeat(bytes / 2)}.ts`)).toHaveLength(bytes / 2);
  expect(() => nameOf(`${'é'.repeat(bytes / 2)}x.ts`)).toThrow(`${bytes} bytes`);
  expect(() => connect(Array(addresses + 1).fill('http://localhost:1'))).toThrow(String(addresses));
});

test('a call to a name that is too long is refused with the figure', async () => {
  const world = await worldOf({
    a: 'export default class { ask(name, method) { return group(name)[method]().catch(String); } }',
  });
  const most = limit('The name of a group or a method that a service calls');
  const ask = (...names: string[]) => world.ask('a.ask', ...names);
  expect(ask('a', 'x'.repeat(most))).not.toContain('at most');
  expect(ask('a', 'x'.repeat(most + 1))).toContain(`${most} characters at most`);
  expect(ask('x'.repeat(most + 1), 'ask')).toContain(`${most} characters at most`);
});

test.each([
  ['events', 0, 0],
  ['bytes', 1, 2 ** 20],
])(
  'the backlog holds so many %s, and a subscriber that needed an older one is told',
  async (_, nth, each) => {
    const files = folder({
      'a.js': `import { publish } from 'lockstep/service';
      export default class { n = 0; say(count, length) { while (count--) publish('t', String(++this.n).padEnd(length)); } }`,
    });
    const node = await startInMemory({
      services: [join(files, 'a.js')],
      replicas: 1,
      report: () => undefined,
    });
    onTestFinished(() => node.close());
    const firstOf = async (options: object) => {
      for await (const { data } of node.stream('a', 't', options)) return Number(data);
    };
    const now = node.stream('a', 't');
    const after = await now.ready;
    await now.return();
    // Besides its data, an event counts its topic and 64 more.
    const length = each && each - 't""'.length - 64;
    await node.group('a').say(limit('The backlog', { nth }) / (each || 1), length);
    expect(await firstOf({ after })).toBe(1);
    await node.group('a').say(1, 0);
    await expect(firstOf({ after })).rejects.toMatchObject({ code: 'events-missed' });
    expect(await firstOf({ from: 'oldest' })).toBe(2);
  },
);
