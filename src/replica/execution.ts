import { assert } from '../base/assert.js';
import { EFFECTS } from '../base/effects.js';
import type { Level } from '../base/environment.js';
import { MAX_CALLED_NAME_LENGTH } from '../base/limits.js';
import { failure, type Reply } from '../base/reply.js';
import type { Genesis } from '../logging/entries.js';
import type { Program } from '../realm/bundle/bundle.js';
import { RandomStream } from '../realm/outside/random.js';
import { type Host, Realm } from '../realm/outside/realm.js';
import type { Decision } from '../scheduler/decisions.js';
import type { Scheduler } from '../scheduler/scheduler.js';
import type { Outgoing } from './outbox.js';

const NAME_TOO_LONG = failure(
  'bad-request',
  `The name of a group or a method may have ${MAX_CALLED_NAME_LENGTH} characters at most.`,
);

/** Time stands still between blocking points, so a loop that waits for it to pass would never end. */
const MAX_CLOCK_READS = 20_000_000;

/** The arguments of a call that needs 64 KB of stack. The engine wants 40 KB free to compile a function. */
const HEADROOM: undefined[] = Array.from({ length: 8192 });
const UNCHECKED_REQUESTS = 16;
/** The bootstrap of an upgrade takes its ids from a range of its own, far above those that the state holds. */
const UPGRADE_IDS = 2 ** 52;
const IDS_EACH_UPGRADE = 2 ** 28;
const READ_THREAD = -1;

/** What the service does that concerns more than the scheduler. */
export interface Sink {
  finish(thread: number, reply: Reply): void;
  park(thread: number, parked: number): void;
  answer(parked: number, reply: Reply): void;
  /** Returns a failure if the call is refused. */
  send(call: Outgoing, thread: number): Reply | undefined;
  /** Returns false if the group is stateless. */
  publish(topic: string, data: string): boolean;
  /** A timer was stopped, or a wait ended, which may be another operation's. */
  interfered(): void;
  print(level: Level, text: string): void;
  rejected(reason: unknown): void;
}

export type Delivery = Extract<Decision, { kind: 'invoke' | 'timer' | 'reply' | 'wake' }>;

/** Sees what passes between a realm and its replica, and changes none of it. */
export interface Observer {
  delivering(delivery: Delivery): void;
  /** Gives a host that passes each call on to this one. `running` gives the logical thread that makes it. */
  watch?(host: Host, running: () => number): Host;
}

export interface ExecutionParts {
  readonly program: Program;
  readonly genesis: Genesis;
  /** The time of the group's first entry. */
  readonly origin: number;
  readonly sink: Sink;
  readonly observer: Observer | undefined;
}

/** Joins a realm to its scheduler: decisions go in as events, and what the service does comes back out. */
export class Execution {
  readonly realm: Realm;
  random: RandomStream;
  ids: number;
  readonly #sink: Sink;
  readonly #observer: Observer | undefined;
  /** The read that is running, if one is. */
  #read: { readonly time: number; reply: Reply | undefined; isRefused: boolean } | undefined;
  #clockReads = 0;
  #requests = 0;
  /** The hook that is running outside any operation, if one is. */
  #hook: string | undefined;
  #hookIds = 0;

  constructor(
    { program, genesis, origin, sink, observer }: ExecutionParts,
    public scheduler: Scheduler,
  ) {
    [this.#sink, this.#observer] = [sink, observer];
    this.random = new RandomStream(Buffer.from(genesis.seed, 'hex'));
    this.ids = genesis.upgrade ? UPGRADE_IDS + genesis.upgrade.generation * IDS_EACH_UPGRADE : 0;
    const host = this.#host(origin);
    const watched = observer?.watch?.(host, () => this.realm.thread) ?? host;
    this.realm = new Realm(program, watched, (reason) => sink.rejected(reason));
  }

  /** See `Realm.invoke` for `onBlocked`. */
  deliver(delivery: Delivery, onBlocked?: () => void): void {
    this.#clockReads = this.#requests = 0;
    this.#observer?.delivering(delivery);
    switch (delivery.kind) {
      case 'invoke':
        return this.realm.invoke(delivery.thread, delivery.method, delivery.args, onBlocked);
      case 'timer':
        return this.realm.fireTimer(delivery.thread, delivery.id, delivery.isOperation);
      case 'reply':
        return this.realm.settleCall(delivery.thread, delivery.id, delivery.reply);
      case 'wake':
        return this.realm.wake(delivery.thread, delivery.id, delivery.deadlock);
    }
  }

  /**
   * Runs a hook that is no operation, such as `getState`. It may start nothing, and it uses up no ids
   * or random numbers, so that service code can't tell when or whether it ran.
   */
  aside<Result>(hook: string, run: () => Result): Result {
    assert(this.#hook === undefined, 'hooks are not nested');
    const { offset } = this.random;
    this.#hook = hook;
    this.#hookIds = 0;
    this.#clockReads = 0;
    try {
      return run();
    } finally {
      this.#hook = undefined;
      this.random.offset = offset;
    }
  }

  /** Runs a method that has to end without blocking. Undefined if it doesn't, or tries to start anything. */
  read(method: string, args: string, time: number, random: RandomStream): Reply | undefined {
    const read = (this.#read = { time, reply: undefined as Reply | undefined, isRefused: false as boolean });
    const own = this.random;
    try {
      this.aside(`${method}(), as a read,`, () => {
        this.random = random;
        this.realm.invoke(READ_THREAD, method, args);
        this.random = own;
      });
    } finally {
      this.#read = undefined;
    }
    return read.isRefused ? undefined : read.reply;
  }

  capture(isTrial: boolean): ReturnType<Realm['capture']> {
    return this.aside('getState()', () => this.realm.capture(isTrial));
  }

  /** The running thread, which is about to change the scheduler. */
  #acting(refused = 'use timers, locks, parked replies or other groups'): number {
    // A runaway recursion must overflow the stack here, not halfway through that change.
    if (++this.#requests > UNCHECKED_REQUESTS) Reflect.apply(Function.prototype, undefined, HEADROOM);
    if (this.#hook === undefined) return this.realm.thread;
    if (this.#read) this.#read.isRefused = true;
    throw this.realm.errorWith(`${this.#hook} may not ${refused}.`);
  }

  #host(origin: number): Host {
    const sink = this.#sink;
    return {
      now: () => {
        if (++this.#clockReads <= MAX_CLOCK_READS) return this.#read?.time ?? this.scheduler.now;
        this.#clockReads = 0;
        throw this.realm.errorWith(
          `The clock has been read ${MAX_CLOCK_READS} times without an await, which is the limit. Time stands still until the service awaits a timer, so a loop that waits for it never ends.`,
        );
      },
      origin: () => origin,
      random: () => this.random.float(),
      fillRandom: (bytes) => this.random.fill(bytes),
      print: (level, text) => sink.print(level, text),
      newId: () => (this.#hook === undefined ? ++this.ids : --this.#hookIds),

      finish: (thread, reply) => {
        if (thread !== READ_THREAD) sink.finish(thread, reply);
        else if (this.#read) this.#read.reply = reply;
      },
      park: (thread, parked) => {
        if (thread !== READ_THREAD) sink.park(thread, parked);
      },
      answer: (parked, reply) => {
        this.#acting();
        sink.answer(parked, reply);
      },

      startTimer: (id, delayMs, repeats, isData, label, role) => {
        const periodMs = repeats ? delayMs : undefined;
        const action = { kind: 'callback', periodMs, isData, role } as const;
        return this.scheduler.startTimer(this.#acting(), id, this.scheduler.now + delayMs, label, action);
      },
      startDurableTimer: (id, dueAt, method, args) =>
        this.scheduler.startTimer(this.#acting(), id, dueAt, `${method}()`, {
          kind: 'durable',
          method,
          args,
        }),
      ownTimers: () => JSON.stringify(this.scheduler.suspendedBy(this.#acting())),
      stopTimer: (id) => {
        this.#acting();
        sink.interfered();
        return this.scheduler.stopTimer(id);
      },

      call: (id, group, method, args, oneWay) => {
        const thread = this.#acting();
        if (group.length > MAX_CALLED_NAME_LENGTH || method.length > MAX_CALLED_NAME_LENGTH)
          return NAME_TOO_LONG;
        const ancestry = oneWay ? [] : this.scheduler.ancestry(thread);
        const refusal = sink.send({ id, group, method, args, oneWay, ancestry }, thread);
        if (refusal === undefined && !oneWay)
          this.scheduler.startCall(
            thread,
            id,
            group,
            `${group === EFFECTS ? 'the effect ' : `${group}.`}${method}()`,
          );
        return refusal;
      },

      publish: (topic, data) => {
        this.#acting('publish events');
        return sink.publish(topic, data);
      },

      wait: (id, lock, label) => this.scheduler.wait(this.#acting(), id, lock, label),
      signal: (id, owns) => {
        this.#acting();
        sink.interfered();
        this.scheduler.signal(id, owns);
      },
      hold: (id, lock) => this.scheduler.hold(this.#acting(), id, lock),
      unhold: (id) => {
        this.#acting();
        this.scheduler.unhold(id);
      },
    };
  }
}
