/** The limits of a group. Each is tried at the figure that docs/limits.md gives, on a clock that the test moves. */
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import type { Clock } from '../../src/base/environment.js';
import { errorOf, isFailure, type Reply } from '../../src/base/reply.js';
import { decodeBatch } from '../../src/logging/entries.js';
import type { LogRecord } from '../../src/logging/storage.js';
import { Phase, Pulse } from '../../src/replica/pulse.js';
import { folder } from '../support/files.js';
import { inlineNode, InlineWorkers } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { programOf } from '../support/realm.js';
import { SOAK } from '../support/scale.js';
import { limit } from './page.js';

class StillClock implements Clock {
  #elapsed = 0;
  #timers = new Set<{ delayMs: number; dueAt: number; callback: () => void }>();
  now = () => 1.7e12 + this.#elapsed;
  elapsed = () => this.#elapsed;
  soon = (callback: () => void) => void setImmediate(callback);
  after = (delayMs: number, callback: () => void) => {
    const timer = { delayMs, dueAt: this.#elapsed + delayMs, callback };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  };

  get delays() {
    return [...this.#timers].map(({ delayMs }) => delayMs);
  }

  /** In one jump, so the monitor does not take a paused member for one that hangs. */
  pass(ms: number) {
    this.#elapsed += ms;
    for (const timer of [...this.#timers])
      if (timer.dueAt <= this.#elapsed && this.#timers.delete(timer)) timer.callback();
  }

  /** Waits until a time-out of just this length has been set, and lets it run out. */
  async runOut(ms: number) {
    await until(() => this.delays.includes(ms));
    this.pass(ms);
  }
}

const until = (isMet: () => boolean) => vi.waitUntil(isMet, { interval: 1, timeout: 30_000 });
const sourceOf = (more = '') => `export default class {
  n = 0; add() { return ++this.n; } count() { return this.n; }
  wait(ms) { return new Promise((resolve) => setTimeout(resolve, ms)); } ${more}
}`;
const counter = await programOf(sourceOf());
const MI = JSON.stringify(['x'.repeat(2 ** 20 - 4)]);

async function stillNode(options: Parameters<typeof inlineNode>[1] = {}, a = counter) {
  const clock = new StillClock();
  const node = await inlineNode({ a }, { clock, ...options });
  /** Makes the calls at once, with no retries. Their replies come into the list that it returns. */
  const flood = (count: number, method = 'add', args = '[]') => {
    const replies: Reply[] = [];
    for (let n = 0; n < count; n++)
      node.domain.call({ group: 'a', method, args, identity: { kind: 'none' } }, (reply) =>
        replies.push(reply),
      );
    return replies;
  };
  const served = async (count: number, method?: string, args?: string) => {
    const replies = flood(count, method, args);
    await until(() => replies.length === count);
    expect(replies.filter(isFailure)).toEqual([]);
  };
  const faults = () => (clock.pass(50), node.domain.events(0, { kinds: ['fault'] }));
  return { ...node, clock, flood, served, faults };
}

test('a replica too many is refused, at a start and in a change', async () => {
  const most = limit('Replicas of a group');
  await expect(stillNode({ replicas: most + 1 })).rejects.toThrow(`1 to ${most}`);
  const node = await stillNode({ replicas: most });
  const refusal = { outcome: 'not-executed', message: expect.stringContaining(`${most}`) };
  await expect(node.domain.addMember('a')).rejects.toMatchObject(refusal);
  await expect(node.domain.configure('a', { replicas: most + 1 })).rejects.toMatchObject(refusal);
  expect(await node.group('a', { replies: 'all' }).add()).toHaveLength(most);
});

test.each([
  ['active', 'calls', 0, '[]'],
  ['active', 'characters', 1, MI],
  ['stateless', 'characters', 1, MI],
] as const)(
  'a group that is %s refuses a backlog of too many %s, until it has room',
  async (style, _, nth, args) => {
    const node = await stillNode({ style, replicas: 1 });
    const most = limit('Calls that no replica has applied yet', { nth });
    const count = nth === 0 ? most : most / args.length;
    await node.served(1);
    const replies = node.flood(count + 1, 'add', args);
    expect(replies.map(errorOf)).toMatchObject([
      { code: 'overloaded', outcome: 'not-executed', message: expect.stringContaining(` ${most} c`) },
    ]);
    await until(() => replies.length === count + 1);
    expect(await node.group('a').add()).toBe(count + 2);
  },
);

test('a read too many goes through the log', async () => {
  const a = await programOf(sourceOf("static lockstep = { reads: ['count'] };"));
  const node = await stillNode({ replicas: 1 }, a);
  const { position } = node.status();
  await node.served(limit('Reads under way') + 1, 'count');
  expect(node.status().position).toBe(position + 1);
});

test('what does not fit in a record goes in the next', async () => {
  const node = await stillNode({ replicas: 1 });
  const records: LogRecord[] = [];
  node.workers.told = (_, message) => (message.kind === 'apply' && records.push(...message.records), message);
  const [entries, large] = [limit('A log record'), limit('A log record', { nth: 1 }) / MI.length];
  await node.served(entries + 1);
  await node.served(large + 1, 'add', MI);
  expect(records.map(({ payload }) => decodeBatch(payload).entries.length)).toEqual([entries, 1, large, 1]);
});

test.each([
  ['records', 0, '[]'],
  ['bytes', 1, MI],
])('a member that stands still is sent only so many %s, and reads the rest later', async (_, nth, args) => {
  const node = await stillNode();
  const most = limit('Sent to a replica and not applied', { nth }) / (nth === 0 ? 1 : args.length);
  await node.group('a', { replies: 'all' }).count();
  node.workers.paused.add(2);
  for (let n = 0; n < most + 2; n++) await node.served(1, 'add', args);
  expect(node.workers.members[1].inbox).toHaveLength(most);
  node.workers.resume(2);
  expect(await node.group('a', { replies: 'all' }).count()).toMatchObject(
    Array(3).fill({ result: most + 2 }),
  );
});

test.runIf(SOAK)('a member that lags slows the intake, and is then taken out', async () => {
  const node = await stillNode({ checkpointEvery: 1e6 });
  const [slow, evict] = [0, 1].map((nth) => limit("A replica's lag", { nth }));
  await node.group('a', { replies: 'all' }).count();
  node.workers.paused.add(2);
  let held = 0;
  const { after } = node.clock;
  node.clock.after = (ms, callback) =>
    ms > 20 ? after(ms, callback) : (held++, node.clock.soon(callback), () => undefined);
  await node.served(slow);
  await node.served(1);
  expect(held).toBe(0);
  await node.served(1);
  expect(held).toBe(1);
  for (let lag = slow + 2; lag < evict; lag += slow) await node.served(Math.min(slow, evict - lag));
  node.clock.pass(100);
  expect(node.faults()).toEqual([]);
  await node.served(1);
  node.clock.pass(100);
  expect(node.faults()).toMatchObject([
    { cause: 'slow', members: ['r2'], text: expect.stringContaining(`${evict}`) },
  ]);
});

test.each([
  ['time', 0, 'hung', 'for 6000 ms'],
  ['memory', 1, 'out-of-memory', 'more than 512 MiB'],
])('a step is ended once it has taken all of its %s', async (_, nth, cause, text) => {
  const most = limit('Computing without an `await`', { nth });
  let [pulse, memoryBytes] = [new Pulse(), 1];
  const workers = Object.assign(new InlineWorkers(), { memoryBytes: () => memoryBytes });
  workers.told = (_, message) => (message.kind === 'start' && (pulse = new Pulse(message.pulse)), message);
  const node = await stillNode({ replicas: 1, workers });
  const member = () => node.status().members[0].id;
  workers.paused.add(1);
  pulse.enterStep(Phase.Step, node.status().position + 1, 0, undefined, false);
  const replies = node.flood(1);
  await until(() => workers.members[0].inbox.length > 0);
  node.clock.pass(100);
  if (nth === 1) memoryBytes += most;
  for (let ms = 100; ms < (nth === 0 ? most * 1000 : 200); ms += 100) node.clock.pass(100);
  expect(member()).toBe('r1');
  memoryBytes++;
  node.clock.pass(100);
  expect([member(), node.faults()]).toMatchObject(['r2', [{ cause, text: expect.stringContaining(text) }]]);
  await expect.poll(() => replies).toEqual(['=1']);
});

test('a new member or a new primary that never catches up fails the change, and the group goes on', async () => {
  const mostMs = limit('The wait for a new member, or a new primary') * 60_000;
  const refusal = { code: 'conflict', message: expect.stringContaining(`not caught up after ${mostMs} ms`) };
  const node = await stillNode({ style: 'cold-passive', replicas: 2 });
  node.workers.paused.add(2).add(3);
  for (const change of [() => node.domain.addMember('a'), () => node.domain.setPrimary('a', 'r2')]) {
    const failed = expect(change()).rejects.toMatchObject(refusal);
    await node.clock.runOut(mostMs);
    await failed;
    expect(node.status()).toMatchObject({ primary: 'r1', members: [{ id: 'r1' }, { id: 'r2' }] });
    await node.served(1);
  }
  node.workers.resume(2);
  await node.domain.setPrimary('a', 'r2');
  expect([await node.domain.addMember('a'), await node.group('a').add()]).toEqual(['r4', 3]);
});

test('an upgrade whose bootstrap does not end fails, while the old code serves', async () => {
  const mostMs = limit('The bootstrap of an upgrade') * 1000;
  const node = await stillNode({ replicas: 1 });
  const files = folder({
    'slow.ts': sourceOf('onStart() { return this.wait(1e9); }'),
    'quick.ts': sourceOf('m = 1;'),
  });
  const failed = expect(node.domain.upgrade('a', join(files, 'slow.ts'))).rejects.toMatchObject({
    code: 'upgrade-failed',
    message: expect.stringContaining(`old code goes on. Its start-up had not ended after ${mostMs} ms`),
  });
  await until(() => node.workers.members.length === 2);
  await node.served(1);
  await node.clock.runOut(mostMs);
  await failed;
  expect(await node.domain.upgrade('a', join(files, 'quick.ts'))).toMatchObject({
    position: expect.any(Number),
  });
  expect(await node.group('a').add()).toBe(2);
});

test('a checkpoint that most members do not make is given up, and a donor that gives nothing is passed over', async () => {
  const [makingMs, givingMs] = [
    'The wait for members to make a checkpoint, and for one to test it',
    "The wait for a donor's state",
  ].map((what) => 60_000 * limit(what));
  const node = await stillNode();
  node.workers.paused.add(2).add(3);
  const failed = expect(node.domain.checkpoint('a')).rejects.toMatchObject({
    code: 'checkpoint-failed',
    message: expect.stringContaining(`after ${makingMs} ms`),
  });
  await node.clock.runOut(makingMs);
  await failed;
  node.workers.resume(3);
  await node.domain.checkpoint('a');
  const adding = node.domain.addMember('a', { donor: 'r2' });
  await node.clock.runOut(givingMs);
  expect(await adding).toBe('r4');
});

test('a stop waits only so long for a call and for its checkpoint, and the call goes on at the next start', async () => {
  const [mostMs, digestMs] = [0, 1].map(
    (nth) => 1000 * limit("A stop's wait for calls under way; for its checkpoint", { nth }),
  );
  const disk = new MemoryDisk();
  const node = await stillNode({ replicas: 1, disk });
  node.workers.paused.add(1);
  const replies = node.flood(1);
  await until(() => node.workers.members[0].inbox.length === 1);
  const closing = node.close();
  await node.clock.runOut(mostMs);
  await node.clock.runOut(mostMs);
  expect(replies).toEqual([]);
  await node.clock.runOut(digestMs);
  await closing;
  expect(replies.map(errorOf)).toMatchObject([{ code: 'interrupted', outcome: 'unknown' }]);
  const again = await inlineNode({ a: counter }, { disk });
  expect([again.status().checkpoint, await again.group('a').count()]).toEqual([null, 1]);
});
