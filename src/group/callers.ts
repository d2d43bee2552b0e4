import { NumberMap } from '../base/number-map.js';
import type { Reply } from '../base/reply.js';
import type { Entry } from '../logging/entries.js';
import type { Submission } from './sequencer.js';
import type { Trail } from './traces.js';

/** An entry, and whoever waits for its reply. */
export class Caller implements Submission {
  /** Where its reply will come from; 0 until it is stored. */
  position = 0;
  onStored: ((position: number) => void) | undefined;

  constructor(
    private readonly callers: Callers,
    readonly entry: Entry,
    readonly mustBeStored: boolean,
    private onReply: ((reply: Reply) => void) | undefined,
  ) {}

  stored(position: number): void {
    this.callers.trail?.stored(this.entry, position);
    if (this.onReply) this.callers.add(this, position);
    if (this.onReply) this.onStored?.(position);
  }

  refused(reply: Reply): void {
    this.answer(reply);
  }

  answer(reply: Reply): void {
    const { onReply } = this;
    this.onReply = undefined;
    onReply?.(reply);
  }

  /** Nobody waits any longer. The call goes on. */
  cancel(): void {
    this.onReply = undefined;
    this.callers.remove(this);
  }
}

/** The callers whose entries are in the log, by position. */
export class Callers {
  readonly #waiting = new NumberMap<Caller[]>();
  readonly #parked = new Set<number>();

  constructor(readonly trail?: Trail) {}

  get size(): number {
    return this.#waiting.size;
  }

  /** Whether every call has been answered or parked. */
  get areSettled(): boolean {
    for (const position of this.#waiting.keys()) if (!this.#parked.has(position)) return false;
    return true;
  }

  add(caller: Caller, position: number): void {
    caller.position = position;
    const callers = this.#waiting.get(position);
    if (callers) callers.push(caller);
    else this.#waiting.set(position, [caller]);
  }

  remove(caller: Caller): void {
    const others = this.#waiting.get(caller.position)?.filter((other) => other !== caller) ?? [];
    if (others.length > 0) this.#waiting.set(caller.position, others);
    else this.#waiting.take(caller.position);
  }

  join(position: number, original: number): void {
    for (const caller of this.#take(position)) this.add(caller, original);
  }

  park(position: number): void {
    this.#parked.add(position);
  }

  answer(position: number, reply: Reply): void {
    if (this.#parked.size > 0) this.#parked.delete(position);
    for (const caller of this.#take(position)) caller.answer(reply);
  }

  answerAll(reply: Reply): void {
    this.trail?.end(reply);
    for (const position of [...this.#waiting.keys()]) this.answer(position, reply);
  }

  #take(position: number): readonly Caller[] {
    return this.#waiting.take(position) ?? [];
  }
}
