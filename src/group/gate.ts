import type { Level } from '../base/environment.js';
import type { Applied } from '../replica/messages.js';
import { forEachReply, type Output } from '../replica/outputs.js';
import { Callers } from './callers.js';

export type Routed = Extract<Output, { kind: 'send' | 'probe' }>;

/** Gives out what the members compute, once however many of them there are. */
export class Gate {
  readonly callers = new Callers();
  /** The member that was first to report the latest unhandled rejections, and their position. */
  #rejections = { by: '', through: 0 };

  constructor(
    /** All output up to this position has been given out. */
    public released: number,
    private readonly print: (level: Level, text: string) => void,
    private readonly route: (output: Routed) => void,
  ) {}

  release({ through, outputs, replies }: Applied): void {
    this.released = through;
    // Before the replies, because a retry may have joined a call that the same record answers.
    for (const output of outputs) {
      if (output.kind === 'print') this.print(output.level, output.text);
      else if (output.kind === 'joined') this.callers.join(output.position, output.original);
      else if (output.kind === 'parked') this.callers.park(output.position);
      else this.route(output);
    }
    forEachReply(replies, (position, reply) => this.callers.answer(position, reply));
  }

  /** Node reports these after the record that caused them, so they come apart from its output. */
  rejected(member: string, through: number, text: string): void {
    if (through > this.#rejections.through) this.#rejections = { by: member, through };
    if (member !== this.#rejections.by || through !== this.#rejections.through) return;
    this.print('error', `Uncaught in a promise that nothing awaits: ${text}`);
  }
}
