import type { GroupIdentity, Identity } from '../../base/identity.js';
import { NumberMap } from '../../base/number-map.js';
import type { Reply } from '../../base/reply.js';
import { DEFAULT_RETENTION, type Retention } from '../../base/properties.js';
import { Channels, type ChannelsSnapshot } from './channels.js';
import { Keys, type KeysSnapshot } from './keys.js';
import type { Pieces, Verdict } from './record.js';
import { Sessions, type SessionsSnapshot } from './sessions.js';

type AnyIdentity = Identity | GroupIdentity;

export interface FilterSnapshot {
  readonly outagesMs: number;
  readonly running: readonly (readonly [number, AnyIdentity])[];
  readonly keys: KeysSnapshot;
  readonly sessions: SessionsSnapshot;
  readonly channels: ChannelsSnapshot;
}

/** Tells retries from new calls, and keeps the replies. It is replicated state, and runs on logical time. */
export class DuplicateFilter {
  retention: Retention = DEFAULT_RETENTION;
  /** A fork sees only some of a session's calls, so it answers from what the log had, and runs the rest. */
  isFork = false;
  #sessions = new Sessions();
  #keys = new Keys();
  #channels = new Channels();
  /** The calls that are not yet answered, by position. */
  #running = new NumberMap<AnyIdentity>();
  /** Logical time less the outages and the clock's jumps, in which no retry could get through. */
  #now = 0;
  #outagesMs = 0;

  advance(time: number, isAfterOutage: boolean): void {
    if (isAfterOutage) this.#outagesMs = time - this.#now;
    const now = time - this.#outagesMs;
    if (now === this.#now) return;
    this.#now = now;
    this.#keys.expire(now, this.retention);
    this.#sessions.expire(now, this.retention);
  }

  openSession(id: string): void {
    this.#sessions.open(id, this.#now, this.retention);
  }

  closeSession(id: string): void {
    this.#sessions.close(id);
  }

  /** Undefined for a new call. */
  check(identity: AnyIdentity, method: string, args: string): Verdict | undefined {
    switch (identity.kind) {
      case 'none':
        return undefined;
      case 'key':
        return this.#keys.check(identity.key, method, args, this.#now, this.retention);
      case 'session':
        if (this.isFork) return this.#sessions.retained(identity.session, identity.sequence);
        return this.#sessions.check(
          identity.session,
          identity.sequence,
          identity.floor,
          this.#now,
          this.retention,
        );
      case 'group':
        return this.#channels.check(identity);
    }
  }

  /** Records a new call. From here on it has exactly one reply. */
  begin(position: number, identity: AnyIdentity, method: string, args: string): void {
    if (identity.kind === 'none' || (identity.kind === 'session' && this.isFork)) return;
    this.#running.set(position, identity);
    if (identity.kind === 'key') this.#keys.begin(identity.key, method, args, position);
    else if (identity.kind === 'session') this.#sessions.begin(identity.session, identity.sequence, position);
    else this.#channels.begin(identity, position, this.#now, this.retention.keepMs);
  }

  complete(position: number, reply: Reply): void {
    const identity = this.#running.take(position);
    if (identity?.kind === 'key') this.#keys.complete(identity.key, reply, this.#now, this.retention);
    else if (identity?.kind === 'group') this.#channels.complete(identity, reply);
    else if (identity?.kind === 'session') {
      this.#sessions.complete(identity.session, identity.sequence, reply, this.retention);
    }
  }

  /** `tables` is the JSON of a `FilterSnapshot`. */
  snapshot(): { readonly tables: Pieces; readonly keyHistory: Pieces } {
    const { json, history } = this.#keys.snapshot();
    const before = JSON.stringify({ outagesMs: this.#outagesMs, running: [...this.#running] });
    const after = JSON.stringify({
      sessions: this.#sessions.snapshot(),
      channels: this.#channels.snapshot(),
    });
    return { tables: [before.slice(0, -1), ',"keys":', ...json, ',', after.slice(1)], keyHistory: history };
  }

  restore(tables: FilterSnapshot, keyHistory: Uint8Array, time: number): void {
    [this.#sessions, this.#keys, this.#channels] = [new Sessions(), new Keys(), new Channels()];
    this.#outagesMs = tables.outagesMs;
    this.#now = time - tables.outagesMs;
    this.#running = new NumberMap(tables.running);
    this.#keys.restore(tables.keys, keyHistory);
    this.#sessions.restore(tables.sessions);
    this.#channels.restore(tables.channels);
  }
}
