import { expect, test } from 'vitest';
import bank from '../../examples/bank.scenario.js';
import { SOAK } from '../support/scale.js';
import branches from './branches.js';
import { campaign, missing } from './campaign.js';
import { forked, poisoned } from './hazards.js';
import neighbours from './neighbours.js';
import registers from './registers.js';

test('the bank is linearizable against its model', async () => {
  const { calls, reached, seeds } = await campaign('bank', bank, { quick: 80, soak: 6000 });
  expect(Object.values(calls)).not.toContain(0);
  expect(reached['linearizability left undecided'] ?? 0).toBeLessThan(seeds / 100);
});

test('checkpoints that meet a full disk lose nothing', async () => {
  const cramped = { ...bank, faults: ['full-disk'], checkpointEvery: 5, replicas: 1 } as const;
  const summary = await campaign('full disk', cramped, { quick: 10, soak: 300 });
  expect(missing(summary, ['checkpoint failed on the disk'])).toEqual([]);
});

test('groups whose calls cross lose no money', async () => {
  let deadlocks = 0;
  const count = (_, history) =>
    void (deadlocks += history.filter(({ result }) => result === 'gave way').length);
  const invariants = { total: branches.invariants, count };
  const { seeds } = await campaign('branches', { ...branches, invariants }, { quick: 10, soak: 1500 });
  expect(deadlocks).toBeGreaterThan(seeds);
});

test('faults in a first start lose nothing', async () => {
  const summary = await campaign('neighbours', neighbours, { quick: 30, soak: 4000 });
  expect(summary.calls.ok).toBeGreaterThan(10 * summary.seeds);
  if (SOAK) expect(missing(summary, ['new group discarded after a failed start'])).toEqual([]);
});

test('reads are linearizable, and backups follow by updates', async () => {
  const summary = await campaign('registers', registers, { quick: 12, soak: 2500 });
  const warm = {
    ...registers,
    styles: ['warm-passive'],
    faults: ['crash-member', 'set-primary'],
    replicas: 3,
  } as const;
  expect(missing(summary, ['read answered outside the log', 'read sent through the log'])).toEqual([]);
  expect(
    missing(await campaign('warm registers', warm, { quick: 20, soak: 500 }), [
      'backup took over from updates',
    ]),
  ).toEqual([]);
});

test('poison calls are left out, whatever else goes wrong', async () => {
  const summary = await campaign('poison', poisoned, { quick: 10, soak: 1000 });
  expect(missing(summary, ['step left out', 'event isolated'])).toEqual([]);
});

test('groups become stateless and go back to their logs', async () => {
  const summary = await campaign('stateless', forked, { quick: 8, soak: 1000 });
  expect(missing(summary, ['member forked', 'switch-style completed'])).toEqual([]);
});

test.each([1, 3])('a member that sits checkpoints out breaks no promise, on %i nodes', async (nodes) => {
  const laden = {
    services: [new URL('../services/laden.ts', import.meta.url)],
    workload: ({ laden }, { history }) => laden.add(`#${history.length}`),
    ...({ styles: ['active', 'semi-active'], replicas: 3 } as const),
    ...(nodes > 1 && { nodes }),
  };
  const summary = await campaign(`laden on ${nodes}`, laden, { quick: 4, soak: 500 });
  expect(missing(summary, ['member sat a checkpoint out'])).toEqual([]);
});
