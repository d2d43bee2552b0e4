// The manual's examples that are parts of a service or of a command, each put in the whole that its page describes.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { simulate } from '../../src/testing.js';
import { folder } from '../support/files.js';
import { read, snippet } from './pages.js';
import { portsFor, readerOf } from './reader.js';

const BANK = read('examples/bank.ts');
const withMembers = (members: string) => BANK.replace('async deposit', `${members}\n$&`);
const servicesOf = (files: Record<string, string>) => {
  const cwd = folder(files);
  return Object.keys(files).map((name) => join(cwd, name));
};

test('services: calls between groups, options, and a server that registers itself', async () => {
  const calls = snippet('docs/services.md', 'oneWay<Audit>');
  const reader = await readerOf('docs/services.md', {
    'shop.ts': `${calls.replace('const {', 'export default class { async buy() { const {')} } }`,
    'audit.ts': `export default class {
      records = [];
      record(...args) { this.records.push(args); }
      all() { return this.records; }
    }`,
    'accounts.ts': `${snippet('docs/services.md', 'Condition, Mutex')}
      ${snippet('docs/services.md', 'class Accounts').replace(/}\n$/, '')}
      #opened = new Condition();
      wait() { return this.#opened.wait(); }
      open() { this.#opened.notifyAll(); }
    }`,
    'greeter.ts': snippet('docs/naming.md', 'class Greeter'),
    'naming.ts': snippet('docs/naming.md', '// naming.ts'),
    'counter.ts': snippet('docs/apps.md', '// counter.ts').replace(
      'export default app;',
      snippet('docs/apps.md', 'fetch: app.fetch'),
    ),
  });
  await reader.type(
    'lockstep run shop.ts bank.ts audit.ts accounts.ts greeter.ts naming.ts counter.ts --replicas 1',
  );
  const call = async (words: string) => JSON.parse(await reader.type(`lockstep call ${words}`));
  await reader.type('lockstep call shop buy');
  await expect.poll(() => call('audit all')).toEqual([['deposit', '500']]);
  expect(await call('naming resolve services/greeter')).toEqual({ group: 'greeter' });
  expect(await reader.type('curl -X POST localhost:7400/app/counter/add')).toBe('1');

  const scheduler = async (group: string) =>
    JSON.parse(await reader.type(`curl localhost:7400/admin/groups/${group}/inspection`)).scheduler;
  expect(await scheduler('counter')).toMatchObject({ scheduling: 'concurrent' });
  const waiting = call('accounts wait ann');
  await expect.poll(async () => (await scheduler('accounts')).operations.count).toBe(1);
  await reader.type('lockstep call accounts open bob');
  expect(await waiting).toBe(true);
});

test('state and styles: the hooks keep every promise under faults', async () => {
  const services = servicesOf({
    'bank.ts': `${snippet('docs/state.md', 'transient(new Map')}
      ${withMembers(`${snippet('docs/state.md', 'getState()')} ${snippet('docs/styles.md', 'reads:')}
        format(cents) {
          if (!formats.has('en')) formats.set('en', new Intl.NumberFormat('en'));
          return formats.get('en').format(cents);
        }`)}`,
    'store.ts': `export default class {
      static lockstep = { updateEvery: 3 };
      #values = new Map();
      #changed = new Set();
      add(key) { return this.#changed.add(key), this.#values.set(key, (this.#values.get(key) ?? 0) + 1).get(key); }
      ${snippet('docs/styles.md', 'getUpdate()')}
    }`,
  });
  const { calls } = await simulate({
    ...{ services, seed: 1, seeds: 6, styles: ['warm-passive'], output: false },
    workload: {
      deposit: ({ bank }) => bank.deposit('ann', 1),
      balance: ({ bank }) => bank.balance('ann'),
      format: ({ bank }) => bank.format(1000),
      add: ({ store }, { pick }) => store.add(pick(['a', 'b', 'c'])),
    },
  });
  expect(calls).toMatchObject({ ok: expect.toSatisfy((count) => count > 50), failed: 0 });
});

test('streams: a workload that follows a topic', async () => {
  const reader = await readerOf('docs/streams.md');
  reader.save('chat.ts');
  const before = "import { simulate } from 'lockstep/testing'; const { calls } = await simulate({";
  const after = ", services: ['chat.ts'], seed: 1, seeds: 1 }); console.log(calls.ok > 0);";
  expect(await reader.run('async workload', before, after)).toBe('true\n');
});

test('upgrading: which value wins, and onUpgrade', async () => {
  const rules = snippet('docs/upgrading-state.md', 'const LIMITS').replace(
    /}\n$/,
    'use() { return [LIMITS.max, ++LIMITS.used, this.fee, KEY]; } }',
  );
  const reader = await readerOf('docs/upgrading-state.md', {
    'rules.ts': rules,
    'bank.ts': `let nextId = 0;\n${withMembers('open() { return ++nextId; }')}`,
    'bank-v2.ts': `class Account { constructor(public cents: bigint) {} }
      export default class {
        #accounts = new Map();
        #opened = 0;
        ${snippet('docs/upgrading-state.md', 'onUpgrade(previous')}
        show() { return [String(this.#accounts.get('ann').cents), this.#opened]; }
      }`,
  });
  const call = async (words: string) => JSON.parse(await reader.type(`lockstep call ${words}`));
  await reader.type('lockstep run rules.ts bank.ts --replicas 1');
  const [, , , key] = await call('rules use');
  writeFileSync(
    join(reader.cwd, 'rules.ts'),
    rules.replace('max: 5', 'max: 6').replace('fee = 5', 'fee = 6'),
  );
  await reader.type('lockstep upgrade rules.ts');
  expect(await call('rules use')).toEqual([6, 2, 5, key]);

  for (const words of ['bank deposit ann 5', 'bank open']) await call(words);
  await reader.type('lockstep upgrade bank-v2.ts --group bank');
  expect(await call('bank show')).toEqual(['5', 1]);
});

test('effects: a shop that charges a card', async () => {
  const reader = await readerOf('docs/effects.md', {
    'provider.js': `import { createServer } from 'node:http';
      createServer(({ headers }, response) => response.end('paid', () => console.log(headers)))
        .listen(process.argv[2], '127.0.0.1', () => console.log('listening'));`,
  });
  for (const name of ['payments.ts', 'shop.ts']) reader.save(name);
  await reader.type('export PAYMENTS_URL=http://127.0.0.1:7500 PAYMENTS_SECRET_KEY=sk_test_123456');
  await reader.type('node provider.js 7500 &');
  await reader.type('lockstep run shop.ts');
  expect(await reader.type('lockstep call shop buy visa')).toBe('1\n');
  await reader.terminals[0].printed(/Bearer sk_test_123456.*(idempotency-key)/s);
});

test('ways to start a node, and to reach it', async () => {
  const swaps = { '/var/lib/': 'var/', '/tmp/': `${folder()}/` };
  const reader = await readerOf('docs/protocols.md', { 'audit.ts': 'export default class {}' }, swaps);
  const started = async (containing: string, page: string) => {
    await reader.terminals.at(-1)?.stop('SIGTERM');
    return (await reader.follow(containing, '', page))[0];
  };
  await started('audit.ts', 'docs/running.md');
  expect(await reader.type('lockstep verify var/bank')).toMatch(/audit: ok.*bank: ok/s);

  await started('--allow-origin', 'docs/calling.md');
  const from = (origin: string) =>
    reader.type(`curl localhost:7400/call/bank/balance --json '["ann"]' -H 'Origin: ${origin}'`);
  expect(await from('http://localhost:5173')).toBe('"0"');
  await expect(from('http://localhost:5174')).rejects.toThrow('403');

  await started('unix:///', 'docs/protocols.md');
  const overSocket = `import { connect } from 'lockstep/client';
    await connect('unix:///tmp/bank.sock').group('bank').deposit('ann', 5);`;
  writeFileSync(join(reader.cwd, 'socket.js'), reader.moved(overSocket));
  await reader.type('node socket.js');
  expect(await reader.follow('Lockstep-Metadata')).toEqual(['"5"']);
});

test('domains: going on with another id', async () => {
  const reader = await readerOf('docs/domains.md', {}, await portsFor('7600', '7601'));
  reader.save('shop.ts');
  await reader.follow('--allow-domains');
  await reader.terminals[0].stop('SIGTERM');
  await reader.type(
    'lockstep run bank.ts --data other --port 7600 --listen tcp://127.0.0.1:7601 --token-file east-token --allow-domains',
  );
  const id = JSON.parse(await reader.type('curl localhost:7600/ping'));
  for (const line of snippet('docs/domains.md', '/rebind').trim().split('\n'))
    await reader.type(line.replace('5f0c2a9be1d34477', id));
  expect(JSON.parse(await reader.type('lockstep call shop buy 3')).balance).toBe('3');
});
