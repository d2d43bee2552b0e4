/** How many positions are remembered: those without a majority, and those with one. A later digest covers the rest. */
const MAX_POSITIONS = 4096;

export type Count<Voter> =
  | { readonly kind: 'open' }
  /** This vote made the majority. Those named had voted otherwise. */
  | { readonly kind: 'agreed'; readonly dissenters: readonly Voter[] }
  /** This vote differs from a majority that was reached before. */
  | { readonly kind: 'late-dissent' }
  /** All have voted, and there is no majority. `isShort` if one abstained, who might have made it. */
  | { readonly kind: 'split'; readonly isShort: boolean };

/** In place of a digest. It counts for no majority, and differs from none. */
export const ABSTENTION = '';

const OPEN = { kind: 'open' } as const;

function forgetWhile(positions: Map<number, unknown>, isOld: (position: number) => boolean): void {
  for (const position of positions.keys()) {
    if (!isOld(position)) return;
    positions.delete(position);
  }
}

/** Compares the members' digests, position by position. */
export class Votes<Voter> {
  /** The last position with a majority. */
  agreed = 0;
  /** Two generations, since deleting the oldest of a large map again and again is slow. */
  #digests = [new Map<number, string>(), new Map<number, string>()] as const;
  readonly #open = new Map<number, Map<Voter, string>>();

  /** What most members computed there, if they agreed and it is not long ago. */
  digestAt(position: number): string | undefined {
    return this.#digests[0].get(position) ?? this.#digests[1].get(position);
  }

  /** For a member that has no vote. One that is very late is checked by the member itself, against the log. */
  check(position: number, digest: string): Count<Voter> {
    return digest === ABSTENTION || (this.digestAt(position) ?? digest) === digest
      ? OPEN
      : { kind: 'late-dissent' };
  }

  /** `voters` is how many have a vote. */
  cast(position: number, voter: Voter, digest: string, voters: number): Count<Voter> {
    if (position <= this.agreed) return this.check(position, digest);
    const votes = this.#open.get(position) ?? new Map<Voter, string>();
    this.#open.set(position, votes.set(voter, digest));
    let alike = 0;
    for (const vote of votes.values()) if (vote === digest && vote !== ABSTENTION) alike++;
    if (2 * alike <= voters) {
      forgetWhile(this.#open, (open) => open !== position && this.#open.size > MAX_POSITIONS);
      return votes.size >= voters
        ? { kind: 'split', isShort: [...votes.values()].includes(ABSTENTION) }
        : OPEN;
    }
    this.agreed = position;
    if (this.#digests[0].set(position, digest).size === MAX_POSITIONS)
      this.#digests = [new Map<number, string>(), this.#digests[0]];
    forgetWhile(this.#open, (open) => open <= position);
    const dissenters: Voter[] = [];
    for (const [other, vote] of votes) if (vote !== digest && vote !== ABSTENTION) dissenters.push(other);
    return { kind: 'agreed', dissenters };
  }

  /** The votes that have made no majority, oldest first. Cast them again once there are fewer voters. */
  get undecided(): [position: number, Voter, digest: string][] {
    return [...this.#open].flatMap(([position, votes]) =>
      [...votes].map((vote): [number, Voter, string] => [position, ...vote]),
    );
  }

  /** A member's votes go with it, or its replacement would answer for them. */
  vacate(voter: Voter): void {
    for (const votes of this.#open.values()) votes.delete(voter);
  }

  /** The log from here on will be computed afresh. */
  forgetFrom(position: number): void {
    for (const digests of this.#digests)
      for (const at of digests.keys()) if (at >= position) digests.delete(at);
  }
}
