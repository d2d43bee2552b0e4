// Clusters in the simulator: campaigns, and scripts that go through the rare paths on purpose.
import { describe, expect, test } from 'vitest';
import auction from '../../examples/auction/scenario.js';
import bank from '../../examples/bank.scenario.js';
import checkout from '../../examples/checkout/scenario.js';
import { STYLE_NAMES } from '../../src/base/properties.js';
import { simulate } from '../../src/testing.js';
import { CLUSTER_FAULTS } from '../../src/testing/faults.js';
import { planOf } from '../../src/testing/planner.js';
import { prepare } from '../../src/testing/scenario.js';
import { runPlan } from '../../src/testing/simulator/run.js';
import { timelineOf } from '../../src/testing/timeline/page.js';
import { SOAK } from '../support/scale.js';
import branches from '../testing/branches.js';
import bulky from '../testing/bulky.js';
import { campaign, missing } from '../testing/campaign.js';
import { forked, poisoned } from '../testing/hazards.js';
import market from '../testing/market.js';
import { ledger } from '../testing/planting.js';
import registers from '../testing/registers.js';
import ticker from '../testing/ticker.js';

const withClusterFaults = (scenario) => ({ ...scenario, faults: [...scenario.faults, ...CLUSTER_FAULTS] });

describe('under faults that the seed picks', () => {
  test('the bank is linearizable on three nodes', async () => {
    const summary = await campaign('bank on 3 nodes', { ...bank, nodes: 3 }, { quick: 4, soak: 2000 });
    const common = ['member taken over hot', 'log trimmed'];
    const rare = [
      ...CLUSTER_FAULTS.map((kind) => `fault ${kind}`),
      'lease lapsed',
      ...['late write took effect', 'request refused by a full etcd took effect', 'former leader fenced'],
      ...['watch ended by a compaction', 'trim put off for want of a majority', 'crash-node at takeover'],
    ];
    expect(missing(summary, SOAK ? [...common, ...rare] : common)).toEqual([]);
  });

  const always = [
    ['groups that call each other', market, 3],
    ['events in a small backlog', ticker, 2],
    ['effects', checkout, 3],
    ['reads', registers, 4],
  ] as const;
  const inSoak = [
    ['calls that cross', branches, 5],
    ['events', auction, 4],
    ['large calls', bulky, 3],
    ['poison calls', withClusterFaults(poisoned), 3],
    ['stateless stretches', withClusterFaults(forked), 4],
  ] as const;
  test.each(SOAK ? [...always, ...inSoak] : always)('%s keep the promises', async (name, given, nodes) => {
    const scenario = { ...given, nodes, ...(!SOAK && { operations: 16 }) };
    const { calls } = await campaign(`${name} on ${nodes} nodes`, scenario, { quick: 1, soak: 400 });
    expect(calls.ok).toBeGreaterThan(0);
  });
});

describe('under a script', () => {
  const steady = {
    ...{ ...ledger, nodes: 3, replicas: 3, operations: 24, clients: 2, checkpointEvery: 6, seed: 1 },
    workload: ({ ledger }, { history, sleep }) => sleep(500).then(() => ledger.add(`#${history.length}`)),
    output: false,
  } as const;

  test.each([
    [
      { fault: 'pause-node', forMs: 11_000 },
      ['member taken over hot', 'outage made good by the other nodes'],
    ],
    [
      { fault: 'cut-off-etcd', forMs: 11_000 },
      ['call refused by a node that is cut off', 'node rejoined by itself'],
    ],
    [{ fault: 'lose-quorum', forMs: 6000 }, ['node cut off', 'node rejoined by itself']],
    [
      { fault: 'unknown-outcomes', all: true, forMs: 9000, after: 2 },
      ['late write refused', 'request to etcd lost'],
    ],
    [{ fault: 'bad-link', forMs: 8000 }, ['bad link relayed']],
    [{ fault: 'clock-jump', byMs: 86_400_000 }, ['wrong clock outvoted']],
    [{ fault: 'lose-disk', forMs: 100 }, ['member rebuilt from a checkpoint']],
    [{ fault: 'power-loss', all: true }, ['power-loss of all nodes', 'member rebuilt from a checkpoint']],
  ] as const)('%o is made good', async (fault, paths) => {
    const summary = await simulate({ ...steady, styles: ['active'], faults: [{ after: 14, ...fault }] });
    expect(missing(summary, ['log trimmed', ...paths])).toEqual([]);
  });

  test.each(STYLE_NAMES)('a rolling restart fails no call under %s', async (style) => {
    const workload = ({ ledger }, { sleep }) => sleep(2).then(() => ledger.add('a', 3));
    const faults = [{ fault: 'rolling-restart', after: 8, forMs: 5 }] as const;
    const summary = await simulate({
      ...steady,
      workload,
      operations: 40,
      styles: [style],
      faults,
      model: false,
    });
    expect(missing(summary, ['restarts held to failing no call', 'group handed to another node'])).toEqual(
      [],
    );
  });

  test('a plan gives the same run again, after a trip through JSON, and its timeline has a lane for each node', async () => {
    const { seed, output, ...given } = steady;
    const scenario = await prepare(given);
    const run = await runPlan(scenario, planOf(seed, scenario));
    const plan = JSON.parse(JSON.stringify(run.plan));
    expect(await simulate({ ...given, plan, output })).toEqual(await simulate(steady));
    expect(timelineOf(run, { title: '', command: '' })).toMatch(/3 nodes.*node n1.*node n2.*node n3/s);
  });
});

test.each([
  [{ nodes: 10 }, 'nodes must be'],
  [{ faults: ['bad-link'] }, 'needs a cluster'],
  [{ faults: [{ fault: 'crash-node', when: 'takeover' }] }, 'needs a cluster'],
] as const)('%j is refused', async (options, message) => {
  await expect(simulate({ ...ledger, ...options })).rejects.toThrow(message);
});
