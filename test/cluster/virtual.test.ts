import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { remove } from '../../src/base/etcd.js';
import { Layout, putRecord } from '../../src/cluster/records.js';
import { WIRE_VERSION } from '../../src/cluster/wire.js';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { failureOf } from '../logging/support.js';
import { folder } from '../support/files.js';
import { MemoryDisk, SECTOR } from '../support/memory-disk.js';
import { FIRST, SECOND, virtualCluster } from '../support/virtual-cluster.js';

const COUNTER = 'export default class { count = 0; next() { return ++this.count; } }';

test.each([
  ['an earlier', undefined, 1],
  ['a later', [WIRE_VERSION + 1], WIRE_VERSION + 1],
])('a node is refused while one of %s wire version runs, and changes nothing', async (_, speaks, version) => {
  const cluster = await virtualCluster(COUNTER);
  const key = `${new Layout('test').nodes}other`;
  const other = { name: 'other', run: 'f'.repeat(16), disk: '', zone: null, host: 'other', port: 1, speaks };
  await cluster.start('a');
  await cluster.finish(cluster.node('a').close());
  cluster.etcd.transact('other', { run: [putRecord(key, other)] });
  const { revision } = cluster.etcd.keyspace;
  expect(await failureOf(cluster.finish(cluster.add('b')))).toMatchObject({
    code: 'engine-changed',
    message: expect.stringContaining(
      `The node other runs another release of Lockstep: it speaks version ${version} between nodes, and this node ${WIRE_VERSION}.`,
    ),
  });
  expect(cluster.etcd.keyspace.revision).toBe(revision);

  // One that has been killed is there until its lease lapses.
  cluster.kill('b');
  cluster.loop.root.after(3000, () => cluster.etcd.transact('other', { run: [remove({ key })] }));
  await cluster.start('b');
  expect(await cluster.ask('b', 'next')).toBe(1);
});

test('any node inspects a group, and one that has closed shows it as stopped', async () => {
  const cluster = await virtualCluster(COUNTER);
  await cluster.start(FIRST, SECOND);
  expect((await cluster.finish(cluster.node(SECOND).inspect('s'))).members).toHaveLength(2);
  for (const name of [FIRST, SECOND]) {
    await cluster.finish(cluster.node(name).close());
    expect(cluster.node(name).status().groups.s).toMatchObject({
      ...{ state: 'stopped', leader: null, members: [], problem: `The node ${name} has stopped.` },
    });
  }
});

test('a node with the new code joins after an upgrade that had to wait for a member', async () => {
  const sourceOf = (version: number) =>
    `export default class { version() { return ${version}; } hold() { return new Promise((done) => setTimeout(done, 500)); } }`;
  const file = join(folder({ 's.ts': sourceOf(2) }), 's.ts');
  const bundles = new Map([['s', await buildBundle(file)]]);
  const cluster = await virtualCluster(sourceOf(1), { creation: { replicas: 1, membership: 'manual' } });
  await cluster.start(FIRST);
  const node = cluster.node(FIRST);
  const { group } = node.node.leadership.offices.get('s')!.term!.running!;
  cluster.call(FIRST, 'hold');
  await cluster.run(50);
  const { position } = group.status;
  const upgrading = failureOf(node.upgrade('s', file));
  await cluster.until(() => group.status.position > position);
  group.kill('r1');
  expect(await cluster.finish(upgrading)).toMatchObject({ code: 'interrupted' });
  await cluster.finish(node.addMember('s'));
  expect(await cluster.ask(FIRST, 'version')).toBe(2);
  await cluster.finish(cluster.add(SECOND, { bundles }));
  expect(await cluster.ask(SECOND, 'version')).toBe(2);
});

test('a blank sector in an export is damage, and not a write that was cut short', async () => {
  const [disk, report] = [new MemoryDisk(), () => undefined];
  const storage = await openFileStorage(disk, '/export', { report });
  const cluster = await virtualCluster(COUNTER, { fill: (_, work) => work(storage) });
  await cluster.start('a');
  for (let count = 0; count < 20; count++) await cluster.ask('a', 'next', 'x'.repeat(SECTOR));
  await cluster.finish(cluster.node('a').exportTo('/export'));

  const files = disk.files();
  const segment = Object.keys(files).find((path) => path.endsWith('.segment'))!;
  files[segment].fill(0, 10 * SECTOR, 11 * SECTOR);
  const damaged = await openFileStorage(new MemoryDisk(files), '/export', { report });
  expect(await failureOf(damaged.open('s'))).toMatchObject({ code: 'data-damaged' });
});

test('an export syncs its log once for many records, and keeps their order', async () => {
  const disk = new MemoryDisk();
  const storage = await openFileStorage(disk, '/export', { report: () => undefined });
  const cluster = await virtualCluster(COUNTER, { fill: (_, work) => work(storage) });
  await cluster.start('a');
  for (let count = 0; count < 100; count++) await cluster.ask('a', 'next', 'x'.repeat(15_000));
  const { s: last } = await cluster.finish(cluster.node('a').exportTo('/export'));
  expect(disk.history.filter((step) => /^sync .*\.segment$/.test(step))).toHaveLength(3);

  disk.losePower();
  const { log } = await (await openFileStorage(disk, '/export', { report: () => undefined })).open('s');
  const [original, copy] = [[], []];
  for await (const record of log.read(1)) copy.push(record);
  const { store } = cluster.node('a').node.leadership.offices.get('s')!.term!.running!;
  const read = async () => {
    for await (const record of store.log.read(1)) if (record.first <= last) original.push(record);
  };
  await cluster.finish(read());
  expect(copy.length).toBeGreaterThan(100);
  expect(isDeepStrictEqual(copy, original)).toBe(true);
});
