/** Without a majority for this long, a position is forgotten: a later digest covers it. */
const MAX_OPEN_POSITIONS = 4096;

export type Count =
  | { readonly kind: 'open' }
  /** This vote made the majority. The seats named had voted otherwise. */
  | { readonly kind: 'agreed'; readonly dissenters: readonly number[] }
  /** This vote differs from a majority that was reached before. */
  | { readonly kind: 'late-dissent' }
  | { readonly kind: 'split' };

const OPEN: Count = { kind: 'open' };

/** Compares the members' digests, position by position. A replacement takes over its predecessor's seat. */
export class Votes {
  /** The last position with a majority. */
  agreed = 0;
  #agreedDigest = '';
  readonly #open = new Map<number, (string | undefined)[]>();

  constructor(private readonly seats: number) {}

  /** A late vote on an older position is checked by the member itself, against the digest in the log. */
  cast(position: number, seat: number, digest: string): Count {
    if (position === this.agreed && digest !== this.#agreedDigest) return { kind: 'late-dissent' };
    if (position <= this.agreed) return OPEN;
    const votes = this.#open.get(position) ?? [];
    this.#open.set(position, votes);
    votes[seat] = digest;
    if (2 * votes.filter((vote) => vote === digest).length <= this.seats) {
      this.#forget((open) => open !== position && this.#open.size > MAX_OPEN_POSITIONS);
      return votes.filter(Boolean).length === this.seats ? { kind: 'split' } : OPEN;
    }
    this.agreed = position;
    this.#agreedDigest = digest;
    this.#forget((open) => open <= position);
    return {
      kind: 'agreed',
      dissenters: votes.flatMap((vote, other) => (vote && vote !== digest ? [other] : [])),
    };
  }

  /** A member's votes go with it, or its replacement would answer for them. */
  vacate(seat: number): void {
    for (const votes of this.#open.values()) votes[seat] = undefined;
  }

  #forget(isOld: (position: number) => boolean): void {
    for (const position of this.#open.keys()) {
      if (!isOld(position)) return;
      this.#open.delete(position);
    }
  }
}
