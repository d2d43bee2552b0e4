import { expect } from 'vitest';
import { type SimulateOptions, simulate, SimulationFailure } from '../../src/testing.js';

/** The simulator's own checkers have to find it, so there are no invariants. */
export const ledger = {
  services: [new URL('../services/ledger.ts', import.meta.url)],
  workload: ({ ledger }, { history }) => ledger.add(`#${history.length}`),
};

export async function failure(options: SimulateOptions<never>) {
  const error = await simulate({ seeds: 200, output: false, shrink: false, ...options }).catch(
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(SimulationFailure);
  return error as SimulationFailure;
}
