// Two groups that never call each other, in short runs, so that many faults strike the first start.
import type { Scenario } from '../../src/testing.js';
import type Ledger from '../services/ledger.js';
import type Sleeper from './services/sleeper.js';

export default {
  services: [
    new URL('../services/ledger.ts', import.meta.url),
    new URL('services/sleeper.ts', import.meta.url),
  ],
  workload: {
    add: ({ ledger }, { history }) => ledger.add(`#${history.length}`),
    nap: ({ sleeper }, { integer }) => sleeper.nap(integer(1, 10)),
  },
  operations: 12,
} satisfies Scenario<{ ledger: Ledger; sleeper: Sleeper }>;
