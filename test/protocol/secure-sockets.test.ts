import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { isLoopback } from '../../src/base/hosts.js';
import type { Place, Socket } from '../../src/base/sockets.js';
import { secureSockets } from '../../src/platform/sockets.js';
import { certificate } from '../support/certificates.js';

type Options = Parameters<typeof secureSockets>[0];
const ignore = () => undefined;

async function echoServer(options: Options, host = '127.0.0.1') {
  const accepted: Socket[] = [];
  const server = await secureSockets(options).listen({ host, port: 0 }, (socket) => {
    accepted.push(socket);
    return { data: (bytes) => void socket.write(bytes), drain: ignore, closed: () => socket.destroy() };
  });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= server.close());
  onTestFinished(close);
  return { place: server.place as Place & { port: number }, accepted, close };
}

/** Resolves to the echo, or to why there was none. */
const hello = (options: Options, place: Place) =>
  new Promise<string>((resolve) =>
    secureSockets(options).connect(place, (socket) => {
      socket.write(Buffer.from('hello'));
      const end = (text: string) => (socket.destroy(), resolve(text));
      return { data: (bytes) => end(String(bytes)), drain: ignore, closed: (why) => end(`closed: ${why}`) };
    }),
  );

test('mutual TLS lets in only those whose certificate the authority signed', async () => {
  const { ca } = certificate();
  const { place, accepted } = await echoServer({ ...certificate(), isMutual: true });
  expect(await hello({ ca }, place)).toMatch(/^closed: /);
  expect(await hello({ ...certificate({ authority: 'Other' }), ca }, place)).toMatch(/^closed: /);
  expect(accepted).toEqual([]);
  expect(await hello(certificate({ commonName: 'peer' }), place)).toBe('hello');
  expect(() => secureSockets({ ...certificate(), ca: undefined, isMutual: true })).toThrow('authority');
});

test("the dialling side verifies the listener's authority and name", async () => {
  const { ca } = certificate();
  const { place } = await echoServer(certificate());
  expect(await hello({ ca }, { ...place, host: 'localhost' })).toBe('hello');
  expect(await hello({}, place)).toMatch(/^closed: .*certificate/);
  const misnamed = await echoServer(certificate(), '127.0.0.2');
  expect(await hello({ ca }, misnamed.place)).toMatch(/^closed: .*altnames/);
});

test('a listener ends a connection that is not TLS, and closes without waiting for a handshake', async () => {
  const { place, close } = await echoServer(certificate());
  const silent = connect(place.port, '127.0.0.1').resume();
  await once(connect(place.port, '127.0.0.1').end('GET / HTTP/1.1\r\n\r\n').resume(), 'close');
  await Promise.all([close(), once(silent, 'close')]);
  expect(silent.destroyed).toBe(true);
});

test('only what no other machine can reach counts as loopback', () => {
  const near = ['localhost', 'LOCALHOST', '127.0.0.1', '127.255.0.9', '::1', '[::1]', '0:0:0:0:0:0:0:1'];
  const far = [
    '',
    '0.0.0.0',
    '::',
    '[::]',
    '::11',
    '10.0.0.1',
    '127.0.0.256',
    '127.0.0.1.test',
    'a.localhost',
  ];
  expect([...near, ...far].filter(isLoopback)).toEqual(near);
});
