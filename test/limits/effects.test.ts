/**
 * The limits of effects, at the figures that docs/limits.md gives. test/effects/runner.test.ts has the order in which
 * those that wait are run.
 */
import { expect, onTestFinished, test } from 'vitest';
import type { Attempt, Performer } from '../../src/base/performer.js';
import { RealEffects } from '../../src/platform/effects.js';
import { mock } from '../effects/support.js';
import { inlineNode } from '../support/inline.js';
import { programOf } from '../support/realm.js';
import { SOAK } from '../support/scale.js';
import { FIRST, virtualCluster } from '../support/virtual-cluster.js';
import { limit as limitOf } from './page.js';

const limit = (what: string, nth = 0) => limitOf(what, { nth, section: 'Effects' });

const SERVICE = `import Piscina from 'piscina';
  import { effect } from 'lockstep/service';
  import * as outside from './outside.js';
  const filename = new URL('./task.js', import.meta.url).href;
  const told = (promise) => promise.catch(({ name, code, outcome, message }) => ({ name, code, outcome, message }));
  const many = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
  export default class {
    static lockstep = { scheduling: 'concurrent', operationTimeoutMs: 86_400_000 };
    send(length) { return told(outside.lengthOf('x'.repeat(length))); }
    receive(length) { return told(outside.text(length).then((text) => text.length)); }
    download(url) { return told(fetch(url).then((response) => response.text()).then((text) => text.length)); }
    fields(length) { return outside.fail(length, 0).catch(({ message, long, short }) => [message, long?.length, short]); }
    causes(length, depth) {
      return outside.fail(length, depth).catch((error) => { let count = 0; while ((error = error.cause)) count++; return count; });
    }
    async flood(count, length) {
      const pending = many(count, () => outside.lengthOf('x'.repeat(length)));
      const refusal = await told(outside.lengthOf(''));
      return [(await pending).filter((each) => each === length).length, refusal];
    }
    async abortWhenFull(url, count, length) {
      const controller = new AbortController();
      const hanging = told(fetch(url, { signal: controller.signal }));
      await outside.get(url + '/seen');
      const pending = many(count, () => outside.lengthOf('x'.repeat(length)));
      const refusal = told(outside.lengthOf(''));
      controller.abort();
      await pending;
      return [(await refusal).code, (await hanging).name];
    }
    shared(url, count) { return many(count, () => outside.get(url)); }
    alone(url, count) { return many(count, () => outside.getAlone(url)); }
    tasks(url, pools, count, options) {
      const all = Array.from({ length: pools }, (_, workerData) => new Piscina({ filename, workerData, ...options }));
      return many(count, (index) => told(all[index % pools].run(url)));
    }
    option(options) { effect(fetch, options); }
  }`;
const OUTSIDE = `'use effects';
  import { currentEffect } from 'lockstep/service';
  export const lengthOf = async (text) => text.length;
  export const text = async (length) => 'x'.repeat(length);
  export const get = async (url) => (await fetch(url)).text();
  export async function getAlone(url) {
    if (currentEffect().attempt === 1) await new Promise(() => process.exit());
    return get(url);
  }
  export async function fail(length, depth) {
    let cause;
    while (depth--) cause = new Error('a cause', { cause });
    throw Object.assign(new Error('no', cause && { cause }), { long: 'x'.repeat(length), short: 7 });
  }`;
const TASK = `import { threadId } from 'node:worker_threads';
  export default async (url) => (await (await fetch(url)).text(), threadId);`;

const program = programOf(SERVICE, { 'outside.js': OUTSIDE, 'task.js': TASK });

/** The service on real threads. `most` tells how many attempts have been under way at once: of all, or of those that run alone. */
async function start() {
  const [real, running, most] = [new RealEffects(), new Set<Attempt>(), { all: 0, alone: 0 }];
  onTestFinished(() => real.close());
  const perform: Performer['perform'] = (attempt, onEnd) => {
    most.all = Math.max(most.all, running.add(attempt).size);
    if (attempt.isAlone)
      most.alone = Math.max(most.alone, [...running].filter(({ isAlone }) => isAlone).length);
    const cancel = real.perform(attempt, onEnd);
    return () => (running.delete(attempt), cancel());
  };
  const node = await inlineNode({ s: await program }, { replicas: 1, effects: { perform } });
  return { s: node.group('s', { timeoutMs: 600_000 }), most };
}

/** The address of a server that answers nothing until so many requests are open at once. */
async function gate(count: number) {
  const { url, seen } = await mock((last, number) => {
    for (const { response } of number === count ? seen : number > count ? [last] : []) response.end('done');
  });
  return url;
}

test('arguments, results and bodies past their limits are refused with the figure', async () => {
  const { s } = await start();
  const [sent, result, body] = [
    limit("Arguments, with a request's body"),
    limit('A result'),
    limit("A response's body"),
  ];
  const naming = (figure: number) => expect.stringContaining(`limit of ${figure} `);
  expect(await s.send(sent - 4)).toBe(sent - 4);
  expect(await s.send(sent - 3)).toEqual({
    ...{ name: 'CallError', code: 'too-large', outcome: 'not-executed', message: naming(sent) },
  });
  const failed = { name: 'CallError', code: 'service-error', outcome: 'failed' };
  expect(await s.receive(result - 2)).toBe(result - 2);
  expect(await s.receive(result - 1)).toEqual({ ...failed, message: naming(result) });
  const { url } = await mock(({ path, response }) => response.end('x'.repeat(Number(path.slice(1)))));
  expect(await s.download(`${url}/${body}`)).toBe(body);
  expect(await s.download(`${url}/${body + 1}`)).toEqual({ ...failed, message: naming(body) });
});

test('an error that is too long loses its long fields and its deep causes, and keeps the rest', async () => {
  const { s } = await start();
  const [most, depth] = [limit('A field of an error'), limit('Causes of an error')];
  expect(await s.fields(most - 2)).toEqual(['no', most - 2, 7]);
  expect(await s.fields(most - 1)).toEqual(['no', undefined, 7]);
  expect(await s.causes(0, 2 * depth)).toBe(2 * depth);
  expect(await s.causes(0, 200)).toBe(depth);
});

test.each([['length', 1, 2 ** 22], ...(SOAK ? [['number', 0, 1]] : [])] as [string, number, number][])(
  'pending effects are bounded in %s; those that were taken all run, and so does the next once there is room',
  async (_, nth, length) => {
    const [{ s }, most] = [await start(), limit('Effects and calls to groups that are pending', nth)];
    expect(await s.flood(most / length, length)).toMatchObject([
      most / length,
      { code: 'overloaded', outcome: 'not-executed', message: expect.stringContaining(String(most)) },
    ]);
    expect(await s.send(1)).toBe(1);
  },
);

test('an abort reaches its effect even if no further call has room', async () => {
  const [{ s }, most] = [await start(), limit('Effects and calls to groups that are pending', 1)];
  const { url, seen } = await mock(() => {
    if (seen.length === 2) seen.find(({ path }) => path === '/seen')!.response.end();
  });
  expect(await s.abortWhenFull(url, most / 2 ** 22, 2 ** 22)).toEqual(['overloaded', 'AbortError']);
  const { response } = seen.find(({ path }) => path === '/')!;
  await expect.poll(() => response.destroyed, { timeout: 10_000 }).toBe(true);
});

test.each([
  ['all', 'shared', 0],
  ['alone', 'alone', 1],
])('so many effects run at once (%s), and the rest when their turn comes', async (which, method, nth) => {
  const [{ s, most }, count] = [await start(), limit('Effects running in a group', nth)];
  expect(await s[method](await gate(count), count + 2)).toEqual(Array(count + 2).fill('done'));
  expect(most[which]).toBe(count);
});

test('a thread of a pool takes so many tasks at once, and an option for more is refused', async () => {
  const [{ s, most }, count] = [await start(), limit('A pool', 1)];
  const threads = await s.tasks(await gate(count), 1, count + 2, {
    maxThreads: 1,
    concurrentTasksPerWorker: count,
  });
  expect([threads, most.all]).toEqual([Array(count + 2).fill(expect.any(Number)), count]);
  await expect(s.tasks('', 1, 1, { concurrentTasksPerWorker: count + 1 })).rejects.toThrow(
    new RegExp(`concurrentTasksPerWorker.*${count}`),
  );
});

test.runIf(SOAK)('a pool starts no more threads than the page says, and runs all its tasks', async () => {
  const [{ s, most }, count] = [await start(), limit('A pool')];
  const threads = await s.tasks(await gate(count), 1, count + 2, { maxThreads: 1000 });
  expect(threads).toEqual(Array(count + 2).fill(expect.any(Number)));
  expect([new Set(threads).size, most.all]).toEqual([count, count]);
});

test.runIf(SOAK)('so many pools are busy at once, and the tasks of others run afterwards', async () => {
  const [{ s, most }, count] = [await start(), limit('Pools of a group that are busy')];
  const threads = await s.tasks(await gate(count), count + 2, count + 2, { maxThreads: 1 });
  expect([threads, most.all]).toEqual([Array(count + 2).fill(expect.any(Number)), count]);
});

test('a task is given up after an hour', async () => {
  const HOUR_MS = 3_600_000;
  const attempts: { startedAt: number; endedAt?: number }[] = [];
  const perform = () => {
    const attempt = attempts[attempts.push({ startedAt: cluster.loop.now }) - 1];
    return () => void (attempt.endedAt = cluster.loop.now);
  };
  const bundles = new Map([['s', (await program).bundle]]);
  const cluster = await virtualCluster('export default class {}', { bundles, effects: { perform } });
  await cluster.start(FIRST);
  const ticket = cluster.call(FIRST, 'tasks', ['', 1, 1]);
  await cluster.until(() => ticket.reply !== undefined, 2 * HOUR_MS);
  expect(attempts.map(({ startedAt, endedAt }) => endedAt! - startedAt)).toEqual([HOUR_MS]);
  expect(ticket.result).toMatchObject([
    { code: 'timeout', outcome: 'unknown', message: expect.stringContaining(`${HOUR_MS} ms`) },
  ]);
});

test('options of effect() past their limits are refused with the figure', async () => {
  const { s } = await start();
  const retries = limit('`timeoutMs`, `retryDelayMs`; `retries`');
  for (const [name, most] of Object.entries({ timeoutMs: 86_400_000, retryDelayMs: 86_400_000, retries })) {
    await s.option({ [name]: most });
    await expect(s.option({ [name]: most + 1 })).rejects.toThrow(`to ${most}, not ${most + 1}`);
  }
});
