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
