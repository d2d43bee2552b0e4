/** Lets one member sit a long checkpoint out, and answer calls while the others take it. */
import type { Clock } from '../base/environment.js';
import type { Link } from './link.js';
import type { Members } from './members.js';

/** Taking the state may be felt if it was this large before, or has had this many entries to grow in. */
const LARGE_BYTES = 1024 * 1024;
const MANY_ENTRIES = 50_000;
/** A group that has had no call for this long has nobody to keep waiting. */
const QUIET_MS = 1000;

export class Sparing {
  /** The member that sits out the checkpoint under way, or sat out the last. */
  spared: Link | undefined;
  /** Of the newest checkpoint. */
  bytes: number;
  #calledAt = -Infinity;
  readonly #turns = new WeakMap<Link, number>();
  #turn = 0;

  constructor(
    private readonly clock: Clock,
    private readonly members: Members,
    bytes: number,
  ) {
    this.bytes = bytes;
  }

  called(): void {
    this.#calledAt = this.clock.elapsed();
  }

  /**
   * Call this before a checkpoint's marker, `entries` after the last one. The others have to make a majority, and no
   * member sits out two in a row, so a state that differs is found one checkpoint later at most.
   */
  choose(entries: number): void {
    const { members } = this;
    const isFelt =
      (this.bytes >= LARGE_BYTES || entries >= MANY_ENTRIES) &&
      this.clock.elapsed() - this.#calledAt < QUIET_MS;
    const voters = members.links.filter((link) => link.isCurrent && members.hasVote(link));
    const canSpare = !members.style.needsMajority && 2 * (voters.length - 1) > members.voters;
    const turnOf = (link: Link): number => this.#turns.get(link) ?? 0;
    [this.spared] = voters
      .filter((link) => isFelt && canSpare && link.role === 'speaker' && link !== this.spared)
      .sort((a, b) => turnOf(a) - turnOf(b));
    if (this.spared === undefined) return;
    this.#turns.set(this.spared, ++this.#turn);
    this.spared.spare();
  }
}
