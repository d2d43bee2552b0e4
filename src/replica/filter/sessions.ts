import { NumberMap } from '../../base/number-map.js';
import { failure, type Reply } from '../../base/reply.js';
import type { Retention } from '../../base/properties.js';
import { sizeOf, type Verdict } from './record.js';

interface Session {
  readonly id: string;
  /** Of two that were last used together, the one opened first counts as less recent. */
  readonly rank: number;
  usedAt: number;
  /** The client has said that it is done with every sequence number below this. */
  floor: number;
  /** Replies up to this sequence number may have been dropped for room. */
  dropped: number;
  readonly calls: NumberMap<Verdict>;
}

export interface SessionsSnapshot {
  readonly sweptAt: number;
  readonly sessions: readonly (Omit<Session, 'rank' | 'calls'> & { readonly calls: [number, Verdict][] })[];
}

const SWEEP_EVERY_MS = 60_000;

function leastRecentFirst(sessions: Iterable<Session>): Session[] {
  return [...sessions].sort((a, b) => a.usedAt - b.usedAt || a.rank - b.rank);
}

/** The calls of typed clients. A session is opened through the log, so one that is missing has expired. */
export class Sessions {
  readonly #sessions = new Map<string, Session>();
  /** Every session that holds a reply, and some that did. Making room looks at these alone. */
  readonly #holders = new Set<Session>();
  /** A call names its session three times, by one string, which is quicker to compare with itself than with the key. */
  #last: { readonly id: string; readonly session: Session } | undefined;
  #ranks = 0;
  #bytes = 0;
  #sweptAt = 0;

  open(id: string, now: number, { maxSessions }: Retention): void {
    if (this.#sessions.size >= maxSessions) {
      // A tenth at once, so that the sort is rare.
      for (const session of leastRecentFirst(this.#sessions.values()).slice(0, Math.ceil(maxSessions / 10)))
        this.close(session.id);
    }
    this.#sessions.set(id, {
      id,
      rank: this.#ranks++,
      usedAt: now,
      floor: 0,
      dropped: -1,
      calls: new NumberMap(),
    });
  }

  close(id: string): void {
    const session = this.#find(id);
    if (session === undefined) return;
    this.#raiseFloor(session, Infinity);
    this.#holders.delete(session);
    this.#sessions.delete(id);
    this.#last = undefined;
  }

  check(
    id: string,
    sequence: number,
    floor: number,
    now: number,
    { keepMs }: Retention,
  ): Verdict | undefined {
    const session = this.#find(id);
    if (session === undefined || now - session.usedAt > keepMs) {
      return failure(
        'session-expired',
        "The client's session has expired (retention.keepMs, retention.maxSessions), so a retry can't be told from a new call.",
      );
    }
    session.usedAt = now;
    if (floor > session.floor) this.#raiseFloor(session, floor);
    const known = session.calls.get(sequence);
    if (known !== undefined || (sequence >= session.floor && sequence > session.dropped)) return known;
    return failure(
      'reply-expired',
      'This call may have run, but its reply is no longer kept (retention.maxReplyBytes).',
    );
  }

  retained(id: string, sequence: number): Reply | undefined {
    const known = this.#find(id)?.calls.get(sequence);
    return typeof known === 'number'
      ? failure('interrupted', 'This call is in the log, which rests while the group is stateless.')
      : known;
  }

  begin(id: string, sequence: number, position: number): void {
    this.#find(id)?.calls.set(sequence, position);
  }

  complete(id: string, sequence: number, reply: Reply, { maxReplyBytes }: Retention): void {
    const session = this.#find(id);
    if (session === undefined || sequence < session.floor) return;
    session.calls.set(sequence, reply);
    this.#holders.add(session);
    this.#bytes += sizeOf(reply);
    if (this.#bytes > maxReplyBytes) this.#shrinkTo(maxReplyBytes * 0.75);
  }

  expire(now: number, { keepMs }: Retention): void {
    if (now - this.#sweptAt < SWEEP_EVERY_MS) return;
    this.#sweptAt = now;
    for (const { id, usedAt } of this.#sessions.values()) if (now - usedAt > keepMs) this.close(id);
  }

  snapshot(): SessionsSnapshot {
    const sessions = [...this.#sessions.values()].map(({ id, usedAt, floor, dropped, calls }) => ({
      id,
      usedAt,
      floor,
      dropped,
      calls: [...calls],
    }));
    return { sweptAt: this.#sweptAt, sessions };
  }

  restore({ sweptAt, sessions }: SessionsSnapshot): void {
    this.#sweptAt = sweptAt;
    for (const { id, usedAt, floor, dropped, calls } of sessions) {
      const session = { id, rank: this.#ranks++, usedAt, floor, dropped, calls: new NumberMap(calls) };
      this.#sessions.set(id, session);
      if (calls.length > 0) this.#holders.add(session);
      for (const [, verdict] of calls) if (typeof verdict === 'string') this.#bytes += sizeOf(verdict);
    }
  }

  #find(id: string): Session | undefined {
    if (this.#last?.id === id) return this.#last.session;
    const session = this.#sessions.get(id);
    this.#last = session && { id, session };
    return session;
  }

  #raiseFloor(session: Session, floor: number): void {
    if (floor - session.floor <= session.calls.size) {
      for (let sequence = session.floor; sequence < floor; sequence++) this.#drop(session, sequence);
    } else {
      for (const sequence of session.calls.keys()) if (sequence < floor) this.#drop(session, sequence);
    }
    session.floor = floor;
  }

  #shrinkTo(bytes: number): void {
    for (const session of leastRecentFirst(this.#holders)) {
      for (const [sequence, verdict] of session.calls) {
        if (this.#bytes <= bytes) return;
        if (typeof verdict === 'number') continue;
        this.#drop(session, sequence);
        session.dropped = Math.max(session.dropped, sequence);
      }
      this.#holders.delete(session);
    }
  }

  #drop({ calls }: Session, sequence: number): void {
    const verdict = calls.take(sequence);
    if (typeof verdict === 'string') this.#bytes -= sizeOf(verdict);
  }
}
