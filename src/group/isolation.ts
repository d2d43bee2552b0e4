/**
 * Finds the step that kills every replica, and has the log leave it out.
 *
 * A step is left out only if no replica has ever got past its record, so none of that record's output has left. After a
 * restart the store's `Progress` says how far they got. A loss of power may take that, and the log records digests, but not
 * at once. So output that was slow to compute is held until a `completed` entry is durable, and any other record was quick.
 *
 * A capture is the exception. The member that sat it out has got past it, and no output depends on it.
 */
import type { Skip } from '../logging/entries.js';
import type { Progress } from '../logging/storage.js';
import { Phase, type Place } from '../replica/pulse.js';
import type { Agreement } from './agreement.js';
import type { Context } from './context.js';
import type { Fault } from './faults.js';
import type { Library } from './library.js';
import type { Link } from './link.js';
import type { Members } from './members.js';
import type { Sequencer } from './sequencer.js';

export interface IsolationParts {
  readonly context: Context;
  readonly members: Members;
  readonly sequencer: Sequencer;
  readonly library: Library;
  readonly agreement: Agreement;
  readonly progress: Progress | undefined;
  /** The end of the log at the start. Any output up to there may have left. */
  readonly inherited: number;
  /** Output that was held may leave now; or with a reason, can't. */
  proven(problem?: string): void;
  /** A step has been left out. */
  isolated(): void;
}

export class Isolation {
  /** The step that a member was last lost in, and the members that were running then. */
  #suspect: { readonly key: string; readonly witnesses: ReadonlySet<Link> } | undefined;
  /** Positions that were slow, and that the log does not yet show as completed. */
  #slow: number[] = [];
  #proven = 0;
  #isProving = false;

  /** The last position that some replica is known to have got past. */
  completed: number;

  /** `logged` is the last position that the log itself shows as completed. */
  constructor(
    private readonly parts: IsolationParts,
    logged: number,
  ) {
    this.completed = Math.max(logged, parts.progress?.inherited ?? 0);
  }

  /** Call this before anything that the replica computed leaves. */
  gotPast(position: number): void {
    if (position <= this.completed) return;
    this.completed = position;
    this.parts.progress?.note(position);
  }

  slowAt(position: number): void {
    if (position > Math.max(this.#proven, this.parts.inherited) && !this.#slow.includes(position))
      this.#slow.push(position);
  }

  /** Whether output up to this position may leave. If not, it sets about changing that. */
  allows(through: number): boolean {
    if (this.#slow.length === 0 || !this.#slow.some((position) => position <= through)) return true;
    if (this.#isProving) return false;
    this.#isProving = true;
    this.parts.sequencer.submit({
      entry: { kind: 'completed', through },
      mustBeStored: true,
      stored: () => {
        [this.#isProving, this.#proven] = [false, through];
        this.#slow = this.#slow.filter((position) => position > through);
        this.parts.context.clock.soon(() => this.parts.proven());
      },
      refused: () => this.parts.proven('The log takes no more.'),
    });
    return false;
  }

  /** A member is failing. If its step has now killed two, this ends all members, and starts them again without it. */
  suspect(link: Link, fault: Fault): void {
    const { place, phase } = link.pulse;
    const isLethal = fault.cause === 'hung' || fault.cause === 'out-of-memory' || fault.cause === 'crashed';
    if (!isLethal || place === undefined || link.role === 'aside') return;
    if (place.step.position <= this.completed && phase !== Phase.Capture) return;
    // It may yet get through at another member, and then the log has to say so.
    this.slowAt(place.step.position);
    const key = `${place.step.position} ${place.step.count}`;
    if (this.#suspect?.key !== key)
      this.#suspect = { key, witnesses: new Set(this.parts.members.everyLink).add(link) };
    // Members that run side by side share their memory, and whatever else may have ended them.
    else if (fault.cause === 'hung' || !this.#suspect.witnesses.has(link))
      this.#isolate(place, { ...fault, position: place.step.position });
  }

  #skipFor({ step, begun, isAlone }: Place): Skip {
    const cut: Skip = { kind: 'skip', step, clearsTimer: true };
    if (begun === undefined) return cut;
    if (begun.position > Math.max(this.completed, this.parts.inherited) || begun.position === step.position)
      return { kind: 'skip', step: begun };
    return isAlone ? { kind: 'skip', step: begun, until: step.position } : cut;
  }

  #isolate(place: Place, fault: Fault): void {
    const { context, members, sequencer, library, agreement } = this.parts;
    const skip = this.#skipFor(place);
    const { position } = place.step;
    this.#suspect = undefined;
    members.suspend(fault, ({ pulse }) => pulse.place?.step.position === position);
    sequencer.submit({
      entry: skip,
      mustBeStored: true,
      isUrgent: true,
      stored: () => {
        library.addSkip(skip);
        this.parts.isolated();
        agreement.votes.output.forgetFrom(skip.step.position);
        const text = `The code that ran at position ${position} stopped two members, and is left out from now on: ${fault.text}`;
        context.report('error', text);
        context.publish({ kind: 'isolated', position, text });
        context.clock.soon(() => members.resume());
      },
    });
  }
}
