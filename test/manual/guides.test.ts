// The manual's examples, taken from its pages and run as a reader would run them.
import { cpSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/files.js';
import { snippet } from './pages.js';
import { readerOf } from './reader.js';

const CLIENT = `import { connect } from 'lockstep/client'; const client = connect('http://localhost:7400');`;
const withExamples = async (page: string) => {
  const reader = await readerOf(page);
  cpSync(join(ROOT, 'examples'), join(reader.cwd, 'examples'), { recursive: true });
  return reader;
};

test('the README: the bank, and a service of your own', async () => {
  const reader = await readerOf('README.md');
  reader.save('counter.ts');
  await reader.type('npx lockstep run bank.ts --data bank');
  const [deposit, , balance] = await reader.follow('/members/r1/kill');
  expect([JSON.parse(deposit).balance, balance]).toEqual(['500', '"500"']);
  await reader.terminals[0].stop('SIGKILL');

  await reader.type('npx lockstep run counter.ts');
  expect(await reader.run('connect(', '', 'console.log(count, at instanceof Date)')).toBe('1 true\n');
  const [log, found, tried] = await reader.follow('lockstep replay');
  expect(log).toContain("add('visits', 1)");
  expect(found).toContain("'visits' => 1");
  expect(tried).toContain('counter.ts');
});

test('the README: a test under faults', async () => {
  const reader = await readerOf('README.md');
  reader.save('counter.ts');
  const once = "process.env.LOCKSTEP_SEED = '1';";
  expect(await reader.run('simulate<', once, "console.log('passed')")).toContain('passed');
});

test('calling a service, over each protocol, and embedding a node', async () => {
  const reader = await readerOf('docs/calling.md');
  await reader.type('lockstep run bank.ts --listen tcp://127.0.0.1:7401');
  expect((await reader.follow('Idempotency-Key'))[0]).toContain('"balance":"500"');
  await reader.run('bank.deposit', 'const { signal } = new AbortController();');
  const balance = "console.log(await client.group('bank').balance('ann')); await client.close();";
  expect(await reader.run('heartbeatMs', "import { connect } from 'lockstep/client';", balance)).toBe(
    '505\n',
  );
  expect(await (await readerOf('docs/running.md')).run('startNode')).toBe('');
});

test('moving a service over', async () => {
  const reader = await readerOf('docs/moving.md');
  reader.save('orders.ts');
  reader.save('receipts.ts');
  await reader.type('lockstep run orders.ts');
  const { id } = JSON.parse((await reader.follow('/app/orders/orders'))[0]);
  expect(readdirSync(reader.cwd)).toContain(`${id}.txt`);
});

test('fetch apps', async () => {
  const reader = await readerOf('docs/apps.md');
  reader.save('counter.ts');
  expect((await reader.follow('lockstep run counter.ts'))[1]).toBe('1');
  expect(await reader.run('fetchApp', '', 'console.log(await response.text())')).toBe('2\n');
});

test('event streams', async () => {
  const reader = await readerOf('docs/streams.md');
  reader.save('chat.ts');
  await reader.follow('lockstep run chat.ts');
  await reader.terminals[1].printed(/^data: .*(hello)/m);
  const endAtFirst = 'const { log } = console; console.log = (...args) => (log(...args), process.exit());';
  expect(await reader.run('stream.ready', CLIENT + endAtFirst)).toMatch(/ hello \d{4}-/);
});

test('effects: the checkout example', async () => {
  const outputs = await (await withExamples('docs/effects.md')).follow('examples/checkout/provider.js');
  expect(outputs.at(-1)).toContain('500');
});

test('worker threads and pools', async () => {
  const reader = await readerOf('docs/threads.md', {
    'sieve.js': `import { parentPort } from 'node:worker_threads';
      parentPort.on('message', (limit) => parentPort.postMessage([2, 3, 5, 7].filter((prime) => prime <= limit)));`,
    'resize.js': 'export default ({ width }) => width;',
    'thumbnails.ts': snippet('docs/effects.md', 'class Thumbnails'),
  });
  reader.save('primes.ts', 'class Primes');
  await reader.type('lockstep run primes.ts thumbnails.ts --replicas 1');
  expect(await reader.type("curl localhost:7400/call/primes/upTo --json '[6]'")).toBe('[2,3,5]');
  expect(await reader.type("curl localhost:7400/call/thumbnails/resize --json '[[]]'")).toBe('64');
});

test('protocols: interceptors, and one of your own', async () => {
  const reader = await withExamples('docs/protocols.md');
  expect(await reader.run('const authenticate')).toContain('bank deposit ok');
  expect((await reader.follow('--plugin examples/protocol')).at(-1)).toContain('balance');
});

test('naming', async () => {
  const reader = await readerOf('docs/naming.md');
  reader.save('naming.ts');
  expect((await reader.follow('lockstep run naming.ts')).at(-1)).toBe('{"group":"bank"}');
  expect(await reader.run('naming.list(')).toBe('bank value\n');
});

test('domains', async () => {
  const reader = await readerOf('docs/domains.md');
  reader.save('shop.ts');
  expect((await reader.follow('--allow-domains')).at(-1)).toContain('"balance":"500"');
});

test('styles', async () => {
  const reader = await readerOf('docs/styles.md');
  await reader.type('lockstep run bank.ts');
  const all = "console.log((await client.group('bank').balance('ann')));";
  expect(await reader.run("replies: 'majority'", CLIENT, all)).toBe('5\n');
  expect((await reader.follow('style=warm-passive'))[0]).toContain('warm-passive');
});

test('configuration, debugging and backups', async () => {
  const reader = await readerOf('docs/backups.md');
  await reader.type('lockstep run bank.ts');
  for (const cents of [5, 7]) await reader.type(`lockstep call bank deposit ann ${cents}`);
  const [, , log] = await reader.follow('lockstep verify', ' --port 0');
  expect(log).toContain("deposit('ann', 7)");
  expect(await reader.type(snippet('docs/debugging.md', '--at 4').trim().replace('4', 'end'))).toContain(
    "'ann' => 12n",
  );
  reader.save('lockstep.config.json', undefined, 'docs/configuration.md');
  expect(await reader.type('lockstep run --print-config')).toMatch(/style +\S*semi-active/);
});

test('unit tests in memory, and the linearizability checker', async () => {
  const reader = await readerOf('docs/testing.md');
  reader.save('auction.ts', 'class Auction', 'docs/services.md');
  expect(await reader.run('startInMemory', '', 'console.log(await bids)')).toBe('[ 9, 9 ]\n');
  const checker = await readerOf('docs/linearizability.md');
  const printed = await checker.run('checkLinearizable(', '', "console.log('//', result)");
  const squeezed = (text: string) => text.replaceAll(' ', '');
  expect(squeezed(snippet('docs/linearizability.md', 'checkLinearizable('))).toContain(squeezed(printed));
});
