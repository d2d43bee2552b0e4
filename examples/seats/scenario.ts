// `npx lockstep test examples/seats/scenario.ts` finds the race in seats.ts.
import type { Scenario } from 'lockstep/testing';
import type Payments from './payments.js';
import type Seats from './seats.js';

export default {
  services: [new URL('seats.ts', import.meta.url), new URL('payments.ts', import.meta.url)],
  workload: ({ seats }, { integer, pick }) => seats.book(integer(1, 50), pick(['ann', 'bob'])),
  invariants: {
    'each seat is paid for once': async ({ seats, payments }) =>
      (await payments.takings()) === 40 * (await seats.sold()),
  },
} satisfies Scenario<{ seats: Seats; payments: Payments }>;
