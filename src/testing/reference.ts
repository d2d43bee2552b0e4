import { assert } from '../base/assert.js';
import { LockstepError } from '../base/errors.js';
import type { Reply } from '../base/reply.js';
import type { Skip, TimedEntry } from '../logging/entries.js';
import type { Program } from '../realm/bundle/bundle.js';
import type { Published } from '../replica/backlog.js';
import { digestOf } from '../replica/checkpoint.js';
import type { Delivery } from '../replica/execution.js';
import { Machine } from '../replica/machine.js';
import type { CheckpointOutcome } from '../replica/markers.js';
import { describeRejection } from '../replica/member.js';
import type { Send } from '../replica/outbox.js';
import { forEachReply, type Taken } from '../replica/outputs.js';
import { Recorder } from './alone/recorder.js';
import type { Logged } from './journal.js';

/** The position of the call that a delivery begins, if it begins one. */
export function positionBegunBy(delivery: Delivery): number | undefined {
  return delivery.kind === 'invoke' && typeof delivery.cause === 'object'
    ? delivery.cause.position
    : undefined;
}

/** A replica that runs the log from its first entry and is never restored. The members are held to it. */
export class Reference {
  /** At the end of each record, and of each checkpoint. */
  readonly digests = { output: new Map<number, string>(), state: new Map<number, string>() };
  /** Checkpoints that the state itself stood in the way of. */
  readonly refusals: { readonly position: number; readonly problem: string }[] = [];
  /** The calls that it began, by position and in order. */
  readonly begun = new Set<number>();
  readonly replies = new Map<number, { readonly reply: Reply; readonly at: number }>();
  /** Retries that found their call still running. */
  readonly joined = new Set<number>();
  readonly parked = new Set<number>();
  /** With those that have been answered since. */
  readonly everParked = new Set<number>();
  /** Calls that are neither answered nor parked. */
  readonly open = new Set<number>();
  /** Its calls to other groups, by id; and those whose replies are not in its log yet. */
  readonly sends = new Map<number, Send>();
  readonly unanswered = new Set<Send>();
  /** All that it has published, however small the backlog. */
  readonly events: Published[] = [];
  readonly uncaught: { readonly at: number; readonly text: string }[] = [];
  readonly recorder: Recorder | undefined;
  #machine: Machine | undefined;
  #hasFailed = false;

  constructor(
    private readonly programs: ReadonlyMap<string, Program>,
    private readonly skips: readonly Skip[],
    recordsOperations: boolean,
  ) {
    this.recorder = recordsOperations ? new Recorder() : undefined;
  }

  /** How long it remembers an idempotency key. */
  get keepMs(): number {
    return this.#machine?.filter.retention.keepMs ?? Infinity;
  }

  /** The group's id. */
  get id(): string {
    return this.#machine?.genesis.id ?? '';
  }

  /** The methods that its service lists as reads. */
  get reads(): readonly string[] {
    return this.#machine?.service?.options.reads ?? [];
  }

  /** Whether its backlog has dropped an event of the topic after this one. */
  lacks(topic: string, after: number): boolean {
    return this.#machine?.backlog.lacks(topic, after) ?? false;
  }

  close(): void {
    this.#machine?.execution.realm.close();
  }

  apply({ first, entries, at }: Logged): void {
    if (this.#hasFailed) return;
    let machine = this.#machine ?? this.#begin(entries[0]);
    try {
      entries.forEach((timed, index) => {
        const { entry } = timed;
        if (entry.kind === 'call') this.open.add(first + index);
        const answered = entry.kind === 'reply' && this.sends.get(entry.call);
        if (answered) this.unanswered.delete(answered);
        machine = machine.apply(timed);
      });
    } catch (error) {
      // A bootstrap that fails does so at the members too, and the node says why.
      if (!(error instanceof LockstepError)) throw error;
      this.#hasFailed = true;
    }
    this.#machine = machine;
    this.digests.output.set(machine.position, machine.digest);
    this.#take(machine.outputs.take(), at);
  }

  #take({ outputs, replies }: Taken, at: number): void {
    for (const output of outputs) {
      if (output.kind === 'print' && output.text.startsWith('Uncaught in '))
        this.uncaught.push({ at, text: output.text });
      else if (output.kind === 'event') this.events.push(output);
      else if (output.kind === 'send' && !output.isRepeat) {
        this.sends.set(output.call, output);
        this.unanswered.add(output);
      } else if (output.kind === 'joined' || output.kind === 'parked') {
        this[output.kind].add(output.position);
        if (output.kind === 'parked') this.everParked.add(output.position);
        this.open.delete(output.position);
      }
    }
    forEachReply(replies, (position, reply) => {
      this.replies.set(position, { reply, at });
      this.open.delete(position);
      this.parked.delete(position);
    });
  }

  #begin(first: TimedEntry | undefined): Machine {
    assert(first?.entry.kind === 'genesis', 'a log begins with its genesis');
    const { recorder } = this;
    const programOf = (code: string): Program => {
      const program = this.programs.get(code);
      assert(program, 'a run knows all its code');
      return program;
    };
    recorder?.begin(first.entry.id, first.time);
    return new Machine(programOf(first.entry.code), first.entry, first.time, {
      programOf,
      skips: this.skips,
      ready: () => undefined,
      rejected: (reason) =>
        this.uncaught.push({
          at: Infinity,
          text: `Uncaught in a promise that nothing awaits: ${describeRejection(reason)}`,
        }),
      checkpoint: (outcome) => this.#onCheckpoint(outcome),
      observer: {
        delivering: (delivery) => {
          const position = positionBegunBy(delivery);
          if (position !== undefined) this.begun.add(position);
          recorder?.delivering(delivery);
        },
        watch: (host, running) => recorder?.watch(host, running) ?? host,
      },
    });
  }

  #onCheckpoint(outcome: CheckpointOutcome): void {
    this.digests.state.set(outcome.position, 'bytes' in outcome ? digestOf(outcome.bytes) : 'none');
    if ('problem' in outcome && !outcome.isHeldUp) this.refusals.push(outcome);
  }
}
