/** The limits that the commands meet. Each is tried at the figure that docs/limits.md gives. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '../../src/base/waiting.js';
import { openLog } from '../../src/cli/logs/log.js';
import { Outlet } from '../../src/cli/logs/outlet.js';
import { certificate } from '../support/certificates.js';
import { impostor, inProcess } from '../support/command.js';
import { folder } from '../support/files.js';
import { limit } from './page.js';

const JSON_TYPE = { 'content-type': 'application/json' };

/** Stands in for a node. It answers a ping, and all else with what `answer` gives. */
async function nodeThatSays(answer: () => string) {
  const node = { asked: 0, url: '' };
  node.url = await impostor((request, response) => {
    node.asked += Number(request.url !== '/ping');
    request
      .resume()
      .on('end', () => response.writeHead(200, JSON_TYPE).end(request.url === '/ping' ? '"id"' : answer()));
  });
  return node;
}

const refusal = (text: string, code = 2) => ({ code, stderr: expect.stringContaining(text) });

test('a config file, or one with a secret, is read up to its limit and refused past it', async () => {
  const most = limit('A config file, or one with a token, a key or a certificate');
  const { cert, key, ca } = certificate();
  const cwd = folder({ cert, key });
  const file = join(cwd, 'file');
  for (const [text, ...flags] of [
    ['{}', '--config'],
    ['the-token-of-the-callers', '--token-file'],
    [key, '--tls-cert', join(cwd, 'cert'), '--tls-key'],
    [ca, '--domain-ca'],
  ]) {
    const run = (length: number) => {
      writeFileSync(file, text.padEnd(length, '\n'));
      return inProcess(['run', '--print-config', ...flags, file]);
    };
    expect(await run(most), flags[0]).toMatchObject({ code: 0 });
    expect(await run(most + 1), flags[0]).toMatchObject(refusal(`more than ${most} bytes`));
  }
});

test('a file of arguments is read up to its limit, and past it nothing is sent', async () => {
  const most = limit('A file of arguments for `lockstep call`');
  const node = await nodeThatSays(() => '1');
  const cwd = folder({ fits: '[1]'.padEnd(most), long: '[1]'.padEnd(most + 1) });
  const call = (...args: string[]) => inProcess(['call', 'a', 'b', '--url', node.url, ...args]);
  for (const flag of ['--file', '--args'])
    expect(await call(flag, join(cwd, 'long'))).toMatchObject(refusal(`more than ${most} bytes`));
  expect(node.asked).toBe(0);
  expect(await call('--args', join(cwd, 'fits'))).toMatchObject({ code: 0, stdout: '1' });
});

test('a time-out may be a day, and no more', async () => {
  const node = await nodeThatSays(() => '{"groups":{}}');
  const remote = ['call a b', 'status', 'member add a'].map((line) => `${line} --url ${node.url}`);
  const run = (line: string, seconds: number) => inProcess([...line.split(' '), '--timeout', `${seconds}`]);
  for (const line of [...remote, 'test scenario.ts', 'chaos scenario.ts'])
    expect(await run(line, 86_401), line).toMatchObject(
      refusal('--timeout must be a whole number from 1 to 86400'),
    );
  expect(node.asked).toBe(0);
  for (const line of remote) expect(await run(line, 86_400), line).toMatchObject({ code: 0 });
});

test('an answer that is too long fails the command with the limit, and is not asked for again', async () => {
  const most = limit("A node's answer to a command");
  let length = most;
  const node = await nodeThatSays(() => '{"groups":{}}'.padEnd(length));
  const run = (line: string) => inProcess([...line.split(' '), '--url', node.url]);
  expect(await run('status')).toMatchObject({ code: 0 });
  length++;
  const cause = `is longer than the ${most} characters`;
  expect(await run('status')).toMatchObject(refusal(cause, 1));
  expect(await run('member add a')).toMatchObject(refusal(cause, 3));
  const { code, stdout } = await run('call a b --json');
  expect([code, JSON.parse(stdout), node.asked]).toMatchObject([
    3,
    { outcome: 'unknown', code: 'too-large', detail: expect.stringContaining(cause) },
    4,
  ]);
});

function fakeTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers().restoreAllMocks());
}

test.each([
  ['status', 0, 1, 'No node answers'],
  ['call a b', 0, 3, 'No reply came'],
  ['member add a', 1, 3, 'may or may not be made'],
])('`%s` waits only so long for an answer', async (line, nth, code, words) => {
  const seconds = limit("The wait for a node's answer", { nth });
  const asked = deferred();
  const url = await impostor((request, response) => {
    if (request.url === '/ping') response.writeHead(200, JSON_TYPE).end('"id"');
    else asked.resolve();
  });
  fakeTimers();
  vi.spyOn(AbortSignal, 'timeout').mockImplementation((ms) => {
    const controller = new AbortController();
    setTimeout(() => controller.abort(), ms);
    return controller.signal;
  });
  const running = inProcess([...line.split(' '), '--url', url]);
  await asked.promise;
  vi.advanceTimersByTime(1000 * seconds - 1);
  expect(vi.getTimerCount()).toBe(1);
  vi.advanceTimersByTime(1);
  expect(await running).toMatchObject({
    ...refusal(words, code),
    output: expect.stringContaining(`${seconds} seconds`),
  });
});

test('an exit waits for a reader only while it takes something every so often', async () => {
  const mostMs = 1000 * limit("The wait at a node's exit for a reader that takes nothing");
  const pending: (() => void)[] = [];
  const stream = new Writable({ write: (_chunk, _, done) => void pending.push(done) });
  const spies = (['stdout', 'stderr'] as const).map((name) =>
    vi.spyOn(process, name, 'get').mockReturnValue(stream as never),
  );
  const log = await openLog('info', 'plain', undefined).finally(() =>
    spies.forEach((spy) => spy.mockRestore()),
  );
  for (const text of 'abc') log.write({ source: 'process', level: 'info', text });
  fakeTimers();
  let isWritten: boolean | undefined;
  void log.flush().then((result) => (isWritten = result));
  await vi.advanceTimersByTimeAsync(mostMs - 1);
  pending.shift()!();
  await vi.advanceTimersByTimeAsync(mostMs - 1);
  expect(isWritten).toBeUndefined();
  await vi.advanceTimersByTimeAsync(1);
  expect(isWritten).toBe(false);
});

// test/cli/logs.test.ts has a real node do so on a pipe.
test('log lines wait for a slow reader up to the limit, the rest are counted, and later ones get through', async () => {
  const most = limit('Log lines that wait for a slow reader');
  const pending: (() => void)[] = [];
  let [taken, dropped] = [0, 0];
  const stream = new Writable({ write: (chunk, _, done) => ((taken += chunk.length), pending.push(done)) });
  const outlet = new Outlet(stream, (count) => (dropped += count));
  const line = 'x'.repeat(8192);
  for (let written = 0; written < 2 * most; written += line.length) outlet.write(line);
  while (pending.length > 0) pending.shift()!();
  expect(taken / most).toBeCloseTo(1, 1);
  outlet.write(line);
  expect(taken + dropped * line.length).toBe(2 * most + line.length);
});
