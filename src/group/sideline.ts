import { failure } from '../base/reply.js';
import type { Entry } from '../logging/entries.js';
import type { LogRecord } from '../logging/storage.js';
import type { FromMember } from '../replica/messages.js';
import { Alarm } from './alarm.js';
import { Caller } from './callers.js';
import type { Context, OnReply, Origin, Routed } from './context.js';
import { Gate } from './gate.js';
import type { Link } from './link.js';
import { Sequencer } from './sequencer.js';
import { Trail } from './traces.js';

/** Feeds one member with entries that are stored nowhere: a stateless member, or the bootstrap of new code. */
export class Sideline implements Origin {
  readonly #sequencer: Sequencer;
  readonly #alarm: Alarm;
  readonly #gate: Gate;
  #last: number;

  /** The member stands at `position`, and has stepped aside. */
  constructor(
    private readonly context: Context,
    private readonly link: Link,
    { position, time, wakeAt }: { readonly position: number; readonly time: number; readonly wakeAt: number },
    route: (output: Routed) => void = (output) => context.route(this, output),
  ) {
    this.#last = position;
    const append = (count: number, payload: Uint8Array): Promise<LogRecord> =>
      Promise.resolve({ first: (this.#last += count) - count + 1, count, payload });
    this.#sequencer = new Sequencer({ append }, context.clock, time, {
      committed: (record) => link.send([record], false),
    });
    this.#alarm = new Alarm(context.clock, this.#sequencer);
    this.#gate = new Gate(position, (level, text) => context.print(level, text), {
      route,
      trail: context.traces && new Trail(context.traces, false),
      allows: () => true,
      released: (results) => {
        link.pulse.released = results.through;
        this.#alarm.set(results.wakeAt);
      },
    });
    link.pulse.released = position;
    this.#sequencer.start([]);
    this.#alarm.set(wakeAt);
  }

  deliver(entry: Entry, onReply?: OnReply): void {
    this.#sequencer.submit(new Caller(this.#gate.callers, entry, false, onReply));
  }

  report(...args: Parameters<Context['report']>): void {
    this.context.report(...args);
  }

  take(message: FromMember): void {
    if (message.kind === 'applied') this.#gate.take(this.link, message);
    if (message.kind === 'rejection') this.#gate.rejected(this.link.id, message.through, message.text);
  }

  /** Nobody is answered after this. */
  stop(): void {
    this.#alarm.stop();
    void this.#sequencer.stop('Its member has ended.');
    this.#gate.callers.answerAll(failure('interrupted', 'Its member has ended.'));
  }
}
