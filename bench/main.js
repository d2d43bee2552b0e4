// `npm run bench`. All figures come from this one run, with the defaults that users get: three replicas on
// threads, a sync before every reply, the duplicate filter, digests and checkpoints. Give it the machine to itself.
// `npm run bench -- NAME...` runs only those parts.
import { readdirSync, statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import clusterCalls from './cluster-calls.js';
import clusterFailover from './cluster-failover.js';
import clusterGroups from './cluster-groups.js';
import { median, rate, ROUNDS, spread, verdict } from './figures.js';
import growth from './growth.js';
import linearizability from './linearizability.js';
import { withNode } from './nodes.js';
import pauses from './pauses.js';
import { failovers, joins, poison, transfer } from './recovery.js';
import simulator from './simulator.js';
import stages from './stages.js';
import { idle, soak } from './steady.js';
import styles from './styles.js';
import targets from './targets.js';
import threads from './threads.js';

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
  targets,
  stages,
  pauses,
  styles,
  growth,
  idle,
  soak,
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
