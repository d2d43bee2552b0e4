import { hash } from 'node:crypto';
import type { Program } from '../../realm/bundle/bundle.js';
import { type Host, Realm } from '../../realm/outside/realm.js';
import { Random } from '../random.js';
import { type Cue, gistOf, Names, type Operation, PARKED } from './recorder.js';

/** An operation that needs more timers than this, beyond its recorded ones, is waiting for another. */
const MAX_EXTRA_TIMERS = 100;
/** Ids that an operation takes beyond its recorded ones lie in a range of its own, above all of those. */
const EXTRA_IDS = 2 ** 24;

export interface Rerun {
  readonly isSame: boolean;
  /** Whether a difference may come from the record, and not from the order. */
  readonly isInDoubt: boolean;
  readonly outputs: readonly string[];
}

/** One operation's way through its record. */
class Playback {
  readonly used = { times: 0, randoms: 0, bytes: 0, ids: 0, replies: 0 };
  readonly outputs: string[] = [];
  readonly timers = new Set<string>();
  /** Those among them that are Lockstep's own. */
  readonly withRoles = new Set<string>();
  readonly spare: Random;
  isOffRecord = false;
  isFinished: boolean;

  constructor(readonly operation: Operation) {
    this.spare = new Random(operation.index);
    this.isFinished = operation.ended === operation.begun;
  }

  next<Tape extends 'times' | 'randoms' | 'bytes' | 'ids'>(tape: Tape): Operation[Tape][number] | undefined {
    const value = this.operation[tape][this.used[tape]++];
    this.isOffRecord ||= value === undefined && tape !== 'ids';
    return value;
  }

  /** An operation that tried again the first time has used a later part of its record for its reply. */
  get isPartlyUsed(): boolean {
    const { operation, used } = this;
    const replies = operation.cues.filter(({ kind }) => kind === 'reply');
    const tapes = { times: operation.times, randoms: operation.randoms, bytes: operation.bytes, replies };
    return Object.entries(tapes).some(([name, tape]) => {
      const count = used[name as keyof typeof tapes];
      return count > 0 && count < tape.length;
    });
  }
}

/** A service that runs recorded operations one at a time, each to its end. */
export class Alone {
  readonly #realm: Realm;
  readonly #names = new Names();
  /** The ids of the pending timers and calls, by name. */
  readonly #pending = new Map<string, number>();
  readonly #signalled: number[] = [];
  #playback: Playback;

  constructor(
    program: Program,
    private readonly bootstrap: Operation,
    origin: number,
  ) {
    this.#playback = new Playback(bootstrap);
    this.#realm = new Realm(program, this.#host(origin), () => undefined);
    this.#realm.boot(bootstrap.thread);
    this.#play();
    this.#realm.seal();
  }

  run(operation: Operation): Rerun {
    const playback = (this.#playback = new Playback(operation));
    this.#play();
    const { outputs, isFinished, isOffRecord } = playback;
    const inOneOrder = (texts: readonly string[]): string => texts.toSorted().join('\n');
    const isSame = isFinished && inOneOrder(outputs) === inOneOrder(operation.outputs);
    const isSameKind = outputs.at(-1)?.[0] === operation.outputs.at(-1)?.[0];
    const lacksReply =
      !isFinished && [...this.#pending.keys()].some((name) => name.startsWith(`${operation.index} `));
    const isInDoubt =
      (isSameKind && playback.isPartlyUsed) ||
      (operation.isEntangled ? isOffRecord || !isFinished : !isFinished && !lacksReply);
    return { isSame, isInDoubt, outputs };
  }

  close(): void {
    this.#realm.close();
  }

  /** Equal for equal states. Undefined if the state can't be captured. */
  digest(): string | undefined {
    this.#playback = new Playback(this.bootstrap);
    const captured = this.#realm.capture();
    if ('refused' in captured) return undefined;
    return hash('sha256', captured.state, 'base64') + [...this.#pending.keys()].sort().join();
  }

  #play(): void {
    const playback = this.#playback;
    const { cues, thread } = playback.operation;
    this.#wake(thread);
    for (const cue of cues) this.#deliver(cue);
    for (let extra = 0; !playback.isFinished && extra < MAX_EXTRA_TIMERS; extra++) {
      const name = [...playback.timers].find((each) => this.#pending.has(each));
      if (name === undefined) return;
      this.#deliver({ kind: 'timer', thread, name, isOperation: false });
    }
  }

  /** A cue for what is not pending in this order is passed over. */
  #deliver(cue: Cue): void {
    const realm = this.#realm;
    const id = cue.kind === 'invoke' ? 0 : this.#pending.get(cue.name);
    if (id === undefined) return;
    if (cue.kind !== 'invoke' && !cue.name.includes(' setInterval(')) this.#pending.delete(cue.name);
    if (cue.kind === 'timer') realm.fireTimer(cue.thread, id, cue.isOperation);
    else if (cue.kind !== 'reply') realm.invoke(cue.thread, cue.method, cue.args);
    else {
      this.#playback.used.replies++;
      realm.settleCall(cue.thread, id, cue.reply);
    }
    this.#wake(cue.thread);
  }

  #wake(thread: number): void {
    for (let id; (id = this.#signalled.shift()) !== undefined;) this.#realm.wake(thread, id, undefined);
  }

  #start(id: number, label: string): string {
    const name = this.#names.give(id, this.#playback.operation, label);
    this.#pending.set(name, id);
    return name;
  }

  #finish(thread: number, output: string): void {
    const playback = this.#playback;
    if (playback.isFinished) return;
    playback.outputs.push(output);
    playback.isFinished = thread === playback.operation.thread;
  }

  #host(origin: number): Host {
    const ignore = (): undefined => undefined;
    return {
      origin: () => origin,
      now: () => {
        const { times, time } = this.#playback.operation;
        // Time has to pass for a loop that waits for it.
        return (
          this.#playback.next('times') ??
          (times.at(-1) ?? (time || origin)) + this.#playback.used.times - times.length
        );
      },
      random: () => this.#playback.next('randoms') ?? this.#playback.spare.float(),
      fillRandom: (bytes) => {
        const recorded = this.#playback.next('bytes');
        bytes.set(recorded?.length === bytes.length ? recorded : this.#playback.spare.bytes(bytes.length));
      },
      newId: () => {
        const playback = this.#playback;
        return playback.next('ids') ?? (playback.operation.index + 256) * EXTRA_IDS + playback.used.ids;
      },
      finish: (thread, reply) => this.#finish(thread, gistOf(reply)),
      park: (thread) => this.#finish(thread, PARKED),
      answer: (_, reply) => void this.#playback.outputs.push(gistOf(reply)),
      startTimer: (id, _delayMs, _repeats, _isData, label, role) => {
        const name = this.#start(id, label);
        this.#playback.timers.add(name);
        if (role !== undefined) this.#playback.withRoles.add(name);
        return true;
      },
      startDurableTimer: (id, _dueAt, method) => Boolean(this.#start(id, method)),
      stopTimer: (id) => this.#pending.delete(this.#names.of(id)),
      ownTimers: () => {
        const { timers, withRoles } = this.#playback;
        const own = [...timers].filter((name) => !withRoles.has(name));
        return JSON.stringify(own.flatMap((name) => this.#pending.get(name) ?? []));
      },
      call: (id, group, method, _args, oneWay) => {
        const name = this.#start(id, `${group}.${method}`);
        if (oneWay) this.#pending.delete(name);
        return undefined;
      },
      signal: (id) => void this.#signalled.push(id),
      publish: () => true,
      print: ignore,
      wait: ignore,
      hold: ignore,
      unhold: ignore,
    };
  }
}
