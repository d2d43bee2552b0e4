import type { Cancel, Clock, Level } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { deferred } from '../base/waiting.js';
import type { LogRecord } from '../logging/storage.js';
import type { FromMember, Workers } from '../replica/messages.js';
import { Link, type Source } from './link.js';

const FIRST_BACKOFF_MS = 50;
const MAX_BACKOFF_MS = 10_000;
/** A member that keeps the log from being trimmed, and applies nothing for this long, is rebuilt. */
const STUCK_MS = 30_000;

export interface MembersEvents {
  message(link: Link, message: FromMember): void;
  progressed(): void;
  /** A member has ended without being asked to. This comes before it is replaced. */
  lost(cause: unknown): void;
  vacated(seat: number): void;
  report(level: Level, text: string): void;
}

type Verified = Extract<FromMember, { kind: 'verified' }>;

interface Seat {
  link: Link;
  /** How many members in a row have been lost here before they were live. */
  failures: number;
  wasLive: boolean;
  /** Where the member was when the log was last trimmed, and since when. */
  seen: { readonly applied: number; readonly at: number };
  cancelRefill: Cancel | undefined;
  /** Hears the answer to a `verify`, or undefined if the member ends first. */
  onVerified: ((answer: Verified | undefined) => void) | undefined;
}

/** Keeps every seat of a group filled. */
export class Members {
  readonly #seats: Seat[] = [];
  #made = 0;
  #isStopped = false;

  constructor(
    private readonly workers: Workers,
    private readonly clock: Clock,
    private readonly source: Source,
    private readonly events: MembersEvents,
  ) {}

  get links(): Link[] {
    return this.#seats.map(({ link }) => link).filter((link) => !link.isEnded);
  }

  /** Whether every seat has a member for which this holds. */
  all(holds: (link: Link) => boolean): boolean {
    return this.#seats.every(({ link }) => holds(link));
  }

  start(count: number): void {
    for (let seat = 0; seat < count; seat++) this.#seats.push(this.#fill(seat, 0, false));
  }

  offer(record: LogRecord): void {
    for (const { link } of this.#seats) link.offer(record);
  }

  /** Ends the member in this seat, and starts another from the newest checkpoint. */
  replace(index: number, cause: string): void {
    const seat = this.#seats[index];
    if (seat === undefined || seat.cancelRefill !== undefined || this.#isStopped) return;
    seat.link.end();
    seat.onVerified?.(undefined);
    this.events.vacated(index);
    this.events.report('warn', `Member ${seat.link.id} is out and will be rebuilt: ${cause}`);
    const failures = seat.wasLive ? 0 : seat.failures + 1;
    const refill = (): void => void (this.#seats[index] = this.#fill(index, failures, true));
    if (failures === 0) refill();
    else
      seat.cancelRefill = this.clock.after(
        Math.min(FIRST_BACKOFF_MS * 2 ** (failures - 1), MAX_BACKOFF_MS),
        refill,
      );
  }

  /** The oldest position that a member still needs. */
  oldestNeeded(before: number): number {
    const at = this.clock.elapsed();
    for (const seat of this.#seats) {
      const { applied, needs, seat: index } = seat.link;
      if (applied !== seat.seen.applied || needs >= before) seat.seen = { applied, at };
      else if (at - seat.seen.at > STUCK_MS) this.replace(index, `it has been stuck at position ${applied}.`);
    }
    return Math.min(before, ...this.#seats.map(({ link }) => link.needs));
  }

  /** Has one member restore a checkpoint on the side. Resolves to what is wrong with it, if anything is. */
  async verify(position: number, checkpoint: Uint8Array, attempts: number): Promise<string | undefined> {
    for (let attempt = 0; attempt < attempts; attempt++) {
      // The furthest ahead, which is not stalled. Of equals the last, since the first is sent each record first.
      const seat = this.#seats
        .filter(({ link }) => link.needs > 0 && !link.isEnded)
        .sort((a, b) => a.link.applied - b.link.applied)
        .at(-1);
      if (seat === undefined) break;
      const { promise, resolve } = deferred<Verified | undefined>();
      // An answer that came too late for an earlier checkpoint says nothing of this one.
      seat.onVerified = (answer) => {
        if (answer === undefined || answer.position === position) resolve(answer);
      };
      seat.link.post({ kind: 'verify', position, checkpoint });
      const answer = await promise;
      if (answer) return answer.problem;
    }
    return 'No member stayed up for long enough to check it.';
  }

  stop(): void {
    this.#isStopped = true;
    for (const seat of this.#seats) {
      seat.link.end();
      seat.cancelRefill?.();
      seat.onVerified?.(undefined);
    }
  }

  #fill(index: number, failures: number, isReplacement: boolean): Seat {
    const link = new Link(`r${++this.#made}`, index, this.workers, this.source, {
      message: (_, message) => {
        if (message.kind === 'verified') seat.onVerified?.(message);
        else this.events.message(link, message);
      },
      progressed: () => {
        if (!seat.wasLive && link.isLive) {
          seat.wasLive = true;
          if (isReplacement)
            this.events.report('info', `Member ${link.id} is live at position ${link.applied}.`);
        }
        this.events.progressed();
      },
      lost: (_, cause) => {
        this.events.lost(cause);
        this.replace(index, messageOf(cause));
      },
    });
    const seen = { applied: -1, at: 0 };
    const seat: Seat = {
      link,
      failures,
      wasLive: false,
      seen,
      cancelRefill: undefined,
      onVerified: undefined,
    };
    return seat;
  }
}
