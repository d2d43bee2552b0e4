// Records that etcd holds in parts, and messages between nodes that take many segments.
import type { Scenario } from '../../src/testing.js';
import type Attic from './services/attic.js';

export default {
  services: [new URL('services/attic.ts', import.meta.url)],
  workload: {
    store: ({ attic }, { integer, pick }) =>
      attic.store(integer(1, 3), 'x'.repeat(pick([1, 1, 140_000, 600_000]) + integer(0, 99))),
    look: ({ attic }) => attic.sizes(),
  },
  operations: 16,
} satisfies Scenario<{ attic: Attic }>;
