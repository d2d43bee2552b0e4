export const ROUNDS = 5;
export const whole = (number) => Math.round(number).toLocaleString('en-US');
export const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];
export const spread = (numbers) =>
  `${whole(median(numbers))} (${whole(Math.min(...numbers))} to ${whole(Math.max(...numbers))})`;
export const verdict = (isMet) => (isMet ? 'met' : 'MISSED');
