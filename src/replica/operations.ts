/** Carries out the scheduler's deliveries, and sees each operation to its one reply. */
import { groupNameOf } from '../base/identity.js';
import { explainFailure, failure, isFailure, type Reply } from '../base/reply.js';
import { ISOLATED } from './admission.js';
import type { Bootstrap } from './bootstrap.js';
import type { Delivery, Sink } from './execution.js';
import { Methods } from './methods.js';
import type { Parts } from './parts.js';

const CUT_SHORT =
  'It ran for too long without blocking, or took too much memory. What it did before it last blocked stands.';
/** The timer that stands in for all that an erased operation waited for. */
const STAND_IN = { id: -1, action: { kind: 'callback', periodMs: undefined, isData: false } } as const;

export class Operations {
  /** An operation that is left out, but holds its place until the entry in which it hung. */
  #erased: { readonly thread: number; readonly until: number } | undefined;

  constructor(
    private readonly parts: Parts,
    private readonly bootstrap: Bootstrap,
  ) {}

  /** Call this for each entry, before it is admitted. */
  enter(position: number): void {
    const erased = this.#erased;
    if (erased?.until !== position) return;
    this.#erased = undefined;
    this.parts.execution.scheduler.stopTimer(STAND_IN.id);
    this.#finish(erased.thread, ISOLATED);
  }

  /** Begins a step, which its caller ends. See `Realm.invoke` for `onBlocked`. */
  deliver(delivery: Delivery, onBlocked?: () => void): void {
    const { service, steps, execution } = this.parts;
    if (service === undefined) return this.#deliverEarly(delivery);
    const { scheduler } = execution;
    const { thread } = delivery;
    const skip = steps.begin(thread, delivery.kind === 'invoke');
    if (skip === undefined) execution.deliver(delivery, onBlocked);
    else if (skip.until !== undefined) {
      this.#erased = { thread, until: skip.until };
      scheduler.startTimer(thread, STAND_IN.id, Number.MAX_SAFE_INTEGER, 'its isolation', STAND_IN.action);
    } else if (delivery.kind === 'invoke') this.#finish(thread, ISOLATED);
    else {
      // An interval would hang again at its next turn.
      if (delivery.kind === 'timer') scheduler.stopTimer(delivery.id);
      if (delivery.kind === 'timer' && skip.clearsTimer) execution.realm.clearTimer(thread, delivery.id);
      const cut = scheduler.finish(thread);
      this.giveUp(thread, cut?.request?.position, `${cut?.label ?? 'It'} was cut short. ${CUT_SHORT}`);
    }
  }

  giveUp(thread: number, position: number | undefined, reason: string): void {
    const { steps, answers, outputs, execution } = this.parts;
    reason = `${execution.realm.abandon(thread)} ${reason}`.trimStart();
    steps.finished(thread);
    if (position !== undefined) answers.give(position, failure('stalled', reason));
    outputs.print('error', `An operation was given up: ${reason}`);
  }

  reportUnheard(where: string, reply: Reply): void {
    if (isFailure(reply)) this.parts.outputs.print('error', `Uncaught in ${where}: ${explainFailure(reply)}`);
  }

  sink(rejected: Sink['rejected']): Sink {
    const { parts, bootstrap } = this;
    const { steps, answers, outbox, outputs } = parts;
    return {
      finish: (id, reply) => {
        if (id === bootstrap.thread && parts.service === undefined) bootstrap.reply = reply;
        else this.#finish(id, reply);
      },
      park: (id, parked) => {
        const request = parts.execution.scheduler.finish(id)?.request;
        steps.finished(id);
        if (request) answers.park(request.position, parked);
      },
      answer: (parked, reply) => {
        steps.entangle();
        answers.unpark(parked, reply);
      },
      send: (call, thread) => {
        const refusal = outbox.refusal(call);
        if (refusal !== undefined) return refusal;
        steps.entangle();
        if (parts.service === undefined) bootstrap.sent(call);
        outputs.send({ ...outbox.add(call), cause: parts.execution.scheduler.positionOf(thread) });
        return undefined;
      },
      publish: (topic, data) => {
        const { backlog, filter } = parts;
        if (filter.isFork) return false;
        steps.entangle();
        const event = backlog.add(topic, data);
        backlog.trim(filter.retention);
        outputs.event(event, backlog.dropped);
        return true;
      },
      // Under `serial` nothing else could run meanwhile in any case.
      interfered: () => parts.service?.options.policy.isExclusive === false && steps.entangle(),
      print: (level, text) => outputs.print(level, text),
      rejected,
    };
  }

  /** A call runs during the bootstrap only to end a deadlock, and has not been checked yet. */
  #deliverEarly(delivery: Delivery): void {
    const { execution, genesis } = this.parts;
    const refusal =
      delivery.kind === 'invoke' &&
      new Methods(groupNameOf(genesis.id), execution.realm.methods()).refusal(delivery.method);
    if (refusal) this.#finish(delivery.thread, refusal);
    else execution.deliver(delivery);
  }

  #finish(id: number, reply: Reply): void {
    const { execution, steps, answers } = this.parts;
    const thread = execution.scheduler.finish(id);
    steps.finished(id);
    if (thread?.request) answers.give(thread.request.position, reply);
    else this.reportUnheard(thread?.label ?? 'an operation that was given up', reply);
  }
}
