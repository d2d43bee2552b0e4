import { expect, test } from 'vitest';
import { describeWaits } from '../../src/scheduler/waits.js';
import { World, worldOf } from '../support/world.js';

const SHOP = `export default class {
  static lockstep = { scheduling: 'concurrent', maxThreads: 30, threads: (method, [key]) => key };
  #stock = new Mutex('stock');
  #door = new Mutex('door');
  #bell = new Condition(undefined, 'bell');
  buy() { return this.#stock.runExclusive(() => group('bank').pay()); }
  listen() { return this.#door.runExclusive(() => this.#bell.wait(700)); }
  forget() { group('bank').pay(); }
  plan(_, delays) { for (const ms of delays) schedule(ms).forget(); }
}`;
const BANK = `export default class { async pay() { await sleep(1000); return Math.random(); } }`;
const programs = Object.fromEntries(
  [...(await worldOf({ shop: SHOP, bank: BANK })).groups].map(([name, { program }]) => [name, program]),
);

const waitsOf = (world: World, group: string) =>
  describeWaits(world.groups.get(group)!.machine.execution.scheduler.waiting, world.time);
const all = (...first: unknown[]) => ({ count: first.length, first });

test('it names each operation with what it awaits, who holds each lock, and what is queued', () => {
  const world = new World(programs);
  world.call('shop.buy', 'ann');
  world.run(100).call('shop.buy', 'bob');
  for (const method of ['listen', 'forget']) world.call(`shop.${method}`);
  for (const method of ['listen', 'buy', 'buy']) world.call(`shop.${method}`, 'ann');
  world.run(50);
  const timer = 'setTimeout(conditionTimeout, 700)';
  expect(waitsOf(world, 'shop')).toEqual({
    scheduling: 'concurrent',
    heldBy: null,
    operations: all(
      { thread: 2, label: 'buy()', key: 'ann', position: 2, ageMs: 150, awaits: all('bank.pay()') },
      expect.objectContaining({ thread: 3, ageMs: 50, awaits: all('mutex stock') }),
      expect.objectContaining({ label: 'listen()', key: null, awaits: all('condition bell', timer) }),
    ),
    queued: 3,
    queuedMethods: all({ method: 'buy', calls: 2 }, { method: 'listen', calls: 1 }),
    locks: all(
      { label: 'mutex stock', holders: all('buy() (thread 2)'), waiters: 1 },
      { label: 'condition bell', holders: all(), waiters: 1 },
      { label: null, holders: all('listen() (thread 4)'), waiters: 0 },
    ),
    timers: all({ label: timer, kind: 'timeout', dueInMs: 650 }),
    background: all('bank.pay(), left pending by forget()'),
  });
  expect(waitsOf(world, 'bank')).toMatchObject({ scheduling: 'serial', queued: 1, operations: { count: 1 } });

  world.append('shop', { kind: 'marker', purpose: 'checkpoint' });
  expect(waitsOf(world, 'shop').heldBy).toBe('checkpoint');
  expect(waitsOf(world.run(20_000), 'shop')).toMatchObject({ operations: all(), queued: 0, locks: all() });
});

test('of many it gives the oldest operations and the soonest timers, and cuts long text', () => {
  const world = new World(programs);
  const delays = Array.from({ length: 500 }, (_, index) => 10_000 + ((index * 7919) % 500));
  world.call('shop.plan', undefined, delays);
  for (let index = 0; index < 40; index++) world.call('shop.buy', `${index}`.padEnd(1000, 'x'));
  const { operations, timers, queued, heldBy } = waitsOf(world, 'shop');
  expect([operations.count, queued, heldBy, timers.count]).toEqual([30, 10, 'maxThreads', 500]);
  const twenty = (first: number) => Array.from({ length: 20 }, (_, index) => first + index);
  expect(operations.first.map(({ position }) => position)).toEqual(twenty(3));
  expect(timers.first.map(({ dueInMs }) => dueInMs)).toEqual(twenty(10_000));
  expect(operations.first[0].key).toHaveLength(201);
});

test('a replica that is asked all the time computes and stores the same as one that never is', () => {
  const [asked, undisturbed] = [true, false].map((isAsked) => {
    const world = new World(programs);
    for (let step = 0; step < 60; step++) {
      world.run(90).call(`shop.${['buy', 'listen', 'forget'][step % 3]}`, `key ${step % 4}`);
      if (isAsked) for (const group of world.groups.keys()) waitsOf(world, group);
    }
    return [world.run(100_000).transcript, world.checkpoint('shop')];
  });
  expect(asked[1]).toHaveProperty('bytes');
  expect(asked).toEqual(undisturbed);
});
