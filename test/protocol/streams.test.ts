import { join } from 'node:path';
import { afterAll, expect, onTestFinished, test, vi } from 'vitest';
import { connect } from '../../dist/client.js';
import { startNode } from '../../dist/index.js';
import { failure } from '../../src/base/reply.js';
import { Streams } from '../../src/protocol/client/stream.js';
import { httpHandler } from '../../src/protocol/http/routes.js';
import { folder } from '../support/files.js';
import { http } from '../support/process.js';
import { collect, listen } from '../support/sse.js';

const cleanUps: (() => void)[] = [];
const cwd = folder(
  {
    'news.js': `import { publish } from 'lockstep/service';
      export default class {
        static lockstep = { retention: { maxEvents: 50 } };
        say(topic, ...all) { for (const data of all) publish(topic, data); }
        flood(topic, count, length) { while (count--) publish(topic, 'x'.repeat(length)); }
      }`,
  },
  (cleanUp) => cleanUps.push(cleanUp),
);
const file = join(cwd, 'news.js');
const node = await startNode({
  services: [file],
  data: join(cwd, 'data'),
  port: 0,
  replicas: 1,
  report: () => undefined,
});
const url = node.url!;
const client = connect(url);
const news = node.group('news');
const get = (path: string, headers = {}) => http(url + path, { method: 'GET', headers });
afterAll(async () => {
  await client.close();
  await node.close();
  for (const cleanUp of cleanUps) cleanUp();
});

async function take(stream: AsyncIterable<{ id: string; data }>, count: number) {
  const events = [];
  for await (const event of stream) if (events.push(event) === count) break;
  return events;
}

async function subscribed(path: string, options = {}) {
  const reader = listen(url + path, options);
  await expect.poll(() => reader.lastId).not.toBe('');
  return reader;
}

test('a subscriber gets its topic from its starting point, with rich values, and resumes after an id', async () => {
  await news.say('rich', 'before');
  const stream = client.stream('news', 'rich');
  const start = await stream.ready;
  const values = [new Map([[1n, new Date(0)]]), undefined, -0, new Uint8Array([1])];
  await news.say('other', 1);
  await news.say('rich', ...values);
  const events = await take(stream, 4);
  expect(events.map(({ data }) => data)).toEqual(values);
  expect(await stream.next()).toEqual({ done: true, value: undefined });
  expect(await take(node.stream('news', 'rich', { after: start }), 4)).toEqual(events);
  expect(await take(client.stream('news', 'rich', { after: events[1].id, from: 'oldest' }), 2)).toEqual(
    events.slice(2),
  );
  const oldest = client.stream('news', 'rich', { from: 'oldest' });
  const [again] = await take(client.stream('news', 'rich', { after: await oldest.ready }), 1);
  expect([again.data, await take(oldest, 1)]).toEqual(['before', [again]]);
});

test('subscribers that wait add nothing to the log, or to the count of calls', async () => {
  const seen = async () => [
    node.status().groups.news.position,
    (await get('/metrics')).text.match(/^lockstep_calls.*/gm),
  ];
  const before = await seen();
  await Promise.all([client.stream('news', 'idle').ready, subscribed('/streams/news/idle')]);
  const polled = await http(`${url}/call/news/:events`, { body: '["idle", "now", 5]' });
  expect(polled.json).toEqual({ next: expect.stringMatching(/-\d+$/), events: [] });
  expect(await seen()).toEqual(before);
});

test('a signal, close() and closing the client each end a waiting loop quietly', async () => {
  const [other, controller] = [connect(url), new AbortController()];
  const streams = [
    client.stream('news', 'a', controller),
    client.stream('news', 'a'),
    other.stream('news', 'a'),
  ];
  const loops = streams.map((stream) => collect(stream).ended);
  await Promise.all(streams.map(({ ready }) => ready));
  controller.abort();
  streams[1].close();
  await other.close();
  const late = client.stream('news', 'a', controller);
  expect(await Promise.all([...loops, collect(late).ended])).toEqual([
    undefined,
    undefined,
    undefined,
    undefined,
  ]);
  await expect(late.ready).rejects.toMatchObject({ code: 'aborted' });
  expect(() => other.stream('news', 'a')).toThrow('has been closed');
});

test('a subscriber that falls behind the backlog is told so, and one on a quiet topic misses nothing', async () => {
  const [busy, quiet] = [client.stream('news', 'busy'), client.stream('news', 'quiet')];
  const [after, reader] = await Promise.all([busy.ready, subscribed('/streams/news/busy'), quiet.ready]);
  await news.flood('busy', 51, 1);
  await news.say('quiet', 'still here');
  expect(await collect(busy).ended).toMatchObject({ name: 'CallError', code: 'events-missed' });
  expect(await take(quiet, 1)).toMatchObject([{ data: 'still here' }]);
  await expect.poll(() => reader.isEnded).toBe(true);
  expect(reader.events).toMatchObject([{ type: 'problem', data: { code: 'events-missed' } }]);
  expect((await get('/streams/news/busy', { 'last-event-id': after })).status).toBe(410);
});

test('an id of an earlier group with the same name, or of an event to come, is refused', async () => {
  const create = () => node.createGroup(file, { name: 'twin', properties: { replicas: 1 } });
  await create();
  const stream = client.stream('twin', 'a');
  const after = await stream.ready;
  await node.deleteGroup('twin');
  expect(await collect(stream).ended).toMatchObject({ code: 'unknown-group' });
  await create();
  await expect(client.stream('twin', 'a', { after }).ready).rejects.toThrow(/an earlier group named twin/);
  const ahead = `${(await client.stream('twin', 'a').ready).slice(0, -1)}9`;
  await expect(client.stream('twin', 'a', { after: ahead }).ready).rejects.toMatchObject({
    code: 'events-missed',
  });
});

test('Server-Sent Events keep text as text, and resume from Last-Event-ID', async () => {
  const topic = 'a/b ü?';
  const path = `/streams/news/${encodeURIComponent(topic)}`;
  const reader = await subscribed(path);
  const start = reader.lastId;
  const text = 'one\n\nid: 9\revent: problem\r\ndata: \ud800';
  await news.say(topic, text, { at: new Date(0), big: 1n }, undefined);
  await expect
    .poll(() => reader.events.map(({ type, data }) => [type, data]))
    .toEqual([
      ['message', text],
      ['message', { at: '1970-01-01T00:00:00.000Z', big: '1' }],
      ['message', null],
    ]);
  expect(reader.response!.headers).toMatchObject({
    'content-type': 'text/event-stream',
    'cache-control': 'no-store',
  });
  const resumed = listen(`${url}${path}?after=${start}`, {
    headers: { 'last-event-id': reader.events[0].id },
  });
  await expect.poll(() => resumed.events).toEqual(reader.events.slice(1));
  const all = listen(`${url}${path}?from=oldest`);
  await expect.poll(() => all.events).toEqual(reader.events);
  expect((await http(url + path, { method: 'HEAD' })).status).toBe(200);
});

test('a reader that takes nothing is sent no more than its socket holds', async () => {
  const reader = await subscribed('/streams/news/slow');
  reader.response!.pause();
  for (let round = 0; round < 6; round++) await news.flood('slow', 8, 1_000_000);
  reader.response!.resume();
  await expect.poll(() => reader.isEnded).toBe(true);
  const numbers = reader.events.slice(0, -1).map(({ id }) => Number(id.split('-')[1]));
  expect(numbers).toEqual(numbers.map((_, index) => numbers[0] + index));
  expect(reader.events.at(-1)).toMatchObject({ type: 'problem', data: { code: 'events-missed' } });
});

test('bad input is refused in words', async () => {
  const paths = {
    'nope/a': 'no group "nope"',
    'news/a?after=7': '"7" is not the id of an event',
    'news/a?from=then': 'now or oldest',
    'news/a?topic=b': 'not a parameter',
    [`news/${'a'.repeat(256)}`]: '1 to 255 characters',
  };
  for (const [path, detail] of Object.entries(paths))
    expect((await get(`/streams/${path}`)).json.detail).toContain(detail);
  for (const body of ['[]', '["a", "now", -1]', '["a", "now", 60001]', '["a", 1, 0]', '["a", "x", 0]'])
    expect((await http(`${url}/call/news/:events`, { body })).status).toBe(400);
  expect(() => client.stream('news', '')).toThrow('1 to 255 characters');
  expect(() => client.stream('news', 'a', { after: 5 as never })).toThrow('after must be the id of an event');
  await expect(news.say(5, 1)).rejects.toThrow('publish() takes a topic');
  await expect(news.flood('a', 1, 2 ** 20)).rejects.toThrow('limit of 1048576 characters');
});

/** Timers that the test runs, and a backend whose polls it answers. */
function staged() {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const after = (delayMs, callback) => {
    const timer = setTimeout(callback, delayMs);
    return () => clearTimeout(timer);
  };
  const polls = [];
  const call = ({ args }, answer) => {
    const poll = { args: JSON.parse(args), answer, cancel: vi.fn() };
    polls.push(poll);
    return poll.cancel;
  };
  return {
    polls,
    clock: { after, now: () => 0 } as never,
    backend: { call, viewOf: () => undefined } as never,
  };
}
const EMPTY = '={"next":"a-3","events":[]}';

test('a poll whose answer is lost is sent again, and a group that is never reached times out', async () => {
  const { polls, clock, backend } = staged();
  const streams = new Streams(backend, clock);
  const { events } = collect(streams.open('news', 'a'));
  polls[0].answer(EMPTY);
  await vi.advanceTimersByTimeAsync(30_100);
  expect(polls.map(({ args }) => args[1])).toEqual(['now', 'a-3', 'a-3']);
  expect(polls[1].cancel).toHaveBeenCalled();
  for (const poll of polls.slice(1)) poll.answer('={"next":"a-4","events":[["a-4","1"]]}');
  await vi.advanceTimersByTimeAsync(0);
  expect(events).toEqual([{ id: 'a-4', data: 1 }]);

  const { ended } = collect(streams.open('news', 'a', { timeoutMs: 100 }));
  polls.at(-1).answer(failure('unavailable', 'It is down.'));
  await vi.advanceTimersByTimeAsync(100);
  expect(await ended).toMatchObject({ code: 'timeout', message: expect.stringContaining('It is down.') });
  streams.close();
  await vi.advanceTimersByTimeAsync(0);
  expect(vi.getTimerCount()).toBe(0);
});

test('an idle connection has heartbeats, a stalled one is cut off, and their number is bounded', () => {
  const { polls, clock, backend } = staged();
  const handler = httpHandler(backend, expect.unreachable, clock);
  const open = (accept = '*/*') => {
    const sink = { write: vi.fn(), end: vi.fn(), abort: vi.fn() };
    const opened = { sink, response: undefined, close: undefined };
    handler(
      { method: 'GET', url: '/streams/news/a', headers: { host: 'localhost', accept }, body: undefined },
      (response) => Object.assign(opened, { response, close: response.stream?.(sink) }),
    );
    polls.at(-1).answer(EMPTY);
    return opened;
  };
  const { sink, close } = open();
  sink.write.mock.lastCall![1]();
  expect(polls[1].args).toEqual(['a', 'a-3', 15_000]);
  polls[1].answer(EMPTY);
  expect(sink.write.mock.lastCall![0]).toBe(': heartbeat\nid: a-3\n\n');
  vi.advanceTimersByTime(60_000);
  expect([polls.length, sink.abort.mock.calls.length]).toEqual([2, 1]);

  for (let count = 1; count < 4096; count++) open();
  expect(open().response.status).toBe(503);
  // An EventSource would never come back after a 503.
  expect(open('text/event-stream').response).toMatchObject({
    status: 200,
    body: expect.stringMatching(/^retry/),
  });
  close();
  expect(open().response.stream).toBeDefined();
});

test('closing the node ends its streams in good order', async () => {
  const reader = await subscribed('/streams/news/last');
  const stream = node.stream('news', 'last');
  const { ended } = collect(stream);
  await stream.ready;
  await node.close();
  await expect.poll(() => reader.isEnded).toBe(true);
  expect([reader.response!.complete, reader.events, await ended]).toEqual([true, [], undefined]);
});
