import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { get, putJson, under } from '../../src/base/etcd.js';
import { STYLE_NAMES } from '../../src/base/properties.js';
import { ranked } from '../../src/cluster/ranking.js';
import { Layout } from '../../src/cluster/records.js';
import { startNode } from '../../src/index.js';
import { failureOf } from '../logging/support.js';
import type Tally from '../services/tally.js';
import { embeddedCluster } from '../support/cluster.js';
import { clientOf, describeWithEtcd, sharedEtcd } from '../support/etcd.js';
import { folder, ROOT } from '../support/files.js';

const TALLY = join(ROOT, 'test/services/tally.ts');
/** Other tests take the cores at times, and none of these is about finding a silent node. */
const PATIENT = { peerTimeoutMs: 6000 };
const copiesIn = (data: string) =>
  readdirSync(data, { recursive: true })
    .flatMap((name) => /(\d{16})-\w+\.checkpoint$/.exec(String(name))?.[1] ?? [])
    .map(Number)
    .sort((a, b) => a - b);

describeWithEtcd('a cluster', () => {
  const etcd = sharedEtcd();
  const keysUnder = async (prefix: string) =>
    (await clientOf(etcd).transact({ run: [get(under(prefix))] }, 20_000)).found[0];
  const inOrder = (names: string[]) =>
    ranked(
      { name: 'tally' },
      names.map((name) => ({ name, zone: null })),
    ).map(({ name }) => name);

  test('serves under every style from any node, and goes on under the next leader', async () => {
    const [first, second, third] = inOrder(['a', 'b', 'c']);
    const cluster = embeddedCluster(etcd, { services: [TALLY], cluster: PATIENT });
    await cluster.add(first);
    const [, other] = await cluster.start(second, third);
    const tally = other.group<Tally>('tally');
    const events = other.stream('tally', 'totals', { from: 'oldest' });
    let total = 0;
    for (const style of STYLE_NAMES.toReversed()) {
      await other.configure('tally', { style });
      await cluster.placed('tally', ['a', 'b', 'c']);
      if (style === 'stateless') {
        expect(await Promise.all([1, 2, 3].map(() => tally.total()))).toEqual([0, 0, 0]);
        continue;
      }
      for (const node of cluster.nodes.values())
        expect(await node.group<Tally>('tally').add(1)).toBe(++total);
      const { members, primary, leader } = cluster.status('tally');
      const remote = members.find(({ id, node }) => node !== leader && id !== primary)!;
      if (primary !== null) await other.setPrimary('tally', remote.id);
      await expect.poll(() => other.status().groups.tally.primary).toBe(primary && remote.id);
      other.kill('tally', remote.id);
      await expect.poll(() => cluster.status('tally').members.map(({ id }) => id)).not.toContain(remote.id);
      expect([await tally.add(1), await tally.total()]).toEqual([++total, total]);
    }
    await cluster.placed('tally', ['a', 'b', 'c']);
    expect(
      (await other.group<Tally>('tally', { replies: 'all' }).total()).map((reply) => reply.result),
    ).toEqual([total, total, total]);

    for (let times = 0; times < 2; times++) await other.checkpoint('tally');
    for (const name of 'abc') {
      await expect.poll(() => copiesIn(cluster.dataOf(name))).toHaveLength(2);
    }
    const { epoch } = cluster.status('tally');
    const underWay = tally.slowly(300);
    await cluster.stop(first);
    expect([await underWay, await tally.add(1)]).toEqual([++total, ++total]);
    expect(cluster.status('tally')).toMatchObject({
      leader: second,
      epoch: expect.toSatisfy((now) => now > epoch!),
    });
    const seen: unknown[] = [];
    for await (const { data } of events) if (seen.push(data) === total) break;
    expect(seen).toEqual(seen.map((_, index) => index + 1));
    expect(
      other.events(0, { kinds: ['fault'] }).map((event) => event.kind === 'fault' && event.cause),
    ).toEqual(Array(5).fill('killed'));
  });

  test('spreads members over zones, refills elsewhere, and trims only behind what most hosts hold', async () => {
    const cluster = embeddedCluster(etcd, { services: [TALLY], cluster: PATIENT });
    const enter = (name: string) => cluster.add(name, { cluster: { zone: name[0] } });
    const layout = new Layout(cluster.domain);
    const firstInLog = async () =>
      JSON.parse(String((await keysUnder(`${layout.prefix}heads/`))[0].value)).first;
    const x1 = await enter('x1');
    const checkpoint = async () => {
      await x1.group<Tally>('tally').add(1);
      return x1.checkpoint('tally');
    };
    const early = [await checkpoint(), await checkpoint(), await checkpoint()];
    expect(await firstInLog()).toBe(1);
    expect(cluster.reports.map(({ text }) => text)).toContainEqual(
      expect.stringMatching(/1 of the 2 that a trim needs. Add nodes/),
    );

    await enter('y1');
    expect(copiesIn(cluster.dataOf('y1'))).toEqual(early);
    const fourth = await checkpoint();
    expect(await firstInLog()).toBe(early[2] + 1);
    await expect.poll(() => copiesIn(cluster.dataOf('y1'))).toEqual([early[2], fourth]);

    await enter('y2');
    await cluster.placed('tally', ['x1', 'y1', 'y2']);
    await enter('z1');
    await expect.poll(() => cluster.hostsOf('tally').map((name) => name[0])).toEqual(['x', 'y', 'z']);
    const spare = cluster.hostsOf('tally').includes('y1') ? 'y2' : 'y1';
    expect(await cluster.nodes.get(spare)!.group<Tally>('tally').total()).toBe(4);

    // All that ever held the state goes, one after another.
    for (const name of ['x1', 'y1', 'y2']) {
      await cluster.stop(name);
      rmSync(cluster.dataOf(name), { recursive: true });
      if (name === 'x1') await cluster.placed('tally', ['y1', 'y2', 'z1']);
    }
    await cluster.stop('z1');
    expect(await (await enter('z1')).group<Tally>('tally').add(1)).toBe(5);
  });

  test('is managed from any node, and leaves out a call that hangs its members', async () => {
    const files = folder({
      'counter.ts': 'export default class { n = 0; next() { return ++this.n; } }',
      'counter2.ts': 'export default class { n = 0; next() { return (this.n += 10); } }',
      'broken.ts': 'export default class { onStart() { throw new Error("no good"); } }',
    });
    const cluster = embeddedCluster(etcd, { services: [TALLY], replicas: 2, cluster: PATIENT });
    const [first, ...rest] = inOrder(['a', 'b', 'c']);
    const a = await cluster.add(first);
    const [b, c] = await cluster.start(...rest);
    await cluster.placed('tally', [first, cluster.status('tally').members[1].node!].sort());
    const [, moving] = cluster.status('tally').members;
    const added = await c.migrateMember('tally', moving.id);
    expect(cluster.status('tally').members).toMatchObject([
      { node: first },
      { id: added, node: rest.find((name) => name !== moving.node) },
    ]);
    await b.addMember('tally');
    expect(await failureOf(b.addMember('tally'))).toMatchObject({
      code: 'conflict',
      message: expect.stringMatching(/^Every node/),
    });
    expect(await failureOf(b.configure('tally', { style: () => 1 } as never))).toMatchObject({
      code: 'bad-request',
    });

    await c.configure('tally', { monitorTimeoutMs: 500 });
    expect(await failureOf(b.group<Tally>('tally').spin())).toMatchObject({ code: 'isolated' });
    await c.configure('tally', { monitorTimeoutMs: null });
    expect(await b.group<Tally>('tally').add(1)).toBe(1);

    expect(await failureOf(b.createGroup(join(files, 'broken.ts')))).toMatchObject({
      code: 'bad-request',
      message: expect.stringMatching(/no good/),
    });
    await b.createGroup(join(files, 'counter.ts'), { properties: { replicas: 1 } });
    expect(await c.group('counter').next()).toBe(1);
    await a.upgrade('counter', join(files, 'counter2.ts'));
    expect(await b.group('counter').next()).toBe(11);
    await c.deleteGroup('counter');
    expect(await failureOf(a.group('counter').next())).toMatchObject({ code: 'unknown-group' });
    const keys = (await keysUnder(new Layout(cluster.domain).prefix)).map(({ key }) => key);
    expect(keys.filter((key) => /counter|broken/.test(key))).toEqual([]);
    await expect.poll(() => [...'abc'].flatMap((name) => copiesIn(cluster.dataOf(name)))).toEqual([]);
  });

  test('names the flag to change when its port for other nodes is taken', async () => {
    const peer = new URL(etcd.urls[0]).host;
    const cluster = embeddedCluster(etcd, { services: [TALLY], cluster: { peer } });
    expect(await failureOf(cluster.add('a'))).toMatchObject({
      code: 'port-unavailable',
      message: expect.stringMatching(
        `for other nodes: .*in use ${peer}. Choose another address with --peer.$`,
      ),
    });
  });

  test('refuses a node with other code, another engine, or the folder of another use, before it serves', async () => {
    const files = folder({ 'bank.ts': 'export default class { onStart() { throw new Error("no good"); } }' });
    const bank = join(files, 'bank.ts');
    const edit = (step: number) =>
      writeFileSync(bank, `export default class { n = 0; next() { return (this.n += ${step}); } }`);
    const cluster = embeddedCluster(etcd, { services: [bank], replicas: 1, cluster: PATIENT });
    expect(await failureOf(cluster.add('a'))).toMatchObject({
      code: 'bootstrap-failed',
      message: expect.stringMatching(/no good/),
    });
    edit(1);
    const a = await cluster.add('a');
    expect(await a.group('bank').next()).toBe(1);

    edit(10);
    expect(await failureOf(cluster.add('b'))).toMatchObject({
      code: 'bad-service',
      message: expect.stringMatching(/other code.*--upgrade/),
    });
    expect(a.status().cluster!.nodes).toMatchObject([{ name: 'a' }]);
    await cluster.add('b', { cluster: { upgrade: true } });
    expect(await a.group('bank').next()).toBe(11);
    await Promise.all([cluster.stop('a'), cluster.stop('b')]);

    const key = new Layout(cluster.domain).cluster;
    const [[record]] = (await clientOf(etcd).transact({ run: [get({ key })] }, 20_000)).found;
    await clientOf(etcd).transact(
      { run: [putJson(key, { ...JSON.parse(String(record.value)), engine: 'v8-1.0' })] },
      20_000,
    );
    expect(await failureOf(cluster.add('a'))).toMatchObject({
      code: 'engine-changed',
      message: expect.stringMatching(/runs on v8-1.0/),
    });
    expect(await (await cluster.add('a', { cluster: { upgrade: true } })).group('bank').next()).toBe(21);

    const data = cluster.dataOf('b');
    const identity = readFileSync(join(data, '.cluster/identity'));
    expect(await failureOf(cluster.add('b', { cluster: { domain: 'empty' } }))).toMatchObject({
      message: expect.stringMatching(/belongs to a cluster, and this etcd has none/),
    });
    expect(await failureOf(startNode({ services: [bank], data }))).toMatchObject({
      message: expect.stringMatching(/Pass --etcd/),
    });
    expect([await keysUnder('/lockstep/empty/'), readFileSync(join(data, '.cluster/identity'))]).toEqual([
      [],
      identity,
    ]);
  });
});
