/** The most that the searches of one check may hold, by their own estimate, which is the same on any machine. */
export const MAX_BYTES = 512 * 2 ** 20;
const WORK_BETWEEN_CLOCK_READS = 256;

/** Time or steps ran out, which ends the check. */
export class Exhausted extends Error {}

/** Memory ran out, which ends the search of one partition. */
export class MemoryFull extends Error {}

/** The time and the steps that all partitions share. */
export class Budget {
  /** A deterministic measure of effort, by which turns are shared out. A unit is about one cheap step. */
  work = 0;
  #steps = 0;
  #nextClockRead = 0;
  readonly #start = performance.now();
  readonly #timeoutMs: number;
  readonly #maxSteps: number;

  constructor(timeoutMs: number, maxSteps: number) {
    this.#timeoutMs = timeoutMs;
    this.#maxSteps = maxSteps;
  }

  get isHalfSpent(): boolean {
    return 2 * this.#steps > this.#maxSteps || 2 * (performance.now() - this.#start) > this.#timeoutMs;
  }

  /** Remembered steps count too, or `maxSteps` would not bound a search among few states. */
  step(): void {
    if (++this.#steps > this.#maxSteps) throw new Exhausted(`maxSteps (${this.#maxSteps})`);
    // The model's code may be slow, so a step brings the next read closer than other work does.
    this.#nextClockRead -= WORK_BETWEEN_CLOCK_READS / 16;
    this.spend(1);
  }

  spend(work: number): void {
    this.work += work;
    if (this.work < this.#nextClockRead) return;
    this.#nextClockRead = this.work + WORK_BETWEEN_CLOCK_READS;
    if (performance.now() - this.#start > this.#timeoutMs)
      throw new Exhausted(`timeoutMs (${this.#timeoutMs})`);
  }
}

/** What the search of one partition holds. */
export class Memory {
  bytes = 0;

  get isHalfFull(): boolean {
    return 2 * this.bytes > MAX_BYTES;
  }

  hold(bytes: number): void {
    this.bytes += bytes;
    if (this.bytes > MAX_BYTES) throw new MemoryFull();
  }
}
