import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { median, ROUNDS, spread, verdict } from './figures.js';
import { withNode } from './nodes.js';

const CALLER = fileURLToPath(new URL('caller.js', import.meta.url));
/** Callers, and the calls of a round over HTTP and over the binary protocol. */
const LOADS = [
  [1, 1000, 2000],
  [64, 5000, 50_000],
];

/** The node is in this process, and its callers in another. `share` scales the number of calls. */
export default async function protocols(share = 1) {
  const folder = mkdtempSync(join(tmpdir(), 'lockstep-'));
  const listen = ['tcp://127.0.0.1:0', `unix://${folder}/socket`];
  const measure = async ({ addresses: [http, tcp, unix] }) => {
    const ways = {
      'HTTP, node:http, no identity': ['bare', http],
      'HTTP, typed client': ['typed', http],
      'TCP, typed client': ['typed', tcp],
      'Unix socket, typed client': ['typed', unix],
    };
    console.log(`\nDurable calls a second, from another process: median of ${ROUNDS} rounds (range)`);
    for (const [callers, few, many] of LOADS) {
      const medians = [];
      for (const [name, [kind, address]] of Object.entries(ways)) {
        const calls = Math.ceil(share * (address === http ? few : many));
        const { stdout } = await promisify(execFile)(process.execPath, [
          CALLER,
          kind,
          address,
          callers,
          calls,
        ]);
        medians.push(median(JSON.parse(stdout)));
        console.log(`  ${String(callers).padStart(2)} callers, ${name}: ${spread(JSON.parse(stdout))}`);
      }
      const ratio = medians[2] / Math.max(medians[0], medians[1]);
      console.log(`  TCP over the faster HTTP: ${ratio.toFixed(1)} times`);
      if (callers > 1) console.log(`  target, 2 times when pipelined: ${verdict(ratio >= 2)}`);
    }
  };
  await withNode(['counter'], measure, { port: 0, listen }).finally(() =>
    rmSync(folder, { recursive: true }),
  );
}
