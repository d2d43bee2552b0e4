import { expect, test } from 'vitest';
import type Bank from '../../examples/bank.js';
import { startInMemory } from '../../src/testing.js';
import { servicesOf } from './support.js';

const BANK = [new URL('../../examples/bank.ts', import.meta.url)];

test('calls give results and errors, with the time and the random numbers that were asked for', async () => {
  const receipts = [];
  for (const seed of [1, 1, 2]) {
    const bank = (await startInMemory({ services: BANK, seed, now: new Date('2031-05-06') })).group<Bank>(
      'bank',
    );
    const { balance, at, receipt } = await bank.deposit('ann', 5);
    expect([balance, at]).toEqual(['5', new Date('2031-05-06')]);
    await expect(bank.transfer('ann', 'bob', 6)).rejects.toMatchObject({
      outcome: 'failed',
      message: 'ann has too little money.',
    });
    receipts.push(receipt);
  }
  expect(receipts.map((receipt) => receipt === receipts[0])).toEqual([true, true, false]);
});

test('time passes when the test says so, and while a call waits for it', async () => {
  const services = servicesOf({
    a: `ticks = 0; onStart() { setInterval(() => this.ticks++, 60_000); }
      read() { return this.ticks; }
      async nap(ms) { await sleep(ms); return group('b').twice(this.ticks); }`,
    b: 'twice(n) { return 2 * n; }',
  });
  const node = await startInMemory({ services, now: 0 });
  const a = node.group('a');
  await node.advance(59_999);
  await new Promise((resolve) => setTimeout(resolve, 5));
  expect([await a.read(), node.now()]).toEqual([0, 59_999]);
  await node.advance(1);
  expect(await a.read()).toBe(1);
  await node.advance(3_540_000);
  expect([await a.nap(30_000), node.now()]).toEqual([120, 3_630_000]);
  await expect(node.group('a', { timeoutMs: 10 }).nap(20)).rejects.toMatchObject({ code: 'timeout' });
});

test('a parked call waits for the call that answers it, through a checkpoint, a kill and a restart', async () => {
  const services = servicesOf({
    a: 'wait() { return (this.reply = park()); } ring(n) { this.reply.resolve(n); }',
  });
  const node = await startInMemory({ services, replicas: 3 });
  const waiting = node.group('a').wait();
  await node.advance(1);
  const checkpoint = await node.checkpoint('a');
  node.kill('a', 'r1');
  await node.restart();
  await node.group('a').ring(7);
  expect(await waiting).toBe(7);
  expect(node.status().groups.a).toMatchObject({ checkpoint, state: 'serving' });
  await node.close();
  await expect(node.group('a').wait()).rejects.toThrow('has been closed');
});

test('console output and unhandled rejections are reported once', async () => {
  const texts: string[] = [];
  const services = servicesOf({
    a: "step() { console.log('hello'); void Promise.reject(new Error('unheard')); }",
  });
  const node = await startInMemory({ services, replicas: 3, report: ({ text }) => texts.push(text) });
  await node.group('a').step();
  await expect.poll(() => texts).toEqual(['hello', expect.stringContaining('unheard')]);
});

test.each([
  [{ services: BANK, port: 1 }, '"port" is not an option'],
  [{ services: BANK, now: 'today' }, 'now must be a whole number'],
  [null, 'Pass options'],
  [{ services: [] }, 'Name at least one service file'],
])('a wrong option is named: %o', async (options, message) => {
  await expect(startInMemory(options as never)).rejects.toThrow(message);
});

test("a service that can't start gives its own error", async () => {
  const services = servicesOf({ a: "onStart() { throw new Error('no licence'); }" });
  await expect(startInMemory({ services })).rejects.toThrow('no licence');
});
