import { createHistogram } from 'node:perf_hooks';

export const ROUNDS = 5;
export const whole = (number) => Math.round(number).toLocaleString('en-US');
export const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];
export const spread = (numbers) =>
  `${whole(median(numbers))} (${whole(Math.min(...numbers))} to ${whole(Math.max(...numbers))})`;
export const verdict = (isMet) => (isMet ? 'met' : 'MISSED');

/** Calls a second, when each caller makes its next call as soon as it has its reply. */
export async function rate(callers, calls, call) {
  let left = calls;
  const start = performance.now();
  const caller = async () => {
    while (left-- > 0) await call();
  };
  await Promise.all(Array.from({ length: callers }, caller));
  return (1000 * calls) / (performance.now() - start);
}

/** For each name, what its function gave in each round. Within a round they run one after another, after one to warm up. */
export async function alternating(sides, rounds = ROUNDS) {
  const results = Object.fromEntries(Object.keys(sides).map((name) => [name, []]));
  for (let round = 0; round <= rounds; round++) {
    for (const [name, measure] of Object.entries(sides)) {
      const result = await measure();
      if (round > 0) results[name].push(result);
    }
  }
  return results;
}

/** One HdrHistogram with all that these hold. */
export function merged(histograms) {
  const all = createHistogram();
  for (const histogram of histograms) all.add(histogram);
  return all;
}
