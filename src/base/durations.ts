const STEPS = [1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8];

/** The upper bound of each bucket, from 0.1 ms to 80 s. None is more than a third above the one before. */
export const BOUNDS_MS: readonly number[] = [
  ...[-1, 0, 1, 2, 3, 4].flatMap((power) => STEPS.map((step) => Number(`${step}e${power}`))),
  Infinity,
];

/** A histogram that is cheap enough for the path of a call. */
export class Durations {
  readonly counts = new Float64Array(BOUNDS_MS.length);
  sumMs = 0;
  /** The search starts here, since the calls of one record take about as long as each other. */
  #last = 0;

  add(durationMs: number): void {
    let bucket = this.#last;
    while (durationMs > (BOUNDS_MS[bucket] as number)) bucket++;
    while (bucket > 0 && durationMs <= (BOUNDS_MS[bucket - 1] as number)) bucket--;
    (this.counts[(this.#last = bucket)] as number)++;
    this.sumMs += durationMs;
  }
}

/** The duration that this share of the counts lies below, if they are spread evenly in each bucket. Null if there are none. */
export function quantileMs(counts: Float64Array, share: number): number | null {
  let rank = share * counts.reduce((sum, count) => sum + count, 0);
  for (const [bucket, count] of counts.entries()) {
    const [low = 0, high = Infinity] = [BOUNDS_MS[bucket - 1], BOUNDS_MS[bucket]];
    if (count > 0 && rank <= count) return high === Infinity ? low : low + ((high - low) * rank) / count;
    rank -= count;
  }
  return null;
}
