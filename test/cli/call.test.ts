import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { type LockstepNode, startNode } from '../../src/node/start.js';
import { certificate, certificateFiles } from '../support/certificates.js';
import { impostor, inProcess } from '../support/command.js';
import { folder } from '../support/files.js';
import { CLI, launch, serve } from '../support/process.js';

const [TOKEN, ADMIN] = ['caller-5ecre7-0123456789', 'admin-5ecre7-0123456789'];
const SERVICE = `import { park } from 'lockstep/service';
export default class {
  count = 0;
  echo(...args) { return args; }
  typeOf(value) { return typeof value + ' ' + value; }
  add() { return ++this.count; }
  fail() { throw new RangeError('no \\u001b[2J'); }
  async slow() { this.count++; console.log('begun'); await new Promise((done) => setTimeout(done, 700)); return this.count; }
  never() { console.log('parked'); return (this.reply = park()); }
}`;
const utf16 = (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le');
const cwd = folder(
  {
    'café.ts': SERVICE,
    token: TOKEN,
    'one.json': utf16('{\r\n"name": "Zoë"\r\n}\r\n'),
    'two.json': '\ufeff[1, [2]]',
    'latin.json': Buffer.from('"é"', 'latin1'),
    'empty.json': '\n',
  },
  afterAll,
);
const at = (name: string) => join(cwd, name);

let node: LockstepNode;
let flags: string[];
const { ca } = certificateFiles({}, afterAll);
beforeAll(async () => {
  const { cert, key } = certificate();
  const access = { token: TOKEN, adminToken: ADMIN, tls: { cert, key } };
  node = await startNode({
    services: [at('café.ts')],
    data: at('data'),
    port: 0,
    replicas: 1,
    ...access,
    report() {},
  });
  flags = ['--url', node.url!, '--ca', ca];
});
afterAll(() => node.close());
afterEach(() => void vi.unstubAllEnvs());

const call = (...args: string[]) =>
  inProcess(['call', ...flags, '--token-file', at('token'), 'café', ...args]);

test.each<[string[], unknown[]]>([
  [
    ['ann', '500', '-5', '-0.5', '1e3', 'true', 'null', ''],
    ['ann', 500, -5, -0.5, 1000, true, null, ''],
  ],
  [
    ['"500"', '[1, 2]', '{"$":"Date"}', '007', '0x1f', '1.2.3', '2030-01-02', "o'clock", '-1x'],
    ['500', [1, 2], { $: 'Date' }, '007', '0x1f', '1.2.3', '2030-01-02', "o'clock", '-1x'],
  ],
  [
    ['1', '--text', '2', '3', '--text', '-4', '--text={a:1}', '--', '--help', '-6'],
    [1, '2', 3, '-4', '{a:1}', '--help', -6],
  ],
  [
    ['--file', at('one.json'), '--args', at('two.json'), '3'],
    [{ name: 'Zoë' }, 1, [2], 3],
  ],
])('the arguments %j arrive', async (words, args) => {
  const { code, stdout } = await call('echo', ...words);
  expect([code, JSON.parse(stdout)]).toEqual([0, args]);
});

test.each([
  [['{name:ann,age:5}'], 'Windows PowerShell'],
  [['{\\"a\\":1}'], 'backslashes'],
  [["'ann'"], 'single quotes'],
  [['“ann”'], 'typographic'],
  [['System.Collections.Hashtable'], 'ConvertTo-Json'],
  [['False'], 'lower case'],
  ...['1,000', '1.000,50', '+5', '.5', '-.5', '1_000', '−5'].map((word) => [[word], 'not a number as JSON']),
  [['9007199254740993'], "can't hold the number"],
  [['ann\r'], 'CRLF'],
  [['caf\ufffd'], 'did not arrive as UTF-8'],
  [['--file', at('latin.json')], 'Latin-1'],
  [['--file', at('none.json')], "can't be read"],
  [['--args', at('empty.json')], 'is empty'],
  [['--args', at('one.json')], 'For one argument, use --file'],
  [['--key', 'é'], 'printable ASCII'],
  [['--replies', 'majorty'], 'Did you mean majority?'],
] as [string[], string][])('%j is refused, and nothing is sent', async (words, cause) => {
  const { position } = node.status().groups.café;
  expect(await call('echo', ...words)).toMatchObject({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining(cause),
  });
  expect(node.status().groups.café.position).toBe(position);
});

test('the exit status tells the outcomes apart', async () => {
  const first = JSON.parse((await call('add', '--json')).stdout);
  expect(first).toEqual({ outcome: 'ok', key: expect.any(String), result: 1 });
  for (const [words, code, text] of [
    [['add', '--key', first.key], 0, /^1$/],
    [['add', '--replies', 'all'], 0, /^\[{"member":"r1","result":2}]$/],
    [['typeOf', '-9007199254740993n'], 0, /^"bigint -9007199254740993"$/],
    [['fail'], 1, /café\.fail\(\) failed: RangeError: no \\u001b\[2J\n +at fail \(café\.ts:7:/],
    [['fail', '--json'], 1, /^{"outcome":"failed".*"code":"service-error".*"name":"RangeError"/],
    [['fail', '["ann", 5]'], 1, /passed as one argument/],
    [['ecoh'], 4, /was not executed.*Did you mean echo\?/],
    [['echo', '--key', first.key], 4, /was not executed.*key/],
    [['echo', 'x'.repeat(2 ** 20)], 4, /limit of 1048576/],
  ] as const)
    expect(await call(...words), words[0]).toMatchObject({ code, output: expect.stringMatching(text) });
});

test('the address and either token may come from the environment', async () => {
  const bare = async (group = 'café') => inProcess(['call', group, 'echo', ...flags.slice(2)]);
  vi.stubEnv('LOCKSTEP_URL', node.url!);
  expect(await bare()).toMatchObject({ code: 4, stderr: expect.stringContaining('LOCKSTEP_TOKEN') });
  vi.stubEnv('LOCKSTEP_TOKEN', TOKEN);
  expect(await bare('café'.normalize('NFD'))).toMatchObject({ code: 0 });
  vi.stubEnv('LOCKSTEP_ADMIN_TOKEN', ADMIN);
  expect(await bare('cafe')).toMatchObject({
    code: 4,
    stderr: expect.stringContaining('Did you mean café?'),
  });
  expect(await call()).toMatchObject({ code: 2, stderr: expect.stringContaining('GROUP METHOD [ARG...]') });
  vi.stubEnv('LOCKSTEP_URL', '');
  expect(await bare()).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('LOCKSTEP_URL takes an address'),
  });
});

test('a node that cannot be reached fails the call at once, and leaves doubt only under a given key', async () => {
  const plain = ['call', 'café', 'add', '--url', node.url!.replace('https', 'http')];
  expect(await inProcess(plain)).toMatchObject({
    code: 4,
    stderr: expect.stringContaining('begin --url with https://'),
  });
  expect(await inProcess([...plain, '--key', 'k'])).toMatchObject({ code: 3 });
  expect(await inProcess(['call', 'café', 'add', '--url', node.url!])).toMatchObject({
    code: 4,
    stderr: expect.stringContaining('--ca'),
  });
});

test('every attempt has the same key, and a refusal does not undo the doubt about an earlier one', async () => {
  const keys: unknown[] = [];
  const url = await impostor((request, response) => {
    const answer = (status: number, body: unknown) =>
      response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
    if (request.method === 'GET') return answer(200, 'id');
    const attempt = keys.push(request.headers['idempotency-key']);
    if (attempt === 2) request.destroy();
    else answer(503, { code: attempt === 1 ? 'overloaded' : 'unknown-group', detail: 'No.' });
  });
  const { code, stdout } = await inProcess(['call', 'a', 'b', '--url', url, '--json']);
  const { outcome, key } = JSON.parse(stdout);
  expect([code, outcome, keys]).toEqual([3, 'unknown', Array(3).fill(`"${key}"`)]);
});

test('a call outlasts the death of its node and runs once; one that is given up names its key', async () => {
  const own = folder({ 'a.ts': SERVICE });
  const first = await serve(['a.ts', '--replicas', '1'], own);
  const command = (...args: string[]) => [CLI, 'call', 'a', ...args, '--url', first.url];
  const slow = launch(command('slow', '--timeout', '80'));
  await first.printed(/(begun)/);
  await first.stop('SIGKILL');
  const second = await serve(['a.ts', '--replicas', '1', '--port', new URL(first.url).port], own);
  expect([await slow.exited, slow.output]).toEqual([0, expect.stringMatching(/(^|\n)1\n$/)]);

  const [late, stopped] = [
    launch(command('never', '--timeout', '1', '--key', 'k1')),
    launch(command('never', '1')),
  ];
  const piped = spawn(process.execPath, command('echo', '--args', '-'));
  piped.stdin.end(utf16('["é"]\r\n'));
  const [echoed] = await Promise.all([piped.stdout.toArray(), once(piped, 'close')]);
  expect(echoed.join('')).toBe('["é"]\n');
  expect([await late.exited, late.output]).toEqual([3, expect.stringMatching(/within 1 second[^]*--key k1/)]);
  await second.printed(/(parked[^]*parked)/);
  expect([await stopped.stop('SIGINT'), stopped.output]).toEqual([
    3,
    expect.stringMatching(/SIGINT[^]*--key [\da-f-]{36}/),
  ]);
});
