import { type Scenario, simulate, type Summary } from '../../src/testing.js';
import { SOAK } from '../support/scale.js';

/** Fixed in CI. A soak starts somewhere new, and prints where; SEED=N starts there again. */
const FIRST = process.env.SEED ? Number(process.env.SEED) : SOAK ? Date.now() : 1;

/** Runs a scenario's seeds. In a soak, it prints how often each fault and recovery path was reached. */
export async function campaign(
  name: string,
  scenario: Scenario<never>,
  seeds: { quick: number; soak: number },
) {
  const summary: Summary = await simulate({
    ...scenario,
    seed: FIRST,
    seeds: SOAK ? seeds.soak : seeds.quick,
  });
  const counts = Object.entries(summary.reached).map(
    ([path, count]) => `${String(count).padStart(9)}  ${path}`,
  );
  if (SOAK)
    console.log(
      [`${name}: ${summary.seeds} seeds from ${FIRST} passed`, JSON.stringify(summary.calls), ...counts].join(
        '\n',
      ),
    );
  return summary;
}

export const missing = ({ reached }: Summary, paths: readonly string[]) =>
  paths.filter((path) => !(path in reached));
