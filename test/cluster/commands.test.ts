import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { freePort } from '../../scripts/etcd.js';
import { startNode } from '../../src/index.js';
import { importFolder } from '../../src/node/cluster/import.js';
import { clusterSettingsOf } from '../../src/node/cluster/options.js';
import { failureOf } from '../logging/support.js';
import type Ledger from '../services/ledger.js';
import { embeddedCluster } from '../support/cluster.js';
import { inProcess } from '../support/command.js';
import { describeWithEtcd, ownEtcd, sharedEtcd } from '../support/etcd.js';
import { folder, project, ROOT } from '../support/files.js';
import { CLI, http, launch, LEDGER, lockstep, statusOf } from '../support/process.js';
import { SOAK } from '../support/scale.js';

const quiet = () => undefined;

describe('options of a cluster', () => {
  const etcd = ['http://127.0.0.1:2379'];
  test.each([
    [{ etcd }, /needs a name of its own/],
    [{ etcd: [], node: 'a' }, /must be a list/],
    [{ etcd: ['127.0.0.1:2379'], node: 'a' }, /"127.0.0.1:2379" is not an address of etcd/],
    [{ etcd: ['http://root:hunter2@127.0.0.1:2379'], node: 'a' }, /^(?!.*hunter2).*can't hold credentials/],
    [{ etcd, node: 'a/b' }, /A node's name has 1 to 63/],
    [{ etcd, node: 'a', domain: '../x' }, /A domain's name/],
    [{ etcd, node: 'a', peer: '127.0.0.1:70000' }, /from 0 to 65535/],
    [{ etcd, node: 'a', peer: 'tcp://127.0.0.1:1' }, /an IP address or a name/],
    [{ etcd, node: 'a', advertise: '0.0.0.0' }, /No node can be reached/],
    [{ etcd, node: 'a', etcdUser: 'lockstep' }, /goes with a password/],
    [{ etcd, node: 'a', etcdTls: { ca: 'x' } }, /Write it with https/],
    [{ etcd, node: 'a', peerTls: { ca: 'x' } }, /together/],
    [{ etcd, node: 'a', zones: 'x' }, /"zones" is not an option of cluster/],
  ])('%j is refused', (options, message) => {
    expect(() => clusterSettingsOf(options as never)).toThrow(message);
  });

  test.each([
    ['10.0.0.1', { host: '10.0.0.1', port: 0 }],
    [':7500', { host: undefined, port: 7500 }],
    ['[::1]:7500', { host: '::1', port: 7500 }],
    ['::', { host: '::', port: 0 }],
    ['localhost:7500', { host: '127.0.0.1', port: 7500 }],
  ])('the peer %s is understood', (peer, place) => {
    expect(clusterSettingsOf({ etcd, node: 'a', peer }).peer).toEqual(place);
  });

  test('a flag of a cluster is refused without --etcd', async () => {
    expect(await lockstep(['run', LEDGER, '--node', 'a'])).toEqual({
      code: 2,
      output: 'lockstep: --node is for a node of a cluster, so give --etcd too.\n',
    });
  });
});

describeWithEtcd('moving data', () => {
  const etcd = sharedEtcd();

  test('a folder goes into a cluster and out again, with its keys, its trimmed log and its unanswered calls', async () => {
    const files = project({ 'audit.ts': `export { default } from ${JSON.stringify(LEDGER)};` });
    const [services, data] = [[LEDGER, join(files, 'audit.ts')], join(files, 'my dätä')];
    const alone = await startNode({ services, data, replicas: 1, report: quiet });
    const keyed = (node: typeof alone) => node.group<Ledger>('ledger', { idempotencyKey: 'k' }).add('keyed');
    const first = await keyed(alone);
    for (const id of ['a', 'b', 'c']) {
      await alone.group<Ledger>('ledger').addBoth(id, 'audit');
      await alone.checkpoint('ledger');
    }
    const entries = await alone.group<Ledger>('ledger').entries();
    const cluster = embeddedCluster(etcd, { services });
    const flags = ['--etcd', etcd.urls.join(), '--domain', cluster.domain];
    const importing = (from: string, domain = cluster.domain) =>
      importFolder(from, { etcd: etcd.urls, domain }, quiet);
    expect((await failureOf(importing(data))).message).toMatch(/is in use by/);
    await alone.close();

    expect((await failureOf(cluster.add('a', { data }))).message).toMatch(
      /holds audit, ledger.*cluster import/,
    );
    expect(await lockstep(['cluster', 'import', data, ...flags])).toEqual({
      code: 0,
      output: expect.stringMatching(/^Moved audit, ledger/),
    });
    expect((await failureOf(startNode({ services, data }))).message).toMatch(
      /have been moved into a cluster/,
    );
    expect((await failureOf(importing(data, 'another'))).message).toMatch(
      /moved already, into another cluster/,
    );
    const astray = cluster.add('a', { data, cluster: { domain: 'another' } });
    expect((await failureOf(astray)).message).toMatch(/belongs to a cluster, and this etcd has none/);
    // As if it had been killed just before its end.
    const mark = join(data, '.moved');
    writeFileSync(mark, readFileSync(mark, 'utf8').replace('true', 'false'));
    expect((await failureOf(cluster.add('a', { data }))).message).toMatch(/did not end/);
    expect(await importing(data)).toEqual(['audit', 'ledger']);

    const [a, b] = await Promise.all([cluster.add('a', { data, port: 0 }), cluster.add('b')]);
    expect([await keyed(b), await b.group<Ledger>('ledger').entries()]).toEqual([first, entries]);
    await b.checkpoint('ledger');
    entries.push(await b.group<Ledger>('ledger').addBoth('d', 'audit'));

    const backup = join(files, 'backups/monday');
    expect(await lockstep(['cluster', 'export', backup, '--url', a.url!])).toMatchObject({ code: 0 });
    expect((await lockstep(['replay', backup, '--group', 'ledger'])).output).toMatch(
      /ok.*reproduced [1-9]\d* digests? and 1 checkpoint/,
    );
    const again = await http(`${a.url}/admin/export`, { body: JSON.stringify({ folder: backup }) });
    expect([again.status, readdirSync(join(files, 'backups'))]).toEqual([400, ['monday']]);
    expect((await failureOf(importing(backup))).message).toMatch(/has a group audit already/);
    expect(existsSync(join(backup, '.moved'))).toBe(false);
    expect((await lockstep(['cluster', 'show', '--url', a.url!])).output).toMatch(
      /a: serving; leads.*\n {2}b: serving/,
    );
    expect((await lockstep(['status', 'audit', '--url', a.url!])).output).toMatch(
      /\naudit +active +serving +[ab] .* r\d+ +[ab] +active[^]*\nb +serving.*\n\nHealthy/,
    );

    expect((await http(`${a.url}/metrics`, { method: 'GET' })).text).toMatch(
      /^lockstep_log_entries{group="audit"} [1-9].*^lockstep_nodes 2$/ms,
    );

    await importing(backup, 'restored');
    const restored = await embeddedCluster(etcd, { services }, 'restored').add('a');
    expect([await keyed(restored), await restored.group<Ledger>('ledger').entries()]).toEqual([
      first,
      entries,
    ]);
    await expect
      .poll(async () => (await restored.group<Ledger>('audit').entries()).map(({ id }) => id))
      .toEqual([...'abcd'].flatMap((id) => [id, `${id} one-way`]));
  });

  test('an export is verified, and restored to a position between two of its calls', async () => {
    const node = await embeddedCluster(etcd, { services: [LEDGER], replicas: 1 }).add('a', { port: 0 });
    const ledger = node.group<Ledger>('ledger');
    for (const id of ['a', 'b']) {
      await ledger.add(id);
      await node.checkpoint('ledger');
    }
    await ledger.add('c');
    const kept = await ledger.entries();
    const { position } = (await statusOf(node.url!)).ledger;
    await ledger.add('given up');

    const [backup, data] = [join(folder(), 'export'), join(folder(), 'restored')];
    for (const args of [
      ['cluster', 'export', backup, '--url', node.url!],
      ['verify', backup],
      ['restore', backup, data, '--to', String(position)],
      ['verify', data],
    ]) {
      const { code, output } = await inProcess(args);
      expect(code, output).toBe(0);
    }
    const alone = await startNode({ services: [LEDGER], data, replicas: 1, report: quiet });
    expect(await alone.group<Ledger>('ledger').entries().finally(alone.close)).toEqual(kept);
  });

  test('an import that etcd has no room for leaves the folder as it was', async () => {
    const full = await ownEtcd({ flags: ['--quota-backend-bytes', '500000'] });
    const options = { services: [LEDGER], data: folder(), replicas: 1, report: quiet };
    const alone = await startNode(options);
    await alone.group<Ledger>('ledger').add('x'.repeat(900_000));
    await alone.close();
    expect((await failureOf(importFolder(options.data, { etcd: full.urls }, quiet))).message).toMatch(
      /space exceeded/,
    );
    const again = await startNode(options);
    expect(await again.group<Ledger>('ledger').entries().finally(again.close)).toHaveLength(1);
  });

  test.runIf(SOAK)(
    'an import of a log that ends in a call that never does is refused, and says how to go on',
    async () => {
      const files = folder({ 'spin.ts': 'export default class { spin() { for (;;); } }' });
      const [file, data] = [join(files, 'spin.ts'), join(files, 'data')];
      const killed = launch([CLI, 'run', file, '--data', data, '--port', '0', '--replicas', '1']);
      const url = await killed.printed(/serving on (http\S+\d)/);
      const { position } = (await statusOf(url)).spin;
      void http(`${url}/call/spin/spin`, { body: '[]' }).catch(quiet);
      await expect.poll(async () => (await statusOf(url)).spin.position).toBeGreaterThan(position);
      await killed.stop('SIGKILL');

      const importing = () => importFolder(data, { etcd: etcd.urls, domain: 'poisoned' }, quiet);
      expect((await failureOf(importing())).message).toMatch(
        /a step of spin ran for more than 60 s.*SIGTERM/,
      );
      await (await startNode({ services: [file], data, replicas: 1, report: quiet })).close();
      expect(await importing()).toEqual(['spin']);
    },
  );

  test.runIf(SOAK)('a node that finds no etcd says so, and one whose name is taken is refused', async () => {
    const nowhere = ['--etcd', `http://127.0.0.1:${await freePort()}`, '--node', 'a', '--data', folder()];
    const cluster = embeddedCluster(etcd, { services: [LEDGER] });
    await cluster.add('a');
    const [lost, twin] = await Promise.all([
      lockstep(['run', LEDGER, ...nowhere]),
      failureOf(cluster.add('a', { data: folder() })),
    ]);
    expect(lost).toEqual({
      code: 1,
      output: expect.stringMatching(/Waiting for etcd.*Can't join the cluster.*ECONNREFUSED/s),
    });
    expect(twin.message).toMatch(/"a" is running already/);
  });

  test.runIf(SOAK)(
    '`npm run cluster` serves the bank on three nodes, and stops all that it started',
    async () => {
      const port = await freePort();
      Object.assign(process.env, { CLUSTER_DATA: folder(), CLUSTER_PORT: port });
      const script = launch([join(ROOT, 'scripts/cluster.js')]);
      try {
        await script.printed(/((?:Lockstep is serving.*){3})/s);
        const url = `http://127.0.0.1:${port + 2}`;
        expect((await http(`${url}/call/bank/deposit`, { body: '["ann", 5]' })).json).toMatchObject({
          balance: '5',
        });
        expect((await statusOf(url)).bank.members).toHaveLength(3);
      } finally {
        expect(await script.stop('SIGTERM')).toBe(0);
      }
      for (const pid of script.output.match(/(?<=process(?:es)? (?:\d+, )*)\d+/g)!)
        expect(() => process.kill(Number(pid), 0)).toThrow('ESRCH');
    },
  );
});
