// The typed client's HTTP in Node, against servers that answer as no node does.
import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import type { Exchange } from '../../src/base/network.js';
import { dialTrusting, MAX_ANSWER_LENGTH } from '../../src/platform/dial.js';
import { folder, ROOT } from '../support/files.js';
import { launch } from '../support/process.js';

/** `answer` is called for each piece of a request, with the number of those before it on its connection. */
async function served(answer: (socket: Socket, index: number) => unknown): Promise<string> {
  const sockets: Socket[] = [];
  const server = createServer((socket) => {
    let index = 0;
    sockets.push(socket.on('error', () => undefined).on('data', () => answer(socket, index++)));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
}

const post = (url: string) =>
  new Promise<Exchange>((done) =>
    dialTrusting(undefined)({ method: 'POST', url, headers: {}, body: '[]' }, done),
  );

test('a request on a connection that was kept, and then breaks, may have arrived and is not sent again', async () => {
  let requests = 0;
  const url = await served((socket, index) => {
    requests++;
    return index === 0
      ? socket.write('HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n1')
      : socket.resetAndDestroy();
  });
  expect(await post(url)).toEqual({ status: 200, body: '1' });
  await new Promise(setImmediate);
  expect(await post(url)).toMatchObject({ mayHaveArrived: true });
  expect(requests).toBe(2);
});

test('an answer that is cut short is not taken for a shorter one', async () => {
  const url = await served((socket) => socket.end('HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n10'));
  expect(await post(url)).toMatchObject({ mayHaveArrived: true });
});

test('a switch of protocols ends the exchange', async () => {
  const url = await served((socket) =>
    socket.write('HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n'),
  );
  expect(await post(url)).toEqual({ status: 101, body: '' });
});

test('an answer that is too long fails its exchange, and its connection is ended', async () => {
  const piece = Buffer.alloc(1024 * 1024, 'x');
  let closed: Promise<unknown> | undefined;
  const url = await served((socket) => {
    closed = new Promise((resolve) => socket.once('close', resolve));
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    for (let length = 0; length <= MAX_ANSWER_LENGTH; length += piece.length) socket.write(piece);
  });
  expect(await post(url)).toEqual({
    failure: expect.stringContaining(`${MAX_ANSWER_LENGTH} characters`),
    mayHaveArrived: true,
  });
  await closed;
});

test('a request that is answered before it has been read keeps no process alive', async () => {
  const url = await served((socket) => socket.pause().write('HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n'));
  const script = `import { dialTrusting } from ${JSON.stringify(join(ROOT, 'dist/platform/dial.js'))};
    const request = { method: 'POST', url: '${url}', headers: {}, body: 'x'.repeat(48_000_000) };
    dialTrusting()(request, ({ status }) => console.log('status', String(status)));`;
  const client = launch([join(folder({ 'client.mjs': script }), 'client.mjs')]);
  expect(await client.exited).toBe(0);
  expect(client.output).toBe('status 413\n');
});
