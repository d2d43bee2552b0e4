import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Effects } from '../../src/group/effects.js';
import { currentEffect } from '../../src/service.js';
import { simulate, startInMemory } from '../../src/testing.js';
import { EFFECT_FAULTS } from '../../src/testing/faults.js';
import { planOf } from '../../src/testing/planner.js';
import { prepare } from '../../src/testing/scenario.js';
import { folder } from '../support/files.js';
import { SOAK } from '../support/scale.js';
import { campaign } from '../testing/campaign.js';
import { failureOf } from '../testing/support.js';

const serviceOf = (files: Record<string, string>) => [join(folder(files), 'a.js')];
const IO = `'use effects'; export async function send() { throw new Error('This is the real one.'); }`;
const SENDER = `import { effect } from 'lockstep/service';
  import { send } from './io.js';
  export default class {
    static lockstep = { scheduling: 'concurrent' };
    send(text) { return effect(send, { timeoutMs: 4000 })(text).catch((error) => error.code); }
  }`;
const sending = () => ({
  services: serviceOf({ 'a.js': SENDER, 'io.js': IO }),
  workload: ({ a }) => a.send('hello'),
  ...{ operations: 1, clients: 1, replicas: 1, styles: ['active'], seeds: 1, output: false },
  effects() {
    const keys: string[] = [];
    return { keys, send: () => keys.push(currentEffect().idempotencyKey) };
  },
});

test('fetch is faked, with aborts and retries, and a seed repeats exactly', async () => {
  const results = new Set<string>();
  const scenario = {
    services: serviceOf({
      'a.js': `import { effect } from 'lockstep/service';
        export default class {
          #total = 0;
          async add(n, patienceMs) {
            const init = { method: 'POST', body: JSON.stringify(n), signal: AbortSignal.timeout(patienceMs) };
            try {
              const response = await effect(fetch, { retries: 2, timeoutMs: 1000 })('http://localhost/double', init);
              return (this.#total += await response.json());
            } catch (error) { return error.name; }
          }
        }`,
    }),
    effects: ({ sleep }) => ({
      async fetch(request: Request) {
        expect(request.headers.get('idempotency-key')).toHaveLength(36);
        const n = await request.json();
        await sleep(n);
        return Response.json(2 * n);
      },
    }),
    workload: ({ a }, { integer, pick }) => a.add(integer(1, 9), pick([5, 5000])),
    invariants: (_, history) => void history.forEach(({ result }) => results.add(typeof result)),
    ...(!SOAK && { operations: 12, replicas: 1, checkpointEvery: 1000, faults: ['lose-effect-result'] }),
  };
  const run = () => campaign('fetch', scenario, { quick: 1, soak: 300 });
  const [once, again] = [await run(), await run()];
  expect([again.fingerprint, once.calls.failed]).toEqual([once.fingerprint, 0]);
  expect([...results]).toEqual(expect.arrayContaining(['number', 'string']));
});

test.each([
  [{ fault: 'fail-effect' }, 'ECONNREFUSED', [0]],
  [{ fault: 'lose-effect-result', method: 'send' }, 'ECONNRESET', [1]],
  [{ fault: 'hang-effect' }, 'timeout', [0, 1]],
  [{ fault: 'slow-effect', forMs: 3000 }, 1, [1]],
  [{ fault: 'crash-node', when: 'effect', method: 'send' }, 2, [2]],
])('the fault %j gives %j', async (fault, result, acts) => {
  const invariants = (_, [call], { keys }) => {
    if (call === undefined) return;
    expect([call.result, new Set(keys).size <= 1]).toEqual([result, true]);
    expect(acts).toContain(keys.length);
    expect(call.return - call.call).toBeGreaterThanOrEqual(fault.forMs ?? 0);
  };
  const { calls } = await simulate({ ...sending(), faults: [{ ...fault, after: 0 }], invariants });
  expect(calls.ok).toBe(1);
});

test('a scenario with effects draws their faults by default, and no other does', async () => {
  const { services, workload, effects } = sending();
  const drawn = async (options: object) => {
    const scenario = await prepare({ workload, ...options });
    const steps = Array.from({ length: 100 }, (_, seed) => planOf(seed, scenario).steps).flat();
    return [...EFFECT_FAULTS, 'effect'].filter((name) =>
      steps.some(({ fault, when }) => [fault, when].includes(name)),
    );
  };
  expect(await drawn({ services, effects })).toEqual([...EFFECT_FAULTS, 'effect']);
  expect(await drawn({ services: serviceOf({ 'a.js': 'export default {};' }) })).toEqual([]);
});

test.each([
  ['no fake', { effects: undefined }, 'The effect send() has no fake, and a test does no real I/O.'],
  ['an object', { effects: {} }, 'effects must be a function that makes the fakes'],
  ['no object', { effects: () => {} }, 'effects must return an object of fakes'],
])('a scenario with %s for its effects is a mistake', async (_, options, message) => {
  await expect(simulate({ ...sending(), faults: [], ...options })).rejects.toMatchObject({
    code: 'bad-option',
    message: expect.stringContaining(message),
  });
});

type Take = Effects['take'];

test.each<[string, (take: Take, ...args: Parameters<Take>) => void]>([
  [
    'has two results',
    (take, from, send) =>
      take({ ...from, deliver: (entry) => [1, 2].forEach(() => from.deliver(entry)) }, send),
  ],
  [
    'was attempted again, though its result was at',
    (take, from, send) => {
      take(from, send);
      take({ ...from, deliver() {} }, { ...send, call: 1 });
    },
  ],
  [
    'was attempted under two keys',
    (take, from, send) => take(from, { ...send, entry: { ...send.entry, method: String(send.isRepeat) } }),
  ],
])('the checker finds an effect that %s', async (message, planted) => {
  const { take } = Effects.prototype;
  const spy = vi.spyOn(Effects.prototype, 'take').mockImplementation(function (this: Effects, from, send) {
    planted(take.bind(this), from, send);
  });
  onTestFinished(() => spy.mockRestore());
  const faults = message.includes('keys') ? [{ fault: 'crash-node', when: 'effect', after: 0 }] : [];
  const failure = await failureOf({ ...sending(), faults, operations: 3 });
  expect([failure.check, failure.message]).toEqual(['exactly-once', expect.stringContaining(message)]);
});

test('the default model finds a race across an effect', async () => {
  const racy = `import { send } from './io.js';
    export default class {
      static lockstep = { scheduling: 'concurrent' };
      #count = 0;
      async send() { const count = this.#count; await send(); return (this.#count = count + 1); }
    }`;
  const services = serviceOf({ 'a.js': racy, 'io.js': IO });
  const failure = await failureOf({
    ...sending(),
    services,
    faults: [],
    operations: 6,
    clients: 3,
    seeds: 10,
  });
  expect(failure.check).toBe('linearizability');
});

test('tasks need no fake, start afresh for each seed, and end in an order that the seed picks', async () => {
  const orders: string[] = [];
  const scenario = {
    services: serviceOf({
      'a.js': `import { Piscina } from 'piscina';
        export default class {
          #pool = new Piscina({ filename: new URL('work.js', import.meta.url).href });
          async race() {
            const order = [];
            await Promise.all([1, 2, 3, 4].map(async (n) => order.push(await this.#pool.run(n))));
            return order;
          }
        }`,
      'work.js': `import { setTimeout } from 'node:timers/promises';
        let runs = 0;
        export default async (n) => (await setTimeout(Math.random() * 3), [n * n, ++runs]);`,
    }),
    async workload({ a }) {
      const order = await a.race();
      expect(order.map(([, runs]) => runs).sort()).toEqual([1, 2, 3, 4]);
      orders.push(order.map(([square]) => square).join());
    },
    ...{ operations: 1, clients: 1, replicas: 2, faults: [], seeds: 3 },
  };
  expect((await simulate(scenario)).fingerprint).toBe((await simulate(scenario)).fingerprint);
  expect(orders.slice(orders.length / 2)).toEqual(orders.slice(0, orders.length / 2));
  expect(new Set(orders).size).toBeGreaterThan(1);
  expect(orders[0].split(',').sort()).toEqual(['1', '16', '4', '9']);
});

test('a node in memory has fakes too, which outlast a restart', async () => {
  const [keys, reports] = [[] as string[], [] as string[]];
  let answer!: (result: string) => void;
  const node = await startInMemory({
    services: serviceOf({
      'a.js': `import { send } from './io.js';
        export default class {
          #got;
          begin() { send().then((got) => (this.#got = got)); }
          got() { return this.#got; }
          get() { return fetch('http://localhost/'); }
        }`,
      'io.js': IO,
    }),
    effects: () => ({
      'io.js#send': () => (
        keys.push(currentEffect().idempotencyKey),
        new Promise((resolve) => (answer = resolve))
      ),
    }),
    report: ({ text }) => reports.push(text),
  });
  const a = node.group('a');
  await a.begin();
  await node.restart();
  await node.advance(0);
  expect(keys).toEqual([keys[0], keys[0]]);
  answer('done');
  await node.advance(0);
  expect(await a.got()).toBe('done');
  await expect(a.get()).rejects.toThrow('The effect fetch() has no fake');
  expect(reports).toEqual([expect.stringContaining('has no fake')]);
});
