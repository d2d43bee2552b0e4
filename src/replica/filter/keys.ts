import { hash } from 'node:crypto';
import { essenceOf, FETCH_METHOD } from '../../base/apps.js';
import { failure, type Reply } from '../../base/reply.js';
import type { Retention } from '../../base/properties.js';
import { KeptReplies, type Keyed } from './kept-replies.js';
import { KeyHistory } from './key-history.js';
import type { Pieces, Verdict } from './record.js';

export interface KeysSnapshot {
  readonly running: readonly Keyed[];
  readonly answered: readonly Keyed[];
}

const REQUEST_DIFFERS = failure(
  'key-reused',
  'This idempotency key was used for another request. A retry must repeat the method, path, query and body, and the headers Authorization and Cookie. Another request needs a new key.',
);

function fingerprintOf(method: string, args: string): string {
  const call = `${method}\n${method === FETCH_METHOD ? essenceOf(args) : args}`;
  return call.length <= 48 ? call : hash('sha256', call, 'base64');
}

/**
 * Calls with an idempotency key. Replies are dropped first, when they outgrow their room. The keys are kept much
 * longer, so that a retry which comes too late for its reply is refused and does not run again.
 */
export class Keys {
  /** Every answered key. The newest `#replies.size` of them still have their replies. */
  #history = new KeyHistory();
  readonly #replies = new KeptReplies();
  /** The call that began last, which is mostly answered before the next begins, and the others under way. */
  #latest: Keyed | undefined;
  readonly #running = new Map<string, Keyed>();

  /** How many keys have outlived their replies. */
  get #bare(): number {
    return this.#history.size - this.#replies.size;
  }

  get #count(): number {
    return this.#running.size + Number(this.#latest !== undefined) + this.#history.size;
  }

  check(key: string, method: string, args: string, now: number, retention: Retention): Verdict | undefined {
    const places = this.#history.placesOf(key);
    const known = this.#underWay(key) ?? (places && this.#answered(key, places));
    if (known !== undefined) {
      if (known[1] === fingerprintOf(method, args)) return known[2];
      if (method === FETCH_METHOD) return REQUEST_DIFFERS;
      return failure(
        'key-reused',
        'This idempotency key was used for another method or other arguments. A retry must repeat them exactly, also in the order of their properties. Another call needs a new key.',
      );
    }
    if (places && Math.min(...places) < this.#bare) {
      return failure(
        'reply-expired',
        'A call with this idempotency key has run, but its reply is no longer kept (retention.maxReplyBytes).',
      );
    }
    while (this.#count >= retention.maxKeys) {
      if (this.#forgetOldest(now - retention.keepAtLeastMs)) continue;
      const cause = `it holds ${retention.maxKeys} keys, all younger than ${retention.keepAtLeastMs} ms`;
      return failure(
        'overloaded',
        `The group can't take a new idempotency key: ${cause}. Try again shortly.`,
      );
    }
    return undefined;
  }

  begin(key: string, method: string, args: string, position: number): void {
    if (this.#latest) this.#running.set(this.#latest[0], this.#latest);
    this.#latest = [key, fingerprintOf(method, args), position, 0];
  }

  complete(key: string, reply: Reply, now: number, retention: Retention): void {
    const running = this.#underWay(key);
    if (running === this.#latest) this.#latest = undefined;
    else this.#running.delete(key);
    this.#retain([key, running?.[1] ?? '', reply, now]);
    while (this.#replies.bytes > retention.maxReplyBytes) this.#replies.dropOldest();
  }

  expire(now: number, { keepMs }: Retention): void {
    while (this.#forgetOldest(now - keepMs));
  }

  /** `json` is a `KeysSnapshot`, and `history` has the keys without replies. */
  snapshot(): { readonly json: Pieces; readonly history: Pieces } {
    const running = JSON.stringify([...this.#running.values(), ...(this.#latest ? [this.#latest] : [])]);
    return {
      json: [`{"running":${running},"answered":[`, ...this.#replies.toJson(), ']}'],
      history: this.#history.toPieces(this.#bare),
    };
  }

  restore({ running, answered }: KeysSnapshot, history: Uint8Array): void {
    this.#history = KeyHistory.fromBytes(history);
    for (const keyed of running) this.#running.set(keyed[0], keyed);
    for (const keyed of answered) this.#retain(keyed);
  }

  #underWay(key: string): Keyed | undefined {
    if (this.#latest?.[0] === key) return this.#latest;
    return this.#running.size > 0 ? this.#running.get(key) : undefined;
  }

  #answered(key: string, places: readonly number[]): Keyed | undefined {
    const bare = this.#bare;
    const kept = places.filter((place) => place >= bare).map((place) => this.#replies.at(place - bare));
    return kept.find((keyed) => keyed[0] === key);
  }

  /** Returns false unless the oldest key was answered before this time. */
  #forgetOldest(before: number): boolean {
    const hasReply = this.#bare === 0;
    if ((hasReply ? this.#replies : this.#history).oldestAt >= before) return false;
    if (hasReply) this.#replies.dropOldest();
    this.#history.dropOldest();
    return true;
  }

  #retain(keyed: Keyed): void {
    this.#history.add(keyed[0], keyed[3]);
    this.#replies.push(keyed);
  }
}
