// Plain calls are read without node:http, and have to fare exactly as they would with it.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { type AddressInfo, connect } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { HttpHandler } from '../../src/base/network.js';
import { realNetwork } from '../../src/platform/network.js';
import { plainRequestIn } from '../../src/platform/shortcut.js';
import { explainer } from '../../src/protocol/http/front.js';
import { runs } from '../support/scale.js';

const call = (body: string, more = '') =>
  `POST /call/a/add HTTP/1.1\r\nHost: localhost\r\n${more}Content-Length: ${body.length}\r\n\r\n${body}`;
const echo: HttpHandler = ({ body }, respond) =>
  void respond({ status: 200, headers: { 'x-echo': 'yes' }, body: `<${Buffer.from(body ?? 'none')}é>` });

async function dial(port: number) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true });
  onTestFinished(() => void socket.destroy());
  const peer = { socket, text: '', bodies: () => peer.text.match(/<.*?é>/g) ?? [] };
  socket.setEncoding('utf8').on('data', (text) => (peer.text += text));
  await once(socket, 'connect');
  return peer;
}

async function served(handler = echo, limit = 100) {
  const listener = await realNetwork.listen(0, {
    handler,
    maxBodyBytes: () => limit,
    explain: explainer(new Set()),
  });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= listener.close());
  onTestFinished(close);
  return { close, dial: () => dial(Number(new URL(listener.url).port)) };
}

test('whatever it takes for a plain request, node:http reads as the same one', async () => {
  const server = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    const { method, url, headers } = request;
    response.end(`<${Buffer.from(JSON.stringify({ method, url, headers, body })).toString('hex')}é>`);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const peer = await dial((server.address() as AddressInfo).port);
  const line = fc.constantFrom(
    ...[
      'Accept: */*',
      'accept: a',
      'A-b: c: d',
      'X: a  b',
      'X:a',
      'X: ',
      'X: a ',
      'X : a',
      ' folded',
      'X: é',
    ],
    ...['Connection: close', 'Connection: Keep-Alive', 'Proxy-Connection: close', 'Upgrade: h2c', 'Host: b'],
    ...[
      'Transfer-Encoding: chunked',
      'Content-Length: 3',
      'Expect: 100-continue',
      'Set-Cookie: a',
      'Cookie: a',
    ],
    ...['Constructor: a', '__proto__: a', '1: a', 'Idempotency-Key: "k"'],
  );
  const edit = fc.tuple(
    fc.nat(),
    fc.nat(1),
    fc.constantFrom('', '\r', '\n', '\r\n', ' ', '\t', '\0', '0', ':', '?', 'p', '\xff'),
  );
  const plain: string[] = [];
  const property = fc.asyncProperty(
    fc.array(line, { maxLength: 2 }),
    fc.array(edit, { maxLength: 1 }),
    async (lines, edits) => {
      let text = call('[1]', lines.map((each) => `${each}\r\n`).join(''));
      for (const [at, cut, put] of edits)
        text = text.slice(0, at % text.length) + put + text.slice((at % text.length) + cut);
      const bytes = Buffer.from(text, 'latin1');
      const request = plainRequestIn(bytes);
      if (request === undefined) return;
      plain.push(text);
      peer.text = '';
      peer.socket.write(bytes);
      while (!peer.text.includes('\r\n\r\n')) await once(peer.socket, 'data');
      const read = JSON.parse(Buffer.from(peer.bodies()[0].slice(1, -2), 'hex').toString());
      expect(JSON.parse(JSON.stringify(request))).toEqual({ ...read, isSecure: false });
    },
  );
  await fc.assert(property, { numRuns: runs(2000) });
  expect(new Set(plain).size).toBeGreaterThan(50);
});

test('its response is the one that node:http gives, and one connection may go from the one to the other', async () => {
  const peer = await (await served()).dial();
  const responses: string[] = [];
  for (const more of ['', 'Tabbed:\tyes\r\n', '']) {
    peer.socket.write(call('[1]', more));
    await expect.poll(peer.bodies).toEqual(['<[1]é>']);
    responses.push(peer.text.replace(/Date: \w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT/, 'Date'));
    peer.text = '';
  }
  expect(responses).toEqual([responses[1], responses[1], responses[1]]);
});

test('requests are answered in order wherever their bytes are split, and the limit on a body holds', async () => {
  let handled = 0;
  const server = await served(
    (request, respond) => void setTimeout(echo, handled++ % 3, request, respond),
    10,
  );
  const text = ['[1]', '[22]', '[1,2,3,4,5,6]', '[4]'].map((body) => call(body)).join('');
  const ends = [...text.matchAll(/\]/g)].map(({ index }) => index + 1);
  const cuts = fc.uniqueArray(fc.oneof(fc.constantFrom(...ends), fc.nat(text.length)), { maxLength: 4 });
  const property = fc.asyncProperty(cuts, async (places) => {
    const peer = await server.dial();
    let start = 0;
    for (const end of [...places.sort((a, b) => a - b), text.length]) {
      peer.socket.write(text.slice(start, (start = end)));
      await new Promise((resolve) => setTimeout(resolve));
    }
    await expect.poll(peer.bodies, { interval: 1 }).toEqual(['<[1]é>', '<[22]é>', '<noneé>', '<[4]é>']);
    peer.socket.destroy();
  });
  await fc.assert(property, { numRuns: runs(40) });
});

test.each([
  ['closes', (socket) => socket.end()],
  ['resets', (socket) => socket.resetAndDestroy()],
  ['sends more and closes', (socket) => socket.end('POST')],
])('the wait for a call is cancelled, once, when its client %s', async (_, leave) => {
  const cancel = vi.fn();
  const handler = vi.fn(() => cancel);
  const server = await served(handler);
  const { socket } = await server.dial();
  socket.write(call('[1]'));
  await expect.poll(() => handler.mock.calls.length).toBe(1);
  leave(socket);
  await expect.poll(() => cancel.mock.calls.length).toBe(1);
  await server.close();
  expect(cancel).toHaveBeenCalledOnce();
});

test('a close ends idle connections, and lets a call that is under way be answered', async () => {
  const answers: (() => void)[] = [];
  const server = await served((request, respond) => void answers.push(() => echo(request, respond)));
  const [idle, busy] = [await server.dial(), await server.dial()];
  busy.socket.write(call('[1]'));
  await expect.poll(() => answers.length).toBe(1);
  const closing = server.close();
  await once(idle.socket, 'close');
  answers[0]();
  await Promise.all([closing, once(busy.socket, 'close')]);
  expect(busy.bodies()).toEqual(['<[1]é>']);
});

test('a reply is not cut off while its client is slow to read it', async () => {
  const body = `<${'x'.repeat(32_000_000)}é>`;
  const handler = vi.fn((_, respond) => void respond({ status: 200, headers: {}, body }));
  const server = await served(handler);
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const peer = await server.dial();
  peer.socket.write(call('[1]'));
  await once(peer.socket, 'data');
  vi.advanceTimersByTime(200_000);
  while (peer.text.length < body.length && !peer.socket.closed) await setImmediate();
  expect(peer.text.length).toBeGreaterThanOrEqual(body.length);
  peer.socket.destroy();
});

test('a silent connection is ended after 30 s, an idle one after 75 s, and one whose call waits never', async () => {
  let handled = 0;
  const server = await served((request, respond) => (handled++ === 0 ? undefined : echo(request, respond)));
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const [silent, waiting, idle] = [await server.dial(), await server.dial(), await server.dial()];
  waiting.socket.write(call('[1]'));
  idle.socket.write(call('[2]'));
  await Promise.race([waiting, idle].map(({ socket }) => once(socket, 'data')));
  const [answered, unanswered] = idle.text ? [idle, waiting] : [waiting, idle];
  vi.advanceTimersByTime(35_000);
  await once(silent.socket, 'close');
  expect(answered.socket.readyState).toBe('open');
  vi.advanceTimersByTime(45_000);
  await once(answered.socket, 'close');
  expect(unanswered.socket.readyState).toBe('open');
  unanswered.socket.destroy();
});
