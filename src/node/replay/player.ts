/** A replica that runs in this thread, one entry at a time, and tells what happened at each. Nothing leaves it. */
import { assert } from '../../base/assert.js';
import type { Level } from '../../base/environment.js';
import { LockstepError, messageOf } from '../../base/errors.js';
import { Queue } from '../../base/queue.js';
import type { Reply } from '../../base/reply.js';
import type { Entry, Skip, TimedEntry, Witness } from '../../logging/entries.js';
import type { Program } from '../../realm/bundle/bundle.js';
import type { Lens } from '../../realm/outside/state/lens.js';
import { enqueue } from '../../replica/admission.js';
import { type Checkpoint, digestOf, fromJsonBytes, type RuntimeSnapshot } from '../../replica/checkpoint.js';
import type { Delivery, Observer } from '../../replica/execution.js';
import { Machine, type MachineEvents } from '../../replica/machine.js';
import type { Profile } from '../../replica/messages.js';
import { forEachReply } from '../../replica/outputs.js';
import type { Conversion } from '../../replica/upgrade.js';
import { Divergence, Witnesses } from '../../replica/witnesses.js';
import { rootsOf } from './outline.js';

export interface Logged extends TimedEntry {
  readonly position: number;
  /** The digests that came with it, and whether one may have been recorded for it. */
  readonly witnesses: readonly Witness[];
  readonly endsRecord: boolean;
}

/** A durable timer's has no position. */
export interface Call {
  readonly position?: number;
  readonly method: string;
  readonly args: string;
}

export interface OpenCall extends Call {
  readonly position: number;
  state: 'queued' | 'suspended' | 'parked';
}

export interface Answer {
  readonly call: OpenCall;
  readonly reply: Reply;
}

/** A call to another group, an effect or an event. `cause` is the call whose operation made it. */
export type Act =
  | {
      readonly kind: 'call';
      readonly id: number;
      readonly group: string;
      readonly method: string;
      readonly args: string;
      readonly oneWay: boolean;
      readonly cause: Call | undefined;
    }
  | {
      readonly kind: 'event';
      readonly topic: string;
      readonly data: string;
      readonly cause: Call | undefined;
    };

export interface Moment {
  readonly position: number;
  readonly time: number;
  /** Absent where a checkpoint was restored. */
  readonly entry?: Entry;
  /** The operations that ran. Undefined stands for a timer's callback, or other work that belongs to no call. */
  readonly ran: (Call | undefined)[];
  readonly answers: Answer[];
  readonly acts: Act[];
  readonly printed: { readonly level: Level; readonly text: string }[];
  /** One that was taken here, to be stored or for a new member. */
  checkpoint?: Uint8Array;
}

/** For a parked call whose entry has been trimmed from the log. */
const FORGOTTEN = { method: '(parked before the checkpoint)', args: '[]' };

function momentAt(position: number, time: number, entry?: Entry): Moment {
  return { position, time, entry, ran: [], answers: [], acts: [], printed: [] };
}

export class Player {
  moment = momentAt(0, 0);
  /** Set once the bootstrap is complete. */
  profile: Profile | undefined;
  /** The calls that have no reply yet. */
  readonly open = new Map<number, OpenCall>();
  /** The last positions at which it reproduced a recorded digest, and the first digest that it did not. */
  readonly agreed = { output: 0, state: 0 };
  mismatch: Witness | undefined;
  #machine: Machine | undefined;
  readonly #events: MachineEvents;
  readonly #witnesses: Witnesses;
  readonly #threads = new Map<number, Call>();
  readonly #sent = new Map<number, { readonly cause: Call | undefined; readonly oneWay: boolean }>();
  /** With those of a bootstrap that ran again, which are no output. */
  readonly #published = new Queue<Extract<Act, { kind: 'event' }>>();

  constructor(
    private readonly programOf: (code: string) => Program,
    skips: readonly Skip[],
    private readonly parkedCalls?: ReadonlyMap<number, Call>,
  ) {
    this.#witnesses = new Witnesses(skips);
    this.#events = {
      ...{ programOf, skips, observer: this.#observer(), rejected: () => undefined },
      ready: (profile) => (this.profile = profile),
      wants: (purpose) => purpose === 'transfer',
      transfer: (outcome) => 'bytes' in outcome && (this.moment.checkpoint = outcome.bytes),
      checkpoint: (outcome) => {
        if (!('bytes' in outcome)) return;
        this.moment.checkpoint = outcome.bytes;
        this.#witnesses.remember({
          of: 'state',
          position: outcome.position,
          digest: digestOf(outcome.bytes),
        });
      },
    };
  }

  get machine(): Machine {
    assert(this.#machine, 'a player has been restored, or given a genesis');
    return this.#machine;
  }

  get lens(): Lens {
    return this.machine.execution.realm.lens;
  }

  get roots(): Map<string, unknown> {
    return rootsOf(this.lens, this.machine.service?.description.isApp ?? false);
  }

  /** Whether a checkpoint or an upgrade could happen now. */
  get isAtRest(): boolean {
    return this.#machine?.service !== undefined && this.#machine.execution.scheduler.isQuiescent;
  }

  /** It stands part of the way through the checkpoint's entry, until `resume`. */
  restore(checkpoint: Checkpoint): this {
    const { position, time, code } = checkpoint.header;
    const { scheduler, parked } = fromJsonBytes(checkpoint.runtime) as RuntimeSnapshot;
    for (const at of parked.flatMap(([, positions]) => positions))
      this.open.set(at, { position: at, ...(this.parkedCalls?.get(at) ?? FORGOTTEN), state: 'parked' });
    for (const { request } of scheduler.requests)
      this.open.set(request.position, { ...request, state: 'queued' });
    this.moment = momentAt(position, time);
    this.agreed.output = this.agreed.state = position;
    try {
      this.#machine = Machine.restore(this.programOf(code), checkpoint, this.#events);
    } catch (error) {
      const text = `The checkpoint at position ${position} can't be restored: ${messageOf(error)}`;
      throw new LockstepError('data-damaged', text);
    }
    return this;
  }

  /** `requests` are the queued calls that an upgrade has left out of its checkpoint. */
  resume(requests: Conversion['requests'] = []): this {
    for (const request of requests) enqueue(this.machine, request);
    this.#collect(this.machine.resume());
    this.#witnesses.remember({ of: 'output', position: this.moment.position, digest: this.machine.digest });
    return this;
  }

  apply(logged: Logged): Moment {
    const { position, time, entry } = logged;
    for (const witness of logged.witnesses) this.#check(witness);
    this.moment = momentAt(position, time, entry);
    if (entry.kind === 'call')
      this.open.set(position, { position, method: entry.method, args: entry.args, state: 'queued' });
    if (entry.kind === 'genesis')
      this.#machine = new Machine(this.programOf(entry.code), entry, time, this.#events);
    this.#collect(this.machine.apply(logged));
    if (logged.endsRecord) this.#witnesses.remember({ of: 'output', position, digest: this.machine.digest });
    return this.moment;
  }

  /** See `Machine.interject`. */
  interject(timed: TimedEntry): Moment {
    this.moment = momentAt(this.moment.position, timed.time);
    this.#collect(this.machine.interject(timed));
    return this.moment;
  }

  close(): void {
    this.#machine?.execution.realm.close();
  }

  #check(witness: Witness): void {
    if (this.mismatch) return;
    const { checked } = this.#witnesses;
    try {
      this.#witnesses.check(witness, 0);
      if (this.#witnesses.checked > checked) this.agreed[witness.of] = witness.position;
    } catch (error) {
      if (!(error instanceof Divergence)) throw error;
      this.mismatch = witness;
    }
  }

  #collect(machine: Machine): void {
    this.#machine = machine;
    const { moment, open } = this;
    const { replies, outputs } = machine.outputs.take();
    for (const output of outputs) {
      if (output.kind === 'print') moment.printed.push({ level: output.level, text: output.text });
      else if (output.kind === 'event') moment.acts.push(this.#eventOf(output));
      else if (output.kind === 'joined') open.delete(output.position);
      else if (output.kind === 'parked') Object.assign(open.get(output.position) ?? {}, { state: 'parked' });
      else if (output.kind === 'send' && !output.isRepeat && output.entry.kind === 'call') {
        const [{ call: id, group }, { method, args }] = [output, output.entry];
        const sent = this.#sent.get(id);
        assert(sent, 'the observer sees each call that is made');
        moment.acts.push({ kind: 'call', id, group, method, args, ...sent });
      }
    }
    if (this.#sent.size > 0) this.#sent.clear();
    while (this.#published.shift());
    forEachReply(replies, (position, reply) => {
      const call = open.get(position);
      open.delete(position);
      if (call) moment.answers.push({ call, reply });
    });
  }

  #eventOf({ topic, data }: { readonly topic: string; readonly data: string }): Act {
    for (;;) {
      const event = this.#published.shift();
      assert(event, 'the observer sees each event that is published');
      if (event.topic === topic && event.data === data) return event;
    }
  }

  #delivering(delivery: Delivery): void {
    if (delivery.kind === 'invoke') {
      const { thread, method, args, cause } = delivery;
      const call = typeof cause === 'object' ? this.open.get(cause.position) : undefined;
      if (call) call.state = 'suspended';
      this.#threads.set(thread, call ?? { method, args });
    }
    const [call, { ran }] = [this.#threads.get(delivery.thread), this.moment];
    if (ran.length === 0 || ran.at(-1) !== call) ran.push(call);
  }

  #observer(): Observer {
    const threads = this.#threads;
    return {
      delivering: (delivery) => this.#delivering(delivery),
      watch: (host, running) => ({
        ...host,
        call: (id, group, method, args, oneWay) => {
          this.#sent.set(id, { cause: threads.get(running()), oneWay });
          return host.call(id, group, method, args, oneWay);
        },
        publish: (topic, data) => {
          const isPublished = host.publish(topic, data);
          if (isPublished)
            this.#published.push({ kind: 'event', topic, data, cause: threads.get(running()) });
          return isPublished;
        },
        finish: (thread, reply) => {
          threads.delete(thread);
          host.finish(thread, reply);
        },
        park: (thread, parked) => {
          threads.delete(thread);
          host.park(thread, parked);
        },
      }),
    };
  }
}
