/**
 * Cuts what a replica did into operations, each with all that it got from outside the realm: times, random numbers
 * and other groups' replies. Given the same again, an operation can be run alone, in any order.
 */
import { failureOf, isFailure, type Reply } from '../../base/reply.js';
import type { Host } from '../../realm/outside/realm.js';
import type { Delivery } from '../../replica/execution.js';

/** A delivery. Timers and calls go by name, because their ids depend on what else was running. */
export type Cue =
  | Extract<Delivery, { kind: 'invoke' }>
  | {
      readonly kind: 'durable';
      readonly thread: number;
      readonly name: string;
      readonly method: string;
      readonly args: string;
    }
  | { readonly kind: 'timer'; readonly thread: number; readonly name: string; readonly isOperation: boolean }
  | { readonly kind: 'reply'; readonly thread: number; readonly name: string; readonly reply: Reply };

/** A call with its descendants, the bootstrap, or one stretch of work that no caller waits for. */
export class Operation {
  readonly cues: Cue[] = [];
  readonly times: number[] = [];
  readonly randoms: number[] = [];
  readonly bytes: Uint8Array[] = [];
  readonly ids: number[] = [];
  /** The replies that it gave, as `gistOf` gives them. */
  readonly outputs: string[] = [];
  /** Whether some of its code ran as part of another operation, or the reverse. Its record may then be off. */
  isEntangled = false;
  /** Whether it can't be understood alone: it was called back, waited to be notified, or was part of a deadlock. */
  needsOthers = false;
  ended = Infinity;

  constructor(
    readonly index: number,
    readonly begun: number,
    readonly thread: number,
    /** Of its call. */
    readonly position: number | undefined,
    /** The last time that anything read before it began. */
    readonly time: number,
  ) {}
}

export const PARKED = 'parked';
/** The scheduler numbers threads from 1. Hooks run as thread 0. */
const BOOTSTRAP_THREAD = 1;

/** A failure's stack depends on what was awaited. */
export function gistOf(reply: Reply): string {
  return isFailure(reply) ? `!${JSON.stringify({ ...failureOf(reply), thrown: undefined })}` : reply;
}

/** Names each timer or call by its operation, its label, and how many such that operation made before. */
export class Names {
  readonly #counts = new Map<string, number>();
  readonly #names = new Map<number, string>();

  of(id: number): string {
    return this.#names.get(id) ?? '';
  }

  give(id: number, operation: Operation, label: string): string {
    if (!this.#names.has(id)) {
      const kind = `${operation.index} ${label}`;
      const count = this.#counts.get(kind) ?? 0;
      this.#counts.set(kind, count + 1);
      this.#names.set(id, `${kind} ${count}`);
    }
    return this.of(id);
  }
}

export class Recorder {
  /** The first is the bootstrap. */
  readonly operations: Operation[] = [];
  origin = 0;
  #group = '';
  #time = 0;
  #moment = 0;
  #realms = 0;
  #current = this.#add(BOOTSTRAP_THREAD, undefined);
  /** The latest operation of each thread. */
  readonly #owners = new Map([[BOOTSTRAP_THREAD, this.#current]]);
  readonly #names = new Names();

  begin(group: string, time: number): void {
    this.#group = group;
    this.#time = this.origin = time;
  }

  delivering(delivery: Delivery): void {
    if (this.#realms > 1) return;
    const { thread } = delivery;
    const known = this.#owners.get(thread);
    let operation = known?.ended === Infinity ? known : undefined;
    if (delivery.kind === 'invoke' && typeof delivery.cause === 'object') {
      operation = this.#ancestorAmong(delivery.cause.caller?.ancestry ?? []);
      if (operation) operation.needsOthers = true;
      operation ??= this.#add(thread, delivery.cause.position);
    } else if (operation === undefined) {
      operation = this.#add(thread, undefined);
      operation.ended = operation.begun;
      if (known) known.isEntangled = operation.isEntangled = true;
    }
    this.#owners.set(thread, (this.#current = operation));
    if (delivery.kind === 'wake') operation.needsOthers ||= delivery.deadlock !== undefined;
    else if (delivery.kind !== 'invoke')
      operation.cues.push({ ...delivery, name: this.#names.of(delivery.id) });
    else if (typeof delivery.cause === 'object') operation.cues.push(delivery);
    else operation.cues.push({ ...delivery, kind: 'durable', name: this.#names.of(delivery.cause) });
  }

  watch(host: Host, running: () => number): Host {
    // After an upgrade the service is another, so the record ends there.
    if (++this.#realms > 1) return host;
    const acting = (): Operation | undefined => this.#acting(running());
    const kept = <Value>(value: Value, tape: (operation: Operation) => Value[]): Value => {
      const operation = acting();
      if (operation) tape(operation).push(value);
      return value;
    };
    const name = (id: number, label: string): void => {
      const operation = acting();
      if (operation) this.#names.give(id, operation, label);
    };
    return {
      ...host,
      now: () => kept((this.#time = host.now()), ({ times }) => times),
      random: () => kept(host.random(), ({ randoms }) => randoms),
      newId: () => kept(host.newId(), ({ ids }) => ids),
      fillRandom: (bytes) => {
        host.fillRandom(bytes);
        acting()?.bytes.push(new Uint8Array(bytes));
      },
      finish: (thread, reply) => {
        this.#finish(thread, gistOf(reply));
        host.finish(thread, reply);
      },
      park: (thread, parked) => {
        this.#finish(thread, PARKED);
        host.park(thread, parked);
      },
      answer: (parked, reply) => {
        acting()?.outputs.push(gistOf(reply));
        host.answer(parked, reply);
      },
      startTimer: (id, delayMs, repeats, isData, label, role) => {
        name(id, label);
        return host.startTimer(id, delayMs, repeats, isData, label, role);
      },
      wait: (id, lock, label) => {
        const operation = acting();
        if (operation && lock === 0) operation.needsOthers = true;
        host.wait(id, lock, label);
      },
      startDurableTimer: (id, dueAt, method, args) => {
        name(id, method);
        return host.startDurableTimer(id, dueAt, method, args);
      },
      call: (id, group, method, args, oneWay) => {
        name(id, `${group}.${method}`);
        return host.call(id, group, method, args, oneWay);
      },
    };
  }

  #add(thread: number, position: number | undefined): Operation {
    const operation = new Operation(this.operations.length, ++this.#moment, thread, position, this.#time);
    this.operations.push(operation);
    return operation;
  }

  #ancestorAmong(ancestry: readonly string[]): Operation | undefined {
    const prefix = `${this.#group}#`;
    return ancestry
      .filter((token) => token.startsWith(prefix))
      .map((token) => this.#owners.get(Number(token.slice(prefix.length))))
      .find((operation) => operation?.ended === Infinity);
  }

  /** The operation that this thread's code runs for. */
  #acting(thread: number): Operation | undefined {
    const owner = this.#owners.get(thread);
    if (owner === undefined || owner === this.#current) return owner;
    owner.isEntangled = this.#current.isEntangled = true;
    return owner.ended === Infinity ? owner : this.#current;
  }

  #finish(thread: number, output: string): void {
    const operation = this.#acting(thread);
    if (operation === undefined || operation.ended < Infinity) return;
    operation.outputs.push(output);
    if (operation.thread === thread) operation.ended = ++this.#moment;
  }
}
