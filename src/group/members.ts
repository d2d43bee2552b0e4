import type { Cancel } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import { MAX_REPLICAS } from '../base/properties.js';
import type { MemberRole, MemberStatus } from '../base/status.js';
import type { FromMember } from '../replica/messages.js';
import type { Context } from './context.js';
import { type Fault, FaultReports } from './faults.js';
import { Link, type Source } from './link.js';
import type { Role, Style } from './styles/style.js';

const FIRST_BACKOFF_MS = 50;
const MAX_BACKOFF_MS = 10_000;

export interface MembersEvents {
  message(link: Link, message: FromMember): void;
  progressed(link: Link): void;
  busied(): void;
  /** A member is about to be taken out, or has ended by itself. */
  failing(link: Link, fault: Fault): void;
  /** A member has ended, for whatever reason. */
  ended(link: Link, fault: Fault | undefined): void;
  /** The members or their roles have changed. */
  rearranged(): void;
}

/** A place in the group, which one member after another fills. */
interface Seat {
  link: Link;
  readonly isReader: boolean;
  /** How many members in a row have been lost here before they were live. */
  failures: number;
  /** Whether its member has been live in the role that it has now. */
  wasLive: boolean;
  /** A seat that is added has no vote until a member in it has been live. */
  hasVote: boolean;
  readonly isReplacement: boolean;
  cancelRefill: Cancel | undefined;
}

/** Keeps a group's seats filled, and gives each member its role. */
export class Members {
  /** The member that each of these is to get its state from. */
  readonly donors = new WeakMap<Link, Link>();
  /** While it is set, every member that is lost is replaced. */
  isStarting = true;
  #seats: Seat[] = [];
  #primary: Link | undefined;
  /** It executes until it has caught up, and is then made the primary. */
  #heir: Link | undefined;
  #auditor: Link | undefined;
  #makesUpdates = false;
  #epochs = 0;
  readonly #made = { r: 0, reader: 0 };
  #state: 'running' | 'suspended' | 'stopped' = 'running';
  readonly #faults: FaultReports;

  constructor(
    private readonly context: Context,
    private readonly source: Source,
    private readonly events: MembersEvents,
    public style: Style,
  ) {
    this.#faults = new FaultReports(context);
  }

  /** Without the reader, which is no member of the view. */
  get links(): Link[] {
    return this.#seats.flatMap(({ link, isReader }) => (link.isEnded || isReader ? [] : link));
  }

  get everyLink(): Link[] {
    return this.#seats.flatMap(({ link }) => (link.isEnded ? [] : link));
  }

  get reader(): Link | undefined {
    return this.#seats.find(({ link, isReader }) => isReader && !link.isEnded)?.link;
  }

  /** With those that wait for a replacement. */
  get size(): number {
    let size = 0;
    for (const { isReader } of this.#seats) size += Number(!isReader);
    return size;
  }

  /** How many there may be. */
  get room(): number {
    return Math.min(this.context.workers.room ?? Infinity, MAX_REPLICAS);
  }

  /** With the reader's. */
  get seats(): number {
    return this.#seats.length;
  }

  /** Only once it has caught up. */
  get primary(): Link | undefined {
    return this.#primary && this.wasLive(this.#primary) ? this.#primary : undefined;
  }

  /** A primary whose state came by updates is held to a member that replays the log, until they agree on a checkpoint. */
  get isAudited(): boolean {
    return this.#primary?.isUpdated === true && this.style.backups !== 'follower';
  }

  /** A group that votes counts those that it has lost too, down to its minimum. */
  get voters(): number {
    const { backups, needsMajority } = this.style;
    if (backups === 'warm' || backups === 'cold') return this.isAudited ? 2 : 1;
    let count = 0;
    for (const { hasVote } of this.#seats) count += Number(hasVote);
    return needsMajority ? Math.max(count, this.context.properties.minReplicas - (this.size - count)) : count;
  }

  /** How many it takes to answer a call. */
  get quorum(): number {
    return this.style.needsMajority ? (this.voters >> 1) + 1 : 1;
  }

  /** Why there are too few to answer a call. That can be so under manual membership, or for want of nodes. */
  get shortage(): string | undefined {
    const { name, properties } = this.context;
    const isManual = properties.membership === 'manual';
    if (!isManual && this.size >= properties.minReplicas) return undefined;
    if (this.size >= this.quorum) return undefined;
    return `${name} has ${this.size} of the ${this.quorum} members that it needs. ${isManual ? 'Add one' : 'Start another node'}.`;
  }

  hasVote(link: Link): boolean {
    const { backups } = this.style;
    if (backups === 'warm' || backups === 'cold') return link === this.#primary || link === this.#auditor;
    return link.executes && this.#seatOf(link)?.hasVote === true;
  }

  wasLive(link: Link): boolean {
    return this.#seatOf(link)?.wasLive === true;
  }

  /** Whether this holds for every seat's member; or in a cluster, where a node may be far behind or go at any time, for a quorum. */
  enough(holds: (link: Link) => boolean): boolean {
    if (this.#state !== 'running') return false;
    if (this.context.workers.room === undefined) return this.#seats.every(({ link }) => holds(link));
    const able = this.links.filter(
      (link) => (link.role === 'speaker' || link.role === 'aside') && holds(link),
    );
    return able.length >= this.quorum;
  }

  each(visit: (link: Link) => void): void {
    for (const { link } of this.#seats) if (!link.isEnded) visit(link);
  }

  statusAt(committed: number): MemberStatus[] {
    return this.links.map((link) => this.statusOf(link, committed));
  }

  statusOf(link: Link, committed: number): MemberStatus {
    const { id, isLive, applied, node } = link;
    return {
      id,
      role: this.#shownRoleOf(link),
      state: isLive ? 'live' : 'recovering',
      applied: Math.min(applied, committed),
      ...(node !== undefined && { node }),
    };
  }

  /** Adds or removes members until there are this many. The primary and the furthest ahead stay. */
  resize(size: number, isRefill = false): void {
    // Otherwise the one member that a group had left would be a majority until the others had caught up.
    const hasVote = this.size === 0 || (isRefill && this.context.workers.room !== undefined);
    while (this.size < size)
      this.#seats.push(this.#fill({ isReader: false, failures: 0, hasVote, isReplacement: false }));
    const rank = ({ link }: Seat): number =>
      link === this.#primary ? 3 : link.isLive ? 2 : link.isEnded ? 0 : 1;
    const staying = this.#seats.filter(({ isReader }) => !isReader).sort((a, b) => rank(b) - rank(a));
    for (const seat of staying.slice(size)) this.#vacate(seat, undefined, true);
    this.#arrange();
  }

  add(donor: Link | undefined): Link {
    const seat = this.#fill({ isReader: false, failures: 0, hasVote: this.size === 0, isReplacement: true });
    if (donor) this.donors.set(seat.link, donor);
    this.#seats.push(seat);
    this.#arrange();
    return seat.link;
  }

  remove(link: Link): void {
    const seat = this.#seatOf(link);
    if (seat) this.#vacate(seat, undefined, true);
    this.#arrange();
  }

  configure(style: Style, hasReader: boolean, makesUpdates: boolean): void {
    [this.style, this.#makesUpdates] = [style, makesUpdates];
    const reader = this.#seats.find(({ isReader }) => isReader);
    if (reader && !hasReader) this.#vacate(reader, undefined, true);
    if (!reader && hasReader)
      this.#seats.push(this.#fill({ isReader: true, failures: 0, hasVote: false, isReplacement: false }));
    this.#arrange();
    if (this.#primary?.role === 'speaker') this.#primary.assume('speaker', this.#primary.epoch, makesUpdates);
  }

  endAudit(): void {
    if (!this.isAudited || this.#primary === undefined) return;
    this.#primary.isUpdated = false;
    this.#arrange();
  }

  /** Undefined calls it off. */
  nominate(heir: Link | undefined): void {
    this.#heir = heir;
    this.#arrange();
  }

  /** Ends a member. Another takes its seat, if the group would otherwise have fewer than its minimum. */
  takeOut(link: Link, fault: Fault): void {
    if (this.#seatOf(link)?.cancelRefill !== undefined) return;
    this.events.failing(link, fault);
    const seat = this.#seatOf(link);
    if (seat === undefined || this.#state === 'stopped') return;
    const { membership, minReplicas } = this.context.properties;
    const isWanted = this.isStarting || (membership === 'automatic' && this.size <= minReplicas);
    const isRefilled = seat.isReader || (isWanted && this.size <= this.room);
    this.context.report(
      'warn',
      `Member ${link.id} is out${isRefilled ? ' and will be rebuilt' : ''}: ${fault.text}`,
    );
    this.#faults.add(link.id, fault);
    this.#vacate(seat, fault, !isRefilled);
    const failures = seat.wasLive ? 0 : seat.failures + 1;
    if (isRefilled && failures === 0) this.#refill(seat, 0);
    else if (isRefilled) {
      seat.cancelRefill = this.context.clock.after(
        Math.min(FIRST_BACKOFF_MS * 2 ** (failures - 1), MAX_BACKOFF_MS),
        () => {
          this.#refill(seat, failures);
          this.#arrange();
        },
      );
    }
    this.#arrange();
  }

  /** Ends every member at once, and starts none until `resume`. Those that `isAtFault` picks are reported. */
  suspend(fault?: Fault, isAtFault?: (link: Link) => boolean): void {
    if (this.#state === 'running') this.#state = 'suspended';
    for (const seat of this.#seats) {
      if (fault && !seat.link.isEnded && isAtFault?.(seat.link)) this.#faults.add(seat.link.id, fault);
      this.#vacate(seat, undefined, false);
    }
    this.#faults.flush();
    this.#primary = undefined;
    this.events.rearranged();
  }

  resume(): void {
    if (this.#state !== 'suspended') return;
    this.#state = 'running';
    for (const seat of this.#seats) this.#refill(seat, 0);
    this.#arrange();
  }

  stop(): void {
    this.#state = 'stopped';
    this.suspend();
  }

  #shownRoleOf(link: Link): MemberRole {
    switch (link.role) {
      case 'speaker':
        return this.style.backups ? 'primary' : this.style.needsMajority ? 'voter' : 'active';
      case 'warm':
      case 'cold':
        return `${link.role}-backup`;
      case 'aside':
        return 'fork';
      default:
        return link === this.reader ? 'reader' : 'follower';
    }
  }

  #seatOf(link: Link): Seat | undefined {
    return this.#seats.find((seat) => seat.link === link);
  }

  #vacate(seat: Seat, fault: Fault | undefined, isDropped: boolean): void {
    seat.cancelRefill?.();
    seat.cancelRefill = undefined;
    seat.link.end();
    if (isDropped) this.#seats = this.#seats.filter((other) => other !== seat);
    this.events.ended(seat.link, fault);
  }

  #refill(seat: Seat, failures: number): void {
    if (this.#state !== 'running') return;
    this.#seats = this.#seats.map((each) =>
      each === seat ? this.#fill({ ...seat, failures, isReplacement: true }) : each,
    );
  }

  #successor(): Link | undefined {
    const rank = (link: Link): number => Number(link.isLive) * (link.executes ? 2 : 1);
    return this.links.sort((a, b) => rank(b) - rank(a) || b.applied - a.applied)[0];
  }

  #arrange(): void {
    if (this.#state !== 'running') return;
    const { backups } = this.style;
    const heir = this.#heir;
    if (heir?.isEnded || backups === undefined) this.#heir = undefined;
    else if (heir?.executes && heir.isLive) [this.#primary, this.#heir] = [heir, undefined];
    if (backups === undefined) this.#primary = undefined;
    else if (this.#primary?.isEnded !== false) this.#primary = this.#successor();
    if (this.size < 2 && this.#primary?.isUpdated) this.#primary.forget();
    if (!this.isAudited) this.#auditor = undefined;
    else if (this.#auditor?.isEnded !== false)
      this.#auditor = this.links.find((link) => link !== this.#primary);

    for (const seat of this.#seats) {
      const { link } = seat;
      const isBackup = backups !== undefined && link !== this.#primary;
      const role: Role =
        seat.isReader || (isBackup && (link === this.#heir || link === this.#auditor))
          ? 'follower'
          : isBackup
            ? backups
            : 'speaker';
      if (link.isEnded || link.role === role || link.role === 'aside') continue;
      const executed = link.executes;
      // Only a failover is in such a hurry that it goes on from updates.
      if (link.isUpdated && link !== this.#primary) link.forget();
      link.assume(
        role,
        role === 'speaker' ? ++this.#epochs : 0,
        link === this.#primary && this.#makesUpdates,
      );
      if (link.executes && !executed) seat.wasLive = false;
    }
    this.events.rearranged();
  }

  #fill(like: Pick<Seat, 'isReader' | 'failures' | 'hasVote' | 'isReplacement'>): Seat {
    const kind = like.isReader ? 'reader' : 'r';
    const link = new Link(
      `${kind}${++this.#made[kind]}`,
      this.context,
      this.source,
      {
        message: (_, message) => this.events.message(link, message),
        busied: () => this.events.busied(),
        progressed: () => {
          if ((!seat.wasLive || link === this.#heir) && link.isLive) this.#onLive(seat);
          this.events.progressed(link);
        },
        lost: (_, error, isOutOfMemory) =>
          this.takeOut(link, {
            cause: isOutOfMemory ? 'out-of-memory' : 'crashed',
            text: messageOf(error),
            error,
          }),
      },
      like.isReader,
    );
    const seat: Seat = { ...like, link, wasLive: false, cancelRefill: undefined };
    // One that is made during a suspension is replaced at its end.
    if (this.#state !== 'running') link.end();
    return seat;
  }

  #onLive(seat: Seat): void {
    const { link } = seat;
    seat.wasLive = true;
    seat.hasVote = !seat.isReader;
    if (seat.isReplacement && !seat.isReader)
      this.context.report('info', `Member ${link.id} is live at position ${link.applied}.`);
    this.#arrange();
  }
}
