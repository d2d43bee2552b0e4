/** Holds the members to each other: it has the odd one taken out, and has the log record what most computed. */
import type { Witness } from '../logging/entries.js';
import type { Link } from './link.js';
import type { Members } from './members.js';
import type { Sequencer } from './sequencer.js';
import { ABSTENTION, Votes } from './votes.js';

export class Agreement {
  readonly votes = { output: new Votes<Link>(), state: new Votes<Link>() };

  constructor(
    private readonly members: Members,
    private readonly sequencer: Sequencer,
    /** Every member has voted, and no majority agrees. With `isShort`, one of them has abstained. */
    private readonly onSplit: (witness: Witness, isShort: boolean) => void,
  ) {}

  /** Returns true if this vote made a majority. */
  vote(link: Link, witness: Witness, isRecorded = true): boolean {
    const { of, position, digest } = witness;
    const { members } = this;
    const votes = this.votes[of];
    const count = members.hasVote(link)
      ? votes.cast(position, link, digest, members.voters)
      : votes.check(position, digest);
    const dissenters =
      count.kind === 'agreed' ? count.dissenters : count.kind === 'late-dissent' ? [link] : [];
    for (const odd of dissenters) {
      const text = `its ${of} at position ${position} differs from the majority's.`;
      members.takeOut(odd, { cause: 'diverged', position, text });
    }
    if (count.kind === 'agreed' && isRecorded) this.sequencer.witness(witness);
    if (count.kind === 'split') this.onSplit(witness, count.isShort);
    return count.kind === 'agreed';
  }

  abstain(link: Link, position: number): void {
    this.vote(link, { of: 'state', position, digest: ABSTENTION });
  }

  vacate(link: Link): void {
    for (const votes of Object.values(this.votes)) votes.vacate(link);
  }

  /** Call this when the voters have changed, since fewer votes may now be most. */
  recount(): void {
    for (const [position, link, digest] of this.votes.output.undecided) {
      if (!this.members.hasVote(link)) this.votes.output.vacate(link);
      else this.vote(link, { of: 'output', position, digest });
    }
  }
}
