import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, describe, expect, test } from 'vitest';
import { realNode } from '../group/support.js';
import { folder } from '../support/files.js';
import { programOf } from '../support/realm.js';
import { SOAK } from '../support/scale.js';
import { IMPORTS, threaded, worldOn } from './support.js';

/** Each case is what the service does, and what its worker does. Their results must not depend on timing. */
const CASES: Record<string, [service: string, worker: string]> = {
  'events come in order': [
    `const seen = [];
    for (const name of ['online', 'message']) worker.on(name, (value) => seen.push([name, value ?? null]));
    seen.push(await once(worker, 'exit'));
    return [seen, worker.threadId, isMainThread, threadId, parentPort, workerData];`,
    `parentPort.postMessage([isMainThread, threadId > 0]); await sleep(5); parentPort.postMessage(2);`,
  ],
  'messages wait for a listener': [
    `await sleep(30);
    const got = [await once(worker, 'message')];
    await sleep(5);
    got.push(await once(worker, 'message'), await worker.terminate(), (await worker.terminate()) ?? 'gone');
    return got;`,
    `parentPort.postMessage(1); setTimeout(() => parentPort.postMessage(2), 100); parentPort.on('message', () => {});`,
  ],
  'values are cloned whole': [
    `const bytes = new Uint16Array([1, 2, 3]), moved = new ArrayBuffer(4), list = [1, , 3];
    const value = { bytes, tail: bytes.subarray(1), moved, list, big: 2n ** 70n, zero: -0, none: undefined, text: '\\ud800',
      map: new Map([[list, [new Set([NaN])]]]), at: new Date(5), pattern: /a/gi, boxed: new String('x'),
      error: new RangeError('far', { cause: list }), own: JSON.parse('{"__proto__":1}'), kept: new (class { a = 1 })() };
    value.self = value;
    worker.postMessage(value, [moved]);
    const [back] = await once(worker, 'message');
    return [moved.byteLength, back.moved.byteLength, back.self === back, back.tail.buffer === back.bytes.buffer, [...back.tail],
      1 in back.list, String(back.big), Object.is(back.zero, -0), 'none' in back, back.text.charCodeAt(0),
      back.map.get(back.list)[0].has(NaN), back.at.getTime(), String(back.pattern), back.boxed instanceof String,
      back.error instanceof RangeError, back.error.message, back.error.cause === back.list, Object.keys(back.own), back.kept];`,
    `parentPort.once('message', (value) => parentPort.postMessage(value));`,
  ],
  'what cannot be cloned is refused': [
    `return [() => 1, Symbol(), new WeakMap(), Promise.resolve(), new Proxy({}, {})].map((value) => {
      try { worker.postMessage({ value }); } catch (error) { return error.name; }
    });`,
    ``,
  ],
  'a thrown error ends the worker': [
    `const [error, code] = await Promise.all(['error', 'exit'].map((name) => new Promise((resolve) => worker.on(name, resolve))));
    return [error instanceof TypeError, error.message, error.code, code];`,
    `setTimeout(() => { throw Object.assign(new TypeError('no'), { code: 'E_NO' }); }, 1); setInterval(() => {}, 1000);`,
  ],
  'so does a rejection that nothing handles': [
    `worker.postMessage(1); return (await once(worker, 'error'))[0].message;`,
    `parentPort.on('message', async () => { await 0; throw new Error('late'); });`,
  ],
  'process.exit runs no finally': [
    `return [await once(worker, 'exit'), cells[0]];`,
    `try { process.exit(7); } finally { cells[0] = 1; }`,
  ],
  'an await that never settles gives code 13': [
    `return once(worker, 'exit');`,
    `await new Promise(() => {});`,
  ],
  'a closed or unreferenced port lets the worker exit': [
    `return once(worker, 'exit');`,
    `parentPort.on('message', () => {}); parentPort.unref(); setInterval(() => {}, 1000).unref(); process.exitCode = 3;`,
  ],
  'a port moves to another thread': [
    `const { port1, port2 } = new MessageChannel();
    port1.postMessage('early');
    worker.postMessage({ port2 }, [port2]);
    const got = await new Promise((resolve) => (port1.onmessage = ({ data }) => resolve(data)));
    await once(port1, 'close');
    return got;`,
    `const [{ port2 }] = await once(parentPort, 'message');
    port2.postMessage([receiveMessageOnPort(port2), receiveMessageOnPort(port2) ?? 'empty']);
    port2.close();`,
  ],
  'the service can wait too': [
    `while (cells[0] === 0) Atomics.wait(cells, 0, 0);
    return [cells[0], Atomics.wait(cells, 1, 0, 5), Atomics.wait(cells, 1, 9), Atomics.notify(cells, 1)];`,
    `await sleep(20); Atomics.wait(cells, 2, 0, 20); Atomics.store(cells, 0, 4); Atomics.notify(cells, 0);`,
  ],
  "the service's wait times out while a worker polls": [
    `await once(worker, 'message');
    const result = Atomics.wait(cells, 1, 0, 2);
    Atomics.store(cells, 0, 1);
    return [result, await once(worker, 'exit')];`,
    `parentPort.postMessage(0); while (Atomics.load(cells, 0) === 0);`,
  ],
  'a worker that notifies is told how many it has woken': [
    `const waits = [0, 0, 0, 1].map((index) => Atomics.waitAsync(cells, index, 0, 60_000).value);
    worker.postMessage(1);
    return [await once(worker, 'message'), await Promise.all(waits)];`,
    `await once(parentPort, 'message');
    parentPort.postMessage([[0, 0], [0, 2], [2], [0, 5], [0], [1]].map(([index, count]) => Atomics.notify(cells, index, count)));`,
  ],
  'waitAsync is woken, or times out': [
    `const waits = [Atomics.waitAsync(cells, 0, 0), Atomics.waitAsync(cells, 1, 0, 5)];
    worker.postMessage(1);
    const results = [Atomics.waitAsync(cells, 0, 1), await waits[0].value, await waits[1].value];
    await worker.terminate();
    return results;`,
    `parentPort.on('message', () => Atomics.notify(cells, 0));`,
  ],
  'a loop that polls lets the others run': [
    `await once(worker, 'message'); await sleep(3); Atomics.store(cells, 0, 5); return once(worker, 'message');`,
    `parentPort.postMessage(0); while (Atomics.load(cells, 0) === 0);
    for (const until = Date.now() + 3; Date.now() < until; );
    parentPort.postMessage(cells[0]);`,
  ],
  'a worker starts a worker': [
    `return [await once(worker, 'message'), cells[0]];`,
    `if (workerData.isInner) cells[0] = 8;
    else parentPort.postMessage(await once(new Worker(new URL('./worker.js', import.meta.url), { workerData: { ...workerData, isInner: true } }), 'exit'));`,
  ],
  'shared memory behaves as such': [
    `const { buffer } = cells;
    worker.postMessage(buffer);
    const [[again, own]] = await once(worker, 'message');
    new Int32Array(again)[1] = 6;
    return [again === buffer, again instanceof SharedArrayBuffer, cells[1], new Uint8Array(own)[0], buffer.slice(4).byteLength,
      buffer.slice(4) instanceof SharedArrayBuffer, structuredClone(cells)[1], Object.prototype.toString.call(buffer)];`,
    `parentPort.once('message', (buffer) => parentPort.postMessage([buffer, new Uint8Array(new SharedArrayBuffer(1)).fill(2).buffer]));`,
  ],
};

describe('as on Node itself', () => {
  const bodies = (side: number, parameters: string) =>
    `{${Object.entries(CASES).map(([name, each]) => `${JSON.stringify(name)}: async (${parameters}) => {${each[side]}}`)}}`;
  const files = {
    'worker.js': `${IMPORTS} await (${bodies(1, 'cells')})[workerData.name](workerData.cells);`,
    'cases.js': `${IMPORTS} const cases = ${bodies(0, 'worker, cells')};
      export async function run(name) {
        const cells = new Int32Array(new SharedArrayBuffer(16));
        const worker = new Worker(new URL('./worker.js', import.meta.url), { workerData: { name, cells } });
        return JSON.stringify(await cases[name](worker, cells));
      }`,
  };
  let [program, expected] = [undefined, {}];

  beforeAll(async () => {
    let remove;
    const main = `import { run } from './cases.js';
      const results = {};
      for (const name of ${JSON.stringify(Object.keys(CASES))}) results[name] = await run(name);
      console.log(JSON.stringify(results));`;
    const path = folder(
      { ...files, 'main.js': main, 'package.json': '{"type":"module"}' },
      (f) => (remove = f),
    );
    const node = promisify(execFile)(process.execPath, [join(path, 'main.js')]);
    program = await programOf(`import { run } from './cases.js'; export default { run };`, files);
    expected = JSON.parse((await node.finally(remove)).stdout);
  });

  test.each(Object.keys(CASES))('%s', (name) => {
    expect(JSON.parse(worldOn(program).ask('s.run', name) as string)).toEqual(JSON.parse(expected[name]));
  });
});

test('races on shared memory lose updates, and lose the same ones at every replica', async () => {
  const program = await threaded(
    `export default { async race() {
      const cells = new Int32Array(new SharedArrayBuffer(8));
      await Promise.all([1, 2, 3].map(() => once(start({ workerData: cells }), 'exit')));
      return [...cells];
    } }`,
    `for (let round = 0; round < 300_000; round++) {
      const count = workerData[0];
      for (let pause = Math.random() * 4; pause > 0; pause--) workerData[1] = (workerData[1] * 31 + threadId) | 0;
      workerData[0] = count + 1;
    }`,
  );
  const [first, ...others] = [1, 2, 3].map(() => worldOn(program).ask('s.race') as number[]);
  expect(first[0]).toBeLessThan(900_000);
  expect(others).toEqual([first, first]);
});

test('one file can be the service and its worker', async () => {
  const program = await programOf(`${IMPORTS}
    if (!isMainThread) parentPort.postMessage(workerData * 2);
    export default { twice: async (n) => (await once(new Worker(__filename, { workerData: n }), 'message'))[0] };`);
  expect(worldOn(program).ask('s.twice', 21)).toBe(42);
});

describe('threads that never finish', () => {
  let program;
  beforeAll(async () => {
    program = await threaded(
      `const cells = new Int32Array(new SharedArrayBuffer(8));
      const run = (how) => once(start({ workerData: { how, cells } }), 'exit');
      export default {
        run,
        both: () => Promise.all([run(0), run(1), Atomics.waitAsync(cells, 0, 0).value]),
        block: () => void (start({ workerData: { how: 0, cells } }), Atomics.wait(cells, 1, 0)),
      }`,
      `const { how, cells } = workerData;
      if (how === 0) Atomics.wait(cells, 0, 0);
      if (how === 1) Atomics.wait(cells, 1, 0);
      if (how === 'spin') while (cells[0] === 0);
      if (how === 'clock') while (Date.now() > 0);`,
    );
  });

  test('a deadlock fails the call at once, says where each thread waits, and leaves nothing behind', () => {
    const world = worldOn(program);
    const { error, answeredAt } = world.call('s.both');
    expect([error?.code, answeredAt]).toEqual(['stalled', 0]);
    expect(error?.message).toContain(
      'Deadlock: no thread can run: worker thread 1 (worker.ts) waits at worker.ts:2; worker thread 2 (worker.ts) waits at worker.ts:3.',
    );
    expect(world.checkpoint('s')).toHaveProperty('bytes');
    expect(world.ask('s.run', 'fine')).toEqual([0]);
  });

  test("the service's own wait throws if nothing can end it", () => {
    expect(worldOn(program).call('s.block').error?.cause).toMatchObject({
      name: 'DeadlockError',
      message: expect.stringMatching(/nothing will end this Atomics.wait.*thread 1 .* waits at worker.ts:2/),
    });
  });

  test.each([
    ['spin', 4],
    ['clock', 5],
  ])('a thread that spins (%s) is ended with an error that gives its line', (how, line) => {
    const world = worldOn(program);
    const call = world.call('s.run', how);
    world.run(31_000);
    expect(call.error?.cause).toMatchObject({
      code: 'ERR_WORKER_SPINNING',
      message: expect.stringContaining(`is spinning: it has run on and on at worker.ts:${line} `),
    });
    expect(world.ask('s.run', 'fine')).toEqual([0]);
  });
});

describe('a worker that serves many calls', () => {
  const service = `import { publish } from 'lockstep/service'; export default class {
    static lockstep = { scheduling: 'concurrent', threads: (_, [key]) => key, operationTimeoutMs: 40_000 };
    ends = [];
    get worker() {
      return (this.made ??= start().on('error', ({ code }) => this.ends.push(code)).on('exit', () => (this.made = undefined)));
    }
    post(_, message) { this.worker.postMessage(message); }
    async ask(_, message) { this.post(_, message); return (await once(this.worker, 'message'))[0]; }
    stall(_, message) { this.post(_, message); return new Promise(() => {}); }
    async choke(_, message) { publish('t', 1); await this.ask(_, message); for (;;); }
    slow() { return sleep(30_000); }
    ended() { return this.ends; }
  }`;
  const worker = `parentPort.on('message', (message) => {
    if (message === 'hang') /^(a+)+$/.test('a'.repeat(99) + '!');
    if (message === 'wait') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    if (message > 0) setTimeout(() => parentPort.postMessage(message), message);
  });`;
  let program;
  beforeAll(async () => void (program = await threaded(service, worker)));

  test("is not held up by another key's calls", () => {
    const world = worldOn(program);
    const asked = world.call('s.ask', 'a', 10);
    for (const method of ['post', 'slow']) world.call(`s.${method}`, 'b');
    world.run(100);
    expect([asked.result, asked.answeredAt]).toEqual([10, 10]);
  });

  test.each([
    ['at rest is ended with an error', 0, ['ERR_WORKER_ABANDONED']],
    ['blocked is ended with an error', 'wait', ['ERR_WORKER_ABANDONED']],
  ])('and that a call which is given up leaves %s', (_, message, ends) => {
    const world = worldOn(program);
    expect(() => world.ask('s.stall', 'a', message)).toThrow(/had not finished/);
    expect([world.ask('s.ask', 'a', 1), world.ask('s.ended')]).toEqual([1, ends]);
  });

  test('is ended if it hangs with no loop, and neither that nor a call that hangs on its reply harms later calls', async () => {
    const sources = {
      s: `${IMPORTS} const start = () => new Worker(__filename); if (!isMainThread) { ${worker} } ${service}`,
    };
    const { node } = await realNode(sources, { replicas: 2, monitorTimeoutMs: 3000 });
    const s = node.group('s');
    await s.post('a', 'hang');
    await expect.poll(() => s.ended(), { timeout: 60_000 }).toEqual(['ERR_WORKER_SPINNING']);
    expect(await s.ask('a', 1)).toBe(1);
    await expect(s.choke('a', 20)).rejects.toMatchObject({ code: 'stalled' });
    expect(await s.ask('a', 1)).toBe(1);
  });
});

test('what a worker may not do is refused by name', async () => {
  const world = worldOn(
    await threaded(
      `export default {
        inside: (what) => once(start({ workerData: what }), 'exit'),
        evaluate: () => new Worker('1', { eval: true }),
        unknown: (name) => new Worker('./' + name),
        many: () => Array.from({ length: 65 }, () => start()),
        grow: () => new SharedArrayBuffer(4, { maxByteLength: 8 }),
      }`,
      `import { group, schedule } from 'lockstep/service';
      if (workerData === 'call') await group('other').add(1);
      if (workerData === 'schedule') schedule(5).add();`,
    ),
  );
  const messageOf = (...call) => world.call(...(call as [string])).error?.message;
  expect(messageOf('s.inside', 'call')).toMatch(/another group.* is for the service itself/);
  expect(messageOf('s.inside', 'schedule')).toMatch(/schedule\(\) is for the service itself/);
  expect(messageOf('s.evaluate')).toMatch(/option eval .* Put the code in a file/);
  expect(messageOf('s.unknown', 'x.js')).toMatch(
    /without the script "\/service\/x.js".*There are: \/service\/worker.js/,
  );
  expect(messageOf('s.grow')).toMatch(/can grow is not available/);
  expect(messageOf('s.many')).toMatch(/64 worker threads at once/);
  await expect(threaded(`export default { start }`, `import 'node:fs';`)).rejects.toThrow(
    /worker.ts:1.*node:fs/,
  );
});

test.runIf(SOAK)('a call that hangs on a reply takes its web listener along', async () => {
  const s = `${IMPORTS} import { publish } from 'lockstep/service';
    if (!isMainThread) workerData.on('message', (ms) => setTimeout(() => workerData.postMessage(ms), ms));
    export default class {
      static lockstep = { scheduling: 'concurrent', operationTimeoutMs: 8000 };
      onStart() {
        const { port1, port2 } = new MessageChannel();
        this.port = port1;
        new Worker(__filename, { workerData: port2, transferList: [port2] });
      }
      ask(ms) {
        this.port.postMessage(ms);
        return new Promise((go) => this.port.addEventListener('message', ({ data }) => go(data), { once: true }));
      }
      async choke(ms) { publish('t', 1); await this.ask(ms); for (;;); }
    }`;
  const { node } = await realNode({ s }, { replicas: 2, monitorTimeoutMs: 2000 });
  await expect(node.group('s').choke(20)).rejects.toMatchObject({ code: 'stalled' });
  expect(await node.group('s').ask(1)).toBe(1);
});
