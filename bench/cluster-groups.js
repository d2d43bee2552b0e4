// What a group costs in a cluster, and what more groups and more clusters of etcd give. It reads /proc, so it needs Linux.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { connect } from 'lockstep/client';
import { until, withCluster } from './clusters.js';
import { median, whole } from './figures.js';

const SERVICE = fileURLToPath(new URL('services/shard.js', import.meta.url));
const CALLERS = 256;
const ROUND_MS = 2000;
/** Each thread compiles its code anew, and collects its garbage for a while after its work. */
const WARM_UP_MS = 6000;
const SETTLE_MS = 15_000;
const IDLE_MS = 5000;
/** The kernel's clock ticks. */
const TICK_MS = 10;

const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const statOf = ({ child }) =>
  readFileSync(`/proc/${child.pid}/stat`, 'utf8').split(') ')[1].split(' ').map(Number);
const busyMs = (processes) => TICK_MS * sum(processes.map(statOf).map((stat) => stat[11] + stat[12]));
const residentMib = ({ child }) =>
  Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]) / 1024;
const writesOf = ({ etcd }) => etcd.metric(0, 'etcd_server_proposals_committed_total');

/** Gives `work` a cluster, and a function that brings it to so many groups and resolves to a way to call each at its leader. */
async function withShards(work) {
  const folder = mkdtempSync(join(tmpdir(), 'lockstep-'));
  const clients = new Map();
  const socketOf = (name) => `unix://${folder}/${name}`;
  let count = 1;
  const run = async (cluster) => {
    const grow = async (wanted) => {
      const times = [];
      for (; count < wanted; count++) {
        const start = performance.now();
        const body = JSON.stringify({ file: SERVICE, name: `shard${count}` });
        const response = await fetch(`${cluster.hosts[0].url}/admin/groups`, { method: 'POST', body });
        if (!response.ok) throw new Error(await response.text());
        times.push(performance.now() - start);
      }
      await cluster.leaderOf('shard');
      // Meanwhile groups move to where they belong.
      await setTimeout(SETTLE_MS);
      const { groups } = await until('leaders', () =>
        cluster.status().then((all) => Object.values(all.groups).every(({ leader }) => leader) && all),
      );
      const stubs = Object.entries(groups).map(([name, { leader }]) => {
        if (!clients.has(leader)) clients.set(leader, connect(socketOf(leader)));
        return clients.get(leader).group(name);
      });
      return { stubs, createMs: median(times) };
    };
    await work(cluster, grow).finally(() =>
      Promise.all([...clients.values()].map((client) => client.close())),
    );
  };
  await withCluster(['shard'], run, (name) => ['--listen', socketOf(name)]).finally(() =>
    rmSync(folder, { recursive: true }),
  );
}

/** The median of three rounds, after one to warm up. */
async function load(clusters, stubs, method, callers) {
  const parts = [
    clusters.flatMap(({ hosts }) => hosts.map(({ node }) => node)),
    clusters.flatMap(({ etcd }) => etcd.members),
  ];
  const rounds = [];
  for (const roundMs of [method === 'add' ? WARM_UP_MS : ROUND_MS, ROUND_MS, ROUND_MS, ROUND_MS]) {
    const [before, busy, start] = [
      await Promise.all(clusters.map(writesOf)),
      parts.map(busyMs),
      performance.now(),
    ];
    let calls = 0;
    const caller = async (_, index) => {
      for (; performance.now() - start < roundMs; calls++) await stubs[index % stubs.length][method]();
    };
    await Promise.all(Array.from({ length: callers }, caller));
    const seconds = (performance.now() - start) / 1000;
    const cores = parts.map((each, index) => ((busyMs(each) - busy[index]) / 1000 / seconds).toFixed(2));
    const writes = (await Promise.all(clusters.map(writesOf))).map(
      (now, index) => (now - before[index]) / seconds,
    );
    rounds.push({ calls: calls / seconds, writes, cores });
  }
  const { calls, writes, cores } = rounds.slice(1).sort((a, b) => a.calls - b.calls)[1];
  const busy = `cores busy: ${cores[0]} with nodes, ${cores[1]} with etcd`;
  return `${whole(calls)} calls a second, in ${writes.map(whole).join(' and ')} writes to etcd; ${busy}`;
}

async function loads(clusters, stubs) {
  console.log(
    `    calls that wait 50 ms, two callers a group: ${await load(clusters, stubs, 'wait', 2 * stubs.length)}`,
  );
  console.log(`    a counter, ${CALLERS} callers in all: ${await load(clusters, stubs, 'add', CALLERS)}`);
}

export default async function clusterGroups() {
  console.log(`\nGroups of three members on three nodes, called at their leaders from another process`);
  await withShards(async (cluster, grow) => {
    const nodes = cluster.hosts.map(({ node }) => node);
    for (const count of [1, 10, 100]) {
      const { stubs, createMs } = await grow(count);
      const before = busyMs(nodes);
      await setTimeout(IDLE_MS);
      const idle = (100 * (busyMs(nodes) - before)) / IDLE_MS / nodes.length;
      const made = createMs === undefined ? '' : `, each made in ${whole(createMs)} ms`;
      console.log(`  groups: ${count}${made}`);
      console.log(
        `    an idle node: ${whole(median(nodes.map(residentMib)))} MiB, ${idle.toFixed(1)}% of a core`,
      );
      await loads([cluster], stubs);
    }
    const leader = await cluster.leaderOf('shard');
    const led = Object.entries((await cluster.status()).groups).filter(
      ([, group]) => group.leader === leader.name,
    );
    const other = connect(cluster.hosts.find((host) => host !== leader).url);
    const start = performance.now();
    await leader.node.kill();
    await Promise.all(led.map(([name]) => other.group(name).add()));
    console.log(
      `    a node is killed: the ${led.length} groups that it led all answer after ${whole(performance.now() - start)} ms`,
    );
    await other.close();
  });
  await withShards((east, growEast) =>
    withShards(async (west, growWest) => {
      const stubs = (await Promise.all([growEast(5), growWest(5)])).flatMap((grown) => grown.stubs);
      console.log('  10 groups, half on each of two clusters');
      await loads([east, west], stubs);
    }),
  );
}
