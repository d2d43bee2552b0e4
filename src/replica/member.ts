import { inspect, types } from 'node:util';
import { assert } from '../base/assert.js';
import { LockstepError, messageOf } from '../base/errors.js';
import { Queue } from '../base/queue.js';
import { decodeBatch, type TimedEntry, type Witness } from '../logging/entries.js';
import type { LogRecord } from '../logging/storage.js';
import type { Program } from '../realm/bundle/bundle.js';
import { decodeCheckpoint, digestOf } from './checkpoint.js';
import type { Observer } from './execution.js';
import { Machine, type MachineEvents } from './machine.js';
import type { FromMember, ToMember } from './messages.js';

/** A digest is recorded a few records after it was computed. One that comes later than this goes unchecked. */
const MAX_UNWITNESSED = 65_536;

/** One replica as its group sees it: messages in, messages out. It can run on any thread. */
export class Member {
  #program: Program | undefined;
  #machine: Machine | undefined;
  #hasFailed = false;
  #checked = 0;
  #checkedThrough = 0;
  readonly #computed = { output: new Queue<Witness>(), state: new Queue<Witness>() };
  readonly #events: MachineEvents;

  constructor(
    private readonly post: (message: FromMember) => void,
    observer?: Observer,
  ) {
    this.#events = {
      observer,
      ready: (methods) => post({ kind: 'ready', methods }),
      checkpoint: (outcome) => {
        if ('problem' in outcome) return post({ kind: 'not-captured', ...outcome });
        const digest = digestOf(outcome.bytes);
        this.#remember({ of: 'state', position: outcome.position, digest });
        post({ kind: 'captured', digest, ...outcome });
      },
      rejected: (reason) => {
        if (this.#machine?.outputs.isQuiet !== false) return;
        post({ kind: 'rejection', through: this.#machine.position, text: describeRejection(reason) });
      },
    };
  }

  receive(message: ToMember): void {
    if (this.#hasFailed) return;
    try {
      this.#handle(message);
    } catch (error) {
      if (!(error instanceof LockstepError)) throw error;
      this.#hasFailed = true;
      this.post({ kind: 'failed', code: error.code, message: error.message });
    }
  }

  #handle(message: ToMember): void {
    switch (message.kind) {
      case 'load':
        this.#program = message.program;
        if (message.checkpoint) this.#restore(message.program, message.checkpoint);
        return;
      case 'apply': {
        for (const record of message.records) this.#apply(record, message.isQuiet, message.checkAfter);
        assert(this.#machine, 'a member is sent at least one record');
        const { position: through, digest, wakeAt, outputs } = this.#machine;
        const progress = {
          through,
          digest,
          wakeAt,
          checked: this.#checked,
          checkedThrough: this.#checkedThrough,
        };
        return this.post({ kind: 'applied', ...progress, ...outputs.take() });
      }
      case 'verify': {
        assert(this.#program, 'a member is loaded first');
        const problem = Machine.verify(this.#program, decodeCheckpoint(message.checkpoint));
        return this.post({ kind: 'verified', position: message.position, problem });
      }
      case 'rehearse':
        return this.post({ kind: 'rehearsed', problem: this.#machine?.rehearse() });
    }
  }

  #restore(program: Program, bytes: Uint8Array): void {
    const checkpoint = decodeCheckpoint(bytes);
    try {
      const { position, digest } = (this.#machine = Machine.restore(program, checkpoint, this.#events));
      this.#remember({ of: 'output', position, digest });
    } catch (error) {
      const message = `The checkpoint at position ${checkpoint.header.position} can't be restored: ${messageOf(error)}`;
      throw new LockstepError('data-damaged', message);
    }
  }

  /** The record may begin with entries that a checkpoint has covered. */
  #apply({ first, payload }: LogRecord, isQuiet: boolean, checkAfter: number): void {
    const { witnesses, entries } = decodeBatch(payload);
    const machine = (this.#machine ??= this.#begin(entries[0]));
    assert(first <= machine.position + 1, 'records come without gaps');
    for (const witness of witnesses) this.#check(witness, checkAfter);
    machine.outputs.isQuiet = isQuiet;
    for (let entry; (entry = entries[machine.position + 1 - first]);) machine.apply(entry);
    this.#remember({ of: 'output', position: machine.position, digest: machine.digest });
  }

  #begin(first: TimedEntry | undefined): Machine {
    assert(this.#program && first?.entry.kind === 'genesis', 'a log begins with its genesis');
    return new Machine(this.#program, first.entry, first.time, this.#events);
  }

  #remember(witness: Witness): void {
    const computed = this.#computed[witness.of];
    computed.push(witness);
    if (computed.size > MAX_UNWITNESSED) computed.shift();
  }

  #check({ of, position, digest }: Witness, checkAfter: number): void {
    const computed = this.#computed[of];
    while ((computed.peek()?.position ?? Infinity) < position) computed.shift();
    const own = computed.peek();
    if (own?.position !== position || position <= checkAfter) return;
    if (own.digest !== digest) {
      const since = this.#checkedThrough > 0 ? ` It agreed up to position ${this.#checkedThrough}.` : '';
      throw new LockstepError(
        'diverged',
        `Its ${of} at position ${position} differs from what the log records.${since}`,
      );
    }
    this.#checked++;
    this.#checkedThrough = Math.max(this.#checkedThrough, position);
  }
}

/** This happens between entries, at a time that differs from replica to replica, so it runs no service code. */
function describeRejection(reason: unknown): string {
  const own = types.isNativeError(reason) ? Object.getOwnPropertyDescriptor(reason, 'stack') : undefined;
  if (typeof own?.value === 'string') return own.value;
  return inspect(reason, { customInspect: false, showProxy: true, depth: 2 });
}
