import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, expect, test } from 'vitest';
import { connect, fetchApp } from '../../dist/client.js';
import { startNode } from '../../dist/index.js';
import { startInMemory } from '../../dist/testing.js';
import { folder, ROOT } from '../support/files.js';
import { http } from '../support/process.js';

const MIB = 1024 * 1024;
const cleanUps: (() => void)[] = [];
const cwd = folder(
  {
    'raw.js': `let count = 0;
      const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
      const streamOf = (pull) => new Response(new ReadableStream({ pull, cancel: () => void count++ }));
      const routes = {
        '/echo': async (request) => new Response(await request.arrayBuffer(), { headers: request.headers }),
        '/count': () => Response.json(++count),
        '/made': async (request) => new Response(...(await request.json())),
        '/head': () => new Response('12345', { headers: { 'content-length': '5' } }),
        '/throw': () => { throw new RangeError('no ' + ++count); },
        '/nothing': () => undefined,
        '/error': () => Response.error(),
        '/lying': () => Object.defineProperty(new Response(), 'status', { value: 101 }),
        '/odd': () => Object.defineProperty(new Response(), 'headers', { value: new Map([['x-a', undefined]]) }),
        '/endless': () => streamOf((stream) => stream.enqueue(new Uint8Array(2 ** 20))),
        '/words': () => streamOf((stream) => stream.enqueue('text')),
        '/pieces': () => {
          const chunk = new Uint8Array([96]);
          return streamOf(async (stream) => (await sleep(1), ++chunk[0] > 99 ? stream.close() : stream.enqueue(chunk)));
        },
        '/later': (request, env, context) => {
          context.waitUntil(sleep(1).then(() => { throw new Error('too late'); }));
          return Response.json(env);
        },
      };
      export default {
        fetch(request, ...rest) {
          const { method, url, headers } = request;
          const route = routes[new URL(url).pathname];
          return route ? route(request, ...rest) : Response.json({ method, url, headers: Object.fromEntries(headers) });
        },
      };`,
    'blog.ts': `export default class {
      #posts: string[] = [];
      post(text: string) { return this.#posts.push(text); }
      get(index: number) { return this.#posts[index]; }
      all() { return this.#posts; }
      put() {} patch() {} delete() {} use() {}
      fetch(what: Request | number) { return typeof what === 'number' ? this.get(what) : Response.json(this.#posts); }
    }`,
    'shy.ts': 'export default class { private fetch() { return new Response("secret"); } }',
  },
  (cleanUp) => cleanUps.push(cleanUp),
);
const reports: string[] = [];
const node = await startNode({
  services: [
    join(ROOT, 'examples/notes/notes.ts'),
    ...['raw.js', 'blog.ts', 'shy.ts'].map((name) => join(cwd, name)),
  ],
  ...{ data: join(cwd, 'data'), port: 0, replicas: 1, report: ({ text }) => reports.push(text) },
});
const url = node.url!;
const get = (path: string, headers = {}) => http(url + path, { method: 'GET', headers });
/** The response that the app makes with these arguments. */
const made = (...args: unknown[]) => http(`${url}/app/raw/made`, { body: JSON.stringify(args) });
afterAll(async () => {
  await node.close();
  for (const cleanUp of cleanUps) cleanUp();
});

test.each([
  ['GET', '', '/'],
  ['GET', '?a=1', '/?a=1'],
  ['PUT', '/', '/'],
  ['PATCH', '/a%2Fb/%zz/?q=%20&r=/x', '/a%2Fb/%zz/?q=%20&r=/x'],
  ['OPTIONS', '//other.example/x', '//other.example/x'],
  ['PROPFIND', '/admin/status', '/admin/status'],
])('%s /app/raw%s reaches the app as %s', async (method, rest, seen) => {
  expect((await http(`${url}/app/raw${rest}`, { method })).json).toMatchObject({ method, url: url + seen });
});

test("the app sees the request's own headers, and not the connection's", async () => {
  const headers = { connection: 'x-hop', 'x-hop': '1', te: 'trailers', 'transfer-encoding': 'chunked' };
  const own = { cookie: 'a=1; b=2', 'x-name': 'Zoë' };
  const { json } = await http(`${url}/app/raw`, { headers: { ...headers, ...own }, body: Buffer.from('é') });
  const added = { host: new URL(url).host, 'content-length': '2', 'x-forwarded-prefix': '/app/raw' };
  expect(json.headers).toEqual({ ...own, ...added });
  const withBody = await http(`${url}/app/raw`, {
    method: 'GET',
    headers: { 'content-length': 1 },
    body: 'x',
  });
  expect(withBody.json.method).toBe('GET');
});

test('bodies pass byte for byte both ways, up to 4 MiB', async () => {
  const echo = (body: Buffer, headers = {}) =>
    fetch(`${url}/app/raw/echo`, { method: 'POST', body, headers });
  for (const body of [
    Buffer.from('\ufeffé\0😀'),
    Buffer.from([0xed, 0xa0, 0x80]),
    Buffer.alloc(MIB),
    randomBytes(4 * MIB),
  ]) {
    const response = await echo(body);
    expect(response.headers.get('content-type')).toBeNull();
    expect(Buffer.from(await response.arrayBuffer()).equals(body)).toBe(true);
  }
  expect(await (await echo(gzipSync('packed'), { 'content-encoding': 'gzip' })).text()).toBe('packed');
  const tooLarge = await http(`${url}/app/raw/echo`, { body: Buffer.alloc(4 * MIB + 1) });
  expect([tooLarge.status, tooLarge.json.outcome]).toEqual([413, 'not-executed']);
});

test("a response keeps its own headers and each cookie, and its framing is the node's", async () => {
  const { headers, text } = await made('héllo', {
    headers: [
      ['set-cookie', 'a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT; Path=/'],
      ['set-cookie', 'b=2; Path=/api; HttpOnly'],
      ...Object.entries({
        'content-length': '1',
        'transfer-encoding': 'gzip',
        connection: 'x-hop',
        'x-hop': '1',
      }),
      ['x-name', 'Zoë'],
    ],
  });
  expect(text).toBe('héllo');
  expect(headers).toMatchObject({
    'set-cookie': ['a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT; Path=/', 'b=2; Path=/app/raw/api; HttpOnly'],
    'content-length': '6',
    'x-name': 'Zoë',
  });
  expect([headers['x-hop'], headers['transfer-encoding']]).toEqual([undefined, undefined]);
});

test('HEAD, 204 and 304 have no body, and no length of an empty one', async () => {
  const head = (path: string) => http(url + path, { method: 'HEAD' });
  const responses = [
    head('/app/raw/head'),
    head('/app/notes/notes'),
    ...[204, 304, 200].map((status) => made(null, { status })),
  ];
  expect(
    (await Promise.all(responses)).map(({ status, headers }) => [status, headers['content-length']]),
  ).toEqual([
    [200, '5'],
    [200, undefined],
    [204, undefined],
    [304, undefined],
    [200, '0'],
  ]);
});

test.each([
  ['/login?next=/', '/app/raw/login?next=/'],
  ['/app/raw/login', '/app/raw/login'],
  ['/app/rawer', '/app/raw/app/rawer'],
  ['URL/login', 'URL/app/raw/login'],
  ['login', 'login'],
  ['//other.example/', '//other.example/'],
  ['https://other.example/x', 'https://other.example/x'],
])('the Location %s is sent as %s', async (given, sent) => {
  const { headers } = await made(null, { status: 302, headers: { location: given.replace('URL', url) } });
  expect(headers.location).toBe(sent.replace('URL', url));
});

test.each([
  ['/throw', /^no \d+$/],
  ['/nothing', /must return a Response, not undefined/],
  ['/error', /returned Response.error/],
  ['/lying', /can't carry the status/],
  ['/endless', /over the limit of 4194304 bytes/],
  ['/words', /not a Uint8Array/],
])('%s gives a problem', async (path, detail) => {
  const { status, headers, json } = await get(`/app/raw${path}`);
  expect([status, headers['content-type']]).toEqual([500, 'application/problem+json']);
  expect(json).toMatchObject({ outcome: 'failed', detail: expect.stringMatching(detail) });
});

test("a header that HTTP can't carry, or a method that a Request can't have, gives a problem", async () => {
  const { status, json } = await made('', { headers: { 'x-bell': 'a\x07b' } });
  expect([status, json.detail]).toEqual([500, expect.stringContaining('the header "x-bell"')]);
  expect((await http(`${url}/app/raw`, { method: 'TRACE' })).status).toBe(501);
  expect((await get('/app/raw', { host: 'localhost:99999' })).status).toBe(400);
  expect((await get('/app/raw', { 'lockstep-replies': 'all' })).status).toBe(400);
});

test('a streamed body is sent whole, and work that is left goes on', async () => {
  expect((await get('/app/raw/pieces')).text).toBe('abc');
  expect((await get('/app/raw/later')).json).toEqual({});
  await expect
    .poll(() => reports)
    .toContainEqual(expect.stringContaining('Uncaught in waitUntil(): Error: too late'));
});

test('a retry gets the first response whatever its incidental headers, and another request is refused', async () => {
  const send = (changes = {}, headers = {}, path = '/app/raw/count?a') =>
    http(url + path, {
      body: 'b',
      ...changes,
      headers: { 'idempotency-key': 'k', authorization: 'ann', ...headers },
    });
  const { json: first } = await send({}, { date: 'today', traceparent: '1' });
  expect((await send({}, { date: 'tomorrow', 'user-agent': 'other', host: '127.0.0.1' })).json).toBe(first);
  const others = [
    send({ method: 'PUT' }),
    send({ body: 'c' }),
    send({}, {}, '/app/raw/count?b'),
    send({}, { authorization: 'bob' }),
    send({}, { cookie: 'user=bob' }),
  ];
  for (const { status, json } of await Promise.all(others))
    expect([status, json.code]).toEqual([422, 'key-reused']);
  expect((await get('/app/raw/count')).json).toBe(first + 1);
});

test('a call that is no request fails, and harms no member', async () => {
  const { view } = node.status().groups.raw;
  for (const body of ['[]', '[1, 2, 3, 4]', '["GET", "/", [null], {}]']) {
    const { json } = await http(`${url}/call/raw/:fetch`, { body, headers: { 'idempotency-key': body } });
    expect(json.code).toBe('service-error');
  }
  expect(node.status().groups.raw.view).toBe(view);
});

test("a router's own methods can't be called, and a class keeps its own beside fetch", async () => {
  for (const method of ['get', 'post', 'use', 'route', 'request', 'onError', 'notFound', 'basePath', 'fetch'])
    expect((await http(`${url}/call/notes/${method}`)).json).toMatchObject({ code: 'unknown-method' });
  const blog = node.group('blog');
  expect([await blog.post('first'), await blog.fetch(0), (await get('/app/blog')).json]).toEqual([
    1,
    'first',
    ['first'],
  ]);
  expect((await get('/app/shy/')).json).toMatchObject({
    status: 404,
    detail: expect.stringContaining('not an app'),
  });
  expect((await get('/app/nope/')).json.code).toBe('unknown-group');
  expect(node.status().groups).toMatchObject({ notes: { app: true, methods: [] }, shy: { app: false } });
});

test("another site may link to an app's page, and do nothing else", async () => {
  const link = { 'sec-fetch-site': 'cross-site', 'sec-fetch-mode': 'navigate', 'sec-fetch-dest': 'document' };
  expect((await get('/app/notes/', link)).status).toBe(200);
  const refused = [
    get('/admin/status', link),
    get('/app/notes/', { ...link, 'sec-fetch-dest': 'iframe' }),
    get('/app/notes/', { ...link, 'sec-fetch-mode': 'no-cors', 'sec-fetch-dest': 'image' }),
    get('/app/notes/', { ...link, host: 'other.example' }),
    http(`${url}/app/notes/`, { headers: link }),
  ];
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([403, 403, 403, 403, 403]);
});

test('a Hono app takes a form, redirects to its own page, and answers the typed client', async () => {
  const body = new FormData();
  body.set('text', '<b>milk</b>');
  const page = await fetch(`${url}/app/notes/`, { method: 'POST', body });
  expect([page.url, page.headers.getSetCookie()]).toEqual([`${url}/app/notes/`, ['visits=1; Path=/']]);
  expect(await page.text()).toContain('<li>&lt;b&gt;milk&lt;/b&gt;</li>');

  const client = connect(url);
  const notes = client.group('notes');
  const added = await fetchApp(notes, '/notes', { method: 'POST', body: '{"text": "tea"}' });
  const { etag } = await added.json();
  const location = added.headers.get('location')!;
  expect([added.status, location]).toEqual([201, '/notes/2']);
  expect((await fetchApp(notes, location, { headers: { 'if-none-match': etag } })).status).toBe(304);
  expect(await (await fetchApp(node.group('notes'), '/notes?q=te')).json()).toMatchObject([{ text: 'tea' }]);
  await expect(fetchApp(notes, 'notes')).rejects.toThrow('takes a group and a path');
  await client.close();
});

test.each(['serial', 'concurrent'])(
  'under %s, a stream that never ends is cut off in time, and holds up no checkpoint',
  async (scheduling) => {
    const source = `const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
    export default { lockstep: { scheduling: '${scheduling}' }, fetch(request) {
      const { readable, writable } = new TransformStream(), writer = writable.getWriter();
      const pause = Number(new URL(request.url).search.slice(1));
      if (pause > 0) (async () => { for (;;) await writer.write(new Uint8Array(1)).catch(() => {}), await sleep(pause); })();
      return new Response(readable, { headers: { 'content-type': 'text/event-stream' } });
    } };`;
    const own = await startInMemory({ services: [join(folder({ 'a.js': source }), 'a.js')] });
    for (const pause of [1000, 30_000, 0]) {
      const start = own.now();
      // Under `serial`, one that nothing can feed is given up at once, as any call is.
      const [ms, when] =
        scheduling === 'serial' && pause === 0
          ? [0, 'while its call could wait']
          : [10_000, 'within 10000 ms'];
      await expect(fetchApp(own.group('a'), `/?${pause}`)).rejects.toThrow(`has not ended ${when}`);
      expect(own.now() - start).toBe(ms);
    }
    await fetchApp(own.group('a'), '/?1000', { method: 'HEAD' });
    expect(await own.checkpoint('a')).toBeGreaterThan(0);
  },
);

test('a header that is no text fails its request alone', async () => {
  expect((await get('/app/raw/odd')).json).toMatchObject({ status: 500, outcome: 'failed' });
});

test("a key does not give one user's response to another", async () => {
  const send = (headers) =>
    http(`${url}/app/raw/count`, { headers: { 'idempotency-key': 'own', ...headers } });
  expect([(await send({ 'x-api-key': 'ann' })).status, (await send({})).status]).toEqual([200, 422]);
});

test('a page with no referrer may post its own form, and a sandboxed one may not', async () => {
  const from = async (site) =>
    (await http(`${url}/app/raw/count`, { headers: { origin: 'null', 'sec-fetch-site': site } })).status;
  expect([await from('same-origin'), await from('cross-site')]).toEqual([200, 403]);
});

test('a body may be fed by background work, and one that is given up spares the work that was asked to go on', async () => {
  const source = `let [tick, saved] = [() => {}, 0];
    setInterval(() => tick(), 100);
    export default { fetch({ url }, _, context) {
      if (url.endsWith('fed')) return new Response(new ReadableStream({ pull: (stream) => new Promise((go) => (tick = go)).then(() => stream.close()) }));
      context.waitUntil(new Promise((go) => setTimeout(go, 50)).then(() => saved++));
      return url.endsWith('big') ? new Response(new Uint8Array(5 * 2 ** 20)) : Response.json(saved);
    } };`;
  const own = await startInMemory({
    services: [join(folder({ 'a.js': source }), 'a.js')],
    report: () => undefined,
  });
  expect((await fetchApp(own.group('a'), '/fed')).status).toBe(200);
  await expect(fetchApp(own.group('a'), '/big')).rejects.toThrow('over the limit');
  await own.advance(50);
  expect(await (await fetchApp(own.group('a'), '/')).json()).toBe(1);
});

test('a body that is given up early stops its own producer, and no other work', async () => {
  const source = `const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
    let sink, saved = 0;
    export default { lockstep: { operationTimeoutMs: 5000 }, fetch({ url }, _, context) {
      if (url.endsWith('later')) return new Response(new ReadableStream({ start: (stream) => void (sink = stream) }));
      const { readable, writable } = new TransformStream(), writer = writable.getWriter();
      if (url.endsWith('slow')) (async () => { for (;;) await writer.write(new Uint8Array(1)).catch(() => {}), await sleep(700); })();
      else (async () => { for (;;) await writer.write(new Uint8Array(2 ** 20)); })().catch(() => context.waitUntil(sleep(20).then(() => saved++)));
      return new Response(readable);
    }, async push() { try { sink.enqueue('text'); } catch {} await sleep(50); return ++saved; } };`;
  const own = await startInMemory({
    services: [join(folder({ 'a.js': source }), 'a.js')],
    report: () => undefined,
  });
  for (const path of ['/slow', '/later'])
    await expect(fetchApp(own.group('a'), path)).rejects.toThrow('has not ended while its call could wait');
  await expect(fetchApp(own.group('a'), '/big')).rejects.toThrow('over the limit');
  await own.advance(20);
  expect(await own.group('a').push()).toBe(2);
  expect(await own.checkpoint('a')).toBeGreaterThan(0);
});
