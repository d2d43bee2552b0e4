import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type LockstepNode, startNode } from '../../src/index.js';
import { folder } from '../support/files.js';
import { SOAK } from '../support/scale.js';
import { mock, type Seen } from './support.js';

/** Each runs in a service and in plain Node, given the mock's address. */
const CASES: Record<string, string> = {
  'a JSON body': `fetch(url + '/echo?a=1#b', { method: 'PUT', headers: { 'x-a': 'é' }, body: '{"a":"ü"}' })`,
  'a Request, and a URL': `fetch(new Request(new URL('/echo', url), { method: 'POST', body: new URLSearchParams('a=1 2') }))`,
  bytes: `fetch(url + '/echo', { method: 'POST', body: new Uint8Array([0, 255, 128, 7]).subarray(1) })`,
  'a stream': `fetch(url + '/echo', { method: 'POST', duplex: 'half', body: new Blob(['ab', 'c']).stream() })`,
  'a redirect that is followed': `fetch(url + '/moved')`,
  'a redirect that is not': `fetch(url + '/moved', { redirect: 'manual' })`,
  'a redirect that is refused': `fetch(url + '/moved', { redirect: 'error' })`,
  'cookies and compression': `fetch(url + '/zipped')`,
  'a clone': `fetch(url + '/moved').then((response) => response.clone())`,
  'no content': `fetch(url + '/status/204')`,
  HEAD: `fetch(url + '/echo', { method: 'HEAD' })`,
  'a status that no Response can be made with': `fetch(url + '/status/999')`,
  'a broken connection': `fetch(url + '/broken')`,
  'a data URL': `fetch('data:text/plain,hi')`,
  'a relative URL': `fetch('/echo')`,
  'headers that are changed': `fetch(url + '/echo').then((response) => response.headers.set('a', 'b'))`,
  'a signal that is aborted': `fetch(url + '/never', { signal: AbortSignal.abort() })`,
};
const SHOW = `(promise) => promise.then(
  async (r) => [r.status, r.statusText, r.ok, r.url, r.redirected, r.type, r.body === null, r.headers.getSetCookie(),
    r.headers.get('location'), await r.text()],
  (error) => [error.name, error.message, error.cause?.code])`;
const SOURCE = `import { effect } from 'lockstep/service';
  const show = ${SHOW};
  const cases = (url) => ({ ${Object.entries(CASES).map(([name, code]) => `'${name}': () => ${code}`)} });
  const told = ({ name, code, outcome, message }) => ({ name, code, outcome, message });
  export default class {
    static lockstep = { scheduling: 'concurrent' };
    #stop = new AbortController();
    run(name, url) { return show(cases(url)[name]()); }
    async get(url, options, init) {
      try {
        const response = await effect(fetch, options)(url, init);
        return [response.status, (await response.arrayBuffer()).byteLength];
      } catch (error) { return told(error); }
    }
    abortable(url) { return this.get(url, { retries: 3 }, { signal: this.#stop.signal }); }
    abort() { this.#stop.abort(new RangeError('enough')); }
    impatient(url) { return this.get(url, {}, { signal: AbortSignal.timeout(20) }); }
    post(url, length) { return this.get(url, {}, { method: 'POST', body: 'x'.repeat(length) }); }
  }`;

function answer({ path, request, response, body }: Seen, count: number) {
  const [, route, detail] = path.split(/[/?]/);
  const { 'content-type': type, 'x-a': own } = request.headers;
  if (route === 'echo') response.end(JSON.stringify([request.method, path, type, own, body.toString('hex')]));
  if (route === 'moved') response.writeHead(302, { location: '/echo' }).end();
  if (route === 'status') response.writeHead(Number(detail), 'As asked').end();
  if (route === 'broken' || (route === 'flaky' && count === 1)) response.destroy();
  if (route === 'flaky' && count > 2) response.writeHead(count === 3 ? 503 : 200).end();
  if (route === 'zipped')
    response
      .writeHead(200, { 'content-encoding': 'gzip', 'set-cookie': ['a=1', 'b=2'] })
      .end(gzipSync('x'.repeat(Number(detail ?? 5))));
}

let node: LockstepNode;
let server: Awaited<ReturnType<typeof mock>>;
const cleanUps: (() => void)[] = [];
const service = () => node.group('web');

beforeAll(async () => {
  const later = (cleanUp: () => void) => void cleanUps.push(cleanUp);
  const cwd = folder({ 'web.js': SOURCE }, later);
  server = await mock(answer, later);
  node = await startNode({ services: [join(cwd, 'web.js')], data: join(cwd, 'data'), replicas: 2 });
});
afterAll(async () => {
  await node.close();
  for (const cleanUp of cleanUps) cleanUp();
});

test.each(Object.entries(CASES))('fetch with %s is as in Node', async (name, code) => {
  const inNode = await new Function('url', `return (${SHOW})(${code})`)(server.url);
  expect(await service().run(name, server.url)).toEqual(inNode);
});

test('each fetch is made once for all replicas, under a key of its own unless it brings one', async () => {
  for (const headers of [{}, {}, { 'Idempotency-Key': 'mine' }])
    expect(await service().get(`${server.url}/status/201`, {}, { headers })).toEqual([201, 0]);
  const uuid = expect.stringMatching(/^[\da-f]{8}-[\da-f]{4}-8[\da-f]{3}-a[\da-f]{3}-[\da-f]{12}$/);
  const keys = server.at('/status/201').map(({ key }) => key);
  expect(keys).toEqual([uuid, uuid, 'mine']);
  expect(keys[0]).not.toBe(keys[1]);
});

test('a broken connection, a time-out and a 503 are retried under one key, as often as asked', async () => {
  const options = { retries: 9, retryDelayMs: 0, timeoutMs: 500 };
  expect(await service().get(`${server.url}/flaky`, options)).toEqual([200, 0]);
  expect(server.at('/flaky').length).toBeGreaterThanOrEqual(4);
  expect(new Set(server.at('/flaky').map(({ key }) => key)).size).toBe(1);

  for (const [status, attempts] of [
    [503, 3],
    [404, 1],
  ]) {
    const path = `/status/${status}`;
    expect(await service().get(server.url + path, { retries: 2, retryDelayMs: 0 })).toEqual([status, 0]);
    expect(server.at(path)).toHaveLength(attempts);
  }
});

test('a time-out has an unknown outcome, and a signal of the service ends a fetch too', async () => {
  expect(await service().get(`${server.url}/never/1`, { timeoutMs: 20 })).toMatchObject({
    ...{ name: 'CallError', code: 'timeout', outcome: 'unknown' },
    message: 'The effect fetch() had not ended after 20 ms. It may have acted.',
  });
  expect(await service().impatient(`${server.url}/never/2`)).toMatchObject({ name: 'TimeoutError' });
});

test('an abort rejects with its reason, closes the connection, and holds up no checkpoint', async () => {
  const result = service().abortable(`${server.url}/never/3`);
  await expect.poll(() => server.at('/never/3')).toHaveLength(1);
  await service().abort();
  expect(await result).toMatchObject({ name: 'RangeError', message: 'enough' });
  await expect.poll(() => server.at('/never/3')[0].response.destroyed).toBe(true);
  expect(await node.checkpoint('web')).toBeGreaterThan(0);
  expect(server.at('/never/3')).toHaveLength(1);
});

test('a body is limited once it is decompressed, and a request before it leaves', async () => {
  const get = (length: number, options = {}) => service().get(`${server.url}/zipped/${length}`, options);
  expect(await get(1000, { maxResultBytes: 1000 })).toEqual([200, 1000]);
  expect(await get(1001, { maxResultBytes: 1000, retries: 2 })).toMatchObject({
    message: 'The fetch was answered with status 200, but its body is over the limit of 1000 bytes.',
  });
  expect(server.at('/zipped/1001')).toHaveLength(1);
  if (!SOAK) return;
  expect(await get(6_000_000)).toEqual([200, 6_000_000]);
  expect(await get(6_000_001)).toMatchObject({ message: expect.stringContaining('limit of 6000000 bytes') });
  expect(await service().post(`${server.url}/never/4`, 6_300_000)).toMatchObject({
    ...{ code: 'too-large', outcome: 'not-executed' },
  });
});

test.each([
  [{ retries: -1 }, "An effect's retries is a whole number from 0 to 1000, not -1."],
  [{ timeoutMs: '5' }, "An effect's timeoutMs is a whole number from 1 to 86400000, not a string."],
  [{ timeout: 5 }, 'effect() has no option "timeout". There are: timeoutMs, retries,'],
  [{ signal: 5 }, "An effect's signal is an AbortSignal."],
  [null, 'effect() takes a function and options'],
])('the options %j are refused', async (options, message) => {
  expect(await service().get(server.url, options)).toMatchObject({
    message: expect.stringContaining(message),
  });
});
