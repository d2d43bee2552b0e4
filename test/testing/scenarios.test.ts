import { expect, test } from 'vitest';
import bank from '../../examples/bank.scenario.js';
import branches from './branches.js';
import { campaign } from './campaign.js';
import neighbours from './neighbours.js';

test('the bank is linearizable against its model', async () => {
  const { calls, reached, seeds } = await campaign('bank', bank, { quick: 100, soak: 6000 });
  expect(Object.values(calls)).not.toContain(0);
  expect(reached['linearizability left undecided'] ?? 0).toBeLessThan(seeds / 100);
});

test('groups whose calls cross lose no money', async () => {
  let deadlocks = 0;
  const count = (_, history) =>
    void (deadlocks += history.filter(({ result }) => result === 'gave way').length);
  const invariants = { total: branches.invariants, count };
  const { seeds } = await campaign('branches', { ...branches, invariants }, { quick: 30, soak: 3000 });
  expect(deadlocks).toBeGreaterThan(seeds);
});

test('faults in a first start lose nothing', async () => {
  const summary = await campaign('neighbours', neighbours, { quick: 100, soak: 4000 });
  expect(summary.calls.ok).toBeGreaterThan(10 * summary.seeds);
});
