/** Notes what a bootstrap took from outside, so that it can be run again with every one of those inputs changed. */
import { isFailure, type Reply } from '../../base/reply.js';
import { decodeValue, encodeValue } from '../../base/value.js';
import type { Host } from '../inside/host.js';
import { RandomStream, SEED_BYTES } from './random.js';

/** 400 days and a little, so that every part of a date differs. */
const TIME_SHIFT_MS = 400 * 86_400_000 + 3_661_001;
/** Another amount, so that the time since the origin differs too. */
const ORIGIN_SHIFT_MS = TIME_SHIFT_MS - 1001;
const ID_SHIFT = 2 ** 40;
/** Up to this many draws are turned into their opposites, so that even a coin's toss changes. */
const MAX_NOTED = 4096;

export type Event =
  | { readonly kind: 'boot'; readonly thread: number }
  | { readonly kind: 'timer'; readonly thread: number; readonly id: number; readonly isOperation: boolean }
  | { readonly kind: 'reply'; readonly thread: number; readonly id: number; readonly reply: Reply }
  | { readonly kind: 'wake'; readonly thread: number; readonly id: number; readonly deadlock?: string };

/** A realm that can be given the events again. */
export interface Target {
  boot(thread: number): void;
  fireTimer(thread: number, id: number, isOperation: boolean): void;
  settleCall(thread: number, id: number, reply: Reply): void;
  wake(thread: number, id: number, deadlock: string | undefined): void;
}

export class BootstrapInputs {
  /** For the realm to use. */
  readonly host: Host;
  readonly #origin: () => number;
  /** Each with the time that it read, if any. */
  readonly #events: { readonly event: Event; time?: number }[] = [];
  readonly #floats: number[] = [];
  readonly #bytes: number[] = [];
  #firstId: number | undefined;
  #isOpen = true;
  #hasDrawn = false;

  constructor(host: Host) {
    this.#origin = () => host.origin();
    const noting = <Value>(value: Value, note: (value: Value) => void): Value => {
      this.#hasDrawn = true;
      note(value);
      return value;
    };
    const overrides: Partial<Host> = {
      now: () => (this.#isOpen ? noting(host.now(), this.#noteTime) : host.now()),
      origin: () => (this.#isOpen ? noting(host.origin(), () => undefined) : host.origin()),
      random: () => (this.#isOpen ? noting(host.random(), this.#noteFloat) : host.random()),
      newId: () => (this.#isOpen ? noting(host.newId(), (id) => (this.#firstId ??= id)) : host.newId()),
      fillRandom: (bytes) => {
        host.fillRandom(bytes);
        if (this.#isOpen) noting(bytes, this.#noteBytes);
      },
    };
    this.host = Object.assign(Object.create(host) as Host, overrides);
  }

  get hasDrawn(): boolean {
    return this.#hasDrawn;
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  add(event: Event): void {
    this.#events.push({ event });
  }

  close(): void {
    this.#isOpen = false;
  }

  /** A realm that has bootstrapped with other inputs and no effect, or nothing if the bootstrap fails on them. */
  rerun<Made extends Target>(make: (host: Host) => Made): Made | undefined {
    // A reply may have to be as it was: a key that is parsed, say.
    return this.#rerun(make, otherReply) ?? this.#rerun(make, (reply) => reply);
  }

  readonly #noteTime = (time: number): void => {
    const last = this.#events.at(-1);
    if (last) last.time = time;
  };

  readonly #noteFloat = (value: number): void => {
    if (this.#floats.length < MAX_NOTED) this.#floats.push(value);
  };

  readonly #noteBytes = (bytes: Uint8Array): void => {
    for (let index = 0; index < bytes.length && this.#bytes.length < MAX_NOTED; index++)
      this.#bytes.push(bytes[index] ?? 0);
  };

  #rerun<Made extends Target>(make: (host: Host) => Made, change: (reply: Reply) => Reply): Made | undefined {
    const ignore = (): undefined => undefined;
    const random = new RandomStream(new Uint8Array(SEED_BYTES));
    const [floats, bytes] = [this.#floats.toReversed(), this.#bytes.toReversed()];
    const replies = new Map<number, Reply>();
    let id = (this.#firstId ?? 0) + ID_SHIFT;
    let now = this.#origin();
    const realm = make({
      now: () => now + TIME_SHIFT_MS,
      origin: () => this.#origin() + ORIGIN_SHIFT_MS,
      random: () => ((floats.pop() ?? random.float()) + 0.5) % 1,
      fillRandom: (target) => {
        random.fill(target);
        for (let index = 0; index < target.length && bytes.length > 0; index++)
          target[index] = ~(bytes.pop() ?? 0);
      },
      newId: () => id++,
      finish: (thread, reply) => replies.set(thread, reply),
      startTimer: () => true,
      startDurableTimer: () => true,
      stopTimer: () => true,
      ownTimers: () => '[]',
      publish: () => true,
      ...{ print: ignore, park: ignore, answer: ignore, call: ignore },
      ...{ wait: ignore, signal: ignore, hold: ignore, unhold: ignore },
    });
    for (const { event, time = now } of this.#events) {
      now = time;
      if (event.kind === 'boot') realm.boot(event.thread);
      else if (event.kind === 'timer') realm.fireTimer(event.thread, event.id + ID_SHIFT, event.isOperation);
      else if (event.kind === 'reply')
        realm.settleCall(event.thread, event.id + ID_SHIFT, change(event.reply));
      else realm.wake(event.thread, event.id + ID_SHIFT, event.deadlock);
    }
    const reply = replies.get(this.#events[0]?.event.thread ?? -1);
    return reply === undefined || isFailure(reply) ? undefined : realm;
  }
}

function otherReply(reply: Reply): Reply {
  return isFailure(reply) ? reply : `=${encodeValue(other(decodeValue(reply.slice(1))), 'result', Infinity)}`;
}

/** A value of the same shape, in which every leaf differs a little. */
function other(value: unknown): unknown {
  if (typeof value === 'number') return value + 1;
  if (typeof value === 'bigint') return value + 1n;
  if (typeof value === 'boolean') return !value;
  if (typeof value === 'string') return value.slice(0, -1) + (value.endsWith('1') ? '2' : '1');
  if (typeof value !== 'object' || value === null || value instanceof Error) return value;
  if (value instanceof Date) return new Date(value.getTime() + 1);
  if (value instanceof Uint8Array) return value.map((byte) => ~byte);
  if (value instanceof Set) return new Set([...value].map(other));
  if (value instanceof Map) return new Map([...value].map(([key, item]) => [key, other(item)]));
  if (Array.isArray(value)) return value.map(other);
  if (Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, other(item)]));
}
