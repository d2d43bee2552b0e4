/** Writes down what one member does, and announces its moments. */
import { decodeBatch, type Skip } from '../../logging/entries.js';
import type { HealthResult, ReadResult } from '../../replica/asides.js';
import { decodeCheckpoint } from '../../replica/checkpoint.js';
import type { Delivery } from '../../replica/execution.js';
import type { Applied, FromMember, Question, ToMember, WorkerListener } from '../../replica/messages.js';
import { Pulse } from '../../replica/pulse.js';
import { disagreement } from '../checkers/agreement.js';
import { badRestore } from '../checkers/recovery.js';
import type { Happening, Sighting } from '../evidence.js';
import type { Moment } from '../faults.js';
import { identityKey } from '../journal.js';
import { positionBegunBy } from '../reference.js';
import type { Scope } from './loop.js';
import { Hang, SimulatedMember } from './members.js';
import type { World } from './world.js';

export interface Placing {
  readonly group: string;
  /** As the group knows it, and as the evidence does. */
  readonly id: string;
  readonly name: string;
  /** Why it has to recover, if it is not one of a new group's first members. */
  readonly cause: 'rebuilt' | 'recovered with its node' | undefined;
  /** In a cluster, its host. */
  readonly node?: string;
  readonly scope: Scope;
  readonly latency: () => number;
  readonly ended: () => void;
}

export class Watch {
  readonly member: SimulatedMember;
  readonly group: string;
  readonly name: string;
  /** The checkpoint or update that it last went on from, or 0. */
  #from = 0;
  #source = "the log's first entry";
  #loads = 0;
  /** Those that it was loaded with. */
  #skips: readonly Skip[] = [];
  #isReady = false;
  /** Once it runs entries that no log holds. */
  #isAside: boolean;
  #pulse: Pulse | undefined;
  #span: Happening;
  /** Of the calls that it has begun since it last reported. */
  readonly #methods: string[] = [];
  readonly #asked = new Map<number, Question>();

  constructor(
    private readonly world: World,
    readonly placing: Placing,
    listener: WorkerListener,
  ) {
    const { scope, latency } = placing;
    [this.group, this.name, this.#isAside] = [placing.group, placing.name, placing.id === 'trial'];
    this.#span = world.evidence.note(this.name, 'recovering', 'Starting', Infinity);
    this.member = new SimulatedMember({
      ...{ listener, scope, latency, programs: world.evidence.programs },
      handling: (message) => this.#handling(message),
      said: (message) => this.#said(message),
      ended: () => this.ended(),
      observer: { delivering: (delivery) => this.#delivering(delivery) },
    });
  }

  ended(): void {
    this.#span.until = this.world.evidence.now();
    this.placing.ended();
    this.member.release();
  }

  /** Across hosts, a member runs on for a while after the log has left out a step that it knows as part of it. */
  get #isOutdated(): boolean {
    const isUnknown = ({ step }: Skip): boolean =>
      step.position > this.#from &&
      !this.#skips.some((own) => own.step.position === step.position && own.step.count === step.count);
    return this.placing.node !== undefined && this.world.evidence.journalOf(this.group).skips.some(isUnknown);
  }

  #moment(moment: Moment, methods?: readonly string[]): void {
    this.world.moment(moment, { group: this.group, member: this.name, node: this.placing.node, methods });
  }

  #delivering(delivery: Delivery): void {
    const { evidence, poisons } = this.world;
    const { group, name: member } = this;
    const [position, step] = [positionBegunBy(delivery), this.#pulse?.place?.step];
    if (this.#isAside) return;
    if (this.#isOutdated) {
      if (step && poisons.killed(group, step)) throw new Hang();
      return;
    }
    if (step && poisons.kills(group, step, delivery)) throw new Hang();
    if (position !== undefined)
      evidence.executions.push({
        at: evidence.now(),
        group,
        member,
        position,
        during: step?.position ?? position,
        loads: this.#loads,
      });
    if (delivery.kind === 'invoke') this.#methods.push(delivery.method);
  }

  #handling(message: ToMember): void {
    const { world, group } = this;
    if (message.kind === 'start') this.#pulse = new Pulse(message.pulse);
    if (message.kind === 'load') [this.#loads, this.#skips] = [this.#loads + 1, message.skips];
    if (message.kind === 'load' || message.kind === 'update') {
      const bytes = message.kind === 'load' ? message.checkpoint : message.bytes;
      this.#from = bytes ? decodeCheckpoint(bytes).header.position : 0;
      this.#source =
        message.kind === 'update'
          ? 'updates'
          : message.digest
            ? "a donor's state"
            : bytes
              ? 'a checkpoint'
              : "the log's first entry";
    }
    if (message.kind === 'resume' && this.#span.kind === 'live')
      world.evidence.reach(`backup took over from ${this.#source}`);
    if (message.kind === 'apply' && this.#isAside) {
      for (const { entry } of message.records.flatMap(({ payload }) => decodeBatch(payload).entries))
        if (entry.kind === 'call') world.evidence.unlogged.add(`${group} ${identityKey(entry.identity)}`);
    }
    if (message.kind === 'ask') this.#asked.set(message.id, message);
    if (message.kind === 'ask' && (message.topic === 'verify' || message.topic === 'chunk'))
      this.#moment('checkpoint');
    if (this.#span.kind === 'recovering' && this.placing.cause && message.kind !== 'start')
      this.#moment('recovery');
  }

  #said(message: FromMember): void {
    const { world, group, name: member } = this;
    const { evidence } = world;
    switch (message.kind) {
      case 'ready':
        this.#isReady = true;
        return;
      case 'loaded':
        if (this.member.isIdle && this.#span.kind === 'recovering') this.#goLive(this.#from);
        return;
      case 'applied':
        return this.#applied(message);
      case 'resent':
        if (message.replies.length + message.outputs.length > 0)
          evidence.reach('successor sent what had not left');
        return;
      case 'captured':
      case 'not-captured':
        this.#sight({
          of: 'state',
          position: message.position,
          digest: message.kind === 'captured' ? message.digest : 'none',
        });
        return this.#moment('checkpoint');
      case 'answer':
        return this.#answered(message.id, message.answer);
      case 'bad-update':
        return evidence.violate(
          'recovery',
          `${message.text} Look at getUpdate() and setUpdate() of ${group}.`,
          { member },
        );
      case 'abstained':
        return evidence.reach('member sat a checkpoint out');
      case 'update':
      case 'rejection':
        return;
      case 'failed': {
        const who = { at: evidence.now(), member, from: this.#from };
        if (message.code === 'diverged')
          evidence.violations.push((who.from > 0 ? badRestore : disagreement)(who, message.message));
        else if (message.code !== 'bootstrap-failed')
          evidence.violate('recovery', `Member ${member} can't go on. ${message.message}`, { member });
      }
    }
  }

  #applied({ through, digest, outputs }: Applied): void {
    const { world } = this;
    const methods = this.#methods.splice(0);
    if (this.#isAside) {
      for (const output of outputs)
        if (output.kind === 'send' && output.entry.kind === 'call')
          world.evidence.unloggedSends.add(identityKey(output.entry.identity));
      return;
    }
    this.#sight({ of: 'output', position: through, digest });
    if (this.#span.kind === 'recovering' && this.#isReady && this.member.isIdle) this.#goLive(through);
    if (methods.length > 0 && this.#span.kind === 'live') this.#moment('executed', methods);
  }

  #answered(id: number, answer: unknown): void {
    const { evidence } = this.world;
    const { group, name: member } = this;
    const question = this.#asked.get(id);
    this.#asked.delete(id);
    if (question?.topic === 'verify' && typeof answer === 'string')
      evidence.violate('recovery', `The checkpoint of ${group} is of no use. ${answer}`, { member });
    if (question?.topic === 'health' && (answer as HealthResult).kind === 'impure')
      evidence.violate('agreement', `isAlive() of ${group} changes the state.`, { member });
    if (question?.topic === 'fork') evidence.reach('member forked');
    this.#isAside ||= question?.topic === 'fork';
    if (question?.topic !== 'read') return;
    const [{ method, args }, result] = [question.about, answer as ReadResult];
    if (result.kind === 'answered')
      evidence.reads.push({ at: evidence.now(), group, member, method, args, ...result });
    evidence.reach(
      result.kind === 'answered' ? 'read answered outside the log' : 'read sent through the log',
    );
    if (result.kind !== 'impure') return;
    evidence.violate(
      'agreement',
      `${group}.${method}() is listed in lockstep.reads, but it ${result.what}.`,
      { member },
    );
  }

  #goLive(position: number): void {
    const { evidence } = this.world;
    this.#span.until = evidence.now();
    this.#span = evidence.note(
      this.name,
      'live',
      `Live at position ${position}, from ${this.#source}`,
      Infinity,
    );
    if (this.placing.cause) evidence.reach(`member ${this.placing.cause} from ${this.#source}`);
  }

  #sight({ of, position, digest }: Pick<Sighting, 'of' | 'position' | 'digest'>): void {
    const { evidence } = this.world;
    if (this.#isOutdated) return;
    evidence.sightings.push({
      at: evidence.now(),
      group: this.group,
      member: this.name,
      from: this.#from,
      of,
      position,
      digest,
    });
  }
}
