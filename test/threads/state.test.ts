import { beforeAll, describe, expect, test } from 'vitest';
import { Solo } from '../support/realm.js';
import { threaded, worldOn } from './support.js';

const ASK = `const ask = async (worker, message) => (worker.postMessage(message), (await once(worker, 'message'))[0]);`;

describe('threads that start-up made', () => {
  let program;
  beforeAll(async () => {
    program = await threaded(
      `${ASK} export default class {
        cells = new Int32Array(new SharedArrayBuffer(2048));
        workers = [0, 1].map(() => start({ workerData: this.cells }));
        later = [];
        async add(n) {
          // Memory that a call made, held by both sides; and a message that nobody takes until the next call.
          const fresh = new Int32Array(new SharedArrayBuffer(4)), { port1, port2 } = new MessageChannel();
          const old = this.port && receiveMessageOnPort(this.port).message;
          this.port?.close();
          this.port = port1;
          this.later.push(fresh);
          this.workers[0].postMessage({ port2 }, [port2]);
          const reply = await ask(this.workers[0], { n, fresh });
          return { ...reply, sum: this.cells[300], later: this.later.map(([cell]) => cell), old: old?.[0] };
        }
        async end() { return this.workers[1].terminate(); }
        ids() { return this.workers.map(({ threadId }) => threadId); }
        hold() { this.workers[0].postMessage({ waits: true }); }
        release() { return Atomics.notify(this.cells, 0); }
        extra() { this.workers.push(start({ workerData: this.cells })); }
        leak() { return ask(this.workers[0], { leaks: true }); }
      }`,
      `const held = [], seen = new Map();
      let ticks = 0, port, pending;
      setInterval(() => ticks++, 100);
      parentPort.on('message', ({ n, fresh, port2, waits, leaks }) => {
        if (port2) return void (port = port2);
        if (waits) return void Atomics.wait(workerData, 0, 0);
        if (leaks) return parentPort.postMessage(void (pending = new Promise(() => {})));
        held.push(fresh);
        for (const cells of held) cells[0] += n;
        workerData[300] += n;
        port.postMessage(fresh);
        parentPort.postMessage({ ticks, seen: seen.set(n, Math.random()) });
      });`,
    );
  });

  test('a replica that is restored before every call does as one that never is', () => {
    const [steady, restored] = [worldOn(program), worldOn(program)];
    for (const [method, ...args] of [['add', 1], ['add', 10], ['end'], ['ids'], ['add', 100]]) {
      steady.checkpoint('s');
      restored.restore('s');
      for (const world of [steady, restored]) world.run(250).ask(`s.${method}`, ...args);
    }
    expect(restored.transcript).toEqual(steady.transcript);
    expect(restored.checkpoint('s')).toEqual(steady.checkpoint('s'));
    expect(restored.ask('s.ids')).toEqual([1, -1]);
    expect(restored.ask('s.add', 1000)).toMatchObject({
      ...{ ticks: 12, sum: 1111 },
      ...{ later: [1111, 1110, 1100, 1000], old: 1100 },
    });
  });

  test('no checkpoint is taken while a thread waits, and the reason names its line', () => {
    const world = worldOn(program);
    world.ask('s.hold');
    expect(world.run(1).checkpoint('s').problem).toMatch(
      /worker thread 1 \(worker.ts\) waits at worker.ts:6/,
    );
    expect(world.ask('s.release')).toBe(1);
    expect(world.checkpoint('s')).toHaveProperty('bytes');
  });

  test.each([
    ['extra', /worker thread 3 \(worker.ts\) is alive, and start-up did not leave it at rest/],
    ['leak', /In the worker thread 1 \(worker.ts\): pending .*is a pending promise/],
  ])('nor after %s()', (method, problem) => {
    const world = worldOn(program);
    world.ask(`s.${method}`);
    expect(world.checkpoint('s').problem).toMatch(problem);
  });
});

describe('an upgrade', () => {
  const service = (size = 8, extra = '') => `${ASK} export default class {
    cells = new Int32Array(new SharedArrayBuffer(${size}));
    worker = start({ workerData: this.cells });
    async add(n) { return [await ask(this.worker, n), this.cells[0]]; }
    ${extra}
  }`;
  const worker = (factor) => `let calls = 0;
    parentPort.on('message', (n) => parentPort.postMessage(n === 0 ? ++calls : (workerData[0] += ${factor} * n)));`;
  let first;
  beforeAll(async () => void (first = await threaded(service(), worker(1))));
  const used = (n) => {
    const old = new Solo(first);
    old.call('add', n);
    return old;
  };

  test("gives the new code's threads the old shared memory", async () => {
    const next = await threaded(service(), worker(100));
    expect(next.bundle.id).not.toBe(first.bundle.id);
    const upgraded = used(5).upgraded(next);
    expect(upgraded.warnings).toEqual([]);
    expect(upgraded.restored().call('add', 1)).toEqual([105, 105]);
  });

  test("drops a thread's own state only if onUpgrade() accepts that", async () => {
    expect(() => used(0).upgraded(first)).toThrow(/start afresh.*have changed since start-up.*onUpgrade/);
    const upgraded = used(0).upgraded(await threaded(service(8, 'onUpgrade() {}'), worker(1)));
    expect(upgraded.warnings).toEqual([expect.stringContaining('start afresh')]);
    expect(upgraded.call('add', 0)).toEqual([1, 0]);
  });

  test('is refused if the service would keep memory that its new threads lack', async () => {
    const larger = await threaded(service(16), worker(1));
    expect(() => used(5).upgraded(larger)).toThrow(/SharedArrayBuffer of another size/);
  });
});

test('an upgrade keeps each Worker with its own thread, in whatever order the new code starts them', async () => {
  const service = (fields) => `${ASK} const named = (name) => start({ workerData: name });
    export default class { ${fields}; names() { return Promise.all([ask(this.a), ask(this.b)]); } }`;
  const worker = `parentPort.on('message', () => parentPort.postMessage(workerData));`;
  const old = new Solo(await threaded(service(`a = named('a'); b = named('b')`), worker));
  old.call('names');
  const next = await threaded(
    service(`channel = new MessageChannel(); b = named('b'); a = named('a')`),
    worker,
  );
  expect(old.upgraded(next).call('names')).toEqual(['a', 'b']);
});

describe('a service with getState() and getUpdate()', () => {
  let program;
  beforeAll(async () => {
    program = await threaded(
      `${ASK} export default class {
        worker = start();
        count = 0;
        async add(isShared) { return [++this.count, await ask(this.worker, isShared && new SharedArrayBuffer(4))]; }
        async end() { return [this.worker.threadId, await this.worker.terminate()]; }
        getState() { return this.count; }
        setState(count) { this.count = count; }
        getUpdate() { return this.count; }
        setUpdate(count) { this.count = count; }
      }`,
      `import { transient } from 'lockstep/service';
      const all = transient([]); parentPort.on('message', (item) => parentPort.postMessage(all.push(item)));`,
    );
  });

  test("has a backup's threads follow the primary's, caches included", () => {
    const primary = new Solo(program);
    const backup = primary.restored();
    for (let round = 0; round < 3; round++) {
      primary.call('add');
      primary.update(backup);
    }
    expect(backup.call('add')).toEqual([4, 4]);
    primary.call('add', true);
    expect(() => primary.update(backup)).toThrow(
      /can't hold shared memory or a MessagePort that a call made/,
    );
  });

  test('knows after a restore that its worker has ended', () => {
    const world = worldOn(program);
    expect(world.ask('s.end')).toEqual([1, 1]);
    world.restore('s');
    expect(world.ask('s.end')).toEqual([-1, undefined]);
  });
});

test('a console.time() that a restore forgets does not change when a worker hands over', async () => {
  const program = await threaded(
    `${ASK} export default class { worker = start(); ask(message) { return ask(this.worker, message); } }`,
    `parentPort.on('message', (method) => {
      console[method]('job');
      let looks = 0;
      for (const first = Date.now(); Date.now() === first; ) looks++;
      parentPort.postMessage(looks);
    });`,
  );
  const [steady, restored] = [worldOn(program), worldOn(program)];
  for (const world of [steady, restored]) world.ask('s.ask', 'time');
  restored.restore('s');
  expect(restored.ask('s.ask', 'timeEnd')).toBe(steady.ask('s.ask', 'timeEnd'));
});
