import { join } from 'node:path';
import { Client, credentials } from '@grpc/grpc-js';
import { startNode } from 'lockstep';
import { ranked } from '../dist/cluster/ranking.js';
import { until, withCluster } from './clusters.js';
import { median, rate, ROUNDS, spread, verdict } from './figures.js';

/** etcd's own Put, with no part of Lockstep in the way. Its value is as long as a call's entry. */
function putsTo(url) {
  const client = new Client(new URL(url).host, credentials.createInsecure(), { 'grpc.enable_channelz': 0 });
  const field = (number, text) =>
    Buffer.concat([Uint8Array.of((number << 3) | 2, text.length), Buffer.from(text)]);
  const same = (bytes) => bytes;
  let count = 0;
  const put = () =>
    new Promise((resolve, reject) => {
      const request = Buffer.concat([field(1, `/lockstep/puts/${count++ % 256}`), field(2, 'x'.repeat(32))]);
      client.makeUnaryRequest('/etcdserverpb.KV/Put', same, same, request, (error) =>
        error ? reject(error) : resolve(),
      );
    });
  return { put, close: () => client.close() };
}

/** The median, in microseconds. */
async function latency(calls, call) {
  const times = [];
  while (times.length < calls) {
    const start = performance.now();
    await call();
    times.push(1000 * (performance.now() - start));
  }
  return median(times);
}

/** Callers in this process, which is one of the three nodes. */
async function measure({ hosts, etcd, data }, own, isLeader) {
  const host = hosts.find(({ name }) => name === own);
  await host.node.kill('SIGTERM');
  // Both ask the leader of etcd, which is the quickest way for a put.
  const first = await until("etcd's leader", async () => etcd.urls[await etcd.leader()]);
  const node = await startNode({
    services: [new URL('services/counter.js', import.meta.url)],
    data: join(data, own),
    cluster: { etcd: [...new Set([first, ...etcd.urls])], node: own },
    report: () => undefined,
  });
  const { put, close } = putsTo(first);
  try {
    await until(
      'the leader',
      () =>
        (node.status().groups.counter.leader === own) === isLeader &&
        node.status().groups.counter.state === 'serving',
    );
    const counter = node.group('counter');
    const add = () => counter.add(1);
    const [puts, calls, putTimes, callTimes] = [[], [], [], []];
    for (let round = 0; round <= ROUNDS; round++) {
      puts.push(await rate(256, 8000, put));
      calls.push(await rate(256, 100_000, add));
      putTimes.push(await latency(600, put));
      callTimes.push(await latency(600, add));
    }
    // The first round warms up.
    for (const figures of [puts, calls, putTimes, callTimes]) figures.shift();
    const [gain, cost] = [median(calls) / median(puts), median(callTimes) / median(putTimes)];
    console.log(`  ${isLeader ? "on the group's leader" : 'on another node, which forwards'}`);
    console.log(
      `    256 callers, a second: ${spread(calls)} calls, ${spread(puts)} puts, ${gain.toFixed(1)} times`,
    );
    console.log(
      `    one caller, median µs: ${spread(callTimes)} a call, ${spread(putTimes)} a put, ${cost.toFixed(2)} times`,
    );
    console.log(
      `    targets, 10 times the throughput: ${verdict(gain >= 10)}; 1.5 times the latency: ${verdict(cost <= 1.5)}`,
    );
  } finally {
    close();
    await node.close();
  }
  await host.node.start();
}

export default function clusterCalls() {
  return withCluster(['counter'], async (cluster) => {
    console.log(
      `\nThree nodes and three members of etcd, beside one put a call: median of ${ROUNDS} rounds (range)`,
    );
    const [best, next] = ranked(
      { name: 'counter' },
      cluster.hosts.map(({ name }) => ({ name, zone: null })),
    );
    await measure(cluster, best.name, true);
    await measure(cluster, next.name, false);
  });
}
