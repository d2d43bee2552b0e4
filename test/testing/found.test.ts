// Each bug that the simulator has found, as the plan that its seed shrank to. What a seed draws moves when the
// planner changes, and a plan does not. These plans also pin format 1.
import { expect, test } from 'vitest';
import bank from '../../examples/bank.scenario.js';
import { type Plan, simulate } from '../../src/testing.js';
import { forked } from './hazards.js';
import market from './market.js';
import neighbours from './neighbours.js';
import ticker from './ticker.js';

const CALM = {
  format: 1,
  replicas: 1,
  checkpointEvery: 1e9,
  segmentBytes: 65_536,
  jitter: false,
  isEager: false,
} as const;

test('a clock that jumps past the retention window does not make a retry run again', async () => {
  const plan: Plan = {
    ...CALM,
    seed: 42,
    clients: [{ identity: 'key' }, { identity: 'key' }],
    steps: [
      { fault: 'lose-messages', gapMs: 0, seed: 564927209, forMs: 73 },
      { operation: 'charge', seed: 0, gapMs: 0, draws: [0, 0] },
      { operation: 'buy', seed: 0, gapMs: 0, draws: [0] },
      { operation: 'other', seed: 0, gapMs: 0, draws: [0] },
      { fault: 'clock-jump', gapMs: 0, seed: 0, byMs: 96530766 },
    ],
  };
  expect((await simulate({ ...market, plan })).reached).toMatchObject({ 'retry got the retained reply': 1 });
});

test('a new group that has answered a call is not discarded when another fails to start', async () => {
  const plan: Plan = {
    ...CALM,
    seed: 380,
    isEager: true,
    clients: [{ identity: 'session' }, { identity: 'session' }],
    steps: [
      { operation: 'add', seed: 0, gapMs: 0 },
      { operation: 'nap', seed: 0, gapMs: 0 },
      { fault: 'failed-sync', gapMs: 30, seed: 0, group: 'sleeper' },
    ],
  };
  expect((await simulate({ ...neighbours, plan })).reached).toMatchObject({
    'new group discarded after a failed start': 2,
  });
});

test('a primary that is being migrated stays if its successor is lost', async () => {
  const plan: Plan = {
    ...CALM,
    seed: 212,
    properties: { style: 'cold-passive' },
    clients: [{ identity: 'session' }],
    steps: [
      { fault: 'flip-bit', gapMs: 0, seed: 362820015, forMs: 10 },
      { fault: 'migrate-member', gapMs: 0, seed: 1996938876 },
    ],
  };
  const { reached } = await simulate({ ...bank, plan });
  expect([reached['fault migrate-member'], reached['migrate-member completed']]).toEqual([1, undefined]);
});

test('an operation that a crash interrupted ends before its group becomes stateless', async () => {
  const plan: Plan = {
    ...CALM,
    seed: 65,
    clients: [{ identity: 'session' }, { identity: 'session' }],
    steps: [
      { operation: 'buy', seed: 0, gapMs: 0, draws: [0] },
      { fault: 'switch-style', group: 'shop', style: 'stateless', gapMs: 0, seed: 0 },
      { fault: 'crash-node', when: 'nested-reply', group: 'vault', gapMs: 0, seed: 0, forMs: 6 },
    ],
  };
  expect((await simulate({ ...forked, plan })).calls.ok).toBe(1);
});

test('a cold backup that is promoted a second time replays its log, which is no second run', async () => {
  const plan: Plan = {
    ...CALM,
    seed: 1642,
    replicas: 2,
    properties: { style: 'cold-passive' },
    clients: [{ identity: 'session' }],
    steps: [
      { fault: 'set-primary', gapMs: 0, seed: 3019325698 },
      { operation: 'balance', seed: 363436114, gapMs: 0, draws: [0] },
      { fault: 'set-primary', gapMs: 0, seed: 2876717479 },
    ],
  };
  expect((await simulate({ ...bank, plan })).reached['set-primary completed']).toBe(2);
});

test('new code that a full disk refused is not asked of the next member', async () => {
  const plan: Plan = {
    ...CALM,
    seed: 1797645724840,
    clients: [{ identity: 'session' }],
    steps: [
      { fault: 'full-disk', gapMs: 0, seed: 2853145046, forMs: 10 },
      { operation: 'order', seed: 1435298443, gapMs: 0, draws: [0] },
      { fault: 'upgrade', gapMs: 0, seed: 473020833 },
      { fault: 'crash-member', group: 'vault', gapMs: 5, seed: 1242965772 },
    ],
  };
  const { reached } = await simulate({ ...market, plan });
  expect([reached['fault upgrade'], reached['code upgraded'], reached['fault crash-member']]).toEqual([
    1,
    undefined,
    1,
  ]);
});

test('a call that waits for a majority of two does not fail when one of them is moved off a node that stops', async () => {
  const plan: Plan = {
    ...CALM,
    ...{ seed: 1100637, nodes: 3, replicas: 2, segmentBytes: 512, jitter: true },
    clients: [
      { identity: 'shared-session', replies: 'majority' },
      { identity: 'session' },
      { identity: 'key' },
    ],
    steps: [
      { fault: 'rolling-restart', forMs: 1, gapMs: 0, seed: 3981594324 },
      { operation: 'balance', seed: 1652170331, gapMs: 0, draws: [0] },
      { operation: 'transfer', seed: 1281386210, gapMs: 0, draws: [0, 0, 0] },
      { operation: 'deposit', seed: 929777186, gapMs: 0, draws: [0, 0] },
    ],
  };
  expect((await simulate({ ...bank, plan })).reached).toHaveProperty(['restarts held to failing no call']);
});

test('a poison call that a loss of power takes before its sync is not waited for', async () => {
  const plan: Plan = {
    ...CALM,
    seed: 880249,
    clients: [{ identity: 'session' }],
    steps: [
      { fault: 'power-loss', when: 'written', skip: 0, gapMs: 0, seed: 801613163, forMs: 10 },
      { operation: 'workload', seed: 1792841788, gapMs: 0, draws: [0, 0, 0] },
      { fault: 'poison-call', gapMs: 0, seed: 1851300207 },
    ],
  };
  const { reached } = await simulate({ ...ticker, allowUncaught: true, plan });
  expect([reached['fault poison-call'], reached['step left out']]).toEqual([1, undefined]);
});
