// How many seeds one core runs, with every check on, and all that a seed may pick left to it but the number of calls.
import { simulate } from 'lockstep/testing';
import { median, ROUNDS, verdict } from './figures.js';

const SEEDS = 100;
const ACCOUNTS = ['ann', 'bob', 'cy'];
const scenario = {
  services: [new URL('../examples/bank.ts', import.meta.url)],
  workload: {
    deposit: ({ bank }, { pick, integer }) => bank.deposit(pick(ACCOUNTS), integer(1, 100)),
    transfer: ({ bank }, { pick, integer }) => bank.transfer(pick(ACCOUNTS), pick(ACCOUNTS), integer(1, 100)),
    balance: ({ bank }, { pick }) => bank.balance(pick(ACCOUNTS)),
  },
  operations: 100,
  seeds: SEEDS,
};

export default async function simulator() {
  await simulate(scenario);
  const [byClock, byProcessor] = [[], []];
  let faults = 0;
  for (let round = 1; round <= ROUNDS; round++) {
    const [start, usage] = [performance.now(), process.cpuUsage()];
    const { reached } = await simulate({ ...scenario, seed: 1 + round * SEEDS });
    const { user, system } = process.cpuUsage(usage);
    byClock.push((1000 * SEEDS) / (performance.now() - start));
    byProcessor.push((1e6 * SEEDS) / (user + system));
    for (const [name, count] of Object.entries(reached)) if (name.startsWith('fault ')) faults += count;
  }
  const text = (rates) =>
    `${median(rates).toFixed(1)} (${Math.min(...rates).toFixed(1)} to ${Math.max(...rates).toFixed(1)})`;
  console.log(
    `\nSeeds a second on one thread, at 100 calls and ${(faults / ROUNDS / SEEDS).toFixed(1)} faults a seed`,
  );
  console.log(`  by the clock: ${text(byClock)}`);
  console.log(`  by processor time, with the collector's and the compiler's threads: ${text(byProcessor)}`);
  console.log(`  target, 20 a core: ${verdict(median(byProcessor) >= 20)}`);
}
