// The guide to operating a cluster, from an empty folder on each of three hosts. The hosts are addresses of loopback.
import { spawnSync } from 'node:child_process';
import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { hasEtcd } from '../../scripts/etcd.js';
import { commandsIn, read, snippet } from './pages.js';
import { portsFor, readerOf } from './reader.js';

const [PAGE, SECURITY] = ['docs/operations.md', 'docs/security.md'];
const canRun =
  process.env.REQUIRE_ETCD !== undefined ||
  (process.platform === 'linux' && hasEtcd() && spawnSync('etcdctl', ['version']).status === 0);
const lineOf = (containing: string, page = PAGE) =>
  commandsIn(snippet(page, containing)).find((line) => line.includes(containing))!;

async function hostOf(name: string, number: number, ports: Record<string, string>) {
  const reader = await readerOf(
    PAGE,
    {},
    {
      ...ports,
      'NAME=a ADDRESS=10.0.0.1': `NAME=${name} ADDRESS=127.0.0.${number}`,
      // etcd holds a peer's address against its certificate, and on loopback all come from localhost.
      'bank.example': 'localhost',
      'IP:10.0.0.1': `IP:127.0.0.${number}`,
      '10.0.0.': '127.0.0.',
      '/var/lib/': 'var/',
      '/srv/': 'srv/',
    },
  );
  const started = async (line: string) => {
    await reader.type(line);
    return reader.terminals.at(-1)!;
  };
  const host = Object.assign(reader, {
    etcd: undefined as (typeof reader.terminals)[number],
    node: undefined as (typeof reader.terminals)[number],
    startEtcd: async (more = '') => void (host.etcd = await started(lineOf('etcd --name') + more)),
    startNode: async (more = '') => void (host.node = await started(lineOf('--zone') + more)),
    wipe: (path: string) => rmSync(join(reader.cwd, path), { recursive: true }),
    ready: () => reader.type('curl $LOCKSTEP_URL/readyz --cacert ca.pem --retry 60 --retry-delay 1'),
    balance: async () => JSON.parse(await reader.type('lockstep call bank balance ann')),
  });
  return host;
}

test.runIf(canRun)(
  'a cluster is deployed, upgraded, mended, backed up and restored',
  { timeout: 600_000 },
  async () => {
    const ports = await portsFor('7400', '7500', '2379', '2380');
    const hosts = await Promise.all(['a', 'b', 'c'].map((name, index) => hostOf(name, index + 1, ports)));
    const [a, b, c] = hosts;
    const onEach = (work: (host: typeof a) => Promise<unknown>) => Promise.all(hosts.map(work));
    const share = (...names: string[]) => {
      for (const name of names) for (const { cwd } of [b, c]) cpSync(join(a.cwd, name), join(cwd, name));
    };

    await a.type('lockstep run bank.ts');
    await a.type('lockstep call bank deposit ann 7 --key first');
    await a.terminals[0].stop('SIGTERM');

    await a.type(lineOf('umask', SECURITY));
    await a.follow('CN=bank-ca', '', SECURITY);
    share('token', 'admin-token', 'ca.pem', 'ca.key');
    await onEach(async (host) => {
      await host.follow('subjectAltName', '', SECURITY);
      host.wipe('ca.key');
      for (const line of ['export NAME', 'export ETCD=']) await host.type(lineOf(line));
      await host.startEtcd();
    });
    await a.follow('auth enable');
    share('etcd-password');
    await a.follow('cluster import');
    await onEach((host) => host.startNode());
    await onEach((host) => host.type(lineOf('export LOCKSTEP_URL')));
    await onEach((host) => host.ready());
    const [, shown, deposit] = await b.follow('lockstep cluster show');
    expect(shown.match(/serving in rack-\w/g)).toHaveLength(3);
    expect(JSON.parse(deposit).balance).toBe('507');
    expect(JSON.parse(await c.type('lockstep call bank deposit ann 7 --key first')).balance).toBe('7');

    const metrics = await a.type(
      'curl $LOCKSTEP_URL/metrics --cacert ca.pem -H "Authorization: Bearer $(cat token)"',
    );
    const named = read(PAGE).match(/(?<=`)lockstep_\w+/g)!;
    expect(named.filter((name) => !new RegExp(`^${name}[ {]`, 'm').test(metrics))).toEqual([]);

    // Upgrading a service.
    const edited = read('examples/bank.ts').replace('async balance', 'version() { return 2; }\n$&');
    for (const { cwd } of hosts) writeFileSync(join(cwd, 'bank.ts'), edited);
    await b.type('lockstep upgrade bank.ts');
    expect(await c.type('lockstep call bank version')).toBe('2\n');

    // Replacing a host.
    expect(await c.node.stop('SIGTERM')).toBe(0);
    const [id] = /^\w+(?=, started, c,)/m.exec(await a.type('etcdctl member list'))!;
    await a.type(`etcdctl member remove ${id}`);
    await c.etcd.stop('SIGKILL');
    c.wipe('var');
    // etcd refuses a change of members for some seconds after another.
    const add = () => a.type('etcdctl member add c --peer-urls https://10.0.0.3:2380').catch(String);
    await expect.poll(add, { interval: 500 }).toContain('added to cluster');
    await c.startEtcd(' --initial-cluster-state existing');
    await c.startNode();
    await c.ready();
    expect(await c.balance()).toBe('507');

    // Restarting a node.
    expect(await a.node.stop('SIGTERM')).toBe(0);
    await a.startNode();
    await a.ready();

    const [, verified, replayed] = await a.follow('cluster export');
    for (const output of [verified, replayed]) expect(output).toContain('bank: ok');
    await a.type('lockstep call bank deposit ann 1000');
    await a.type('lockstep restore /srv/backups/monday restored');
    expect(await onEach((host) => host.node.stop('SIGTERM'))).toEqual([0, 0, 0]);
    await a.type(`${lineOf('cluster import').replace('.lockstep', 'restored')} --domain again`);
    for (const host of hosts) host.wipe('var/lockstep');
    await onEach((host) => host.startNode(' --domain again'));
    expect(await b.balance()).toBe('507');
    expect(await b.type('lockstep call bank version')).toBe('2\n');
  },
);

test.runIf(canRun)('an etcd that is full gets room, and the node goes on', async () => {
  const reader = await readerOf(PAGE, {}, await portsFor('2379', '2380'));
  const etcd = `etcd --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379 \
    --listen-peer-urls http://127.0.0.1:2380 --quota-backend-bytes`;
  await reader.type(`${etcd} 2000000`);
  await reader.type('lockstep run bank.ts --etcd http://127.0.0.1:2379 --node a');
  writeFileSync(join(reader.cwd, 'name.json'), JSON.stringify('x'.repeat(900_000)));
  const fill = () => reader.type('lockstep call bank balance --file name.json --timeout 2').catch(String);
  await reader.type('lockstep call bank deposit ann 5');
  await expect.poll(fill).toMatch(/exited with 4.*disarm/s);

  await reader.terminals[0].stop('SIGTERM');
  await reader.type(`${etcd} 100000000`);
  await reader.type('etcdctl alarm disarm --endpoints 127.0.0.1:2379');
  expect(JSON.parse(await reader.type('lockstep call bank deposit ann 2')).balance).toBe('7');
});
