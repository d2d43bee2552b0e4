// npx lockstep test examples/threads/scenario.ts
import type { Scenario } from 'lockstep/testing';
import type Pipeline from './pipeline.js';

type Result = Awaited<ReturnType<Pipeline['run']>>;

const sorted = (items: number[]) => items.toSorted((a, b) => a - b).join();

export default {
  services: [new URL('pipeline.ts', import.meta.url)],
  workload: ({ pipeline }, { integer }) =>
    pipeline.run(Array.from({ length: integer(1, 12) }, () => integer(0, 99))),
  invariants: {
    'each item is taken once': (_, history) =>
      history.every(
        ({ outcome, args, result }) =>
          outcome !== 'ok' || sorted((result as Result).taken.flat()) === sorted(args[0] as number[]),
      ),
  },
} satisfies Scenario<{ pipeline: Pipeline }>;
