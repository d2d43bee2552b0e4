// Gives copies of one racy service the same calls in the same order: first on plain Node, then under Lockstep.
// Run it with `node examples/race/main.js`, after `npm install`.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { startNode } from 'lockstep';
import Tickets from './tickets.js';

const buyers = [...'abcdefghijklmnop'];

console.log('On plain Node:');
for (const number of [1, 2, 3]) {
  const copy = new Tickets();
  await Promise.all(buyers.map((buyer) => copy.buy(buyer)));
  console.log(`  copy ${number}: ${copy.seats()}`);
}

console.log('Under Lockstep:');
const data = mkdtempSync(join(tmpdir(), 'lockstep-race-'));
const node = await startNode({ services: [new URL('tickets.js', import.meta.url)], data, report() {} });
try {
  const tickets = node.group('tickets');
  await Promise.all(buyers.map((buyer) => tickets.buy(buyer)));
  // The first replica to answer speaks for the group, so each round kills them all. Their replacements have only
  // the log, and run the race again from it.
  const members = () => node.status().groups.tickets.members;
  for (let round = 0; round < 3; round++) {
    const ids = members().map(({ id }) => id);
    console.log(`  ${ids.join(', ')}: ${await tickets.seats()}`);
    for (const id of ids) node.kill('tickets', id);
    for (let tries = 0; tries < 3000 && members().some(({ state }) => state !== 'live'); tries++)
      await setTimeout(10);
  }
} finally {
  await node.close();
  rmSync(data, { recursive: true });
}
