/** The limits on connections, and on how a request arrives, against a real node over loopback. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type AddressInfo, connect as dial, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { Remote } from '../../src/base/remote.js';
import { connect, type ConnectOptions } from '../../src/client.js';
import { limitConnections } from '../../src/platform/admission.js';
import type Desk from '../services/desk.js';
import { DESK } from '../protocol/support.js';
import { certificate } from '../support/certificates.js';
import { folder, ROOT } from '../support/files.js';
import { http, launch } from '../support/process.js';
import { SOAK } from '../support/scale.js';
import { limit } from './page.js';

const PAGE = 'http://localhost:5173';
const IS_LINUX = process.platform === 'linux';
const OPEN_FILES = IS_LINUX
  ? Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))![1])
  : 0;

/** A node in a process of its own, which may open so many files. */
async function served({ files = 0, schemes = ['http'] } = {}) {
  const home = folder();
  const { cert, key } = certificate();
  const places = schemes.map((scheme) =>
    scheme === 'unix' ? `unix://${home}/s` : `${scheme}://127.0.0.1:0`,
  );
  const options = {
    ...{ services: [DESK], data: join(home, 'data'), replicas: 1, listen: places, allowOrigins: [PAGE] },
    tls: schemes.includes('tls') ? { cert, key } : undefined,
  };
  const script = `import { startNode } from ${JSON.stringify(join(ROOT, 'dist/index.js'))};
    const node = await startNode(${JSON.stringify(options)});
    process.on('SIGHUP', () => node.checkpoint('desk').then(() => 'taken', String).then((end) => console.log('checkpoint:', end)));
    console.log('at', node.addresses.join(), '.');`;
  const within = files ? ['sh', '-c', `ulimit -n ${files} && exec "$@"`, 'sh'] : [];
  const file = join(folder({ 'node.mjs': script }), 'node.mjs');
  const running = launch([file], undefined, within);
  return Object.assign(running, { addresses: (await running.printed(/^at (\S+) \./m)).split(',') });
}

function socketTo(address: string, allowHalfOpen = false): Socket {
  const { port, pathname } = new URL(address);
  const place = port ? { port: Number(port), host: '127.0.0.1' } : { path: pathname };
  return dial({ ...place, allowHalfOpen }).on('error', () => undefined);
}

/** Opens connections, each of which says `text`. They go a few at a time, so that the kernel's queue never overflows. */
async function crowd(address: string, count: number, text: string | Uint8Array = '') {
  const sockets: Socket[] = [];
  onTestFinished(() => sockets.forEach((socket) => socket.destroy()));
  while (sockets.length < count) {
    const some = Array.from({ length: Math.min(128, count - sockets.length) }, () =>
      socketTo(address).resume(),
    );
    sockets.push(...some);
    if (text.length > 0) for (const socket of some) socket.write(text);
    await Promise.all(some.map((socket) => once(socket, text.length > 0 ? 'data' : 'connect')));
  }
  return sockets;
}

/** Makes a call, and gives the error of the first attempt that fails, while the client goes on trying. */
async function attempt(
  address: string,
  ask: (desk: Remote<Desk>) => Promise<unknown>,
  options: ConnectOptions = {},
) {
  let refused: (error: unknown) => void;
  const first = new Promise((resolve) => (refused = resolve));
  const client = connect(address, {
    ...{ timeoutMs: 80_000, heartbeatMs: 20_000, ...options },
    interceptors: [(_, next) => next().then(({ error }) => error && refused(error))],
  });
  onTestFinished(() => client.close());
  const desk = client.group<Desk>('desk');
  const done = ask(desk);
  done.catch(() => undefined);
  return { error: await Promise.race([first, done]), done, desk };
}

const overloaded = (words: string) => ({
  ...{ code: 'overloaded', outcome: 'not-executed' },
  message: expect.stringContaining(words),
});

const PING = 'GET /ping HTTP/1.1\r\nHost: localhost\r\n\r\n';
const GREETING = Uint8Array.of(0x89, 0x4c, 0x4b, 0x53, 0x54, 0x50, 0, 1);

test.runIf(IS_LINUX)(
  'where few files may be open, callers are refused over every protocol, the node keeps its share, and calls go on once there is room',
  async () => {
    const node = await served({ files: 300, schemes: ['http', 'https', 'tcp', 'tls', 'unix'] });
    const [url] = node.addresses;
    const held = await crowd(url, 150, PING);
    const words = 'the limit is 150, since its process may open only 300 files';

    const headers = { origin: PAGE };
    for (const body of ['["plain"]', `["${'x'.repeat(4_000_000)}"]`])
      expect(await http(`${url}/call/desk/add`, { body, headers })).toMatchObject({
        status: 503,
        headers: { 'retry-after': '1', connection: 'close', 'access-control-allow-origin': PAGE },
        json: { code: 'overloaded', outcome: 'not-executed', detail: expect.stringContaining(words) },
      });
    // An EventSource would never come back after a 503.
    expect(
      await http(`${url}/streams/desk/news`, { method: 'GET', headers: { accept: 'text/event-stream' } }),
    ).toMatchObject({ status: 200, text: expect.stringMatching(`^retry: .*\n.*${words}`) });

    // Those that are refused and say nothing would take every file, if the older ones did not make room.
    const silent = await crowd(url, 400);
    expect((await http(`${url}/call/desk/add`)).status).toBe(503);
    node.child.kill('SIGHUP');
    expect(await node.printed(/checkpoint: (.*)\n/)).toBe('taken');

    const calls = [];
    for (const address of node.addresses)
      calls.push(await attempt(address, (desk) => desk.add(address), { ca: certificate().ca }));
    expect(calls.map(({ error }) => error)).toMatchObject(Array(5).fill(overloaded(words)));
    for (const socket of held) socket.destroy();
    await Promise.all(calls.map(({ done }) => done));
    expect((await calls[0].desk.entries()).map(({ id }) => id).sort()).toEqual([...node.addresses].sort());
    await expect.poll(() => silent.filter(({ closed }) => !closed).length).toBe(0);
  },
);

for (const [what, scheme, text, isQuick] of [
  ['Binary connections to one address', 'tcp', GREETING, true],
  ['HTTP connections', 'http', PING, false],
] as const) {
  const most = limit(what);
  // With fewer files, the process's own limit comes first.
  test.runIf((isQuick || SOAK) && OPEN_FILES >= most + 3072)(
    `${what}: the last is served, and the next is refused until one has gone`,
    async () => {
      const [address] = (await served({ schemes: [scheme] })).addresses;
      const held = await crowd(address, most, text);
      const { error, done } = await attempt(address, (desk) => desk.add('a'));
      expect(error).toMatchObject(overloaded(`the limit is ${most} at this address`));
      expect(held.filter(({ closed }) => closed)).toEqual([]);
      held[0].destroy();
      await done;
    },
  );
}

test.runIf(OPEN_FILES >= 6 * limit('Connections that are being refused'))(
  'so many connections are being refused at once, and each only for so long',
  async () => {
    const [most, seconds] = [0, 1].map((nth) => limit('Connections that are being refused', { nth }));
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const taken: Socket[] = [];
    const server = createServer((socket) => void taken.push(socket));
    limitConnections(server, 0);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const closedWith = async (count: number) => {
      await crowd(`tcp://127.0.0.1:${(server.address() as AddressInfo).port}`, count - taken.length);
      while (taken.length < count) await once(server, 'connection');
      return taken.flatMap(({ destroyed }, index) => (destroyed ? index : []));
    };
    expect(await closedWith(most)).toEqual([]);
    vi.advanceTimersByTime(1000 * seconds - 1);
    expect(await closedWith(most + 2)).toEqual([0, 1]);
    vi.advanceTimersByTime(1);
    expect(await closedWith(most + 2)).toHaveLength(most);
  },
);

/** All that the node says to these bytes, up to its end of the connection. */
async function answerTo(socket: Socket, text: string) {
  let answer = '';
  socket.setEncoding('utf8').on('data', (chunk) => (answer += chunk));
  socket.write(text);
  await new Promise((resolve) => socket.once('end', resolve).once('close', resolve));
  return answer;
}

function problemIn(answer: string) {
  const [head, body] = answer.split('\r\n\r\n');
  expect(head).toContain('content-type: application/problem+json');
  expect(head).toContain(`content-length: ${Buffer.byteLength(body)}\r\n`);
  expect(JSON.parse(body)).toMatchObject({ status: Number(head.split(' ')[1]), outcome: 'not-executed' });
  return JSON.parse(body);
}

const call = (method: string, more = '', body = '["a"]') =>
  `POST /call/desk/${method} HTTP/1.1\r\nHost: localhost\r\n${more}Content-Length: ${body.length}\r\n\r\n${body}`;

test('what is no request gets a problem that says why, unless that could be taken for the answer to a call that ran', async () => {
  const [url] = (await served()).addresses;
  const bytes = limit("A request's address and headers");
  const padded = (length: number) => `Connection: close\r\nPadding: ${'x'.repeat(length)}\r\n`;
  expect(await answerTo(socketTo(url), call('echo', padded(bytes - 200)))).toMatch(/^HTTP\/1.1 200/);
  for (const [text, status, words] of [
    [call('add', padded(bytes)), 431, `The limit is ${bytes} bytes`],
    [call('add', padded(3_000_000)), 431, `The limit is ${bytes} bytes`],
    ['hello\r\n\r\n', 400, 'not valid HTTP/1.1: Invalid method'],
    [call('add', 'Content-Length: 7\r\n'), 400, 'Content-Length'],
    [call('add').replace(/Content-Length.*/s, 'Transfer-Encoding: chunked\r\n\r\nzz\r\n'), 400, 'chunk size'],
    [call('add').replace('Host: localhost\r\n', ''), 400, 'no Host'],
    [call('add', 'Expect: miracles\r\n'), 417, '100-continue'],
  ] as const)
    expect(problemIn(await answerTo(socketTo(url), text))).toMatchObject({
      status,
      detail: expect.stringContaining(words),
    });
  expect((await http(`${url}/call/desk/entries`)).json).toEqual([]);

  const used = socketTo(url);
  used.write(PING);
  await once(used, 'data');
  expect(problemIn(await answerTo(used, 'hello\r\n\r\n')).status).toBe(400);

  const waiting = socketTo(url);
  waiting.write(call('wait', 'Transfer-Encoding: chunked\r\n').replace(/Content-Length.*/s, '\r\n0\r\n\r\n'));
  await expect.poll(async () => (await http(`${url}/call/desk/waiting`)).json).toBe(1);
  expect(await answerTo(waiting, 'hello\r\n\r\n')).toBe('');
});

test('long requests that arrive slowly are bounded together, and hold up no short one', async () => {
  const [url] = (await served()).addresses;
  const [most, each] = [limit('Bodies of over 64 KiB that are arriving at one address'), limit('A body')];
  const long = (bytes: number) => call('echo', 'Connection: close\r\n', '["a"]'.padEnd(bytes));
  const unfinished = Buffer.from(long(each).slice(0, -1));
  const slow = await crowd(url, most / each + 1);
  const answers = slow.map((socket) => answerTo(socket, ''));
  const refused = Promise.any(slow.map((socket) => once(socket, 'data').then(() => socket)));
  for (const socket of slow) socket.write(unfinished);
  (await refused).write(' ');
  expect(problemIn(await answers[slow.indexOf(await refused)])).toMatchObject({
    ...{ status: 503, code: 'overloaded' },
    detail: expect.stringContaining(`${most} bytes`),
  });
  expect(await answerTo(socketTo(url), long(60_000))).toMatch(/^HTTP\/1.1 200/);

  // Those that end and those that are broken off both give their room back.
  for (const socket of slow.slice(0, 8)) socket.write(' ');
  await Promise.all(answers.slice(0, 8));
  for (const socket of slow) socket.destroy();
  await expect
    .poll(async () => {
      const again = await crowd(url, most / each);
      const all = again.map((socket) => answerTo(socket, ''));
      await Promise.all(again.map((socket) => new Promise((resolve) => socket.write(unfinished, resolve))));
      for (const socket of again) socket.write(' ');
      return (await Promise.all(all)).filter((answer) => !answer.startsWith('HTTP/1.1 200')).length;
    })
    .toBe(0);
});

test.runIf(SOAK && IS_LINUX)(
  'a connection that takes nothing of a long reply is ended, and one that has taken it is not',
  async () => {
    const [url] = (await served()).addresses;
    // The first takes the shortcut, and the second `node:http`.
    const asking = ['', 'Expect: 100-continue\r\n'].map((more) =>
      call('repeat', more, '["\\u00e9", 8000000]'),
    );
    const [deaf, attentive] = [asking.map(() => socketTo(url)), asking.map(() => socketTo(url))];
    const parked = attentive.map(async (socket, index) => {
      let bytes = 0;
      socket.write(asking[index]);
      await new Promise((resolve) =>
        socket.on('data', ({ length }) => (bytes += length) > 16e6 && resolve(0)),
      );
      return answerTo(socket, call('wait', 'Connection: close\r\n', '[]'));
    });
    const seconds = limit('A connection that takes nothing of a reply of over 64 KiB');
    deaf.forEach((socket, index) => socket.write(asking[index]));
    await expect.poll(async () => (await http(`${url}/call/desk/waiting`)).json).toBe(2);
    // Any sign of life would count as progress, so only the kernel can be asked.
    const isHeld = (socket: Socket) =>
      new RegExp(`:${socket.localPort!.toString(16).toUpperCase().padStart(4, '0')} 01 `).test(
        readFileSync('/proc/net/tcp', 'latin1'),
      );
    expect(deaf.map(isHeld)).toEqual([true, true]);
    await expect.poll(() => deaf.some(isHeld), { timeout: 3000 * seconds, interval: 1000 }).toBe(false);
    await http(`${url}/call/desk/release`, { body: '["at last"]' });
    for (const answer of await Promise.all(parked)) expect(answer).toContain('"at last"');
  },
);

// Node times these on a clock that can't be faked.
test.runIf(SOAK)(
  'a slow request is refused and never run, and a handshake or an idle connection is ended',
  async () => {
    const [url, ...secure] = (await served({ schemes: ['http', 'https', 'tls'] })).addresses;
    const [slow, text] = [socketTo(url, true), call('add')];
    const idle = answerTo(socketTo(url), PING);
    const handshakes = Promise.all(secure.map((address) => answerTo(socketTo(address), '')));
    expect(problemIn(await answerTo(slow, text.slice(0, -1)))).toMatchObject({
      ...{ status: 408, code: 'unavailable' },
      detail: expect.stringContaining(`limit of ${limit('The time in which a request arrives')} s`),
    });
    slow.write(text.slice(-1));
    expect(await handshakes).toEqual(['', '']);
    expect(await idle).toContain(`Keep-Alive: timeout=${limit('An idle connection')}`);
    slow.destroy();
    expect((await http(`${url}/call/desk/entries`)).json).toEqual([]);
  },
);

// Nor can the clock of a socket's time-out be faked.
test.runIf(SOAK)('a call that meets with silence is sent again, and runs once', async () => {
  const mostMs = 60_000 * limit('Silence on a request of the typed client in Node');
  const [url] = (await served()).addresses;
  const { error, done } = await attempt(url, (desk) => desk.wait(), { timeoutMs: 2 * mostMs });
  expect(error).toMatchObject({ message: expect.stringContaining(`silent for ${mostMs} ms`) });
  expect((await http(`${url}/call/desk/waiting`)).json).toBe(1);
  await http(`${url}/call/desk/release`, { body: '["at last"]' });
  expect(await done).toBe('at last');
});
