/**
 * The part of a member's lag that arose over heavy work. Only the last two stretches of that count, which are a capture
 * and its test, so a member that stays behind is not forgiven anew at every checkpoint.
 */
export class Allowance {
  entries = 0;
  #lag = 0;
  #wasHeavy = false;
  /** Of `entries`, those from the latest stretch. */
  #latest = 0;

  /** Call this at each look at the member. */
  note(lag: number, isHeavy: boolean): void {
    if (isHeavy && !this.#wasHeavy) [this.entries, this.#latest] = [this.#latest, 0];
    const grown = isHeavy ? Math.max(0, lag - this.#lag) : 0;
    this.entries = Math.min(this.entries + grown, lag);
    this.#latest = Math.min(this.#latest + grown, lag);
    [this.#lag, this.#wasHeavy] = [lag, isHeavy];
  }
}
