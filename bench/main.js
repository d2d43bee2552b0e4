// `npm run bench`. All figures come from this one run, with the defaults that users get: three replicas on
// threads, a sync before every reply, the duplicate filter, digests and checkpoints. Give it the machine to itself.
// `npm run bench -- NAME...` runs only those parts.
import { closeSync, fdatasyncSync, openSync, readdirSync, statSync, writeSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import clusterCalls from './cluster-calls.js';
import clusterFailover from './cluster-failover.js';
import clusterGroups from './cluster-groups.js';
import { median, rate, ROUNDS, spread, verdict, whole } from './figures.js';
import linearizability from './linearizability.js';
import { withNode } from './nodes.js';
import protocols from './protocols.js';
import { failovers, joins, poison, transfer } from './recovery.js';
import simulator from './simulator.js';
import threads from './threads.js';

function syncRate(folder) {
  const file = openSync(join(folder, 'bare'), 'w');
  const start = performance.now();
  for (let count = 0; count < 1000; count++) {
    writeSync(file, new Uint8Array(100));
    fdatasyncSync(file);
  }
  closeSync(file);
  return 1e6 / (performance.now() - start);
}

async function throughput(node, data) {
  const counter = node.group('counter');
  const loads = [
    [1, 2000],
    [64, 100_000],
    [1024, 200_000],
  ];
  const [syncs, rates] = [[], loads.map(() => [])];
  await rate(64, 50_000, () => counter.add(1));
  for (let round = 0; round < ROUNDS; round++) {
    syncs.push(syncRate(data));
    for (const [index, [callers, calls]] of loads.entries())
      rates[index].push(await rate(callers, calls, () => counter.add(1)));
  }
  console.log(`\nDurable calls a second, in process: median of ${ROUNDS} rounds (range)`);
  console.log(`  bare append and fdatasync: ${spread(syncs)}`);
  for (const [index, [callers]] of loads.entries()) {
    const ratio = (median(rates[index]) / median(syncs)).toFixed(2);
    console.log(
      `  ${String(callers).padStart(4)} callers: ${spread(rates[index])}, ${ratio} times the bare sync`,
    );
  }
  console.log(`  target, 30,000 with 64 callers: ${verdict(median(rates[1]) >= 30_000)}`);
}

async function memory(node, data) {
  const counter = node.group('counter');
  const sizeOf = (name) => statSync(join(data, name), { throwIfNoEntry: false })?.size ?? 0;
  const [resident, disk] = [[], []];
  for (let step = 0; step < 20; step++) {
    await rate(64, 250_000, () => counter.add(1));
    resident.push(process.memoryUsage.rss() / 2 ** 20);
    disk.push(readdirSync(data, { recursive: true }).reduce((sum, name) => sum + sizeOf(name), 0) / 2 ** 20);
  }
  // The heaps grow in steps for up to two million calls, before they are level.
  const million = (nth) => median(resident.slice(4 * nth - 4, 4 * nth));
  const growth = million(5) / million(3);
  console.log(`\nAfter each 250,000 of ${whole(await counter.add(0))} calls, in MiB`);
  console.log(`  resident memory, all threads: ${resident.map(whole).join(' ')}`);
  console.log(`  data folder: ${disk.map(whole).join(' ')}`);
  console.log(
    `  memory in the fifth million over that in the third: ${growth.toFixed(2)}; in the first: ${(million(5) / million(1)).toFixed(2)}`,
  );
  console.log(`  target, level (1.10 at most): ${verdict(growth <= 1.1)}`);
}

async function policies(node) {
  const [serial, concurrent] = [[], []];
  for (let round = 0; round < ROUNDS; round++) {
    serial.push(await rate(32, 160, () => node.group('serial').wait(5)));
    concurrent.push(await rate(32, 3200, () => node.group('concurrent').wait(5)));
  }
  const ratio = median(concurrent) / median(serial);
  console.log('\nCalls a second from 32 callers, when each call waits 5 ms');
  console.log(
    `  serial: ${spread(serial)}\n  concurrent: ${spread(concurrent)}, ${ratio.toFixed(1)} times serial`,
  );
  console.log(`  target, 10 times: ${verdict(ratio >= 10)}`);
}

async function checkpoints(node, data) {
  await node.group('records').fill(100_000);
  const members = () => node.status().groups.records.members;
  const [taking, rebuilding] = [[], []];
  for (let round = 0; round < ROUNDS; round++) {
    let start = performance.now();
    await node.checkpoint('records');
    taking.push(performance.now() - start);
    await setTimeout(1000);
    start = performance.now();
    node.kill('records', members()[0].id);
    for (let ms = 0; ms < 60_000 && members().some(({ state }) => state !== 'live'); ms++)
      await setTimeout(1);
    rebuilding.push(performance.now() - start);
  }
  const folder = join(data, 'records/checkpoints');
  const { size } = statSync(join(folder, readdirSync(folder)[0]));
  console.log(`\nMilliseconds, with a state of 100,000 objects (${(size / 1e6).toFixed(1)} MB)`);
  console.log(`  capture at three replicas, restore as a test, and store: ${spread(taking)}`);
  console.log(`  from a kill until the replacement is live: ${spread(rebuilding)}`);
}

const PARTS = {
  memory: () => withNode(['counter'], memory),
  throughput: () => withNode(['counter'], throughput),
  protocols,
  policies: () => withNode(['serial', 'concurrent'], policies),
  checkpoints: () => withNode(['records'], checkpoints),
  threads,
  failovers,
  joins,
  transfer,
  poison,
  'cluster-calls': clusterCalls,
  'cluster-failover': clusterFailover,
  'cluster-groups': clusterGroups,
  simulator,
  linearizability,
};

console.log(
  `Node ${process.versions.node}, ${process.platform} ${process.arch}, ${availableParallelism()} cores`,
);
const named = process.argv.slice(2);
for (const name of named.length > 0 ? named : Object.keys(PARTS)) {
  if (!Object.hasOwn(PARTS, name))
    throw new Error(`${name} is no part. There are: ${Object.keys(PARTS).join(', ')}.`);
  await PARTS[name]();
}
