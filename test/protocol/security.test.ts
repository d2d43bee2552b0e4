import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { request } from 'node:http';
import { request as secureRequest } from 'node:https';
import { connect as dial } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { connect, type ConnectOptions } from '../../dist/client.js';
import { type InterceptedCall, type LockstepNode, type NodeOptions, startNode } from '../../dist/index.js';
import { lines } from '../../examples/protocol/lines.js';
import { realNetwork } from '../../src/platform/network.js';
import { realSockets } from '../../src/platform/sockets.js';
import { realClock } from '../../src/platform/system.js';
import type { Backend } from '../../src/protocol/backend.js';
import { greeting } from '../../src/protocol/binary/frames.js';
import { binaryProtocol } from '../../src/protocol/binary/protocol.js';
import { SERVER_LIMITS } from '../../src/protocol/binary/server.js';
import { httpServer } from '../../src/protocol/http/server.js';
import { Keyring } from '../../src/protocol/keyring.js';
import type Desk from '../services/desk.js';
import { certificate } from '../support/certificates.js';
import { folder } from '../support/files.js';
import { http } from '../support/process.js';
import { DESK } from './support.js';

const [TOKEN, NEXT, ADMIN, WRONG] = ['caller', 'next', 'admin', 'wrong'].map(
  (name) => `${name}-5ecre7-0123456789`,
);
const { cert, key, ca } = certificate({ names: ['bank.example'] });
const SCHEMES = ['https', 'http', 'tcp', 'tls', 'unix', 'lines'];
const bearer = (token: string) => ({ authorization: `Bearer ${token}` });

const cleanUps: (() => void)[] = [];
const home = folder({}, (cleanUp) => cleanUps.push(cleanUp));
const seen: InterceptedCall[] = [];
const printed: string[] = [];
let node: LockstepNode;

beforeAll(async () => {
  node = await startNode({
    ...{ services: [DESK], data: join(home, 'data'), replicas: 1, host: '0.0.0.0', port: 0 },
    ...{ token: [TOKEN, NEXT], adminToken: ADMIN, tls: { cert, key: Buffer.from(key) } },
    listen: [
      'http://0.0.0.0:0',
      'tcp://0.0.0.0:0',
      'tls://0.0.0.0:0',
      `unix://${home}/socket`,
      'lines://127.0.0.1:0',
    ],
    protocols: [lines],
    allowOrigins: ['https://shop.example'],
    interceptors: [(call, next) => seen.push(call) && next()],
    report: ({ text }) => printed.push(text),
  });
});
afterAll(async () => {
  await node.close();
  for (const cleanUp of cleanUps) cleanUp();
});

const addressOf = (scheme: string) => node.addresses[SCHEMES.indexOf(scheme)].replace('0.0.0.0', '127.0.0.1');
const ask = (path: string, headers = {}, method = 'GET') =>
  http(addressOf('http') + path, { method, headers });

function clientOf(addresses: string | string[], options: ConnectOptions) {
  const client = connect(addresses, { ca, protocols: [lines], ...options });
  onTestFinished(() => client.close());
  return client;
}

async function own(options: Partial<NodeOptions>) {
  const started = await startNode({ services: [DESK], data: folder(), replicas: 1, port: 0, ...options });
  onTestFinished(() => started.close());
  return started;
}

const overTls = (url: string, headers: Record<string, string>) =>
  new Promise((resolve, reject) =>
    secureRequest(
      `${url}/call/desk/waiting`,
      { method: 'POST', ca, servername: 'localhost', headers },
      (response) => resolve(response.resume().statusCode),
    )
      .on('error', reject)
      .end(),
  );

describe.each(SCHEMES)('over %s', (scheme) => {
  test('each token serves calls and streams, and no interceptor sees it', async () => {
    for (const token of [TOKEN, `${NEXT}\n`, ADMIN]) {
      const client = clientOf(addressOf(scheme), { token });
      const desk = client.group<Desk>('desk', { metadata: { trace: 't' } });
      const news = client.stream('desk', 'news');
      await news.ready;
      await desk.announce(scheme);
      expect(seen.findLast(({ method }) => method === 'announce')).toMatchObject({
        via: scheme,
        metadata: { trace: 't' },
      });
      expect((await news.next()).value?.data).toBe(scheme);
    }
    expect(JSON.stringify(seen)).not.toContain('5ecre7');
  });

  test.each([
    [undefined, 'needs a token'],
    [WRONG, 'not one of'],
  ])('the token %s fails at once, before the interceptors', async (token, words) => {
    const refusal = { code: 'forbidden', outcome: 'not-executed', message: expect.stringContaining(words) };
    const before = seen.filter(({ method }) => method !== ':events').length;
    for (const addresses of [addressOf(scheme), [addressOf(scheme), addressOf(scheme)]]) {
      const client = clientOf(addresses, { token, timeoutMs: Infinity });
      await expect(client.group<Desk>('desk').add('no')).rejects.toMatchObject(refusal);
      await expect(client.stream('desk', 'news').ready).rejects.toMatchObject(refusal);
      const keyed = client.group<Desk>('desk', { idempotencyKey: 'k' });
      await expect(keyed.add('x'.repeat(500_000))).rejects.toMatchObject(refusal);
    }
    expect(seen.filter(({ method }) => method !== ':events')).toHaveLength(before);
  });

  test('a first call may be long, and a client that knows no tokens can send one as metadata', async () => {
    const long = clientOf(addressOf(scheme), { token: TOKEN }).group<Desk>('desk', {
      idempotencyKey: scheme,
    });
    expect(await long.repeat('x'.repeat(100_000), 0)).toBe('');
    const old = clientOf(addressOf(scheme), {}).group<Desk>('desk', {
      metadata: { 'lockstep-token': TOKEN },
    });
    expect(await old.waiting()).toBe(0);
    expect(JSON.stringify(seen)).not.toContain('5ecre7');
  });
});

test.each(['https', 'tls'])(
  'over %s, a client sends nothing to a node that it does not trust',
  async (scheme) => {
    for (const authority of [undefined, certificate({ authority: 'Other' }).ca]) {
      let last: unknown;
      const stop = new AbortController();
      const client = clientOf(addressOf(scheme), {
        ...{ token: TOKEN, ca: authority },
        interceptors: [(_, next) => next().then(({ error }) => ((last ??= error), stop.abort()))],
      });
      await expect(client.group<Desk>('desk', { signal: stop.signal }).add('no')).rejects.toThrow();
      expect(last).toMatchObject({ code: 'unavailable', message: expect.stringContaining('certificate') });
    }
  },
);

test('each route takes the tokens that it should', async () => {
  const statuses = (path: string, method = 'GET') =>
    Promise.all(
      [{}, ...[WRONG, TOKEN, ADMIN].map(bearer)].map(async (each) => (await ask(path, each, method)).status),
    );
  expect(await statuses('/call/desk/waiting', 'POST')).toEqual([401, 401, 200, 200]);
  expect(await statuses('/app/desk/')).toEqual([401, 401, 200, 200]);
  expect(await statuses('/metrics')).toEqual([401, 401, 200, 200]);
  expect(await statuses('/nowhere')).toEqual([401, 401, 404, 404]);
  expect(await statuses('/admin/status')).toEqual([401, 401, 403, 200]);
  expect(await statuses('/admin/groups/desk/checkpoint', 'POST')).toEqual([401, 401, 403, 200]);
  expect(await statuses('/%61dmin/status')).toEqual([401, 401, 404, 404]);
  expect([await statuses('/readyz'), await statuses('/ping')].flat()).toEqual(Array(8).fill(200));
  const { headers, json } = await ask('/streams/desk/news', bearer(TOKEN.slice(0, -1)));
  expect(headers).toMatchObject({
    'content-type': 'application/problem+json',
    'www-authenticate': 'Bearer realm="lockstep"',
  });
  expect([json.status, json.outcome, headers['lockstep-view']]).toEqual([401, 'not-executed', undefined]);
  expect(await node.group<Desk>('desk').waiting()).toBe(0);
});

test("an app keeps its own Authorization, and the node's tokens are neither stored nor shown", async () => {
  const namesAt = async (headers: object) =>
    (await ask('/app/desk/', headers)).json.filter((name: string) => /^(?:auth|lockstep)/.test(name));
  expect(await namesAt({ authorization: `bearer ${TOKEN}` })).toEqual([]);
  expect(await namesAt({ 'lockstep-token': TOKEN, ...bearer(ADMIN) })).toEqual([]);
  expect(await namesAt({ 'lockstep-token': TOKEN, ...bearer('of-the-app') })).toEqual(['authorization']);
  const files = readdirSync(join(home, 'data'), { recursive: true, withFileTypes: true }).filter((each) =>
    each.isFile(),
  );
  const stored = files.map((file) => readFileSync(join(file.parentPath, file.name), 'latin1')).join();
  const shown = [await ask('/metrics', bearer(ADMIN)), await ask('/admin/status', bearer(ADMIN)), printed];
  expect([stored.includes('of-the-app'), (stored + JSON.stringify(shown)).includes('5ecre7')]).toEqual([
    true,
    false,
  ]);
});

test('the start warns once, of the listeners beyond loopback that have no TLS', () => {
  expect(printed).toEqual([expect.stringContaining('without TLS, on http://0.0.0.0:0, tcp://0.0.0.0:0.')]);
});

test("a node with a token serves its real name, and still refuses another site's page", async () => {
  const [host, url] = ['bank.example', addressOf('https')];
  expect(await overTls(url, { host, origin: 'https://bank.example', ...bearer(TOKEN) })).toBe(200);
  expect(await overTls(url, { host, origin: 'https://other.example', ...bearer(TOKEN) })).toBe(403);
  expect((await ask('/readyz', { host })).status).toBe(200);
  const origin = 'https://shop.example';
  const preflight = await ask(
    '/call/desk/add',
    { host, origin, 'access-control-request-method': 'POST' },
    'OPTIONS',
  );
  const refused = await ask('/call/desk/add', { host, origin }, 'POST');
  expect([preflight.status, refused.status, refused.headers['access-control-allow-origin']]).toEqual([
    200,
    401,
    origin,
  ]);
});

test.each([
  ['POST', '/call/desk/add', {}, 401],
  ['POST', '/admin/groups', bearer(TOKEN), 403],
  ['GET', '/readyz', {}, 200],
])('%s %s is answered without a wait for a body that is not wanted', async (method, path, given, status) => {
  const sent = request(addressOf('http') + path, { method, headers: { ...given, 'content-length': 4e6 } });
  sent.on('error', () => undefined).flushHeaders();
  expect((await once(sent, 'response'))[0].statusCode).toBe(status);
  sent.destroy();
});

test('a binary connection that shows no token is ended', async () => {
  const options = { keyring: new Keyring([TOKEN], []), limits: { ...SERVER_LIMITS, strangerMs: 50 } };
  const endpoint = { call: () => expect.unreachable() };
  const listener = await binaryProtocol(realSockets, realClock, options).accept(
    new URL('tcp://localhost:0'),
    endpoint,
  );
  onTestFinished(() => listener.close());
  const socket = dial(Number(new URL(listener.url).port), '127.0.0.1');
  socket.write(greeting());
  expect(String(Buffer.concat(await socket.toArray()))).toContain('needs a token');
});

test("with only a callers' token /admin is closed, and /readyz tells its cause only to a caller", async () => {
  const backend = { isReady: false, status: () => ({ groups: { vault: { state: 'starting' } } }) };
  const server = httpServer({
    ...{
      network: realNetwork,
      clock: realClock,
      origins: new Set<string>(),
      keyring: new Keyring([TOKEN], []),
    },
    ...{
      backend: () => backend as unknown as Backend,
      reportBug: (error) => expect.unreachable(String(error)),
    },
  });
  const listener = await server.accept!(new URL('http://localhost:0'), { call: () => undefined });
  onTestFinished(() => listener.close());
  const get = (path: string, headers = {}) => http(listener.url + path, { method: 'GET', headers });
  const [stranger, caller] = [await get('/readyz'), await get('/readyz', bearer(TOKEN))];
  expect([stranger.status, stranger.text.includes('vault'), caller.text.includes('vault')]).toEqual([
    503,
    false,
    true,
  ]);
  expect((await get('/admin/status', bearer(TOKEN))).json).toMatchObject({
    status: 403,
    detail: expect.stringContaining('--admin-token-file'),
  });
});

test('with only an admin token, calls stay open and the Host is guarded', async () => {
  const { url, addresses } = await own({
    adminToken: ADMIN,
    tls: { cert, key },
    listen: ['http://localhost:0', 'tcp://localhost:0'],
  });
  for (const address of addresses) expect(await clientOf(address, {}).group<Desk>('desk').waiting()).toBe(0);
  const status = async (headers: object) =>
    (await http(`${addresses[1]}/admin/status`, { method: 'GET', headers })).status;
  expect([await status({}), await status(bearer(ADMIN))]).toEqual([401, 200]);
  expect(await status({ host: 'bank.example', ...bearer(ADMIN) })).toBe(403);
  expect(await overTls(url!, { host: 'bank.example:7400' })).toBe(200);
  expect(await overTls(url!, { host: 'other.example' })).toBe(403);
  expect(await overTls(url!, { host: 'localhost', origin: 'https://localhost' })).toBe(200);
  expect(await overTls(url!, { host: 'localhost', origin: 'http://localhost' })).toBe(403);
});

test.each<[string, object]>([
  ['which http://0.0.0.0:0 is not', { host: '0.0.0.0' }],
  ['which http://[::]:0 is not', { host: '::', adminToken: ADMIN }],
  ['only on loopback', { host: 'bank.example' }],
  ['only on loopback', { listen: ['tls://0.0.0.0:0'], tls: { cert, key } }],
  ['only on loopback', { listen: ['lines://0.0.0.0:0'], protocols: [lines] }],
  ['no scheme or port', { host: '0.0.0.0:80', token: TOKEN }],
  ['no scheme or port', { host: '', token: TOKEN }],
  ['give a port too', { host: '0.0.0.0', port: undefined, token: TOKEN }],
  ['too short', { token: '5ecre7' }],
  ['is empty', { token: '' }],
  ['is empty', { adminToken: [] }],
  ['must be a string', { token: Buffer.from(TOKEN) }],
  ['(number 2 of 2) has white space', { token: `${TOKEN}\nBearer ${NEXT}` }],
  ['no comments', { token: `${'#'.repeat(20)}\n${TOKEN}` }],
  ['in quotes', { token: `"${TOKEN}"` }],
  ['name of a variable', { token: `LOCKSTEP_TOKEN=${TOKEN}` }],
  ['must differ', { token: [TOKEN, ADMIN], adminToken: ADMIN }],
  ['needs a certificate', { listen: ['https://localhost:0'] }],
  ['No listener would use tls', { port: undefined, listen: ['tcp://localhost:0'], tls: { cert, key } }],
  ['nothing else', { tls: { cert, key, ca } }],
  ['a private key, but no certificate', { tls: { cert: key, key: cert } }],
  ['holds no certificate', { tls: { cert: 'node.pem', key } }],
  ['certificate is damaged', { tls: { cert: cert.slice(0, 200), key } }],
  ['key is damaged', { tls: { cert, key: key.slice(0, 100) } }],
  ['has a passphrase', { tls: { cert, key: key.replaceAll('PRIVATE', 'ENCRYPTED PRIVATE') } }],
  ['does not belong', { tls: { cert: ca, key } }],
])('a start is refused with "%s", shows no secret and touches no data (%#)', async (words, options) => {
  const data = join(home, 'untouched');
  const error = await startNode({ services: [DESK], data, port: 0, ...options }).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'bad-option', message: expect.stringContaining(words) });
  expect(['5ecre7', key.split('\n')[1]].filter((secret) => error.stack.includes(secret))).toEqual([]);
  expect(existsSync(data)).toBe(false);
});

test('connect() refuses a token that no header can carry, and a ca that is a path', () => {
  expect(() => connect(addressOf('http'), { token: `${TOKEN}\n${NEXT}` })).toThrow(
    /^The token has white space in it\.$/,
  );
  expect(() => connect(addressOf('tls'), { ca: 'ca.pem' })).toThrow('ca holds no certificate');
});
