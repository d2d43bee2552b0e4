/** Gives one group's members their hosts, one each, and makes each look to the group like a thread of its own. */
import { deferred } from '../base/waiting.js';
import type { MemberName, Standing, Worker, WorkerListener, Workers } from '../replica/messages.js';
import { Phase, Pulse } from '../replica/pulse.js';
import type { FromHost, ToHost } from './messages.js';
import { ableNodes, type Parts } from './parts.js';
import { ranked } from './ranking.js';
import type { GroupRecord, NodeRecord } from './records.js';

/** A host sends one every 20 ms while its member is busy. */
const FRESH_PULSE_MS = 250;

interface Seat {
  readonly run: string;
  take(body: FromHost): void;
  lose(): void;
}

/** The members of all groups that this node leads, by their numbers. */
export class Seats {
  #count = 0;
  readonly #all = new Map<number, Seat>();

  add(seat: Seat): number {
    this.#all.set(++this.#count, seat);
    return this.#count;
  }

  delete(number: number): boolean {
    return this.#all.delete(number);
  }

  take(body: FromHost): void {
    this.#all.get(body.seat)?.take(body);
  }

  lost(run: string): void {
    for (const seat of [...this.#all.values()]) if (seat.run === run) seat.lose();
  }
}

export class Placement implements Workers {
  readonly engine: string;
  /** Once it is set, members that are ended wait for the next leader. */
  isLeaving = false;
  /** The members' hosts, by the members' ids. */
  readonly hosts = new Map<string, NodeRecord>();

  constructor(
    private readonly parts: Parts,
    private readonly record: () => GroupRecord,
    private readonly epoch: number,
    /** A host has heard from a later leader. */
    private readonly onTaken: () => void,
    /** Whether the member on this node gives out each record's output, with no help from the others. */
    private readonly isAnsweredHere: () => boolean,
  ) {
    this.engine = parts.engine;
  }

  /** The nodes that can take a member, the best first. */
  get candidates(): NodeRecord[] {
    return ranked(this.record(), ableNodes(this.parts));
  }

  get room(): number {
    return new Set([...ableNodes(this.parts), ...this.#own, ...this.hosts.values()].map(({ run }) => run))
      .size;
  }

  /** A leader that is stopping may still need a member of its own, in order to seal the log. */
  get #own(): NodeRecord[] {
    const { directory, peers } = this.parts;
    return [directory.nodeOf(peers.run) ?? []].flat();
  }

  memberOn(run: string): string | undefined {
    return [...this.hosts].find(([, host]) => host.run === run)?.[0];
  }

  spawn(listener: WorkerListener, { id, isAside }: MemberName): Worker {
    const { peers, clock } = this.parts;
    if (isAside) return this.#open(peers.run, id, undefined, listener);
    const host = [...this.candidates, ...this.#own].find(({ run }) => this.memberOn(run) === undefined);
    if (host === undefined) {
      const terminate = clock.after(0, () => listener.exit('no node is free for it.'));
      return { post: () => undefined, terminate };
    }
    this.hosts.set(id, host);
    return { ...this.#open(host.run, id, this.epoch, listener), node: host.name };
  }

  #open(run: string, id: string, epoch: number | undefined, listener: WorkerListener): Worker {
    const { peers, seats, clock } = this.parts;
    const standing = deferred<Standing | undefined>();
    let [pulse, memoryBytes, heardAt] = [new Pulse(), 0, -Infinity];
    const { name, id: group } = this.record();
    const tell = (body: ToHost): void => peers.tell(run, { kind: 'to-host', group, body });
    const close = (): boolean => {
      this.hosts.delete(id);
      standing.resolve(undefined);
      return seats.delete(seat);
    };
    const lose = (cause: string): void => {
      // Whatever step it was last seen in is not to blame.
      pulse.enter(Phase.Idle);
      if (close()) listener.exit(cause);
    };
    const seat = seats.add({
      run,
      lose: () => lose(`its node, ${this.hosts.get(id)?.name ?? ''}, is lost.`),
      take: (body) => {
        switch (body.kind) {
          case 'said':
            pulse.enter(Phase.Idle);
            return listener.message(body.message);
          case 'pulse':
            [memoryBytes, heardAt] = [body.memoryBytes, clock.elapsed()];
            return pulse.written.set(body.cells);
          case 'standing':
            return standing.resolve(body.standing);
          case 'exit':
            close();
            return listener.exit(body.cause, body.isOutOfMemory);
          case 'taken':
            return clock.soon(() => {
              this.onTaken();
              lose('another leader has taken it.');
            });
        }
      },
    });
    tell({ kind: 'spawn', seat, group: { name, id: group }, id, epoch });
    return {
      standing: standing.promise,
      memoryBytes: () => memoryBytes,
      isInSight: () => run === peers.run || clock.elapsed() - heardAt < FRESH_PULSE_MS,
      post: (message) => {
        const isSpare = message.kind === 'apply' && message.output === 'usual' && this.isAnsweredHere();
        if (message.kind === 'start') pulse = new Pulse(message.pulse);
        else tell({ kind: 'post', seat, message, released: pulse.released, isSpare });
      },
      terminate: () => {
        if (close()) tell({ kind: 'end', seat, isKept: this.isLeaving });
      },
    };
  }
}
