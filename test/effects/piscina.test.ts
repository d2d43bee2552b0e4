import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type LockstepNode, startNode } from '../../src/index.js';
import { upgradeOnSave } from '../../src/node/watch.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { startInMemory } from '../../src/testing.js';
import { folder } from '../support/files.js';
import { mock } from './support.js';

const FILES = {
  'jobs.ts': `import Piscina, { move } from 'piscina';
    import { EventEmitter } from 'node:events';
    import { legacy } from './legacy.cjs';
    import { own } from './own.cjs';
    const filename = new URL('./tasks/work.js', import.meta.url).href;
    const told = (promise) => promise.catch((error) => error.name + ': ' + error.message);
    export default class {
      static lockstep = { scheduling: 'concurrent' };
      #pool = new Piscina({ filename, maxThreads: 3, workerData: { factor: 10n } });
      #order: string[] = [];
      #stop = new AbortController();
      run(task: unknown, name?: string) { return this.#pool.run(task, { name }); }
      completed() { return this.#pool.completed; }
      legacy = legacy;
      own = own;
      async meet(folder: string) {
        const threads = await Promise.all([0, 1, 2].map((index) => this.#pool.run({ folder, index }, { name: 'meet' })));
        return new Set(threads).size;
      }
      async race(urls: string[]) {
        await Promise.all(urls.map(async (url) => this.#order.push(await this.#pool.run(url, { name: 'get' }))));
      }
      order() { return this.#order; }
      abortable(url: string) { return told(this.#pool.run(url, { name: 'get', signal: this.#stop.signal })); }
      abort() { this.#stop.abort(); }
      async transfer() {
        const bytes = new Uint8Array([1, 2]);
        const result = this.#pool.run(move(bytes), { name: 'reverse', transferList: [bytes.buffer] });
        return [bytes.length, await result];
      }
      async ending(how: string) {
        const pool = new Piscina({ filename, name: 'echo', maxThreads: 1, maxQueue: 1 });
        const [events, signal] = [[], new EventEmitter()];
        for (const name of ['needsDrain', 'drain', 'close']) pool.on(name, () => events.push(name));
        const results = [1, 2, 3].map((n) => told(pool.run(n, { signal: n === 2 ? signal : null })));
        events.push(pool.queueSize);
        if (how === 'emit') signal.emit('abort');
        await (how === 'destroy' ? pool.destroy() : pool.close({ force: how === 'force' }));
        return [await Promise.all(results), events];
      }
      async refused(what: string) {
        await {
          histogram: () => this.#pool.histogram,
          message: () => this.#pool.on('message', () => {}),
          port: () => this.#pool.run(1, { transferList: [{}] }),
          unsendable: () => this.#pool.run({ a() {} }),
          balancer: () => new Piscina({ loadBalancer() {} }),
          threads: () => new Piscina({ minThreads: 3, maxThreads: 2 }),
          nameless: () => new Piscina().run(1),
          computed: () => this.#pool.run(1, { filename: filename.replace('work', 'other') }),
        }[what]();
      }
    }`,
  'tasks/work.ts': `import { readdirSync, writeFileSync } from 'node:fs';
    import { threadId, workerData } from 'node:worker_threads';
    import Piscina from 'piscina';
    import { offset } from './offset.js';
    export default (n: bigint) => n * Piscina.workerData.factor * workerData.factor + offset;
    export const echo = (task: unknown) => task;
    export const reverse = (bytes: Uint8Array) => Piscina.move(bytes.reverse());
    export const get = async (url: string) => (await fetch(url)).text();
    export function fail() { throw new RangeError('too far'); }
    /** It never yields, so it ends only if all three run at the same time. */
    export function meet({ folder, index }) {
      writeFileSync(folder + '/' + index, '');
      for (let tries = 0; tries < 5000; tries++) {
        if (readdirSync(folder).length === 3) return threadId;
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      }
      throw new Error('The others never came.');
    }`,
  'tasks/offset.ts': 'export const offset = 1n;',
  'legacy.cjs': `const { resolve } = require('path');
    const Piscina = require('piscina');
    const pool = new Piscina({ filename: resolve(__dirname, 'tasks', 'add.cjs'), maxThreads: 1, concurrentTasksPerWorker: 2, env: { WORD: 'hi' } });
    exports.legacy = () => Promise.all([pool.run({ a: 4, b: 6 }), pool.run(0, { name: 'word' })]);`,
  'tasks/add.cjs': `let wake;
    const woken = new Promise((resolve) => (wake = resolve));
    module.exports = async ({ a, b }) => (await woken, a + b);
    module.exports.word = () => (wake(), process.env.WORD);`,
  'own.cjs': `const { Piscina } = require('piscina');
    if (Piscina.isWorkerThread) module.exports = (n) => -n;
    else exports.own = (n) => new Piscina({ filename: __filename }).run(n);`,
};

let node: LockstepNode;
let cwd: string;
let cleanUp: () => void;
const texts: string[] = [];
const jobs = () => node.group('jobs');

beforeAll(async () => {
  cwd = folder(FILES, (remove) => (cleanUp = remove));
  const report = ({ text }) => texts.push(text);
  node = await startNode({ services: [join(cwd, 'jobs.ts')], data: join(cwd, 'data'), replicas: 2, report });
});
afterAll(async () => {
  await node.close();
  cleanUp();
});

test('tasks run at the same time, on threads of their own', async () => {
  expect(await jobs().meet(folder())).toBe(3);
});

test('each task runs once, and every replica sees them end in the order in which they did', async () => {
  const server = await mock();
  const racing = jobs().race(['a', 'b', 'c'].map((name) => `${server.url}/${name}`));
  await expect.poll(() => server.seen).toHaveLength(3);
  for (const name of ['c', 'a', 'b']) {
    server.at(`/${name}`)[0].response.end(name);
    await expect.poll(() => jobs().order()).toContain(name);
  }
  await racing;
  const replies = await node.group('jobs', { replies: 'all' }).order();
  expect(replies.map(({ result }) => result)).toEqual(Array(2).fill(['c', 'a', 'b']));
  expect(server.seen).toHaveLength(3);
});

test("piscina's ways to name a task, pass it data and hear of its error work", async () => {
  expect(await jobs().run(2n)).toBe(201n);
  expect(await jobs().legacy()).toEqual([10, 'hi']);
  expect(await jobs().own(5)).toBe(-5);
  expect(await jobs().transfer()).toEqual([0, new Uint8Array([2, 1])]);
  await expect(jobs().run(0, 'fail')).rejects.toMatchObject({
    cause: { name: 'RangeError', message: 'too far' },
  });
  await expect(jobs().run(0, 'absent')).rejects.toThrow(
    '/service/tasks/work.js exports no function named absent.',
  );
});

test("an abort ends the task's thread", async () => {
  const server = await mock();
  const result = jobs().abortable(server.url);
  await expect.poll(() => server.seen).toHaveLength(1);
  await jobs().abort();
  expect(await result).toBe('AbortError: The task has been aborted');
  await expect.poll(() => server.seen[0].response.destroyed).toBe(true);
});

const [ABORTED, ENDED] = ['AbortError: The task has been aborted', 'Error: Terminating worker thread'];

test.each([
  ['close', [1, 2], ['close']],
  ['force', [1, ABORTED], ['close']],
  ['emit', [1, ABORTED], ['close']],
  ['destroy', [ENDED, ENDED], []],
])('a pool has a bounded queue, and ends by %s', async (how, results, last) => {
  expect(await jobs().ending(how)).toEqual([
    [...results, 'Error: Task queue is at limit'],
    [1, 'needsDrain', 'drain', ...last],
  ]);
});

test.each([
  ['histogram', "Piscina's histogram is not available in a Lockstep service. It depends on the timing"],
  ['message', "Only a task's result enters the log"],
  ['port', 'transfer of anything but an ArrayBuffer'],
  ['unsendable', "The effect's arguments[0].a is a function"],
  ['balancer', "Piscina's loadBalancer is not available"],
  ['threads', 'must not conflict'],
  ['nameless', 'filename must be provided'],
  ['computed', '"/service/tasks/other.js" was not built with the service.'],
])('what a pool has no way to do is refused: %s', async (what, message) => {
  await expect(jobs().refused(what)).rejects.toThrow(message);
});

test('a pool in the state is checkpointed, and upgraded when a file that its tasks import is saved', async () => {
  const completed = await jobs().completed();
  await node.checkpoint('jobs');
  let attempts = 0;
  const watched = { upgrade: (group, file) => node.upgrade(group, file).finally(() => attempts++) };
  const stop = await upgradeOnSave(watched, 'jobs', join(cwd, 'jobs.ts'), ({ text }) => texts.push(text));
  await expect.poll(() => attempts).toBe(1);
  const file = join(cwd, 'tasks/offset.ts');
  writeFileSync(file, readFileSync(file, 'utf8').replace('1n', '7n'));
  await expect.poll(() => attempts).toBe(2);
  await stop();
  expect([await jobs().run(2n), await jobs().completed()]).toEqual([207n, completed + 1]);
  expect(texts).toEqual([expect.stringMatching(/^Upgraded/)]);
});

test('shared memory is refused, not copied', async () => {
  const source = `import 'node:worker_threads'; import Piscina from 'piscina';
    const task = () => new Map([[1, { a: new Int32Array(new SharedArrayBuffer(4)) }]]);
    export default { run: () => new Piscina({ filename: 'none' }).run(task()) };`;
  const small = await startInMemory({ services: [join(folder({ 'a.js': source }), 'a.js')] });
  await expect(small.group('a').run()).rejects.toThrow('send a copy, or use node:worker_threads');
  await small.close();
});

test('two files of tasks that the service would see as one are refused', async () => {
  const naming = `import 'piscina'; export default new URL('./work.js', import.meta.url);`;
  const files = { 'a.js': `import './b/b.js'; ${naming}`, 'b/b.js': naming, 'work.js': '', 'b/work.js': '' };
  await expect(buildBundle(join(folder(files), 'a.js'))).rejects.toThrow('both b/work.js and work.js as');
});
