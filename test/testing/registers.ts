// Reads that pass the log by, incremental updates, and two bootstraps that call each other.
import type { CallInput, Model, Scenario } from '../../src/testing.js';
import type Register from './services/register.js';

const model: Model<number, CallInput, unknown> = {
  init: () => 0,
  partition: ({ group, args }) => `${group} ${args[0]}`,
  step(value, { method, args }, output) {
    const next = method === 'add' ? value + (args[1] as number) : value;
    return [output === undefined || args.length === 0 || output === next, next];
  },
};

export default {
  services: ['east', 'west'].map((name) => new URL(`services/${name}.ts`, import.meta.url)),
  workload: {
    add: ({ east }, { pick, integer }) => east.add(pick(['a', 'b']), integer(1, 9)),
    get: ({ east }, { pick }) => east.get(pick(['a', 'b'])),
    wait: ({ east }) => east.wait(),
    size: (groups, { pick }) => groups[pick(['east', 'west'] as const)].size(),
  },
  model,
  invariants: async ({ east, west }) => (await east.get('starts')) === 1 && (await west.get('starts')) === 1,
} satisfies Scenario<{ east: Register; west: Register }>;
