import { expect } from 'vitest';

/** For a service's source. It gives how many steps worked, and what the next one threw. */
export const UNTIL_REFUSED = `function untilRefused(step) {
  let count = 0;
  try { for (; count < 2e7 + 1; count++) step(count); } catch (error) { return [count, error.name + ': ' + error.message]; }
}`;

/** What `untilRefused` gives for a `RangeError` that states this figure. */
export const naming = (figure: number) => expect.stringMatching(`^RangeError.*\\b${figure}\\b`);
