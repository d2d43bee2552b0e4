import { existsSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { createConnection } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { connect, type ConnectOptions, fetchApp } from '../../dist/client.js';
import {
  CallError,
  decodeReply,
  type Endpoint,
  type InterceptedCall,
  type Interceptor,
  type Protocol,
  type Reply,
  startNode,
} from '../../dist/index.js';
import { lines } from '../../examples/protocol/lines.js';
import { realSockets } from '../../src/platform/sockets.js';
import type Desk from '../services/desk.js';
import { folder } from '../support/files.js';
import { http, launch } from '../support/process.js';
import { runs } from '../support/scale.js';
import { DESK, proxyTo } from './support.js';

const PAGE = 'http://localhost:5173';
const home = folder({}, afterAll);
const data = join(home, 'data');
let seen: InterceptedCall[] = [];
let reports: string[] = [];
let inner: Interceptor = (_, next) => next();
/** What a protocol of a third party is given. */
let bare: Endpoint;
const handing: Protocol = {
  schemes: ['bare'],
  async accept({ href }, endpoint) {
    bare = endpoint;
    return { url: href, close: async () => undefined };
  },
};

const node = await startNode({
  ...{ services: [DESK], data, replicas: 1, port: 0, allowOrigins: [PAGE] },
  listen: ['tcp://127.0.0.1:0', `unix://${home}/a b.sock`, 'lines://127.0.0.1:0', 'bare://'],
  protocols: [lines, handing],
  interceptors: [(call, next) => seen.push(call) && next(), (call, next) => inner(call, next)],
  report: ({ text }) => reports.push(text),
});
afterAll(() => node.close());
beforeEach(() => {
  [seen, reports, inner] = [[], [], (_, next) => next()];
});

const addressOf = (scheme: string) => node.addresses.find((each) => each.startsWith(scheme))!;
const position = () => node.status().groups.desk.position;
const local = node.group<Desk>('desk');
const runsOf = async (id: string) => (await local.entries()).filter((entry) => entry.id === id).length;

function clientOf(addresses: string | string[], options: ConnectOptions = {}) {
  const client = connect(addresses, { protocols: [lines], ...options });
  onTestFinished(() => client.close());
  return client;
}

describe.each(['in-process', 'http', 'tcp', 'unix', 'lines'])('%s', (scheme) => {
  const reach = () => (scheme === 'in-process' ? node : clientOf(addressOf(scheme)));

  test('carries rich values, errors, keys, wishes, events and requests to an app', async () => {
    const client = reach();
    const desk = client.group<Desk>('desk');
    const value = [
      -0,
      2n ** 70n,
      '\ud800é😀\n',
      new Map([[new Date(5), new Set([undefined])]]),
      Uint16Array.of(7),
      /\p{L}/u,
    ];
    expect(await desk.echo(value)).toStrictEqual(value);
    expect(Object.keys((await desk.echo(JSON.parse('{"__proto__":1}'))) as object)).toEqual(['__proto__']);
    await expect(desk.fail()).rejects.toMatchObject({
      outcome: 'failed',
      cause: { name: 'RangeError', code: 'E_RANGE' },
    });
    await expect(client.group('nope').add()).rejects.toMatchObject({ code: 'unknown-group' });
    const keyed = client.group<Desk>('desk', { idempotencyKey: scheme });
    expect(await keyed.add(scheme)).toEqual(
      await node.group<Desk>('desk', { idempotencyKey: scheme }).add(scheme),
    );
    expect(await client.group<Desk>('desk', { replies: 'all' }).echo(1)).toEqual([
      { member: 'r1', result: 1 },
    ]);
    const stream = client.stream('desk', 'news');
    await stream.ready;
    await desk.announce(5n);
    expect((await stream.next()).value).toMatchObject({ data: 5n });
    stream.close();
    expect(await (await fetchApp(desk, '/', { headers: { a: 'b' } })).json()).toContain('a');
  });

  test('shows each call to the interceptors, with its metadata', async () => {
    const metadata = { token: `SECRET &=%+ ${scheme}`, 'trace.id': '' };
    await reach().group<Desk>('desk', { metadata }).echo(7n);
    expect(seen.at(-1)).toMatchObject({
      group: 'desk',
      method: 'echo',
      args: [7n],
      identity: { kind: 'session' },
      metadata,
      via: scheme,
    });
  });
});

test('metadata reaches interceptors from apps and event sources too, and never the log', async () => {
  const headers = { 'lockstep-metadata': 'token=SECRET', 'x-control': 'LOGGED' };
  const { json } = await http(`${node.url}/app/desk/`, { method: 'GET', headers });
  expect([json.includes('x-control'), json.includes('lockstep-metadata')]).toEqual([true, false]);
  await (await fetch(`${node.url}/streams/desk/news`, { headers })).body!.cancel();
  expect(new Set(seen.map(({ method, metadata }) => `${method} ${metadata.token}`))).toEqual(
    new Set([':fetch SECRET', ':events SECRET']),
  );
  const log = join(data, 'desk/log');
  const stored = readdirSync(log)
    .map((name) => readFileSync(join(log, name), 'latin1'))
    .join();
  expect([stored.includes('LOGGED'), stored.includes('SECRET')]).toEqual([true, false]);
});

test('the largest metadata fits every protocol, and what is beyond it or malformed is refused', async () => {
  const metadata = { a: '%'.repeat(4095) };
  for (const scheme of ['http', 'tcp']) {
    await clientOf(addressOf(scheme)).group<Desk>('desk', { metadata }).echo(1);
    expect(seen.at(-1)!.metadata).toEqual(metadata);
  }
  expect(() => node.group('desk', { metadata: { ...metadata, b: '' } })).toThrow(
    'at most 32 entries, of 4096',
  );
  expect(() => node.group('desk', { metadata: new Map() as never })).toThrow('plain object');
  for (const text of ['A=1', 'a=%0A', 'a=1&a=2', '__proto__=1']) {
    const { json } = await http(`${node.url}/call/desk/echo`, { headers: { 'lockstep-metadata': text } });
    expect(json).toMatchObject({ code: 'bad-request', detail: expect.stringContaining('metadata') });
  }
});

describe('what a protocol hands over', () => {
  const good = { group: 'desk', method: 'echo', args: '[1]', identity: { kind: 'none' } };
  const hand = (call: unknown) => new Promise<Reply>((resolve) => bare.call(call as never, resolve));
  const session = { kind: 'session', session: 'a', sequence: 1, floor: 0 };

  test('is refused before interceptors and the log if it is malformed', async () => {
    const before = position();
    const changes = [
      ...[{ group: 5 }, { method: undefined }, { method: 'x'.repeat(1025) }, { dataId: {} }],
      ...[[1], '', '[1', '{}', '~[{"$":"Map","v":[1]}]', '~[{"$":"RegExp","v":["(",""]}]'].map((args) => ({
        args,
      })),
      ...[
        JSON.stringify(Array(257).fill(0)),
        `["${'x'.repeat(2 ** 20)}"]`,
        '['.repeat(200) + ']'.repeat(200),
      ].map((args) => ({ args })),
      ...[
        undefined,
        { kind: 'group', group: 'bank/1', call: 1, after: 0, acknowledged: [], ancestry: [] },
        { kind: 'key', key: 'a\nb' },
        ...[{ session: 'a\n' }, { sequence: 0.5 }, { sequence: '1' }, { floor: 2 }, { floor: -1 }].map(
          (part) => ({ ...session, ...part }),
        ),
      ].map((identity) => ({ identity })),
      ...[
        { wishes: { replies: 'some' } },
        { wishes: { stale: 1 } },
        { metadata: 'a' },
        { metadata: { a: 1 } },
      ],
    ];
    for (const call of [null, 'call', ...changes.map((change) => ({ ...good, ...change }))])
      expect(await hand(call)).toMatch(/^!\{"code":"(bad-request|too-large)"/);
    expect(seen).toEqual([]);
    expect(await hand({ ...good, method: ':close-session', args: '["A\\n"]' })).toContain('bad-request');
    expect(position()).toBe(before);
  });

  test('is copied: arguments as one line, and an identity with only its own fields', async () => {
    const identity = { kind: 'key', key: 'copied', group: 'bank/1' };
    expect(decodeReply(await hand({ ...good, args: '[\n{ "a" : 1.0 }\n]', identity }))).toEqual({ a: 1 });
    expect(seen[0].identity).toEqual({ kind: 'key', key: 'copied' });
    expect(await node.group<Desk>('desk', { idempotencyKey: 'copied' }).echo({ a: 1 })).toEqual({ a: 1 });
  });

  test('may throw at a reply without costing others theirs', async () => {
    bare.call(good as never, () => expect.unreachable('clumsy'));
    expect(await hand(good)).toBe('=1');
    expect(reports).toEqual([expect.stringMatching(/^The protocol bare threw: .*clumsy/)]);
  });

  test('as a reply, counts as no answer unless it is one', async () => {
    const replies = [undefined, 'ok', '!{', '!{"code":"fine","message":""}', '="s1"', new Error('no'), '=5'];
    const call = (_, onReply) => {
      const reply = replies.shift();
      if (reply instanceof Error) throw reply;
      onReply(replies.length > 0 || reply ? reply : '=null');
    };
    const odd = { schemes: ['odd'], connect: () => ({ call, close() {} }) } as Protocol;
    expect(
      await clientOf('odd://', { protocols: [odd] })
        .group('desk')
        .echo(),
    ).toBe(5);
  });
});

describe('an interceptor', () => {
  const onAdd =
    (interceptor: Interceptor): Interceptor =>
    (call, next) =>
      call.method === 'add' ? interceptor(call, next) : next();
  const mistake = () => {
    throw new Error('a mistake');
  };
  let late: (() => Promise<unknown>) | undefined;
  const cases: [string, Interceptor, node: string, client: string, runs: number][] = [
    [
      'refuses',
      () => Promise.reject(new CallError('conflict', 'No.')),
      'conflict not-executed',
      'conflict not-executed',
      0,
    ],
    ['throws before next', mistake, 'forbidden not-executed', 'forbidden not-executed', 0],
    [
      'claims a lost session',
      () => Promise.reject(new CallError('session-expired', '')),
      'forbidden not-executed',
      'forbidden not-executed',
      0,
    ],
    [
      'calls next after it has ended',
      (_, next) => void (late = next),
      'forbidden not-executed',
      'forbidden not-executed',
      0,
    ],
    [
      'sets broken metadata',
      (call, next) => Object.assign(call.metadata, { a: '\n' }) && next(),
      'bad-request not-executed',
      'bad-request not-executed',
      0,
    ],
    ['throws after next', (_, next) => next().then(mistake), 'interrupted unknown', 'aborted unknown', 1],
    [
      'refuses after next',
      (_, next) => next().then(() => Promise.reject(new CallError('forbidden', 'No.'))),
      'interrupted unknown',
      'aborted unknown',
      1,
    ],
    ['calls next twice, and waits for neither', (_, next) => void [next(), next()], 'ok', 'ok', 1],
  ];

  test.each(cases)(
    'that %s gives an honest outcome on either side',
    async (name, interceptor, atNode, atClient, count) => {
      const client = clientOf(addressOf('tcp'), { interceptors: [onAdd(interceptor)] });
      const said = (error) => (error.outcome ? `${error.code} ${error.outcome}` : 'ok');
      expect(await client.group<Desk>('desk').add(`client ${name}`).then(said, said)).toBe(atClient);
      await late?.();
      inner = onAdd(interceptor);
      expect(
        said((await http(`${node.url}/call/desk/add`, { body: JSON.stringify([`node ${name}`]) })).json),
      ).toBe(atNode);
      await late?.();
      expect([await runsOf(`client ${name}`), await runsOf(`node ${name}`)]).toEqual([count, count]);
    },
  );

  test("that throws at a node tells the operator why, and a retry gets the call's own reply", async () => {
    let attempts = 0;
    inner = onAdd((_, next) => next().then(() => attempts++ === 0 && mistake()));
    expect(await clientOf(addressOf('unix')).group<Desk>('desk').add('retried')).toMatchObject({
      id: 'retried',
    });
    expect([attempts, await runsOf('retried')]).toEqual([2, 1]);
    expect(reports).toEqual([expect.stringMatching(/^An interceptor threw: Error: a mistake\n +at /)]);
  });

  test('wraps those after it, sees the answer, and can change only metadata', async () => {
    const story: unknown[] = [];
    const named = (name: string) =>
      onAdd(async (call, next) => {
        story.push(`${name} in`);
        call.metadata.path = (call.metadata.path ?? '') + name;
        (call.args as unknown[])[0] = 'changed';
        const { result, error } = await next();
        story.push([name, (result as { id: string }).id, error]);
        return 'changed';
      });
    inner = named('c');
    const client = clientOf(node.url!, { interceptors: [named('a'), named('b')] });
    expect(await client.group<Desk>('desk').add('wrapped')).toMatchObject({ id: 'wrapped' });
    expect(story).toEqual([
      'a in',
      'b in',
      'c in',
      ...[...'cba'].map((name) => [name, 'wrapped', undefined]),
    ]);
    expect(seen.at(-1)!.metadata).toEqual({ path: 'ab' });
  });

  test("guards sessions too, and one caller's bad token costs another nothing", async () => {
    inner = ({ metadata }, next) =>
      metadata.token === 'good' ? next() : Promise.reject(new CallError('forbidden', 'No.'));
    const client = clientOf(addressOf('tcp'));
    const calls = ['bad', 'worse', 'good'].map((token) =>
      client
        .group<Desk>('desk', { metadata: { token } })
        .echo(token)
        .catch(({ code }) => code),
    );
    expect(await Promise.all(calls)).toEqual(['forbidden', 'forbidden', 'good']);
    await client.close();
    expect(seen.map(({ method, metadata }) => `${method} ${metadata.token}`)).toEqual([
      ...[':open-session bad', ':open-session worse', ':open-session good'],
      ...['echo good', ':close-session good'],
    ]);
  });

  test.each(['http', 'tcp', 'lines'])('hears of a caller that stops waiting over %s', async (scheme) => {
    const ends: unknown[] = [];
    inner = async ({ method }, next) => ends.push([method, (await next()).error?.code]);
    const controller = new AbortController();
    const waiting = clientOf(addressOf(scheme)).group<Desk>('desk', { signal: controller.signal }).wait();
    await expect.poll(() => local.waiting()).toBe(1);
    controller.abort();
    await expect(waiting).rejects.toMatchObject({ code: 'aborted', outcome: 'unknown' });
    await expect.poll(() => ends).toContainEqual(['wait', 'aborted']);
    await local.release('');
  });
});

describe('the binary protocol', () => {
  test('keeps the order of pipelined calls, and lets one by those that are parked', async () => {
    const desk = clientOf(addressOf('unix')).group<Desk>('desk');
    const parked = Array.from({ length: runs(400) }, () => desk.wait());
    expect(await desk.waiting()).toBe(parked.length);
    await desk.release('done');
    expect(new Set(await Promise.all(parked))).toEqual(new Set(['done']));
  });

  test('carries the largest arguments at three bytes a character, and a result beyond any request', async () => {
    const desk = clientOf(addressOf('tcp')).group<Desk>('desk');
    const text = '€'.repeat(2 ** 20 - 10);
    expect((await desk.repeat(text, 2)) === text + text).toBe(true);
    await expect(desk['x'.repeat(2 ** 21)]()).rejects.toMatchObject({
      code: 'too-large',
      outcome: 'not-executed',
    });
  });

  test("gives a web page's request no answer, whatever its body", async () => {
    const socket = createConnection(Number(new URL(addressOf('tcp')).port), '127.0.0.1');
    socket.write('POST / HTTP/1.1\r\nHost: localhost\r\n\r\n\x89LKSTP\0\x01', 'latin1');
    expect(await socket.toArray()).toEqual([]);
  });

  test('says so when the address has another protocol', async () => {
    const desk = clientOf([node.url!.replace('http', 'tcp'), `unix://${home}/none`]).group('desk', {
      timeoutMs: 300,
    });
    const said = () => desk.echo().catch((error) => error.message);
    await expect.poll(said).toMatch(/not executed.*does not speak Lockstep's binary protocol.*ENOENT/);
  });
});

describe("a Unix socket's file", () => {
  const listen = (path: string) =>
    realSockets.listen({ path }, (socket) => ({ data() {}, drain() {}, closed: () => socket.destroy() }));

  test('is for its owner alone, and is never taken from a live server', async () => {
    const path = join(home, 'a b.sock');
    expect(statSync(path).mode & 0o777).toBe(0o600);
    await expect(listen(path)).rejects.toMatchObject({
      code: 'port-unavailable',
      message: expect.stringContaining('another program'),
    });
    expect(await clientOf(addressOf('unix')).group('desk').echo(1)).toBe(1);
  });

  test('replaces no other kind of file, and is not cut short', async () => {
    const place = folder({ file: 'precious' });
    symlinkSync(join(place, 'nowhere'), join(place, 'link'));
    for (const name of ['file', 'link'])
      await expect(listen(join(place, name))).rejects.toThrow('not a socket');
    await expect(listen(join(place, 'x'.repeat(108)))).rejects.toThrow('at most');
    await expect(listen(join(place, 'no/folder'))).rejects.toThrow('folder does not exist');
    expect([readdirSync(place), readFileSync(join(place, 'file'), 'utf8')]).toEqual([
      ['file', 'link'],
      'precious',
    ]);
  });

  test('is removed at the close, unless it has become another', async () => {
    const path = join(folder(), 's');
    await (await listen(path)).close();
    expect(existsSync(path)).toBe(false);
    const server = await listen(path);
    rmSync(path);
    writeFileSync(path, '');
    await server.close();
    expect(existsSync(path)).toBe(true);
  });
});

describe('a client with several addresses', () => {
  test.each([
    ['http', 'tcp'],
    ['tcp', 'lines'],
    ['lines', 'http'],
  ])('leaves a silent %s link for %s, and its call runs once', async (first, second) => {
    const proxy = await proxyTo(addressOf(first));
    const desk = clientOf([proxy.address, addressOf(second)], { heartbeatMs: 40 }).group<Desk>('desk');
    // On a busy machine the second may answer first. Refusals send the client round until it is on the proxy.
    inner = ({ via }, next) =>
      via === second ? Promise.reject(new CallError('unavailable', 'Not yet.')) : next();
    await desk.echo(1);
    inner = async (_, next) => {
      await next();
      proxy.loses = ['replies'];
    };
    const attempts = () => seen.filter(({ method }) => method === 'add');
    expect(await desk.add(`from ${first}`)).toMatchObject({ id: `from ${first}` });
    expect(attempts().at(-1)!.via).toBe(second);
    expect(new Set(attempts().map(({ identity }) => JSON.stringify(identity))).size).toBe(1);
    expect(await runsOf(`from ${first}`)).toBe(1);
  });

  test('refuses a node with other data, also one that has taken over an address between two calls', async () => {
    const other = await startNode({ services: [DESK], data: folder(), replicas: 1, port: 0 });
    onTestFinished(() => other.close());
    const proxy = await proxyTo(node.url!);
    const errors: string[] = [];
    const watch: Interceptor = async (_, next) => errors.push((await next()).error?.message ?? '');
    const client = clientOf([proxy.address, other.url!], { heartbeatMs: 60_000, interceptors: [watch] });
    await client.group<Desk>('desk').echo(1);
    proxy.target = other.url!;
    proxy.cut();
    const before = other.status().groups.desk.position;
    const adding = client.group<Desk>('desk', { idempotencyKey: 'pinned' }).add('pinned');
    await expect.poll(() => errors.join()).toMatch(/No address works\. (\S+ serves other data[^.]*\. ?){2}/);
    const { json: dataId } = await http(`${node.url}/ping`, { method: 'GET' });
    expect(
      (await http(`${other.url}/call/desk/add`, { headers: { 'lockstep-data': dataId } })).json,
    ).toMatchObject({ outcome: 'not-executed' });
    proxy.target = node.url!;
    proxy.cut();
    await adding;
    expect([await runsOf('pinned'), other.status().groups.desk.position]).toEqual([1, before]);
  });
});

test('a client keeps its process alive while a call waits, and not when it is idle', async () => {
  const script = `import { connect } from 'lockstep/client';
    const waits = process.argv.slice(1).map((list) => connect(list.split(','), { timeoutMs: Infinity }).group('desk'));
    console.log((await Promise.all(waits.slice(0, 2).map((desk) => desk.wait()))).join(), await waits[2].echo(3));`;
  const child = launch([
    '--input-type=module',
    '-e',
    script,
    addressOf('tcp'),
    `${addressOf('unix')},${node.url}`,
    node.url!,
  ]);
  await expect.poll(() => local.waiting()).toBe(2);
  await local.release('go');
  expect([await child.exited, child.output]).toEqual([0, 'go,go 3\n']);
});

test('only a page of an allowed origin gets in, and not to the admin routes', async () => {
  const ask = (path: string, headers: object, method = 'POST') =>
    http(node.url + path, { method, headers: { origin: PAGE, 'sec-fetch-site': 'cross-site', ...headers } });
  const asking = {
    'access-control-request-method': 'POST',
    'access-control-request-headers': 'lockstep-session',
  };
  expect(await ask('/call/desk/echo', asking, 'OPTIONS')).toMatchObject({
    status: 200,
    headers: { 'access-control-allow-origin': PAGE, 'access-control-allow-headers': 'lockstep-session' },
  });
  expect(await ask('/call/desk/nope', {})).toMatchObject({
    status: 404,
    headers: { 'access-control-allow-origin': PAGE, vary: 'origin' },
  });
  expect((await ask('/app/desk/', {}, 'GET')).json).toContain('origin');
  const takesCredentials = async (path: string) =>
    (await ask(path, asking, 'OPTIONS')).headers['access-control-allow-credentials'];
  expect(await Promise.all(['/app/desk/', '/call/desk/echo'].map(takesCredentials))).toEqual([
    'true',
    undefined,
  ]);
  const refused = [
    ask('/admin/groups/desk/checkpoint', {}),
    ask('/admin/groups', asking, 'OPTIONS'),
    ask('/metrics', {}, 'GET'),
    ask('/call/desk/echo', { origin: `${PAGE}0` }),
    ask('/ping', { origin: 'null' }, 'GET'),
  ];
  for (const { status, headers } of await Promise.all(refused))
    expect([status, headers['access-control-allow-origin']]).toEqual([403, undefined]);
  expect((await ask('/call/desk/echo', { host: 'example.org' })).status).toBe(403);
});

test.each([
  [{ listen: 'tcp://127.0.0.1:1' }, 'listen must be a list'],
  [{ listen: ['tcp://0.0.0.0:7401'] }, 'only on loopback'],
  [{ listen: ['tcp://127.0.0.1'] }, 'not an address like tcp://127.0.0.1:7401'],
  [{ listen: ['unix://relative/path'] }, 'three slashes'],
  [{ listen: ['http://example.org:7400'] }, 'only on loopback'],
  [{ listen: ['http://localhost:7400/path'] }, 'like http://127.0.0.1:7400'],
  [{ listen: ['udp://127.0.0.1:1'] }, 'The schemes are: http, https, tcp, tls, unix.'],
  [{ protocols: [{ schemes: ['a'] }] }, 'protocols must be a list'],
  [{ interceptors: [{}] }, 'interceptors must be a list'],
  [{ allowOrigins: ['*'] }, 'not an origin'],
  [{ allowOrigins: ['http://localhost/page'] }, 'not an origin'],
])('a node refuses %j before it touches its data', async (options, message) => {
  const data = join(home, 'untouched');
  await expect(startNode({ services: [DESK], data, ...(options as object) })).rejects.toMatchObject({
    code: 'bad-option',
    message: expect.stringContaining(message),
  });
  expect(existsSync(data)).toBe(false);
});

test('connect() refuses bad addresses and options at once', () => {
  expect(() => connect([])).toThrow('from 1 to 64 addresses');
  expect(() => connect([node.url!, 'tcp://localhost'])).toThrow('not an address like tcp://');
  expect(() => connect('lines://127.0.0.1:1')).toThrow('The schemes are: http, https, tcp, tls, unix.');
  expect(() => connect(node.url!, { heartbeatMs: 0 })).toThrow('heartbeatMs must be');
  expect(() => connect(node.url!, { interceptor: [] } as never)).toThrow('"interceptor" is not an option');
});

test('an interceptor that throws the error which it was given passes the reply on', async () => {
  inner = async (_, next) => {
    const { error } = await next();
    if (error) throw error;
  };
  await expect(node.group('desk').missing()).rejects.toMatchObject({ code: 'unknown-method' });
  expect(reports).toEqual([]);
});

test("one caller's refusal does not keep the client's other callers from a session", async () => {
  inner = ({ metadata }, next) => {
    if (metadata.tenant === 'a') throw new CallError('overloaded', 'It is over its rate.');
    return next();
  };
  const client = clientOf(addressOf('tcp'));
  const [a, b] = ['a', 'b'].map((tenant) => client.group<Desk>('desk', { metadata: { tenant } }).entries());
  a.catch(() => undefined);
  expect(await b).toBeInstanceOf(Array);
});

test('a protocol whose connect() is async is named, and breaks nothing', async () => {
  const protocols = [{ schemes: ['slip'], connect: async () => ({}) } as never];
  const call = clientOf('slip://a', { protocols, timeoutMs: 100 }).group('desk').entries();
  await expect(call).rejects.toThrow(/must return \{ call, close \} at once/);
});

test('a node that closes lets its interceptors pass on the replies that they hold', async () => {
  let closing;
  const slow: Interceptor = async ({ method }, next) => {
    await next();
    if (method !== 'entries') return;
    closing ??= other.close();
    await expect.poll(() => other.status().groups.desk.state).toBe('stopped');
    await new Promise((resolve) => setTimeout(resolve, 20));
  };
  const other = await startNode({ services: [DESK], data: folder(), replicas: 1, interceptors: [slow] });
  expect(await other.group<Desk>('desk').entries()).toEqual([]);
  await closing;
});
