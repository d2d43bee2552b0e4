import { cpSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { freePort } from '../../scripts/etcd.js';
import { get } from '../../src/base/etcd.js';
import { ranked } from '../../src/cluster/ranking.js';
import { Layout } from '../../src/cluster/records.js';
import { readHistory } from '../../src/group/recovery.js';
import { openEtcdStore } from '../../src/logging/etcd/store.js';
import { realClock, realEntropy } from '../../src/platform/system.js';
import { failureOf } from '../logging/support.js';
import type Ledger from '../services/ledger.js';
import { embeddedCluster } from '../support/cluster.js';
import { clientOf, describeWithEtcd, ownEtcd, sharedEtcd } from '../support/etcd.js';
import { folder } from '../support/files.js';
import { LEDGER } from '../support/process.js';

const PATIENT = { peerTimeoutMs: 6000 };
const options = { services: [LEDGER], cluster: PATIENT };
const [FIRST, SECOND, THIRD] = ranked(
  { name: 'ledger' },
  [...'abc'].map((name) => ({ name, zone: null })),
).map(({ name }) => name);

describeWithEtcd('a cluster in hard times', () => {
  const etcd = sharedEtcd();
  const recordOf = async (domain: string) => {
    const { found } = await clientOf(etcd).transact(
      { run: [get({ key: `${new Layout(domain).groups}ledger` })] },
      20_000,
    );
    return JSON.parse(String(found[0][0].value));
  };

  test('under voting, one member answers nothing, also while others catch up', async () => {
    const cluster = embeddedCluster(etcd, options);
    const first = await cluster.add(FIRST);
    await first.configure('ledger', { style: 'voting' });
    const refusal = await failureOf(first.group<Ledger>('ledger', { timeoutMs: 50 }).add('early'));
    expect(refusal).toMatchObject({
      outcome: 'not-executed',
      message: expect.stringMatching(/1 of the 2 members.*another node/),
    });
    const made = await failureOf(
      first.createGroup(LEDGER, { name: 'other', properties: { style: 'voting' } }),
    );
    expect(made.message).toMatch(/was made, but does not serve yet.*another node/);
    await first.deleteGroup('other');

    const answered = first
      .group<Ledger>('ledger')
      .add('late')
      .then(() => first.status().groups.ledger);
    await cluster.start(SECOND, THIRD);
    const { members, position } = await answered;
    expect(members.filter(({ applied }) => applied >= position - 1).length).toBeGreaterThanOrEqual(2);
  });

  test.each(['voting', 'stateless'] as const)(
    'under %s, nodes that stop in turn leave a log that another engine may take',
    async (style) => {
      const cluster = embeddedCluster(etcd, { ...options, style });
      const [node] = await cluster.start(FIRST, SECOND);
      await node.group<Ledger>('ledger').add('a');
      await cluster.stop(cluster.status('ledger').leader!);
      await cluster.stop([...cluster.nodes.keys()][0]);
      const world = { etcd: clientOf(etcd), clock: realClock, entropy: realEntropy, goesOn: () => true };
      const store = await openEtcdStore(
        world,
        new Layout(cluster.domain).keysOf(await recordOf(cluster.domain)),
        'etcd',
      );
      expect(await readHistory(store, { position: 0, checkpoint: undefined })).toMatchObject({
        isSealed: true,
      });
    },
  );

  test('under manual membership, a node that is restarted gets its member back', async () => {
    const cluster = embeddedCluster(etcd, { ...options, membership: 'manual', replicas: 2 });
    for (const name of [FIRST, SECOND, THIRD]) await cluster.add(name);
    await cluster.stop(SECOND);
    expect(cluster.hostsOf('ledger')).toEqual([FIRST]);
    await cluster.add(SECOND);
    await cluster.placed('ledger', [FIRST, SECOND].sort());
  });

  test('a group that never ends its start can be deleted while calls wait for it', async () => {
    const files = folder({
      'stuck.ts':
        'export default class { onStart() { return new Promise((end) => setTimeout(end, 1e6)); } ask() {} }',
    });
    const node = await embeddedCluster(etcd, options).add('a');
    const making = failureOf(node.createGroup(join(files, 'stuck.ts')));
    await expect.poll(() => node.status().groups.stuck?.position).toBeGreaterThan(0);
    const waiting = failureOf(node.group('stuck', { idempotencyKey: 'k' }).ask());
    await node.deleteGroup('stuck');
    expect([await waiting, await making]).toMatchObject([
      { code: 'unknown-group' },
      { message: expect.stringMatching(/deleted as it started/) },
    ]);
  });

  test('a log that is over its limit refuses calls until it is trimmed, which waits for a host that can keep a checkpoint', async () => {
    const cluster = embeddedCluster(etcd, { ...options, cluster: { ...PATIENT, etcdLogLimitMb: 1 } });
    const first = await cluster.add(FIRST);
    const ledger = first.group<Ledger>('ledger');
    for (let calls = 0; calls < 2; calls++) await ledger.echo('x'.repeat(600_000));
    const refusal = await failureOf(first.group<Ledger>('ledger', { timeoutMs: 50 }).add('refused'));
    expect(refusal).toMatchObject({
      outcome: 'not-executed',
      message: expect.stringMatching(/over its limit of 1 MiB/),
    });
    await cluster.add(SECOND);
    expect(await ledger.add('taken')).toMatchObject({ index: 0 });

    const blocked = join(cluster.dataOf(THIRD), '.cluster', (await recordOf(cluster.domain)).id);
    mkdirSync(join(blocked, '..'), { recursive: true });
    writeFileSync(blocked, 'a file where the folder belongs');
    const starting = cluster.add(THIRD);
    const told = () => cluster.reports.map(({ node, text }) => `${node}: ${text}`).join('\n');
    await expect.poll(told).toMatch(new RegExp(`^${THIRD}: This node can't keep a checkpoint`, 'm'));
    await cluster.placed('ledger', [...'abc']);
    expect(cluster.nodes.has(THIRD)).toBe(false);
    rmSync(blocked);
    await starting;
  });

  test('a log that is over its limit takes the call back that one of its operations waits for', async () => {
    const files = folder({
      'front.ts': `import { group } from 'lockstep/service';
        export default class { send() { return group('back').ask(); } rate() { return 7; } }`,
      'back.ts': `import { group } from 'lockstep/service';
        export default class { ask() { return group('front').rate(); } }`,
    });
    const services = ['front.ts', 'back.ts'].map((name) => join(files, name));
    const node = await embeddedCluster(etcd, { services, cluster: { etcdLogLimitMb: 1 } }).add('a');
    const front = node.group('front', { timeoutMs: 20_000 });
    for (let calls = 0; calls < 2; calls++) expect(await front.send('x'.repeat(600_000))).toBe(7);
    await expect.poll(() => node.status().groups.front.problem).toMatch(/over its limit/);
  });

  test('an etcd that has gone back to a snapshot is not served from, until the operator accepts that', async () => {
    const [data, snapshot, places] = [folder(), folder(), [{ ports: [await freePort(), await freePort()] }]];
    const own = await ownEtcd({ folder: data, places });
    const cluster = embeddedCluster(own, { ...options, replicas: 1 });
    const node = await cluster.add('a');
    await node.group<Ledger>('ledger').add('kept');
    // While it stands still, its files are as a loss of power would leave them.
    own.members[0].child.kill('SIGSTOP');
    cpSync(data, snapshot, { recursive: true });
    own.members[0].child.kill('SIGCONT');
    for (let calls = 0; calls < 10; calls++) await node.group<Ledger>('ledger').add('lost');
    await own.stop();
    await ownEtcd({ folder: snapshot, places });

    await expect.poll(() => node.status().cluster!.problem).toMatch(/etcd has gone back from revision/);
    await cluster.stop('a');
    expect(await failureOf(cluster.add('a'))).toMatchObject({
      code: 'data-missing',
      message: expect.stringMatching(/gone back/),
    });
    rmSync(join(cluster.dataOf('a'), '.cluster/revision'));
    expect(await (await cluster.add('a')).group<Ledger>('ledger').entries()).toMatchObject([{ id: 'kept' }]);
    await cluster.stop('a');
  });
});
