/** The limits that service code meets. Each is tried at the figure that docs/limits.md gives. */
import { expect, test } from 'vitest';
import { connect } from '../../src/client.js';
import { nameOf } from '../../src/node/options.js';
import { SOAK } from '../support/scale.js';
import { worldOf } from '../support/world.js';
import { threaded, worldOn } from '../threads/support.js';
import { limit } from './page.js';

const UNTIL_REFUSED = `function untilRefused(step) {
  let count = 0;
  try { for (; count < 2e7 + 1; count++) step(count); } catch (error) { return [count, error.name + ': ' + error.message]; }
}`;

test("a service's limits are where the page says, and each refusal names its limit", async () => {
  const world = await worldOf({
    a: `import { publish } from 'lockstep/service'; ${UNTIL_REFUSED}
    export default class {
      text(length) { return 'x'.repeat(length); }
      fail(length) { throw new Error('x'.repeat(length)); }
      nest(depth) { let value = 1; while (depth--) value = [value]; return value; }
      print(length, times) { while (times--) say('x'.repeat(length)); }
      topics() { return untilRefused((length) => publish('x'.repeat(length + 1), 0)); }
      random(length) { crypto.getRandomValues(new Uint8Array(length)); }
    }`,
  });
  const refusal = (method: string, ...args: unknown[]) => world.call(`a.${method}`, ...args).error?.message;

  const most = limit('A result', { section: 'Calls' });
  expect(refusal('text', most - 2)).toBeUndefined();
  expect(refusal('text', most + 1)).toContain(`limit of ${most} characters`);
  expect(refusal('fail', 100_000)).toHaveLength(limit("A thrown error's message, as `detail`"));
  expect(refusal('nest', limit('Nesting in a value'))).toBeUndefined();
  expect(refusal('nest', limit('Nesting in a value') + 1)).toContain('nested more than 128 deep');
  expect(world.ask('a.topics')).toEqual([limit('A topic'), expect.stringContaining('255')]);
  expect(refusal('random', limit('`crypto.getRandomValues`'))).toBeUndefined();
  expect(refusal('random', limit('`crypto.getRandomValues`') + 1)).toContain('65,536 bytes');

  const line = limit('A console message');
  world.transcript.length = 0;
  world.ask('a.print', line + 1, 300);
  expect(world.transcript[0]).toBe(`a: ${'x'.repeat(line)}… (cut short)`);
  expect(world.transcript.slice(limit('Console output for one log record') / line)).toEqual([
    expect.stringContaining('Too much console output'),
    expect.stringContaining('a.print ->'),
  ]);
});

test('a queue that is full refuses the next call, and takes calls again once it has room', async () => {
  const world = await worldOf({ a: 'export default class { wait() { return sleep(10); } take() {} }' });
  world.call('a.wait');
  const text = 'x'.repeat(2 ** 20 - 4);
  const tickets = Array.from({ length: 65 }, () => world.call('a.take', text));
  expect(tickets.findIndex((ticket) => ticket.error)).toBe(64);
  expect(tickets[64].error).toMatchObject({ code: 'overloaded', outcome: 'not-executed' });
  expect(world.run(20).call('a.take').reply).toMatch(/^=/);
});

test.runIf(SOAK)('so it is with the limits that take seconds to reach', async () => {
  const world = await worldOf({
    a: `${UNTIL_REFUSED} export default class {
      reply = park();
      parks() { return this.reply; }
      clock() { return untilRefused(() => Date.now()); }
      timers() { return untilRefused(() => setTimeout(() => {}, 1e9)); }
    }`,
    b: 'export default class { wait() { return sleep(10); } }',
  });
  const firstRefused = (target: string, most: number) =>
    Array.from({ length: most + 2 }, () => world.call(target)).findIndex((ticket) => ticket.error);
  expect(firstRefused('a.parks', limit('Parked calls'))).toBe(limit('Parked calls'));
  expect(firstRefused('b.wait', limit('Calls queued in the scheduler'))).toBe(
    limit('Calls queued in the scheduler') + 1,
  );
  expect(world.ask('a.clock')).toEqual([
    limit('Readings of the clock without an `await`'),
    expect.stringMatching(/time/i),
  ]);
  expect(world.ask('a.timers')).toEqual([
    limit('Pending timers'),
    expect.stringMatching(/^RangeError.*timers/),
  ]);
});

test("worker threads' limits are where the page says", async () => {
  const program = await threaded(
    `${UNTIL_REFUSED} export default class {
        async timers() { return (await once(start(), 'message'))[0]; }
        nesting(from) {
          const { port1 } = new MessageChannel();
          let value = 0;
          for (let depth = 0; depth < from; depth++) value = [value];
          const result = untilRefused(() => port1.postMessage((value = [value])));
          port1.close();
          return result;
        }
        messages() { const { port1 } = new MessageChannel(); return untilRefused(() => port1.postMessage(0)); }
        memory(bytes) { new SharedArrayBuffer(bytes); }
        waits() { const cells = new Int32Array(new SharedArrayBuffer(4)); return untilRefused(() => Atomics.waitAsync(cells, 0, 0)); }
        ports() { return untilRefused(() => new MessageChannel()); }
      }`,
    `${UNTIL_REFUSED} parentPort.postMessage(untilRefused(() => setTimeout(() => {}, 1e9)));`,
  );
  const world = worldOn(program);
  const naming = (figure: number) => expect.stringMatching(`^RangeError.*${figure}`);
  expect(world.ask('s.timers')).toEqual([
    limit('Timers of a worker'),
    expect.stringMatching(/^RangeError.*timers/),
  ]);
  expect(world.ask('s.nesting', limit('Nesting in a message') - 1)).toEqual([
    1,
    naming(limit('Nesting in a message')),
  ]);
  expect(world.call('s.memory', limit('A `SharedArrayBuffer`') + 1).error?.message).toContain(
    `${limit('A `SharedArrayBuffer`')} bytes`,
  );
  if (SOAK) {
    for (const [method, what] of [
      ['s.messages', 'Messages not yet received'],
      ['s.waits', 'Pending `Atomics.waitAsync`'],
    ])
      expect(worldOn(program).ask(method)).toEqual([limit(what), naming(limit(what))]);
  }
  expect(world.ask('s.ports')).toEqual([expect.any(Number), naming(limit('Open ports'))]);
});

test('names and addresses past their limits are refused with the figure', () => {
  const [bytes, addresses] = [limit("A group's name"), limit('Addresses of a client')];
  expect(nameOf(`${'é'.repeat(bytes / 2)}.ts`)).toHaveLength(bytes / 2);
  expect(() => nameOf(`${'é'.repeat(bytes / 2)}x.ts`)).toThrow(`${bytes} bytes`);
  expect(() => connect(Array(addresses + 1).fill('http://localhost:1'))).toThrow(String(addresses));
});
