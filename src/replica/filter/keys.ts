import { hash } from 'node:crypto';
import { essenceOf, FETCH_METHOD } from '../../base/apps.js';
import { Queue } from '../../base/queue.js';
import { failure, type Reply } from '../../base/reply.js';
import type { Retention } from '../../base/properties.js';
import { KeyHistory } from './key-history.js';
import { sizeOf, type Verdict } from './record.js';

type Keyed = [key: string, fingerprint: string, verdict: Verdict, answeredAt: number];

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
  history = new KeyHistory();
  readonly #running = new Map<string, Keyed>();
  readonly #answered = new Map<string, Keyed>();
  readonly #oldestFirst = new Queue<Keyed>();
  #bytes = 0;

  get #count(): number {
    return this.#running.size + this.#answered.size + this.history.size;
  }

  check(key: string, method: string, args: string, now: number, retention: Retention): Verdict | undefined {
    const known = this.#answered.get(key) ?? this.#running.get(key);
    if (known !== undefined) {
      if (known[1] === fingerprintOf(method, args)) return known[2];
      if (method === FETCH_METHOD) return REQUEST_DIFFERS;
      return failure(
        'key-reused',
        'This idempotency key was used for another method or other arguments. A retry must repeat them exactly, also in the order of their properties. Another call needs a new key.',
      );
    }
    if (this.history.has(key)) {
      return failure(
        'reply-expired',
        'A call with this idempotency key has run, but its reply is no longer kept.',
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
    this.#running.set(key, [key, fingerprintOf(method, args), position, 0]);
  }

  complete(key: string, reply: Reply, now: number, retention: Retention): void {
    const fingerprint = this.#running.get(key)?.[1] ?? '';
    this.#running.delete(key);
    this.#retain([key, fingerprint, reply, now]);
    while (this.#bytes > retention.maxReplyBytes) {
      const dropped = this.#dropReply();
      if (dropped) this.history.add(dropped[0], dropped[3]);
    }
  }

  expire(now: number, { keepMs }: Retention): void {
    while (this.#forgetOldest(now - keepMs));
  }

  snapshot(): KeysSnapshot {
    return { running: [...this.#running.values()], answered: this.#oldestFirst.toArray() };
  }

  restore({ running, answered }: KeysSnapshot, history: Uint8Array): void {
    for (const keyed of running) this.#running.set(keyed[0], keyed);
    for (const keyed of answered) this.#retain(keyed);
    this.history = KeyHistory.fromBytes(history);
  }

  /** Returns false unless the oldest key was answered before this time. */
  #forgetOldest(before: number): boolean {
    const isInHistory = this.history.size > 0;
    if ((isInHistory ? this.history.oldestAt : (this.#oldestFirst.peek()?.[3] ?? Infinity)) >= before)
      return false;
    if (isInHistory) this.history.dropOldest();
    else this.#dropReply();
    return true;
  }

  #retain(keyed: Keyed): void {
    this.#answered.set(keyed[0], keyed);
    this.#oldestFirst.push(keyed);
    this.#bytes += keyed[0].length + sizeOf(keyed[2] as Reply);
  }

  #dropReply(): Keyed | undefined {
    const keyed = this.#oldestFirst.shift();
    if (keyed === undefined) return undefined;
    this.#answered.delete(keyed[0]);
    this.#bytes -= keyed[0].length + sizeOf(keyed[2] as Reply);
    return keyed;
  }
}
