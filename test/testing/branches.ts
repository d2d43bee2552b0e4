// Two serial groups whose calls to each other cross, so that faults strike in the middle of finding a deadlock.
import type { Scenario } from '../../src/testing.js';
import type Branch from './services/branch.js';

export default {
  services: ['north', 'south'].map((name) => new URL(`services/${name}.ts`, import.meta.url)),
  workload: {
    southward: ({ north }, { integer }) => north.pay('south', integer(1, 9)),
    northward: ({ south }, { integer }) => south.pay('north', integer(1, 9)),
    look: (groups, { pick }) => groups[pick(['north', 'south'] as const)].funds(),
  },
  invariants: async ({ north, south }) => (await north.funds()) + (await south.funds()) === 2000,
  operations: 30,
} satisfies Scenario<{ north: Branch; south: Branch }>;
