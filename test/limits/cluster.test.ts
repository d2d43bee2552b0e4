/** The limits of a cluster, at the figures that docs/limits.md gives. */
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { deferred } from '../../src/base/waiting.js';
import { clusterSettingsOf } from '../../src/node/cluster/options.js';
import { failureOf } from '../logging/support.js';
import { folder } from '../support/files.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { SOAK } from '../support/scale.js';
import { FIRST, SECOND, THIRD, virtualCluster } from '../support/virtual-cluster.js';
import { limit } from './page.js';

const COUNTER = `export default class {
  count = 0;
  next() { return ++this.count; }
  text(length) { return 'x'.repeat(length); }
}`;
const WAITING = 'Calls that wait for a leader, at one node';
const UNSENT = 'Bytes that wait to be sent to one node, besides checkpoints';
const COPYING = 'The wait for a node to take or give a checkpoint';
const STOPPING = "A stop's wait to hand over its groups; to give up its members; for forwarded calls";
/** As a call's one argument, it is encoded in 1 Mi characters. */
const LONG = 'x'.repeat(2 ** 20 - 4);

/** The leader has died, and the other node can take over only once its lease has lapsed. */
async function leaderless() {
  const cluster = await virtualCluster(COUNTER, { creation: { replicas: 1 } });
  await cluster.start(FIRST, SECOND);
  cluster.kill(FIRST);
  await cluster.until(() => cluster.node(SECOND).status().groups.s.leader === null);
  return cluster;
}

test.each([
  ['number', 0, 1, []],
  ['length', 1, 2 ** 20, [LONG]],
])(
  'calls that wait for a leader are bounded in %s, and all are run once there is one',
  async (_, nth, each, args) => {
    const cluster = await leaderless();
    const most = limit(WAITING, { nth }) / each;
    const tickets = Array.from({ length: most + 1 }, () => cluster.call(SECOND, 'next', args));
    expect(tickets.findIndex(({ reply }) => reply)).toBe(most);
    expect(tickets.pop()!.error).toMatchObject({
      ...{ code: 'overloaded', outcome: 'not-executed' },
      message: expect.stringContaining(String(limit(WAITING, { nth }))),
    });
    await cluster.until(() => tickets[most - 1].reply !== undefined && tickets.every(({ reply }) => reply));
    expect(tickets.filter(({ reply }, index) => reply !== `=${index + 1}`).length).toBe(0);
    expect(await cluster.ask(SECOND, 'next')).toBe(most + 1);
  },
);

test('a call waits for a leader no longer than the page says, and is then not run', async () => {
  const cluster = await virtualCluster(COUNTER);
  await cluster.start(FIRST, SECOND);
  // The leader keeps its lease, so the other may not take over.
  const mend = cluster.sockets.trouble({ mode: 'silent', affects: () => true, random: cluster.random });
  await cluster.until(() => cluster.node(SECOND).status().groups.s.leader === null);
  const [since, mostMs] = [cluster.loop.now, 1000 * limit(WAITING, { nth: 2 })];
  const ticket = cluster.call(SECOND, 'next');
  await cluster.until(() => ticket.reply !== undefined);
  expect(ticket.answeredAt - since).toBe(mostMs);
  expect(ticket.error).toMatchObject({
    ...{ code: 'unavailable', outcome: 'not-executed' },
    message: expect.stringContaining(`${mostMs} ms`),
  });
  mend();
  await cluster.until(() => cluster.node(SECOND).isReady);
  expect(await cluster.ask(SECOND, 'next')).toBe(1);
});

/** Nothing passes from one node to the other, which takes them a minute to notice. */
async function blocked(from: string) {
  const cluster = await virtualCluster(COUNTER, { creation: { replicas: 1 }, peerTimeoutMs: 60_000 });
  await cluster.start(FIRST, SECOND);
  const affects = (sender: string) => sender === from;
  return { cluster, unblock: cluster.sockets.trouble({ mode: 'silent', affects, random: cluster.random }) };
}

test('calls are refused while too much waits to be sent to their leader, and none that was taken is lost', async () => {
  const { cluster, unblock } = await blocked(SECOND);
  const tickets = [];
  for (let count = 0; count <= limit(UNSENT) / 2 ** 20 + 1; count++) {
    tickets.push(cluster.call(SECOND, 'next', [LONG]));
    await cluster.run(1);
  }
  const taken = tickets.findIndex(({ reply }) => reply);
  // A little of the first has left.
  expect(taken).toBe(limit(UNSENT) / 2 ** 20 + 1);
  expect(tickets.pop()!.error).toMatchObject({
    ...{ code: 'overloaded', outcome: 'not-executed' },
    message: expect.stringContaining(`${limit(UNSENT)} bytes`),
  });
  unblock();
  await cluster.until(() => tickets.every(({ reply }) => reply));
  expect(tickets.map(({ result }) => result)).toEqual(tickets.map((_, index) => index + 1));
  expect(await cluster.ask(SECOND, 'next')).toBe(taken + 1);
});

test.runIf(SOAK)(
  'a node for which far too much waits counts as lost, with a warning, and connects again',
  async () => {
    const { cluster, unblock } = await blocked(FIRST);
    const [most, length] = [limit(UNSENT, { nth: 1 }), 8_000_000];
    const isWarned = () => cluster.reports.some((text) => text.includes(`more than ${most} bytes waited`));
    const tickets = [];
    while (!isWarned() && tickets.length < (2 * most) / length) {
      tickets.push(cluster.call(SECOND, 'text', [length]));
      await cluster.run(20);
    }
    expect(tickets).toHaveLength(Math.ceil(most / length));
    unblock();
    await cluster.until(() => tickets.every(({ reply }) => reply));
    expect(new Set(tickets.map(({ error }) => `${error?.code} ${error?.outcome}`))).toEqual(
      new Set(['interrupted unknown']),
    );
    expect(await cluster.ask(SECOND, 'next')).toBe(1);
  },
);

test("a log that can't be trimmed refuses clients and keeps other groups waiting, while reads, timers and checkpoints go on", async () => {
  const cluster = await virtualCluster(
    `export default class {
      static lockstep = { reads: ['counts'] };
      count = 0;
      rings = 0;
      next() { return ++this.count; }
      ring() { this.rings++; }
      later() { setTimeout(() => this.ring(), 5000); }
      counts() { return [this.count, this.rings]; }
    }`,
    { maxLogBytes: 2 ** 20 },
  );
  const files = folder({
    'caller.ts': `import { group } from 'lockstep/service';
      export default class { onStart() { group('s').next(); } }`,
  });
  // One host of three is no majority.
  await cluster.start(FIRST);
  const node = cluster.node(FIRST);
  await cluster.ask(FIRST, 'later');
  expect(await cluster.ask(FIRST, 'next', LONG)).toBe(1);
  expect(await failureOf(cluster.ask(FIRST, 'next'))).toMatchObject({
    ...{ code: 'overloaded', outcome: 'not-executed' },
    message: expect.stringMatching(/over its limit of 1 MiB.*--etcd-log-limit/),
  });
  const creating = node.createGroup(join(files, 'caller.ts'));
  await cluster.run(10_000);
  expect(await cluster.ask(FIRST, 'counts')).toEqual([1, 1]);
  expect(await cluster.finish(node.checkpoint('s'))).toBeGreaterThan(0);

  await cluster.start(SECOND);
  await cluster.finish(creating);
  await cluster.until(() => node.status().groups.s.problem === null);
  await cluster.run(10_000);
  expect(await cluster.ask(FIRST, 'next')).toBe(3);
});

test('a node with a slow disk is sent one checkpoint at a time, and gets the newest later', async () => {
  const cluster = await virtualCluster(COUNTER);
  const [disk, written] = [new MemoryDisk(), [] as number[]];
  const { promise: isFree, resolve: free } = deferred();
  const open = disk.open.bind(disk);
  disk.open = (path, mode) => {
    const position = /(\d{16})-\w+\.checkpoint/.exec(path)?.[1];
    if (position === undefined || mode !== 'create') return open(path, mode);
    written.push(Number(position));
    return isFree.then(() => open(path, mode));
  };
  await cluster.start(FIRST, SECOND);
  await cluster.finish(cluster.add(THIRD, { disk }));
  const positions = [];
  for (let count = 1; count <= 4; count++) {
    expect(await cluster.ask(THIRD, 'next')).toBe(count);
    positions.push(await cluster.finish(cluster.node(FIRST).checkpoint('s')));
  }
  await cluster.run(1000);
  free();
  await cluster.until(() => written.includes(positions[3]), 610_000);
  // The second had been given up by the time that the disk was free.
  expect(written).toEqual([positions[0], positions[2], positions[3]]);
});

/** It never opens a checkpoint in the mode that `stalls` names. */
function stallingDisk() {
  const disk = Object.assign(new MemoryDisk(), { stalls: '' });
  const open = disk.open.bind(disk);
  disk.open = (path, mode) =>
    path.includes('.checkpoint') && mode === disk.stalls ? deferred<never>().promise : open(path, mode);
  return disk;
}

test('a node that does not take a checkpoint counts as lacking it, and the group serves meanwhile', async () => {
  const [cluster, disk] = [await virtualCluster(COUNTER), stallingDisk()];
  await cluster.start(FIRST);
  await cluster.finish(cluster.add(SECOND, { disk }));
  await cluster.run(5000);
  disk.stalls = 'create';
  const [node, since] = [cluster.node(FIRST), cluster.loop.now];
  const taking = node.checkpoint('s');
  expect(await cluster.ask(SECOND, 'next')).toBe(1);
  await cluster.until(() => node.status().groups.s.checkpoint !== null, 600_000);
  expect(Math.round((cluster.loop.now - since) / 1000)).toBe(limit(COPYING));
  expect(await cluster.finish(taking, 600_000)).toBeGreaterThan(0);
  await cluster.until(() => cluster.reports.join().includes(`${SECOND}: It did not answer.`), 900_000);
  expect(await cluster.ask(SECOND, 'next')).toBe(2);
});

test('a node that does not give a checkpoint is passed over', async () => {
  const [cluster, disk] = [await virtualCluster(COUNTER, { creation: { replicas: 1 } }), stallingDisk()];
  await cluster.finish(cluster.add(FIRST, { disk }));
  await cluster.start(SECOND);
  const node = cluster.node(FIRST);
  expect(await cluster.ask(FIRST, 'next')).toBe(1);
  await cluster.finish(node.checkpoint('s'));
  await cluster.run(5000);
  disk.stalls = 'read';
  const since = cluster.loop.now;
  node.kill('s', node.status().groups.s.members[0].id);
  await cluster.run(100);
  await cluster.until(() => node.status().groups.s.members[0]?.state === 'live', 600_000);
  expect(Math.round((cluster.loop.now - since) / 1000)).toBe(limit(COPYING));
  expect(await cluster.ask(FIRST, 'next')).toBe(2);
});

test('an inspection that the leader does not answer fails, and the next is answered', async () => {
  const { cluster, unblock } = await blocked(FIRST);
  const [node, since] = [cluster.node(SECOND), cluster.loop.now];
  const mostMs = 1000 * limit("The leader's answer to an inspection");
  expect(await failureOf(cluster.finish(node.inspect('s')))).toMatchObject({
    code: 'unavailable',
    message: expect.stringContaining(`${mostMs} ms`),
  });
  expect(cluster.loop.now - since).toBe(mostMs);
  unblock();
  expect(await cluster.finish(node.inspect('s'))).toMatchObject({ unanswered: 0 });
});

test('a stop waits only so long to hand over a group, and the other node then takes over', async () => {
  const cluster = await virtualCluster(COUNTER);
  await cluster.start(FIRST, SECOND);
  expect(await cluster.ask(FIRST, 'next')).toBe(1);
  const [leader, since] = [cluster.node(FIRST), cluster.loop.now];
  // The other steps of a hand-over have shorter limits of their own.
  leader.node.parts.catalog.appoint = () => deferred<never>().promise;
  await cluster.finish(leader.close());
  expect(Math.round((cluster.loop.now - since) / 1000)).toBe(limit(STOPPING));
  expect(await cluster.ask(SECOND, 'next')).toBe(2);
});

test.each([
  ['its members', 0],
  ['its members, and then for a forwarded call', 1],
])('a stop waits only so long for a leader that does not hear it to take out %s', async (_, calls) => {
  const { cluster } = await blocked(SECOND);
  const tickets = Array.from({ length: calls }, () => cluster.call(SECOND, 'next'));
  const since = cluster.loop.now;
  await cluster.finish(cluster.node(SECOND).close());
  expect(Math.round((cluster.loop.now - since) / 1000)).toBe(
    limit(STOPPING, { nth: 1 }) + calls * limit(STOPPING, { nth: 2 }),
  );
  expect(tickets.map(({ error }) => error)).toMatchObject(
    Array(calls).fill({ code: 'interrupted', outcome: 'unknown' }),
  );
  expect(await cluster.ask(FIRST, 'next')).toBe(1);
});

test('a member whose leader is lost is ended if no other comes, and rebuilt once one does', async () => {
  const cluster = await virtualCluster(COUNTER);
  await cluster.start(FIRST, SECOND);
  expect(await cluster.ask(SECOND, 'next')).toBe(1);
  const member = cluster.members.find(({ node }) => node === SECOND)!;
  const mend = cluster.etcd.trouble({ kind: 'no-quorum', random: cluster.random });
  const lostAt = cluster.loop.now;
  cluster.kill(FIRST);
  await cluster.until(() => member.endedAt !== undefined);
  expect(Math.round((member.endedAt! - lostAt) / 1000)).toBe(limit('A member whose leader is lost'));
  mend();
  await cluster.until(() => cluster.node(SECOND).isReady);
  expect(await cluster.ask(SECOND, 'next')).toBe(2);
});

test.each([
  ['kept', -100],
  ['rebuilt', 100],
])('a member that is busy when a new leader comes is %s, at %i ms from the limit', async (fate, offsetMs) => {
  const cluster = await virtualCluster(COUNTER);
  await cluster.start(FIRST, SECOND, THIRD);
  const member = cluster.members.find(({ node }) => node === THIRD)!;
  const [busyUntil, mostMs] = [
    cluster.loop.now + 1000,
    limit('A member that is busy when a new leader comes'),
  ];
  member.scope.pause(1000);
  expect(await cluster.ask(FIRST, 'next')).toBe(1);
  // The next leader needs a few steps of a millisecond to reach it.
  await cluster.run(busyUntil - cluster.loop.now - mostMs - offsetMs);
  cluster.kill(FIRST);
  await cluster.run(2000);
  expect(member.endedAt === undefined ? 'kept' : 'rebuilt').toBe(fate);
  expect(await cluster.ask(THIRD, 'next')).toBe(2);
  expect(cluster.node(THIRD).status().groups.s.members).toMatchObject([{ state: 'live' }, { state: 'live' }]);
});

test("a node's name, a zone and a cluster's domain are refused past their length", () => {
  const most = limit("A node's name");
  for (const option of ['node', 'zone', 'domain']) {
    const settings = (length: number) =>
      clusterSettingsOf({ etcd: ['http://127.0.0.1:1'], node: 'a', [option]: 'x'.repeat(length) });
    expect(Object.values(settings(most))).toContain('x'.repeat(most));
    expect(() => settings(most + 1)).toThrow(`1 to ${most} letters`);
  }
});

test('the request for a group that takes too long to start fails, and the group serves once it has started', async () => {
  const mostMs = 60_000 * limit('The start of a group that is created');
  const cluster = await virtualCluster(COUNTER);
  const files = folder({
    'slow.ts': `export default class { onStart() { return new Promise((end) => setTimeout(end, ${mostMs + 5000})); } }`,
  });
  await cluster.start(FIRST);
  const [node, since] = [cluster.node(FIRST), cluster.loop.now];
  expect(await failureOf(cluster.finish(node.createGroup(join(files, 'slow.ts')), 2 * mostMs))).toMatchObject(
    {
      ...{ code: 'interrupted', outcome: 'unknown' },
      message: `slow was made, but does not serve yet. Its start has taken ${mostMs} ms.`,
    },
  );
  expect(Math.round((cluster.loop.now - since) / 1000)).toBe(mostMs / 1000);
  await cluster.until(() => node.status().groups.slow.state === 'serving');
});
