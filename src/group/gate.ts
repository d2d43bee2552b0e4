import { Queue } from '../base/queue.js';
import type { Results } from '../replica/messages.js';
import { forEachReply, type Streamed } from '../replica/outputs.js';
import { Callers } from './callers.js';
import type { Context, Routed } from './context.js';
import type { Link } from './link.js';
import type { Trail } from './traces.js';

export interface GateRules {
  /** Whether this output may leave now. All that came before it may then leave too. */
  allows(results: Results): boolean;
  released(results: Results): void;
  route(output: Routed): void;
  stream?(output: Streamed): void;
  readonly trail?: Trail | undefined;
}

/** Gives out what the members compute, once however many of them there are, and only from those that may speak. */
export class Gate {
  readonly callers: Callers;
  /** What each speaker has sent that may not leave yet. */
  readonly #held = new Map<Link, Queue<Results>>();
  /** For each member, the last position for which it was its output that left. */
  readonly spoken = new WeakMap<Link, number>();
  /** The member that was first to report the latest unhandled rejections, and their position. */
  #rejections = { by: '', through: 0 };

  constructor(
    /** All output up to this position has been given out. */
    public released: number,
    private readonly print: Context['print'],
    private readonly rules: GateRules,
  ) {
    this.callers = new Callers(rules.trail);
  }

  /** The epoch is the fence: what a member sent before it lost its role, or regained it, is dropped. */
  take(link: Link, results: Results): void {
    if (results.epoch === 0 || results.epoch !== link.epoch || results.through <= this.released) return;
    const held = this.#held.get(link) ?? new Queue<Results>();
    this.#held.set(link, held);
    held.push(results);
    if (this.rules.allows(results)) this.#releaseFrom(link, held, results.through);
    else while ((held.peek()?.through ?? Infinity) <= this.released) held.shift();
  }

  /** Call this when the rules may allow more than they did. */
  retry(): void {
    for (const [link, held] of this.#held) {
      const last = held
        .toArray()
        .findLast((results) => results.through > this.released && this.rules.allows(results));
      if (link.isEnded || link.epoch !== (held.peek()?.epoch ?? link.epoch)) this.#held.delete(link);
      else if (last) this.#releaseFrom(link, held, last.through);
    }
  }

  /** Node reports these after the record that caused them, so they come apart from its output. */
  rejected(member: string, through: number, text: string): void {
    if (through > this.#rejections.through) this.#rejections = { by: member, through };
    if (member !== this.#rejections.by || through !== this.#rejections.through) return;
    this.print('error', `Uncaught in a promise that nothing awaits: ${text}`);
  }

  #releaseFrom(link: Link, held: Queue<Results>, through: number): void {
    if (this.released < through) this.spoken.set(link, through);
    while (this.released < through && held.size > 0) {
      const results = held.shift() as Results;
      if (results.through > this.released) this.#release(results);
    }
  }

  #release(results: Results): void {
    this.released = results.through;
    // Before the replies, because a retry may have joined a call that the same record answers.
    for (const output of results.outputs) {
      if (output.kind === 'print') this.print(output.level, output.text);
      else if (output.kind === 'joined') this.callers.join(output.position, output.original);
      else if (output.kind === 'parked') this.callers.park(output.position);
      else if (output.kind === 'event' || output.kind === 'backlog') this.rules.stream?.(output);
      else this.rules.route((output.kind === 'send' && this.rules.trail?.sent(output)) || output);
    }
    forEachReply(results.replies, (position, reply) => this.callers.answer(position, reply));
    this.rules.released(results);
  }
}
