// `npx lockstep run examples/leases/leases.ts`
import { type DurableTimer, park, type ParkedReply, schedule, type ServiceOptions } from 'lockstep/service';

export interface Lease {
  /** Higher than that of any earlier lease. A resource that refuses lower ones is safe from a holder that stalled. */
  token: number;
  owner: string;
  requestedAt: number;
  grantedAt: number;
  expiresAt: number;
}

interface Request {
  owner: string;
  ttlMs: number;
  requestedAt: number;
}

interface Lock {
  lease: Lease;
  expiry: DurableTimer;
  /** By ticket, in order of arrival. */
  waiters: Map<number, Request & { reply: ParkedReply<Lease | null>; limit: DurableTimer }>;
}

const MAX_MS = 86_400_000;
const MAX_TEXT = 255;
/** Of locks that are held and callers that wait, together. */
const MAX_CLAIMS = 50_000;

/**
 * Locks that are held for a limited time. No operation waits: a caller's wait is a parked reply, and each time limit
 * is a durable timer. Both are data, so the group checkpoints, restarts and upgrades while callers wait.
 */
export default class Leases {
  static lockstep: ServiceOptions = { reads: ['inspect'] };
  /** Only the locks that are held. */
  #locks = new Map<string, Lock>();
  #waiting = 0;
  #lastTicket = 0;
  #lastToken = 0;

  /** Gives the lease, or null if the lock was not free within `waitMs`. Callers are served in order. */
  acquire(name: string, owner: string, ttlMs: number, waitMs = 0): Lease | null | ParkedReply<Lease | null> {
    checkText('name', name);
    checkText('owner', owner);
    checkMs('ttlMs', ttlMs, 1);
    checkMs('waitMs', waitMs, 0);
    const lock = this.#current(name);
    if (lock && waitMs === 0) return null;
    if (this.#locks.size + this.#waiting >= MAX_CLAIMS)
      throw new RangeError(`${MAX_CLAIMS} locks are held or waited for. Try again later.`);
    const request = { owner, ttlMs, requestedAt: Date.now() };
    if (!lock) return this.#grant(name, request, new Map());

    const ticket = ++this.#lastTicket;
    const reply = park<Lease | null>();
    lock.waiters.set(ticket, { ...request, reply, limit: schedule<Leases>(waitMs)._giveUp(name, ticket) });
    this.#waiting++;
    return reply;
  }

  /** Makes the lease last for at least `ttlMs` from now. Gives null if it has ended already. */
  renew(name: string, token: number, ttlMs: number): Lease | null {
    checkMs('ttlMs', ttlMs, 1);
    const lock = this.#heldWith(name, token);
    if (!lock) return null;
    lock.expiry.cancel();
    lock.expiry = schedule<Leases>(Math.max(ttlMs, lock.lease.expiresAt - Date.now()))._expire(name);
    lock.lease.expiresAt = lock.expiry.dueAt;
    return lock.lease;
  }

  /** Gives false if the lease had ended already. */
  release(name: string, token: number): boolean {
    const lock = this.#heldWith(name, token);
    if (lock) this.#passOn(name, lock);
    return lock !== undefined;
  }

  inspect(name: string): { lease: Lease | null; waiting: string[] } {
    checkText('name', name);
    const lock = this.#locks.get(name);
    return {
      lease: lock?.lease ?? null,
      waiting: [...(lock?.waiters.values() ?? [])].map(({ owner }) => owner),
    };
  }

  _expire(name: string) {
    this.#current(name);
  }

  _giveUp(name: string, ticket: number) {
    const waiters = this.#locks.get(name)?.waiters;
    waiters?.get(ticket)?.reply.resolve(null);
    if (waiters?.delete(ticket)) this.#waiting--;
  }

  /** The clock decides when a lease ends. Its timer only makes sure that some operation looks. */
  #current(name: string) {
    const lock = this.#locks.get(name);
    if (lock && lock.lease.expiresAt <= Date.now()) this.#passOn(name, lock);
    return this.#locks.get(name);
  }

  #heldWith(name: string, token: number) {
    checkText('name', name);
    if (!Number.isSafeInteger(token)) throw new TypeError('token is the number that came with the lease.');
    const lock = this.#current(name);
    return lock?.lease.token === token ? lock : undefined;
  }

  #grant(name: string, { owner, ttlMs, requestedAt }: Request, waiters: Lock['waiters']) {
    const expiry = schedule<Leases>(ttlMs)._expire(name);
    const lease = {
      token: ++this.#lastToken,
      owner,
      requestedAt,
      grantedAt: Date.now(),
      expiresAt: expiry.dueAt,
    };
    this.#locks.set(name, { lease, expiry, waiters });
    return lease;
  }

  #passOn(name: string, { expiry, waiters }: Lock) {
    expiry.cancel();
    this.#locks.delete(name);
    for (const [ticket, waiter] of waiters) {
      waiters.delete(ticket);
      this.#waiting--;
      waiter.limit.cancel();
      // After an outage many timers are overdue. A caller whose limit has passed may be gone, and gets no lease.
      if (waiter.limit.dueAt < Date.now()) waiter.reply.resolve(null);
      else return waiter.reply.resolve(this.#grant(name, waiter, waiters));
    }
  }
}

function checkText(what: string, text: string) {
  if (typeof text !== 'string' || text === '' || text.length > MAX_TEXT)
    throw new TypeError(`${what} is a string of 1 to ${MAX_TEXT} characters.`);
}

function checkMs(what: string, ms: number, least: number) {
  if (!Number.isInteger(ms) || ms < least || ms > MAX_MS)
    throw new RangeError(`${what} is a whole number from ${least} to ${MAX_MS}.`);
}
