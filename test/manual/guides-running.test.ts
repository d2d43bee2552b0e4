// The pages on securing, changing and watching a node, run as a reader would run them.
import { spawnSync } from 'node:child_process';
import { cpSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../support/files.js';
import { SOAK } from '../support/scale.js';
import { commandsIn, read, snippet } from './pages.js';
import { portsFor, readerOf } from './reader.js';

const BANK_V2 = read('examples/bank.ts').replace('async balance', 'version() { return 2; }\n$&');
const IMPORTS = "import { readFileSync } from 'node:fs'; import { connect } from 'lockstep/client';";

test('security: certificates, tokens, and rotating one', async () => {
  const reader = await readerOf('docs/security.md', {}, { 'bank.example': 'localhost' });
  await reader.follow('CN=bank-ca');
  await reader.follow('subjectAltName');
  const [, , balance, shown] = await reader.follow('--admin-token-file');
  expect([balance, shown]).toEqual(['"0"', expect.stringContaining('bank')]);
  const deposit = "console.log((await client.group('bank').deposit('ann', 5)).balance);";
  expect(await reader.run("tls://bank.example:7401'", IMPORTS, deposit)).toBe('5\n');

  const [, start, curl] = commandsIn(snippet('docs/security.md', '--admin-token-file'));
  const askWith = (file: string) => reader.type(curl.replace('cat token', `cat ${file}`)).catch(String);
  const restartWith = async (files: string) => {
    await reader.type(`cat ${files} > token`);
    expect(await reader.terminals.at(-1)!.stop('SIGTERM')).toBe(0);
    await reader.type(start);
    return Promise.all(['old', 'new'].map(askWith));
  };
  await reader.type('cp token old; openssl rand -hex 32 > new');
  expect(await restartWith('old new')).toEqual(['"5"', '"5"']);
  expect(await restartWith('new')).toEqual([expect.stringContaining('401'), '"5"']);
});

test('admin commands, and their routes', async () => {
  const reader = await readerOf('docs/admin.md', {
    'bank-v2.ts': BANK_V2,
    'shop.ts': 'export default class { order(...args) { return args; } }',
  });
  await reader.type('lockstep run bank.ts shop.ts');
  const [status] = await reader.follow('lockstep group create');
  const headings = (table: string) => /^GROUP.*/m.exec(table)![0].split(/ +/);
  expect(headings(status)).toEqual(headings(snippet('docs/admin.md', '$ lockstep status')));
  expect(await reader.type('lockstep call savings version')).toBe('2\n');
  expect(await reader.type('lockstep group show savings')).toMatch(/semi-active.*r5/s);

  const [deposit, order, transfer] = (await reader.follow('--text 4711')).map((text) => JSON.parse(text));
  expect([deposit.balance, order, Object.keys(transfer)]).toEqual([
    '1000',
    [{ item: 'tea' }, '4711'],
    ['receipt', 'at'],
  ]);

  await reader.type('curl -X POST localhost:7400/admin/groups/bank/members/r1/kill');
  await reader.terminals[1].printed(/bank.*(r1)/);
  const { events } = JSON.parse((await reader.follow('/admin/events'))[0]);
  expect(events).toContainEqual(expect.objectContaining({ kind: 'fault', group: 'bank' }));
  const [inspection] = await reader.follow('/inspection', '', 'docs/monitoring.md');
  expect(JSON.parse(inspection).scheduler).toMatchObject({ scheduling: 'serial' });
});

test('upgrading: on a running node, at a restart, on a save, and in the simulator', async () => {
  const reader = await readerOf('docs/upgrading.md', { 'bank-v2.ts': BANK_V2 });
  const [upgrade, watch] = read('docs/upgrading.md').match(/(?<=`)lockstep (?:upgrade|run) [^`]+/g)!;
  const edit = (version: number) =>
    writeFileSync(join(reader.cwd, 'bank.ts'), BANK_V2.replace('return 2', `return ${version}`));
  const version = async () => Number(await reader.type('lockstep call bank version'));
  const oneSeed = "process.env.LOCKSTEP_SEED = '1';";
  expect(await reader.run("fault: 'upgrade'", oneSeed, "console.log('passed')")).toContain('passed');

  await reader.type('lockstep run bank.ts');
  await reader.type('lockstep call bank deposit ann 5');
  edit(2);
  await reader.type(upgrade);
  expect(await version()).toBe(2);
  await reader.terminals[0].stop('SIGTERM');
  edit(3);
  await reader.type(watch);
  expect(await version()).toBe(3);
  edit(4);
  await expect.poll(version).toBe(4);
  expect(await reader.type('lockstep call bank balance ann')).toBe('"5"\n');
});

test('configuration: the file, a variable, a flag, and a logger of your own', async () => {
  const reader = await readerOf(
    'docs/configuration.md',
    {},
    { '/var/lib/': 'var/', ...(await portsFor('8080')) },
  );
  const kill = "node.kill('bank', 'r1'); await node.close();";
  const lines = (await reader.run('const logger', '', kill)).trim().split('\n');
  expect(lines.map((line) => JSON.parse(line))).toContainEqual(
    expect.objectContaining({ event: 'fault', group: 'bank' }),
  );

  reader.save('lockstep.config.json');
  await reader.follow('LOCKSTEP_PORT=8080');
  await reader.type('curl -X POST localhost:8080/admin/groups/bank/members/r5/kill');
  const fault = await reader.terminals[0].printed(/^(.*"event":"fault".*)\n/m);
  const shown = JSON.parse(snippet('docs/configuration.md', '"event": "fault"'));
  expect(Object.keys(JSON.parse(fault)).sort()).toEqual(Object.keys(shown).sort());
});

test('debugging: a bank that lets an account be overdrawn', async () => {
  const bank = (guard: string) => `export default class Bank {
    #balances = new Map<string, bigint>();
    deposit(account: string, cents: number) { return this.#add(account, BigInt(cents)); }
    withdraw(account: string, cents: number) { ${guard} return this.#add(account, -BigInt(cents)); }
    #add(account: string, cents: bigint) {
      return this.#balances.set(account, (this.#balances.get(account) ?? 0n) + cents).get(account);
    }
  }`;
  const page = 'docs/debugging.md';
  const reader = await readerOf(page, { 'bank.ts': bank('') }, { '--inspect-brk': '--inspect-brk=0' });
  await reader.type('lockstep run bank.ts');
  for (const call of ['deposit ann 500', 'deposit bob 50', 'withdraw ann 700'])
    await reader.type(`lockstep call bank ${call}`);
  await expect(reader.type('lockstep call bank withdraw bob all')).rejects.toThrow('exited with 1');
  await reader.terminals[0].stop('SIGTERM');

  const withoutTime = (text: string) => text.replace(/\d{4}-\S+Z/, '');
  const shown = withoutTime(snippet(page, 'bank at position 4'));
  expect(withoutTime((await reader.follow('--at 4'))[0])).toBe(shown);
  const [overdrawn, refused] = await reader.follow('--until');
  expect(overdrawn).toContain("withdraw('ann', 700)");
  expect(refused).toContain("withdraw('bob', 'all')");

  const guard = "if (this.#balances.get(account) < cents) throw new Error('Not enough money.');";
  writeFileSync(join(reader.cwd, 'bank.ts'), bank(guard));
  const [command, ...output] = snippet(page, '$ lockstep replay .lockstep --try').split('\n');
  await expect(reader.type(command.slice(2))).rejects.toThrow(output.slice(0, -2).join('\n'));

  await reader.type('export NODE_OPTIONS=--inspect-port=0');
  for (const example of ['--break-at 4', '--inspect-brk'])
    expect((await reader.follow(example))[0]).toContain('Debugger listening');
});

test('debugging: a field that getState leaves out', async () => {
  const page = 'docs/debugging.md';
  const reader = await readerOf(page, {
    'tickets.ts': `export default class {
      #serial = 0;
      issue() { return ++this.#serial; }
      getState() { return {}; }
      setState() {}
    }`,
  });
  await reader.type('lockstep run tickets.ts --replicas 1');
  const issue = 'lockstep call tickets issue';
  for (const line of [issue, issue, 'curl -X POST localhost:7400/admin/groups/tickets/checkpoint', issue])
    await reader.type(line);
  await reader.terminals[0].stop('SIGKILL');
  const [command, ...output] = snippet(page, '$ lockstep replay .lockstep --compare').split('\n');
  const withoutPositions = (text: string) => text.replace(/position \d+/g, '');
  expect(withoutPositions(await reader.type(command.slice(2)).catch(String))).toContain(
    withoutPositions(output.join('\n')),
  );
});

test('the examples: each runs with its command, and a lease passes on', async () => {
  const reader = await readerOf('docs/examples.md', {}, { '10000': '1000' });
  cpSync(join(ROOT, 'examples'), join(reader.cwd, 'examples'), { recursive: true });
  const files = read('docs/examples.md').match(/(?<=`npx lockstep run )[^`]+/g)!;
  await reader.type(`npx lockstep run ${files.join(' ')} --replicas 1`);
  const [ann, bob] = (await reader.follow('/leases/acquire')).map((text) => JSON.parse(text));
  expect(bob.token).toBeGreaterThan(ann.token);
  expect(new Date(bob.expiresAt) - new Date(ann.expiresAt)).toBeGreaterThanOrEqual(1000);
});

const hasPrometheus =
  process.env.REQUIRE_PROMETHEUS !== undefined || spawnSync('prometheus', ['--version']).status === 0;

test.runIf(hasPrometheus)(
  'monitoring: Prometheus scrapes a node, and each alert has figures to judge',
  async () => {
    const page = 'docs/monitoring.md';
    const reader = await readerOf(page, {}, { '/etc/lockstep/': '', ...(await portsFor('9090')) });
    await reader.type('for file in token admin-token; do openssl rand -hex 32 > $file; done');
    await reader.type('lockstep run bank.ts --token-file token --admin-token-file admin-token');
    await reader.type('lockstep call bank deposit ann 5 --token-file token');
    reader.save('prometheus.yml', 'scrape_configs');
    await reader.type('echo "global: { scrape_interval: 200ms }" >> prometheus.yml');
    await reader.type(
      'prometheus --config.file prometheus.yml --storage.tsdb.path series --web.listen-address 127.0.0.1:9090',
    );
    const query = async (expression: string) => {
      const url = reader.moved('http://127.0.0.1:9090/api/v1/query');
      const { data, error } = await (
        await fetch(`${url}?${new URLSearchParams({ query: expression })}`)
      ).json();
      return error ?? data.result.length;
    };
    await expect.poll(() => query('rate(lockstep_serving[1m])'), { interval: 200 }).toBe(1);

    const alerts = read(page)
      .split('## Alerts')[1]
      .match(/(?<=^\| `)[^`]+/gm)!
      .map((alert) => alert.replaceAll('\\|', '|'));
    expect(alerts.length).toBeGreaterThan(5);
    // With `bool` a comparison keeps the series for which it is false.
    for (const alert of alerts)
      expect(await query(alert.replace(/ (==|>|<) /g, ' $1 bool ')), alert).toBeGreaterThan(0);

    const [diverged, failing] = ['diverged', '[15m]'].map((text) =>
      alerts.find((alert) => alert.includes(text))!,
    );
    expect(await query(failing)).toBe(0);
    for (const member of ['r1', 'r2', 'r3', 'r4']) {
      const kill = `curl -X POST localhost:7400/admin/groups/bank/members/${member}/kill -H "Lockstep-Token: $(cat admin-token)"`;
      await expect.poll(() => reader.type(kill).catch(String)).toContain('"killed"');
    }
    await expect.poll(() => query(failing), { interval: 200 }).toBe(1);
    expect(await query(diverged)).toBe(0);
  },
);

// It installs the SDK.
test.runIf(SOAK)('tracing: the spans reach a collector', async () => {
  let received = '';
  const collector = createServer((request, response) =>
    request.on('data', (data) => (received += data)).on('end', () => response.end('{}')),
  );
  await once(collector.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void collector.close());
  const shop = snippet('docs/domains.md', 'class Shop').replace('@east', '');
  const reader = await readerOf('docs/tracing.md', { 'shop.ts': shop });
  await reader.type(`rm -r node_modules; npm install "$(npm pack --silent --ignore-scripts "${ROOT}")"`);
  await reader.follow('npm install');
  await reader.type(`export OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:${collector.address().port}`);
  reader.save('tracing.mjs');
  await reader.follow('--import');
  await reader.type('lockstep call shop buy 5');
  expect(await reader.terminals[0].stop('SIGTERM')).toBe(0);
  expect(received.match(/(?<="name":")\w+\/\w+/g)!.sort()).toEqual([
    'bank/deposit',
    'bank/deposit',
    'shop/buy',
  ]);
});
