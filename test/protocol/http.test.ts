import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { CallError, connect } from '../../dist/client.js';
import { startNode } from '../../dist/index.js';
import { failure } from '../../src/base/reply.js';
import { responseTo } from '../../src/protocol/http/output.js';
import type Ledger from '../services/ledger.js';
import { http, LEDGER, statusOf } from '../support/process.js';
import { runs } from '../support/scale.js';

const data = mkdtempSync(join(tmpdir(), 'lockstep-test-'));
const node = await startNode({ services: [LEDGER], data, port: 0, report: () => undefined });
const url = node.url!;
const call = (method: string, body: string | Uint8Array, headers = {}) =>
  http(`${url}/call/ledger/${method}`, { body, headers });
afterAll(async () => {
  await node.close();
  rmSync(data, { recursive: true });
});

const utf16 = (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le');

test.each(
  [
    ['broken JSON', 400, 'not valid JSON', 'ledger/echo', '["a",'],
    ['a body that is no array', 400, 'JSON array of arguments', 'ledger/echo', '{"a":1}'],
    ['bytes that are not UTF-8', 400, 'not valid UTF-8', 'ledger/echo', Buffer.from('["é"]', 'latin1')],
    ['UTF-32', 400, 'UTF-32', 'ledger/echo', Buffer.from('5b0000005d000000', 'hex')],
    ['UTF-16 that is cut short', 400, 'begins as UTF-16', 'ledger/echo', utf16('[1]').subarray(0, -1)],
    ...[
      ['[ann, 500]', 'taken its double quotes away'],
      ["'[ann, 500]'", 'cmd.exe does not remove'],
      ['[\\"ann\\"]', 'backslashes before them'],
      ['[“ann”]', 'typographic quotes'],
      ["['ann']", 'not single ones'],
      ['["it\'s “so”", true,\r\n]', 'no comma after the last item'],
      ['["http://a"] // b', 'no comments'],
      ['[1,\u00a02]', 'no-break space'],
      ['[1,\n NaN]', '"[1, NaN]". JSON has no NaN'],
      ['@args.json', 'name of a file'],
      ['account=ann&cents=5', 'a form'],
    ].map(([body, cause]) => [body, 400, cause, 'ledger/echo', body]),
    ['a misspelt group', 404, 'no group "legder". Did you mean ledger? The groups', 'legder/echo'],
    ['a misspelt method', 404, 'no method "ecoh". Did you mean echo? Its methods', 'ledger/ecoh'],
    ['an integer that would be rounded', 400, '9007199254740993', 'ledger/echo', '["\\"", 9007199254740993]'],
    ['a number out of range', 400, '1e999', 'ledger/echo', '[1e999]'],
    [
      'a body nested too deeply',
      400,
      'nested more than 128 deep',
      'ledger/echo',
      '['.repeat(100_000) + ']'.repeat(100_000),
    ],
    ['arguments that are too large', 413, 'limit of 1048576', 'ledger/echo', `["${'x'.repeat(2 ** 20)}"]`],
    ['a body that is too large', 413, 'limit is 4194304', 'ledger/echo', ' '.repeat(20 * 2 ** 20)],
    ['too many arguments', 413, 'at most 256 arguments', 'ledger/echo', JSON.stringify(Array(300).fill(1))],
    ['an unknown group', 404, 'no group "nope". The groups are: ledger', 'nope/echo'],
    ['a group named like a property', 404, 'no group "__proto__"', '__proto__/echo'],
    ['an unknown method', 404, 'no method "nope". Its methods are: add,', 'ledger/nope'],
    ...['hidden', 'guarded', '_internal', '%23entries', 'constructor'].map((name) => [
      name,
      404,
      'private or a hook',
      `ledger/${name}`,
    ]),
    ...['toString', '__proto__', 'onStart'].map((name) => [name, 404, name, `ledger/${name}`]),
    ['a broken escape', 400, 'percent escape', 'ledger/%E0%A4'],
    ['no route', 404, 'no route', 'ledger'],
    ['a page of another site', 403, 'another site', 'ledger/echo', '[]', { origin: 'https://example.org' }],
    ['a page on another port', 403, 'another site', 'ledger/echo', '[]', { origin: 'http://localhost:1' }],
    ['a sandboxed page', 403, 'another site', 'ledger/echo', '[]', { origin: 'null' }],
    ['a cross-site request', 403, 'another site', 'ledger/echo', '[]', { 'sec-fetch-site': 'cross-site' }],
    [
      'a foreign Host',
      403,
      'Host "localhost.example.org"',
      'ledger/echo',
      '[]',
      { host: 'localhost.example.org' },
    ],
    ['an empty key', 400, 'Idempotency-Key', 'ledger/echo', '[]', { 'idempotency-key': '' }],
    ['a long key', 400, 'Idempotency-Key', 'ledger/echo', '[]', { 'idempotency-key': 'k'.repeat(256) }],
    ['a broken session', 400, 'Lockstep-Session', 'ledger/echo', '[]', { 'lockstep-session': 'abc 1 2' }],
    ['a compressed body', 400, 'Content-Encoding', 'ledger/echo', '[]', { 'content-encoding': 'gzip' }],
  ].map(([name, ...rest]) => ({ name, rest })),
)('$name is refused before it reaches the log', async ({ rest }) => {
  const [status, cause, path, body = '[]', headers = {}] = rest;
  const { position } = node.status().groups.ledger;
  const response = await http(`${url}/call/${path}`, { body, headers });
  expect(response.headers['content-type']).toBe('application/problem+json');
  expect([response.status, response.json]).toMatchObject([
    status,
    { status, outcome: 'not-executed', detail: expect.stringContaining(cause) },
  ]);
  expect(node.status().groups.ledger.position).toBe(position);
});

test('the admin routes are guarded too, and a wrong verb is told the right one', async () => {
  expect(
    (await http(`${url}/admin/status`, { method: 'GET', headers: { host: 'example.org' } })).status,
  ).toBe(403);
  expect(await http(`${url}/call/ledger/echo`, { method: 'GET' })).toMatchObject({
    status: 405,
    headers: { allow: 'POST' },
  });
  expect((await call('echo', '[1]', { origin: url })).json).toBe(1);
});

test('no body makes the server fail', async () => {
  const tagged = fc.record({
    $: fc.constantFrom('Map', 'Date', 'bigint', 'RegExp', 'Error', 'Int32Array', 'Object', 'toString'),
    v: fc.jsonValue(),
  });
  const body = fc.oneof(
    fc.uint8Array(),
    fc.json(),
    tagged.map((value) => `~${JSON.stringify([value])}`),
  );
  await fc.assert(
    fc.asyncProperty(
      body,
      fc.constantFrom('application/json', 'application/vnd.lockstep.value'),
      async (bytes, type) => {
        expect([200, 400]).toContain((await call('echo', bytes, { 'content-type': type })).status);
      },
    ),
    { numRuns: runs(200) },
  );
});

test('bodies are read as people save them', async () => {
  const text = '[\r\n"Zoë 😀"\r\n]\r\n';
  for (const body of [text, `\ufeff${text}`, utf16(text), utf16(text).swap16(), Buffer.from(text, 'utf16le')])
    expect((await call('echo', body)).json).toBe('Zoë 😀');
  const declared = { 'content-type': 'application/json; charset=ISO-8859-1' };
  for (const body of [Buffer.from('["\xe9 \x80"]', 'latin1'), '["é €"]'])
    expect((await call('echo', body, declared)).json).toBe('é €');
  for (const empty of ['', '\r\n', utf16('')]) expect((await call('echo', empty)).text).toBe('null');
  expect(
    (await call('echo', '[["12345678901234567891", 9007199254740992, 0.12345678901234567891]]')).status,
  ).toBe(200);
  expect((await call('echo', '[{"$":"Date","v":1,"__proto__":2}]')).text).toBe(
    '{"$":"Date","v":1,"__proto__":2}',
  );
});

test('a suggestion is for people: a typed reply, which another domain may log, has none', async () => {
  const { json } = await call('ecoh', '[]', { accept: 'application/vnd.lockstep.value' });
  expect(json.detail).toMatch(/^ledger has no method "ecoh"\. Its methods/);
});

test('what JSON lacks is given in its nearest JSON form', async () => {
  const body =
    '~[[{"$":"bigint","v":"12"},{"$":"Date","v":0},{"$":"Map","v":[["a",{"$":"Set","v":[1]}]]},{"$":"Uint8Array","v":"AQI="},{"$":"number","v":"NaN"}]]';
  const { json } = await call('echo', body, { 'content-type': 'application/vnd.lockstep.value' });
  expect(json).toEqual(['12', '1970-01-01T00:00:00.000Z', [['a', [1]]], 'AQI=', 'NaN']);
});

test("an exception is a result, with the user's own file and line", async () => {
  const line =
    readFileSync(LEDGER, 'utf8')
      .split('\n')
      .findIndex((text) => text.includes('new RangeError')) + 1;
  expect(await call('fail', '[]')).toMatchObject({
    status: 500,
    json: {
      outcome: 'failed',
      detail: 'out of range',
      error: { name: 'RangeError', code: 'E_RANGE', stack: expect.stringContaining(`ledger.ts:${line}:`) },
    },
  });
});

test('a key makes a retry safe, however the JSON is spaced, and is refused with other arguments', async () => {
  const first = await call('add', '["keyed"]', { 'idempotency-key': 'k1' });
  expect((await call('add', '[ "keyed" ]', { 'idempotency-key': '"k1"' })).text).toBe(first.text);
  expect(await call('add', '["other"]', { 'idempotency-key': 'k1' })).toMatchObject({
    status: 422,
    json: { outcome: 'not-executed' },
  });
  expect((await call('add', '["keyed"]')).json.index).toBe(first.json.index + 1);
});

test('the typed client carries rich values and errors', async () => {
  const client = connect(url);
  const service = client.group<Ledger>('ledger');
  const value = {
    map: new Map([[1n, new Date(5)]]),
    bytes: new Uint8Array([1]),
    odd: [-0, undefined, '\ud800'],
  };
  expect(await service.echo(value)).toEqual(value);
  const error = await service.fail().catch((thrown) => thrown);
  expect([
    error instanceof CallError,
    error.outcome,
    error.cause instanceof RangeError,
    error.cause.code,
  ]).toEqual([true, 'failed', true, 'E_RANGE']);
  await expect(client.group('nope').echo()).rejects.toMatchObject({
    code: 'unknown-group',
    outcome: 'not-executed',
  });
  await client.close();
  await expect(service.echo(1)).rejects.toMatchObject({ outcome: 'not-executed' });
  expect(() => connect('localhost:7400')).toThrow('not an address like');
});

test('status, checkpoints, kills, readiness and metrics are served', async () => {
  const { json } = await http(`${url}/admin/groups/ledger/checkpoint`);
  const before = (await statusOf(url)).ledger;
  expect(before).toMatchObject({
    style: 'active',
    checkpoint: json.checkpoint,
    position: json.checkpoint,
    primary: null,
  });
  expect((await http(`${url}/admin/groups/ledger/members/r9/kill`)).json).toMatchObject({
    status: 404,
    detail: expect.stringContaining('r1, r2, r3'),
  });
  expect((await http(`${url}/admin/groups/ledger/members/r2/kill`)).status).toBe(200);
  expect((await http(`${url}/readyz`, { method: 'GET' })).status).toBe(200);
  const live = ['r1', 'r4', 'r3'].map((id) => ({
    id,
    role: 'active',
    state: 'live',
    applied: before.position,
  }));
  await expect.poll(async () => (await statusOf(url)).ledger.members).toEqual(live);
  await call('fail', '[]');
  const { text } = await http(`${url}/metrics`, { method: 'GET' });
  expect(text).toContain('lockstep_live_members{group="ledger"} 3');
  expect(text).toMatch(/lockstep_calls_total\{group="ledger",outcome="failed"\} [1-9]/);
});

test('an interrupted call is invited to retry only if that is safe', () => {
  const reply = failure('interrupted', 'The node stopped.');
  expect(responseTo(reply, { 'idempotency-key': 'k' })).toMatchObject({
    status: 503,
    headers: { 'retry-after': '1' },
  });
  expect(responseTo(reply, {})).toMatchObject({
    status: 500,
    body: expect.stringContaining('may run it twice'),
  });
});
