// Requests that queue on one connection, and bodies that come or go slowly, against the real network over loopback.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { connect as connectSecurely } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { HttpHandler } from '../../src/base/network.js';
import { TAKING_TIMEOUT_MS } from '../../src/platform/bodies.js';
import { networkOf } from '../../src/platform/network.js';
import { explainer } from '../../src/protocol/http/front.js';
import { certificate } from '../support/certificates.js';
import { folder, ROOT } from '../support/files.js';
import { launch } from '../support/process.js';

const MIB = 1024 * 1024;
/** Far more than the kernel holds for a connection. */
const LONG = Buffer.alloc(48 * MIB, 'x').toString('latin1');

/** The first takes the shortcut. */
const post = (name: string) => `POST /call/a/${name} HTTP/1.1\r\nHost: localhost\r\n\r\n`;
const get = (name: string) => `GET /call/a/${name} HTTP/1.1\r\nHost: localhost\r\n\r\n`;

/** Connects to a server that answers `long` and `stream` at once, and leaves any other request waiting. */
async function dialled(isSecure = false) {
  const [handled, ended]: string[][] = [[], []];
  const handler: HttpHandler = ({ url }, respond) => {
    const name = url.slice('/call/a/'.length);
    const end = () => void ended.push(name);
    handled.push(name);
    if (name === 'long') return void respond({ status: 200, headers: {}, body: LONG });
    if (name === 'stream') return void respond({ status: 200, headers: {}, body: '', stream: () => end });
    return end;
  };
  const { ca, ...pair } = certificate();
  const service = { handler, maxBodyBytes: () => 100, explain: explainer(new Set()) };
  const listener = await networkOf(isSecure ? pair : undefined).listen(0, service);
  onTestFinished(() => listener.close());
  const accepted = new Promise<Socket>((resolve) => {
    const take = (message: unknown) => resolve((message as { socket: Socket }).socket);
    subscribe('net.server.socket', take);
    onTestFinished(() => void unsubscribe('net.server.socket', take));
  });
  const place = { port: Number(new URL(listener.url).port), host: '127.0.0.1' };
  const socket = isSecure ? connectSecurely({ ...place, ca }) : connect(place);
  onTestFinished(() => void socket.destroy());
  socket.on('error', () => undefined);
  return { socket, nodesEnd: await accepted, handled, ended };
}

/** Resolves once at least so many more bytes have been read. */
function take(socket: Socket, bytes: number): Promise<void> {
  return new Promise((resolve, reject) => {
    const closed = () => reject(new Error(`closed with ${bytes} bytes to go`));
    const count = ({ length }: Buffer) => {
      if ((bytes -= length) > 0) return;
      socket.pause().off('data', count).off('close', closed);
      resolve();
    };
    socket.on('data', count).once('close', closed).resume();
  });
}

function stopTheClock(): void {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
}

test('every wait and stream that is queued on a connection ends once when that closes', async () => {
  const warned = vi.spyOn(process, 'emitWarning');
  onTestFinished(() => warned.mockRestore());
  const { socket, handled, ended } = await dialled();
  const names = ['first', 'second', ...Array<string>(20).fill('stream'), 'last'];
  socket.write(names.map(get).join(''));
  await expect.poll(() => handled).toEqual(names);
  socket.destroy();
  await expect.poll(() => ended.toSorted()).toEqual(names.toSorted());
  expect(warned).not.toHaveBeenCalled();
});

test('no request is handled behind a refusal that ends its connection, where its reply would be lost', async () => {
  const { socket, handled } = await dialled();
  socket.write(`GET / HTTP/1.1\r\n\r\n${get('behind')}`);
  expect((await socket.toArray()).join('').match(/^HTTP\/1.1 \d+/gm)).toEqual(['HTTP/1.1 400']);
  expect(handled).toEqual([]);
});

for (const [way, isSecure, ask] of [
  ['the shortcut', false, post],
  ['HTTP', false, get],
  ['HTTPS', true, get],
] as const) {
  test(`over ${way}, a long reply may be taken slowly, and a call may wait behind it for ever`, async () => {
    const { socket, nodesEnd, handled } = await dialled(isSecure);
    stopTheClock();
    socket.write(ask('long'));
    await take(socket, 1);
    socket.write(ask('wait'));
    for (let step = 0; step < 2; step++) {
      vi.advanceTimersByTime(TAKING_TIMEOUT_MS - 1);
      await take(socket, LONG.length / 3);
    }
    await take(socket, LONG.length - socket.bytesRead + socket.readableLength);
    socket.resume();
    await expect.poll(() => handled).toEqual(['long', 'wait']);
    await expect.poll(() => vi.getTimerCount()).toBe(0);
    vi.advanceTimersByTime(10 * TAKING_TIMEOUT_MS);
    expect(nodesEnd.destroyed).toBe(false);
  });

  test(`over ${way}, a connection that takes one long reply and not the next is ended`, async () => {
    const { socket, nodesEnd } = await dialled(isSecure);
    stopTheClock();
    socket.write(ask('long'));
    await take(socket, 1);
    socket.write(ask('long'));
    await take(socket, LONG.length + MIB);
    vi.advanceTimersByTime(TAKING_TIMEOUT_MS);
    await expect.poll(() => nodesEnd.destroyed).toBe(true);
  });
}

test.each(['wait', 'stream'])('a long reply that is queued behind a %s has no time limit', async (name) => {
  const { socket, nodesEnd, handled } = await dialled();
  stopTheClock();
  socket.write(get(name) + get('long'));
  await expect.poll(() => handled).toEqual([name, 'long']);
  vi.advanceTimersByTime(10 * TAKING_TIMEOUT_MS);
  expect(nodesEnd.destroyed).toBe(false);
});

test('a body that comes a byte to a chunk takes little more memory than its bytes', async () => {
  const script = `import { realNetwork } from ${JSON.stringify(join(ROOT, 'dist/platform/network.js'))};
    const handler = ({ body }, respond) => respond({ status: 200, headers: {}, body });
    console.log('at', (await realNetwork.listen(0, { handler, maxBodyBytes: () => ${MIB} })).url, '.');`;
  const server = launch(['--max-old-space-size=32', join(folder({ 'server.mjs': script }), 'server.mjs')]);
  const socket = connect(Number(await server.printed(/:(\d+) \./)), '127.0.0.1');
  const body = Array.from({ length: 90_000 }, (_, index) => index).join('');
  const head =
    'POST / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n';
  await once(socket, 'connect');
  socket.write(`${head}${body.replace(/./g, '1\r\n$&\r\n')}0\r\n\r\n`);
  expect((await socket.toArray()).join('').endsWith(`\r\n\r\n${body}`)).toBe(true);
});
