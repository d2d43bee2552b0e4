import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { failureOf, resultOf } from '../../src/base/reply.js';
import { Feed } from '../../src/group/feed.js';
import { realClock } from '../../src/platform/system.js';
import { Streams } from '../../src/protocol/client/stream.js';
import { startInMemory } from '../../src/testing.js';
import { folder } from '../support/files.js';
import { inlineNode, misread } from '../support/inline.js';
import { programOf } from '../support/realm.js';
import { collect } from '../support/sse.js';
import { World } from '../support/world.js';

const sourceOf = (version: number) => `import { publish, schedule } from 'lockstep/service';
  export default class {
    static lockstep = { reads: ['peek'] };
    onStart() { publish('t', 'started ${version}'); }
    ${version === 3 ? "onUpgrade() { publish('t', 'upgraded'); }" : ''}
    say(data) { publish('t', data); }
    later(data) { schedule(60_000).say(data); }
    regret() { publish('t', 'said'); throw new Error('regretted'); }
    peek() { publish('t', 'peeked'); }
  }`;
const dataOf = ({ events }) => events.map(({ data }) => data);

test('each cause of an event publishes once: a first start, a throw, a read, a timer', async () => {
  const cwd = folder({ 'a.js': sourceOf(1), 'second.js': sourceOf(2), 'third.js': sourceOf(3) });
  const node = await startInMemory({ services: [join(cwd, 'a.js')], replicas: 2, report: () => undefined });
  const [a, began] = [node.group('a'), node.now()];
  const reader = collect(node.stream('a', 't', { from: 'oldest' }));
  await expect(a.regret()).rejects.toThrow('regretted');
  await a.peek();
  await a.later('due');
  await expect.poll(() => dataOf(reader)).toEqual(['started 1', 'said', 'peeked']);
  // A subscriber that waits does not make time pass.
  expect(node.now() - began).toBeLessThan(1000);

  await node.checkpoint('a');
  await node.restart();
  await node.upgrade('a', join(cwd, 'second.js'));
  await expect(node.upgrade('a', join(cwd, 'third.js'))).rejects.toThrow(
    'onUpgrade() may not publish events',
  );
  await node.configure('a', { style: 'stateless' });
  await expect(a.say('lost')).rejects.toThrow('A stateless group keeps no log');
  await node.configure('a', { style: 'active' });
  await node.advance(60_000);
  await expect.poll(() => dataOf(reader)).toEqual(['started 1', 'said', 'peeked', 'due']);

  await node.close();
  expect(await reader.ended).toBeUndefined();
});

test("an app's own endless stream is given up", async () => {
  const pull = 'new Promise((go) => setTimeout(go, 1000)).then(() => stream.enqueue(new Uint8Array(1)))';
  const source = `export default { fetch: () => new Response(new ReadableStream({ pull: (stream) => ${pull} })) }`;
  const world = new World({ a: await programOf(source) });
  const ticket = world.call('a.:fetch', 'GET', '/', [], null);
  world.run(30_000);
  expect(ticket.error?.message).toMatch(/has not ended within 10000 ms.*use publish/);
  expect([ticket.answeredAt, world.checkpoint('a')['problem']]).toEqual([10_000, undefined]);
});

test('an event that a member has computed stays in until the gate lets it pass', async () => {
  const node = await inlineNode({ a: await programOf(sourceOf(1)) }, { style: 'voting' });
  const streams = new Streams(node.domain, realClock);
  onTestFinished(() => streams.close());
  const stream = streams.open('a', 't');
  const [start, reader] = [await stream.ready, collect(stream)];
  const { position } = node.status();
  node.workers.paused = new Set([2, 3]);
  const said = node.group('a', { idempotencyKey: 'k' }).say('agreed');
  await expect.poll(() => node.status().members[0].applied).toBeGreaterThan(position);
  expect([await streams.open('a', 't').ready, reader.events]).toEqual([start, []]);
  node.workers.resume(2);
  await said;
  await expect.poll(() => dataOf(reader)).toEqual(['agreed']);
});

test('the polls that wait are bounded, and are told if the numbering of events breaks', () => {
  const feed = new Feed('a', { after: () => () => undefined });
  const replies = [];
  const poll = (cursor = 'now') =>
    feed.poll(JSON.stringify(['t', cursor, 1000]), (reply) => replies.push(reply));
  const codes = () => new Set(replies.splice(0).map((reply) => failureOf(reply).code));
  poll();
  expect(codes()).toEqual(new Set(['unavailable']));
  feed.take({ kind: 'backlog', group: 'a/1', backlog: undefined });
  const [cancel] = Array.from({ length: 16_385 }, () => poll());
  expect(codes()).toEqual(new Set(['overloaded']));
  cancel!();
  poll();
  expect(replies).toEqual([]);

  feed.take({ kind: 'event', sequence: 2, topic: 't', data: '5', dropped: 0 });
  poll('1-0');
  expect([replies.length, codes()]).toEqual([16_385, new Set(['events-missed'])]);
  poll('1-1');
  expect(codes()).toEqual(new Set(['events-missed']));
  poll('1-1r1');
  expect(resultOf(replies[0])).toEqual({ next: '1-2r1', events: [['1-2r1', '5']] });
});

test('if the numbering goes back, ids from before are refused and those from after work', async () => {
  const clock = { after: () => () => undefined };
  const feed = new Feed('a', clock);
  const streams = new Streams({ call: ({ args }, onReply) => feed.poll(args, onReply) }, clock, false);
  const add = (sequence: number, data: string) =>
    feed.take({ kind: 'event', sequence, topic: 't', data: `"${data} ${sequence}"`, dropped: 0 });
  const firstAfter = async (after: string) => (await streams.open('a', 't', { after }).next()).value;
  feed.take({ kind: 'backlog', group: 'a/1', backlog: undefined });
  for (const sequence of [1, 2, 3]) add(sequence, 'wrong');
  feed.distrust();
  for (const sequence of [2, 3, 4]) add(sequence, 'right');
  await expect(firstAfter('1-3')).rejects.toMatchObject({ code: 'events-missed' });
  const first = await firstAfter(await streams.open('a', 't', { from: 'oldest' }).ready);
  expect([first.data, (await firstAfter(first.id)).data]).toEqual(['right 2', 'right 3']);
});

test.each([
  ['has given them out are', [1, 2], /events-missed/],
  ['has not are not', [3], /right/],
])('the events of a member that differs and %s withdrawn', async (_, paused, answer) => {
  const node = await inlineNode({ a: await programOf(sourceOf(1)) });
  const poll = (cursor: string) =>
    new Promise<string>((resolve) => {
      const args = JSON.stringify(['t', cursor, 0]);
      node.domain.call({ group: 'a', method: ':events', args, identity: { kind: 'none' } }, resolve);
    });
  const { next } = resultOf(await poll('now'));
  node.workers.told = (member, message) => (member === 3 ? misread(message, 'wrong') : message);
  for (const member of paused) node.workers.paused.add(member);
  await node.group('a').say('right');
  const { next: later } = resultOf(await poll(next));
  for (const member of paused) node.workers.resume(member);
  await expect.poll(() => node.domain.events(0, { kinds: ['fault'] })).toMatchObject([{ cause: 'diverged' }]);
  expect(await poll(next)).toMatch(answer);
  expect((await poll(later)).includes('events-missed')).toBe(paused.length > 1);
  expect(resultOf(await poll(resultOf(await poll('now')).next)).events).toEqual([]);
});
