/** The limits of worker threads. Each is tried at the figure that docs/limits.md gives, and again once there is room. */
import { beforeAll, describe, expect, test } from 'vitest';
import { SOAK } from '../support/scale.js';
import { threaded, worldOn } from '../threads/support.js';
import { limit } from './page.js';
import { naming, UNTIL_REFUSED } from './until-refused.js';

const SERVICE = `${UNTIL_REFUSED}
  const twice = (step, makeRoom) => [untilRefused(step), (makeRoom(), untilRefused(step))];
  const cells = () => new Int32Array(new SharedArrayBuffer(4));
  export default class {
    async workers() {
      const all = [], add = () => all.push(start());
      const first = untilRefused(add);
      await all.pop().terminate();
      const second = untilRefused(add);
      await Promise.all(all.map((worker) => worker.terminate()));
      return [first, second];
    }
    async ports() {
      const all = [], add = () => all.push(new MessageChannel());
      const first = untilRefused(add);
      await new Promise((resolve) => all.pop().port1.close(resolve));
      return [first, untilRefused(add)];
    }
    messages(bytes) {
      const { port1, port2 } = new MessageChannel(), message = bytes && new ArrayBuffer(bytes);
      return twice(() => port1.postMessage(message), () => receiveMessageOnPort(port2));
    }
    nest(depth) { let value = 0; while (depth--) value = [value]; this.#send(value); }
    buffers(count) { return this.#send(Array.from({ length: count }, () => new ArrayBuffer(1))).length; }
    #send(value) {
      const { port1, port2 } = new MessageChannel();
      port1.postMessage(value);
      return receiveMessageOnPort(port2).message;
    }
    memory(bytes) { return new SharedArrayBuffer(bytes).byteLength; }
    waits() { const at = cells(); return twice(() => Atomics.waitAsync(at, 0, 0), () => Atomics.notify(at, 0, 1)); }
    async ask(how) { return (await once(start({ workerData: { how } }), 'message'))[0]; }
    async spin(how) {
      const worker = start({ workerData: { how } });
      let heard = 0;
      worker.on('message', () => heard++);
      const [{ code, message }] = await once(worker, 'error');
      return { code, message, heard };
    }
    block(delayMs) { const at = cells(); start({ workerData: { at, delayMs } }); return Atomics.wait(at, 0, 0); }
  }`;
const WORKER = `${UNTIL_REFUSED}
  const { how, at, delayMs } = workerData ?? {};
  if (at) setTimeout(() => Atomics.notify(at, 0), delayMs);
  if (how === 'timers') {
    let last;
    const add = () => (last = setTimeout(() => {}, 1e9));
    parentPort.postMessage([untilRefused(add), (clearTimeout(last), untilRefused(add))]);
    process.exit();
  }
  if (how === 'clock') for (;;) Date.now();
  if (how === 'posts') for (;;) parentPort.postMessage(0);
  if (how === 'prints') for (;;) console.log();`;

describe('worker threads', () => {
  let program;
  beforeAll(async () => void (program = await threaded(SERVICE, WORKER)));
  const fullTwice = (count: number, figure = count) => [
    [count, naming(figure)],
    [1, naming(figure)],
  ];

  test('workers, ports and timers', () => {
    const [workers, ports, timers] = ['Workers at once', 'Open ports', 'Timers of a worker'].map((what) =>
      limit(what),
    );
    expect(worldOn(program).ask('s.workers')).toEqual(fullTwice(workers));
    expect(worldOn(program).ask('s.ports')).toEqual(fullTwice(ports / 2, ports));
    expect(worldOn(program).ask('s.ask', 'timers')).toEqual(fullTwice(timers));
  });

  test('what one message and one memory may hold', () => {
    const world = worldOn(program);
    for (const [method, most] of [
      ['s.nest', limit('Nesting in a message')],
      ['s.buffers', limit('Buffers and ports in a message')],
      ['s.memory', limit('A `SharedArrayBuffer`')],
    ] as const) {
      expect(String(world.call(method, most + 1).error?.cause)).toEqual(naming(most));
      expect(world.call(method, most).reply).toMatch(/^=/);
    }
  });

  test('the bytes of messages that are not yet received', () => {
    const most = limit('Messages not yet received', { nth: 1 });
    // Each message has a few characters besides its buffer.
    expect(worldOn(program).ask('s.messages', most / 16 - 100)).toEqual(fullTwice(16, most));
  });

  test.runIf(SOAK)('their number, and that of pending waits', () => {
    expect(worldOn(program).ask('s.messages', 0)).toEqual(fullTwice(limit('Messages not yet received')));
    expect(worldOn(program).ask('s.waits')).toEqual(fullTwice(limit('Pending `Atomics.waitAsync`')));
  });

  test("the service's own wait for a worker's timer", () => {
    const world = worldOn(program);
    const mostMs = 1000 * limit("The service's own endless `Atomics.wait`, with only workers' timers left");
    expect(world.ask('s.block', mostMs)).toBe('ok');
    expect(world.call('s.block', mostMs + 1).error?.cause).toMatchObject({
      name: 'DeadlockError',
      message: expect.stringContaining(`within ${mostMs} ms, the limit`),
    });
  });

  test.runIf(SOAK)('running without blocking', () => {
    const seconds = limit('Running without blocking');
    const ended = {
      code: 'ERR_WORKER_SPINNING',
      message: expect.stringContaining(`a million messages, or ${seconds} s`),
    };
    const [timed, printing] = [worldOn(program), worldOn(program)];
    expect(timed.ask('s.spin', 'clock')).toMatchObject(ended);
    expect(timed.elapsed).toBe(seconds * 1000);
    expect(printing.ask('s.spin', 'prints')).toMatchObject(ended);
    expect(printing.elapsed).toBeLessThan(1000);
    const posted = worldOn(program).ask('s.spin', 'posts');
    expect(posted).toMatchObject(ended);
    expect(posted.heard / 1e6).toBeCloseTo(1, 1);
  });
});

test('memory that only workers hold counts towards the state in a checkpoint', async () => {
  const most = limit("The service's state in a checkpoint");
  const program = await threaded(
    `export default class { worker = start(); grow(bytes) { this.worker.postMessage(bytes); return once(this.worker, 'message'); } }`,
    `const all = [];
    parentPort.on('message', (bytes) => parentPort.postMessage(all.push(new SharedArrayBuffer(bytes))));`,
  );
  const world = worldOn(program);
  for (let count = 0; count < 8; count++) world.ask('s.grow', most / 8);
  expect(world.checkpoint('s')).toMatchObject({
    problem: expect.stringContaining(`at most ${most / 2 ** 30} GiB of state`),
  });
});

test('start-up ends though its worker never comes to rest, and a checkpoint then names that worker', async () => {
  const program = await threaded(
    `export default class { turns = new Int32Array(new SharedArrayBuffer(4)); worker = start({ workerData: this.turns });
      async stop() { await this.worker.terminate(); return this.turns[0]; } }`,
    `for (;;) { workerData[0]++; await new Promise(setImmediate); }`,
  );
  const world = worldOn(program);
  expect(world.checkpoint('s')).toMatchObject({ problem: expect.stringMatching(/worker/) });
  expect(world.ask('s.stop')).toBeGreaterThanOrEqual(
    limit('Turns in which workers come to rest at start-up'),
  );
  expect(world.checkpoint('s')).toHaveProperty('bytes');
});
