/**
 * Runs members for the groups' leaders, this node among them. A member outlives its leader: it has only ever been given
 * records that were in the log, so the next leader can go on from where it stands, and need restore nothing.
 */
import type { Cancel, Clock } from '../base/environment.js';
import type { FromMember, Worker, Workers } from '../replica/messages.js';
import { Pulse } from '../replica/pulse.js';
import type { FromHost, ToHost } from './messages.js';
import { Whereabouts } from './standing.js';

/** How often a leader hears where a member is, while that says nothing. */
const PULSE_MS = 20;
/** A member that is busy for longer when a new leader comes is replaced. */
const SETTLE_MS = 500;
const ORPHAN_MS = 30_000;

type Spawn = Extract<ToHost, { kind: 'spawn' }>;
type Post = Extract<ToHost, { kind: 'post' }>;

interface Owner {
  readonly run: string;
  readonly spawn: Spawn;
  /** Set until it has been told where its member stands. */
  early: Post[] | undefined;
}

interface Guest {
  readonly group: string;
  readonly worker: Worker;
  readonly pulse: Pulse;
  readonly whereabouts: Whereabouts;
  epoch: number | undefined;
  owner: Owner | undefined;
  hasSpoken: boolean;
  /** Whether all that it owes is for spare posts. */
  isSpare: boolean;
  cancelPulse?: Cancel | undefined;
  /** Of the wait for a leader, or for the member to settle. */
  cancelWait?: Cancel | undefined;
}

const keyOf = (run: string, seat: number): string => `${run} ${seat}`;

/** A thread is sent the whole buffer that a view lies in, and a record from another node lies among other messages. */
function unshared(message: Post['message']): Post['message'] {
  if (message.kind !== 'apply') return message;
  const records = message.records.map((record) => ({ ...record, payload: new Uint8Array(record.payload) }));
  return { ...message, records };
}

export interface HostingParts {
  readonly run: string;
  readonly prelude: string;
  readonly clock: Clock;
  readonly workers: Workers;
  tell(run: string, body: FromHost): void;
}

export class Hosting {
  readonly #owned = new Map<string, Guest>();
  /** The one member of each group, by the group's id. */
  readonly #members = new Map<string, Guest>();
  #isStopped = false;

  constructor(private readonly parts: HostingParts) {}

  take(from: string, body: ToHost): void {
    if (this.#isStopped) return;
    if (body.kind === 'spawn') return this.#spawn({ run: from, spawn: body, early: [] });
    const guest = this.#owned.get(keyOf(from, body.seat));
    if (guest === undefined) return;
    if (body.kind === 'post') this.#post(guest, body);
    else if (body.isKept) this.#orphan(guest);
    else this.#end(guest);
  }

  lost(run: string): void {
    for (const guest of [...this.#owned.values()]) if (guest.owner?.run === run) this.#orphan(guest);
  }

  stop(): void {
    this.#isStopped = true;
    for (const guest of new Set([...this.#owned.values(), ...this.#members.values()])) this.#end(guest);
  }

  #spawn(owner: Owner): void {
    const { group, epoch, seat } = owner.spawn;
    const guest = epoch === undefined ? undefined : this.#members.get(group.id);
    if (guest === undefined || epoch === undefined) return this.#begin(owner);
    if ((guest.epoch ?? 0) > epoch) return this.parts.tell(owner.run, { kind: 'taken', seat });
    const former = guest.owner;
    this.#disown(guest);
    [guest.owner, guest.epoch] = [owner, epoch];
    this.#owned.set(keyOf(owner.run, seat), guest);
    guest.cancelWait = this.parts.clock.after(SETTLE_MS, () => this.#replace(guest));
    this.#offer(guest);
    if (former) this.parts.tell(former.run, { kind: 'taken', seat: former.spawn.seat });
  }

  #begin(owner: Owner): void {
    const { workers, prelude } = this.parts;
    const { group, id, epoch, seat } = owner.spawn;
    const worker = workers.spawn(
      {
        message: (message) => this.#said(guest, message),
        exit: (cause, isOutOfMemory = false) => {
          if (guest.owner?.early) return this.#replace(guest);
          const last = guest.owner;
          this.#tellPulse(guest);
          this.#end(guest);
          if (last) this.parts.tell(last.run, { kind: 'exit', seat: last.spawn.seat, cause, isOutOfMemory });
        },
      },
      { group: group.name, id },
    );
    const guest: Guest = {
      ...{ group: group.id, worker, epoch, owner, hasSpoken: false, isSpare: false },
      ...{ pulse: new Pulse(), whereabouts: new Whereabouts() },
    };
    worker.post({ kind: 'start', prelude, pulse: guest.pulse.buffer });
    this.#owned.set(keyOf(owner.run, seat), guest);
    if (epoch !== undefined) this.#members.set(group.id, guest);
    this.#handOver(guest, owner);
  }

  /** To an owner that waits for it. */
  #offer(guest: Guest): void {
    const { whereabouts, owner } = guest;
    if (whereabouts.isSpoilt) this.#replace(guest);
    else if (owner && whereabouts.owed === 0) this.#handOver(guest, owner);
  }

  #handOver(guest: Guest, owner: Owner): void {
    const { early = [], run, spawn } = owner;
    guest.cancelWait?.();
    owner.early = undefined;
    this.parts.tell(run, { kind: 'standing', seat: spawn.seat, standing: guest.whereabouts.standing });
    for (const post of early) this.#post(guest, post);
  }

  #replace(guest: Guest): void {
    const { owner } = guest;
    this.#end(guest);
    if (owner) this.#begin(owner);
  }

  #post(guest: Guest, post: Post): void {
    const { owner } = guest;
    if (owner?.early) return void owner.early.push(post);
    guest.pulse.released = post.released;
    guest.isSpare = post.isSpare && (guest.isSpare || guest.whereabouts.owed === 0);
    guest.whereabouts.told(post.message);
    guest.worker.post(owner?.run === this.parts.run ? post.message : unshared(post.message));
    this.#watch(guest);
  }

  #said(guest: Guest, message: FromMember): void {
    const { owner } = guest;
    guest.whereabouts.said(message);
    guest.hasSpoken = true;
    if (owner?.early) this.#offer(guest);
    else if (owner)
      this.parts.tell(owner.run, { kind: 'said', seat: owner.spawn.seat, message, isSpare: guest.isSpare });
  }

  #watch(guest: Guest): void {
    guest.cancelPulse ??= this.parts.clock.after(PULSE_MS, () => {
      guest.cancelPulse = undefined;
      if (guest.whereabouts.owed === 0 || guest.owner === undefined || guest.owner.early) return;
      if (!guest.hasSpoken) this.#tellPulse(guest);
      guest.hasSpoken = false;
      this.#watch(guest);
    });
  }

  #tellPulse({ owner, pulse }: Guest): void {
    if (owner === undefined) return;
    const [cells, memoryBytes] = [new Uint8Array(pulse.written), this.parts.workers.memoryBytes?.() ?? 0];
    this.parts.tell(owner.run, { kind: 'pulse', seat: owner.spawn.seat, cells, memoryBytes });
  }

  #disown(guest: Guest): void {
    guest.cancelWait?.();
    if (guest.owner) this.#owned.delete(keyOf(guest.owner.run, guest.owner.spawn.seat));
    guest.owner = undefined;
  }

  #orphan(guest: Guest): void {
    if (guest.epoch === undefined || guest.whereabouts.isSpoilt) return this.#end(guest);
    this.#disown(guest);
    guest.cancelWait = this.parts.clock.after(ORPHAN_MS, () => this.#end(guest));
  }

  #end(guest: Guest): void {
    this.#disown(guest);
    guest.cancelPulse?.();
    guest.worker.terminate();
    if (this.#members.get(guest.group) === guest) this.#members.delete(guest.group);
  }
}
