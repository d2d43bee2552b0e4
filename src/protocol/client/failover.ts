import type { Cancel } from '../../base/environment.js';
import { failure, failureOf, isFailure, type Reply } from '../../base/reply.js';
import type { Call, OnReply } from '../backend.js';
import { isSetback } from '../check.js';
import { MISSED_BEATS } from '../heartbeat.js';
import { type Endpoint, OTHER_DATA, PING_CALL } from '../protocol.js';
import type { Link, Timing } from './link.js';

export const OTHER_ID = 'has another id than the one that is bound';

interface Waiter {
  readonly call: Call;
  readonly onReply: OnReply;
  cancel: Cancel | undefined;
}

/**
 * Sends each attempt to the address that works. It retries nothing: that is for the call, which knows its identity and
 * what its earlier attempts may have done.
 */
export class Failover implements Endpoint {
  /** A new object for each choice, so that a late setback can't undo a later one. */
  #chosen: { readonly link: Link; readonly generation: number } | undefined;
  /** Where the next search begins. */
  #first = 0;
  /** Of the first node that answered. Any other's duplicate filter would take a retry for a new call. */
  #dataId: string | undefined;
  #waiting = new Set<Waiter>();
  #search: Search | undefined;

  constructor(
    private readonly links: readonly Link[],
    private readonly timing: Timing,
    /** The only id that will do, if that is known beforehand. */
    private readonly boundId?: string,
  ) {
    this.#dataId = boundId;
  }

  call(call: Call, onReply: OnReply): Cancel | undefined {
    const chosen = this.#chosen;
    // A link may die while no call is there to be told.
    if (chosen && chosen.generation === chosen.link.generation) {
      const { group, method, args, identity, wishes, metadata } = call;
      return chosen.link.call(
        { group, method, args, identity, wishes, metadata, dataId: this.#dataId },
        (reply) => {
          if (this.#chosen === chosen && isSetback(reply)) this.#chosen = undefined;
          onReply(reply);
        },
      );
    }
    const waiting = this.#waiting;
    const waiter: Waiter = { call, onReply, cancel: () => waiting.delete(waiter) };
    waiting.add(waiter);
    // It goes on even if its callers give up, or those with a short time-out would never get past a silent address.
    if (this.#search === undefined) {
      const links = [...this.links.slice(this.#first), ...this.links.slice(0, this.#first)];
      this.#search = new Search(
        links,
        this.timing,
        (reply) => this.#faultIn(reply),
        (found) => this.#end(found),
      );
      this.#search.next();
    }
    return () => waiter.cancel?.();
  }

  close(): void {
    this.#search?.stop();
    this.#end(failure('unavailable', 'Its addresses are no longer used.'));
  }

  #faultIn(reply: Reply): string | undefined {
    const id = /^="([\da-z]{1,64})"$/.exec(reply)?.[1];
    if (id === undefined) return 'is not a Lockstep node';
    if ((this.#dataId ??= id) === id) return undefined;
    return this.boundId === undefined ? OTHER_DATA : `${OTHER_ID}: ${id}, and not ${this.boundId}`;
  }

  #end(found: Link | Reply): void {
    const waiting = this.#waiting;
    [this.#search, this.#waiting] = [undefined, new Set()];
    if (typeof found === 'string') {
      for (const { onReply } of waiting) onReply(found);
      return;
    }
    this.#chosen = { link: found, generation: found.generation };
    this.#first = (this.links.indexOf(found) + 1) % this.links.length;
    for (const waiter of waiting) waiter.cancel = this.call(waiter.call, waiter.onReply);
  }
}

/** Pings the addresses in order. Each has a heartbeat's time to itself, and the first good answer wins. */
class Search {
  readonly #probes = new Map<Link, Cancel | undefined>();
  readonly #problems: string[] = [];
  #cancelTimer: Cancel | undefined;
  #isOver = false;

  constructor(
    private readonly links: readonly Link[],
    private readonly timing: Timing,
    private readonly faultIn: (reply: Reply) => string | undefined,
    private readonly done: (found: Link | Reply) => void,
  ) {}

  next(): void {
    this.#cancelTimer?.();
    const link = this.links[this.#probes.size];
    if (link === undefined) return;
    this.#cancelTimer = this.timing.background.after(this.timing.heartbeatMs, () => this.next());
    // One HTTP request may hang while the link's heartbeats, on other connections, go through.
    const cancelLimit = this.timing.background.after((MISSED_BEATS + 2) * this.timing.heartbeatMs, () => {
      this.#probes.get(link)?.();
      this.#answered(link, failure('unavailable', 'It has not answered.'));
    });
    this.#probes.set(link, cancelLimit);
    const cancelPing = link.call(PING_CALL, (reply) => {
      cancelLimit();
      this.#answered(link, reply);
    });
    this.#probes.set(link, () => {
      cancelLimit();
      cancelPing?.();
    });
  }

  stop(found?: Link): void {
    this.#isOver = true;
    this.#cancelTimer?.();
    for (const [link, cancel] of this.#probes) {
      cancel?.();
      if (link !== found && link.isIdle) link.drop('another address answered first');
    }
  }

  #answered(link: Link, reply: Reply): void {
    if (this.#isOver) return;
    if (isFailure(reply)) {
      const { message } = failureOf(reply);
      return this.#failed(message.includes(link.name) ? message : `${link.name}: ${message}`);
    }
    const fault = this.faultIn(reply);
    if (fault !== undefined) return this.#failed(`${link.name} ${fault}.`);
    this.stop(link);
    this.done(link);
  }

  #failed(problem: string): void {
    if (this.#problems.push(problem) < this.links.length) return this.next();
    this.stop();
    this.done(failure('unavailable', `No address works. ${this.#problems.join(' ')}`));
  }
}
