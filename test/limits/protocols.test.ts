/** The limits on what a call carries, and on one connection. Each is tried at the figure that docs/limits.md gives. */
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import type { Reply } from '../../src/base/reply.js';
import { connect, fetchApp } from '../../src/client.js';
import { startNode } from '../../src/index.js';
import Naming from '../../src/naming.js';
import { realSockets } from '../../src/platform/sockets.js';
import type { OnReply } from '../../src/protocol/backend.js';
import { encodeFrame, FrameReader, greeting } from '../../src/protocol/binary/frames.js';
import { Kind } from '../../src/protocol/binary/messages.js';
import { binaryProtocol } from '../../src/protocol/binary/protocol.js';
import { Keyring, tokensOf } from '../../src/protocol/keyring.js';
import { Random } from '../../src/testing/random.js';
import { Pipes } from '../protocol/pipes.js';
import { DESK } from '../protocol/support.js';
import { folder } from '../support/files.js';
import { http } from '../support/process.js';
import { SOAK } from '../support/scale.js';
import { limit } from './page.js';

const x = (length: number) => 'x'.repeat(length);
const refusal = (code: string, figure: number) => ({
  ...{ code, outcome: 'not-executed' },
  message: expect.stringContaining(String(figure)),
});

describe('at a node', async () => {
  const home = folder({}, afterAll);
  const node = await startNode({
    ...{ services: [DESK], data: join(home, 'data'), replicas: 1, port: 0 },
    ...{ listen: ['tcp://127.0.0.1:0'], report: () => undefined },
  });
  afterAll(() => node.close());
  function clientOf(address: string) {
    const client = connect(address);
    onTestFinished(() => client.close());
    return client;
  }
  /** The error of a plain request, in the form of a client's. */
  async function post(path: string, body: string, headers = {}) {
    const { status, json } = await http(node.url + path, { body, headers });
    return status === 200 ? 'served' : { ...json, message: json.detail };
  }

  test.each(['http', 'tcp'])(
    'over %s, a call at each limit is served, and one past it refused',
    async (scheme) => {
      const client = clientOf(node.addresses.find((each) => each.startsWith(scheme))!);
      const desk = client.group('desk');
      const nested = (depth: number): unknown => (depth === 0 ? 1 : [nested(depth - 1)]);
      const patterns = 'The `RegExp`s in such arguments, together';
      const cases: [figure: number, code: string, args: (size: number) => unknown[]][] = [
        [limit("A call's arguments"), 'too-large', (count) => Array(count).fill(0)],
        [limit("A call's arguments", { nth: 1 }), 'too-large', (length) => [x(length - '[""]'.length)]],
        [limit('Nesting in a value'), 'bad-request', (depth) => nested(depth) as unknown[]],
        [
          limit('A BigInt in arguments from another process'),
          'too-large',
          (digits) => [0, 10n ** BigInt(digits - 1)],
        ],
        [limit(patterns), 'too-large', (length) => [/x/, new RegExp(x(length - 1))]],
        [limit(patterns, { nth: 1 }), 'too-large', (count) => [new RegExp('\\p{Lt}'.repeat(count), 'u')]],
      ];
      for (const [figure, code, args] of cases) {
        await expect(desk.echo(...args(figure + 1))).rejects.toMatchObject(refusal(code, figure));
        await desk.echo(...args(figure));
      }
      const emoji = (count: number) => new RegExp('\\p{Basic_Emoji}'.repeat(count), 'v');
      const most = limit(patterns, { nth: 1 }) / limit(patterns, { nth: 2 });
      await expect(desk.echo(emoji(most + 1))).rejects.toMatchObject({ code: 'too-large' });
      await desk.echo(emoji(most));

      const key = limit('An idempotency key');
      expect(await client.group('desk', { idempotencyKey: scheme.padEnd(key, 'x') }).echo(1)).toBe(1);
      expect(() => client.group('desk', { idempotencyKey: x(key + 1) })).toThrow(String(key));

      const request = limit('A request through `fetchApp`');
      const sending = (length: number) => fetchApp(desk, '/', { method: 'POST', body: x(length) });
      await expect(sending(request)).rejects.toMatchObject(refusal('too-large', request));
      expect((await sending(request - 200)).status).toBe(200);
    },
  );

  test('so it is with a plain request, which no client has checked', async () => {
    const [body, admin] = [limit('A body'), limit("An admin request's body")];
    expect(await post('/call/desk/echo', '[1]'.padEnd(body))).toBe('served');
    expect(await post('/call/desk/echo', '[1]'.padEnd(body + 1))).toMatchObject(refusal('too-large', body));
    const app = limit("A request's body");
    expect(await post('/app/desk/', x(app + 1))).toMatchObject({ status: 413, ...refusal('too-large', app) });
    expect(await post('/admin/groups', '{}'.padEnd(admin + 1))).toMatchObject(refusal('too-large', admin));
    expect((await post('/admin/groups', '{}'.padEnd(admin))).message).toContain('needs "file"');

    const [key, entries, length] = [
      limit('An idempotency key'),
      limit('Metadata'),
      limit('Metadata', { nth: 1 }),
    ];
    const names = (count: number) => Array.from({ length: count }, (_, number) => `n${number}=`).join('&');
    for (const [figure, code, header, text] of [
      [key, 'bad-request', 'idempotency-key', x],
      [entries, 'too-large', 'lockstep-metadata', names],
      [length, 'too-large', 'lockstep-metadata', (size: number) => `a=${x(size - 1)}`],
    ] as const) {
      const sending = (size: number) => post('/call/desk/echo', '[1]', { [header]: text(size) });
      expect([await sending(figure), await sending(figure + 1)]).toMatchObject([
        'served',
        refusal(code, figure),
      ]);
    }

    const wait = 1000 * limit('Requests that wait for such events', { nth: 1 });
    const { json } = await http(`${node.url}/admin/events?waitMs=${wait + 1}`, { method: 'GET' });
    expect(json).toMatchObject({ code: 'bad-request', detail: expect.stringContaining(String(wait)) });
    const poll = 1000 * limit('The wait of one poll');
    expect(await post('/call/desk/:events', `["a","now",${poll + 1}]`)).toMatchObject(
      refusal('bad-request', poll),
    );
  });

  test('a name that is too long is refused before it is looked up', async () => {
    const most = limit('The name of a group or a method, over any protocol but HTTP');
    const client = clientOf(node.addresses[1]);
    await expect(client.group(x(most)).echo()).rejects.toMatchObject({ code: 'unknown-group' });
    await expect(client.group(x(most + 1)).echo()).rejects.toMatchObject(refusal('bad-request', most));
    await expect(client.group('desk')[x(most + 1)]()).rejects.toMatchObject(refusal('bad-request', most));
  });

  test('a page of events ends with the one that takes it past what is held for a subscriber', async () => {
    const held = limit('What is held for a slow subscriber');
    for (let count = 0; count < 5; count++) await node.group('desk').announce(x(held / 3));
    const { json } = await http(`${node.url}/call/desk/:events`, { body: '["news","oldest",0]' });
    const { json: rest } = await http(`${node.url}/call/desk/:events`, { body: `["news","${json.next}",0]` });
    expect([json.events.length, rest.events.length]).toEqual([3, 2]);
  });
});

test('options past their limits are refused with the figure', () => {
  const [least, most, count] = [0, 1, 2].map((nth) => limit('A token', { nth }));
  expect(tokensOf('It', [x(least), ...Array(count - 1).fill(x(most))])).toHaveLength(count);
  expect(() => tokensOf('It', x(least - 1))).toThrow(`at least ${least} characters`);
  expect(() => tokensOf('It', x(most + 1))).toThrow(`more than ${most} characters`);
  expect(() => tokensOf('It', Array(count + 1).fill(x(least)))).toThrow(`There may be ${count}`);
  expect(() => connect('http://localhost:1', { heartbeatMs: 3_600_001 })).toThrow('to 3600000');
});

test.runIf(process.platform === 'linux')(
  "a socket's path and its folder may be as long as the page says",
  async () => {
    const [path, parent] = [limit("A socket's path"), limit("A socket's path", { nth: 1 })];
    const home = folder();
    const listen = (folderLength: number, pathLength: number) => {
      const inner = `${home}/`.padEnd(folderLength, 'x');
      mkdirSync(inner, { recursive: true });
      return realSockets.listen({ path: `${inner}/`.padEnd(pathLength, 'x') }, () => expect.unreachable());
    };
    await (await listen(parent, path)).close();
    const words = `at most ${path} bytes, and its folder's ${parent}`;
    await expect(listen(parent, path + 1)).rejects.toThrow(words);
    await expect(listen(parent + 1, path)).rejects.toThrow(words);
  },
);

test('the naming service takes a name and a page at their limits, and names the figure past them', () => {
  const naming = new Naming();
  const [parts, length, page] = [limit('A name'), limit('A name', { nth: 1 }), limit('A page')];
  const create = (name: string[]) => () => naming.createContext(name, { recursive: true });
  create(Array(parts).fill(x(length)))();
  expect(create(Array(parts + 1).fill('a'))).toThrow(`at most ${parts} parts`);
  expect(create([x(length + 1)])).toThrow(`more than ${length} characters`);
  for (let number = 0; number < page; number++) naming.bind(`n${number}`, 0);
  expect(naming.list('').entries).toHaveLength(limit('A page', { nth: 1 }));
  expect(naming.list('', { limit: page }).entries).toHaveLength(page);
  expect(() => naming.list('', { limit: page + 1 })).toThrow(`to ${page}`);
});

describe('one binary connection, on a virtual clock', () => {
  async function world(keyring?: Keyring) {
    const pipes = new Pipes(new Random(1));
    [pipes.delayMs, pipes.pieceBytes] = [() => 0, () => Infinity];
    const [binary, address] = [binaryProtocol(pipes, pipes.clock, { keyring }), new URL('unix:///a')];
    const arrived: OnReply[] = [];
    await binary.accept(address, { call: (_, onReply) => void arrived.push(onReply) });
    /** What a client that only sends these bytes is told as it is dropped, if it is in so much time. */
    async function byeAfter(forMs: number, ...frames: Uint8Array[]) {
      const reader = new FrameReader(Infinity);
      pipes.connect({ path: '/a' }, () => ({ data: (bytes) => reader.push(bytes), drain() {}, closed() {} }));
      const end = pipes.ends.at(-1)!;
      for (const bytes of [greeting(), ...frames]) end.write(bytes);
      await pipes.run(forMs);
      reader.version();
      for (let items; (items = reader.next());) if (items[0] === Kind.Bye && end.isClosed) return items[1];
      return undefined;
    }
    function link() {
      const replies: Reply[] = [];
      const connection = binary.connect(address, {
        heartbeatMs: 1000,
        broken: (why) => replies.push(`=${why}`),
      });
      const send = (count: number, args = '[]') => {
        const call = { group: 'g', method: 'm', args, identity: { kind: 'none' } } as const;
        while (count-- > 0) connection.call(call, (reply) => replies.push(reply.slice(0, 200) as Reply));
      };
      return { replies, send, end: pipes.ends.at(-1)! };
    }
    return { pipes, arrived, byeAfter, link };
  }
  /** The start of a frame of this length. */
  const declaring = (length: number) => Buffer.from(length.toString(16).padStart(8, '0'), 'hex');

  test('a client is told which limit it is dropped for', async () => {
    const { byeAfter } = await world();
    const [items, bytes] = [limit('A frame'), limit('A frame', { nth: 1 })];
    const pongs = (count: number) => encodeFrame(Array(count).fill(Kind.Pong));
    expect(await byeAfter(100, pongs(items), declaring(bytes))).toBeUndefined();
    expect(await byeAfter(100, pongs(items + 1))).toContain(`over the limit of ${items}`);
    expect(await byeAfter(100, declaring(bytes + 1))).toContain(`over the limit of ${bytes}`);

    const [beats, seconds] = [0, 1].map((nth) => limit("A client's silence, or its greeting", { nth }));
    const silenceMs = (beats + 1) * seconds * 1000;
    expect(await byeAfter(silenceMs - 1)).toBeUndefined();
    expect(await byeAfter(silenceMs + 1)).toContain(
      `none of ${beats} heartbeats, ${seconds * 1000} ms apart`,
    );
  });

  test('a stranger is told that it needs a token', async () => {
    const { byeAfter } = await world(new Keyring([x(16)], []));
    const [bytes, seconds] = [0, 1].map((nth) => limit('A connection that has yet to show a token', { nth }));
    expect(await byeAfter(seconds * 1000 - 1, declaring(bytes))).toBeUndefined();
    expect(await byeAfter(seconds * 1000 + 1)).toContain('needs a token');
    expect(await byeAfter(100, declaring(bytes + 1))).toContain('needs a token');
  });

  test('a client refuses too long a frame from its node', async () => {
    const { pipes, link } = await world();
    const [{ replies, end }, bytes] = [link(), limit('A frame', { nth: 2 })];
    await pipes.run(10);
    end.peer.write(declaring(bytes + 1));
    await pipes.run(10);
    expect(replies).toEqual([expect.stringContaining(`over the limit of ${bytes}`)]);
  });

  test('calls past the window wait, and those past the open ones are refused until one is answered', async () => {
    const { pipes, arrived, link } = await world();
    const [window, open] = [limit("A connection's window"), limit("A connection's open calls")];
    const { replies, send } = link();
    send(window);
    await pipes.run(10);
    send(1);
    await pipes.run(10);
    expect(arrived).toHaveLength(window);
    await pipes.run(100);
    expect(arrived).toHaveLength(window + 1);

    send(open - window);
    await pipes.run(60_000, () => replies.length > 0);
    expect([arrived.length, replies]).toEqual([open, [expect.stringMatching(`"overloaded".*${open}`)]]);
    arrived[0]('=1');
    send(1);
    await pipes.run(1000);
    expect([arrived.length, replies.slice(1)]).toEqual([open + 1, ['=1']]);
  });

  test('so it is with the characters in the window, and with those that a client has not sent', async () => {
    const { pipes, arrived, link } = await world();
    const [window, unsent] = [
      limit("A connection's window", { nth: 1 }),
      limit('Calls that a client has not sent'),
    ];
    const { replies, send } = link();
    const piece = 2 ** 20;
    send(unsent / piece, x(piece));
    // Each counts a little more than its arguments.
    expect(replies).toEqual([expect.stringMatching(`"overloaded".*${unsent}`)]);
    await pipes.run(10);
    expect(arrived).toHaveLength(window / piece);
    send(1, x(piece));
    await pipes.run(1000);
    expect([arrived.length, replies.length]).toEqual([unsent / piece, 1]);
  });

  test.runIf(SOAK)(
    'a reply past those that a client has not taken becomes an error that names the limit',
    async () => {
      const { pipes, arrived, link } = await world();
      const [most, piece] = [limit('Replies that a client has not taken'), 2 ** 20];
      const { replies, send } = link();
      send(most / piece + 1);
      await pipes.run(10);
      const reply: Reply = `=${x(piece - 1)}`;
      for (const onReply of arrived) onReply(reply);
      await pipes.run(1000);
      expect([replies.length, replies.filter((each) => each.startsWith('!'))]).toEqual([
        arrived.length,
        [expect.stringMatching(`"interrupted".*${most}`)],
      ]);
    },
  );
});
