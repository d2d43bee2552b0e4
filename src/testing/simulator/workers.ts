/** The members of one run of the node, and what is seen of them. */
import { decodeCheckpoint } from '../../replica/checkpoint.js';
import type { FromMember, ToMember, Worker, WorkerListener, Workers } from '../../replica/messages.js';
import { disagreement } from '../checkers/agreement.js';
import { badRestore } from '../checkers/recovery.js';
import type { Happening, Sighting } from '../evidence.js';
import { positionBegunBy } from '../reference.js';
import type { Scope } from './loop.js';
import { SimulatedMember } from './members.js';
import type { World } from './world.js';

export const ENGINE = 'simulated';

/** Writes down what one member does, and announces its moments. */
class Watch {
  readonly member: SimulatedMember;
  /** The checkpoint that it began at, or 0. */
  #from = 0;
  #isReady = false;
  #span: Happening;
  /** Of the calls that it has begun since it last reported. */
  #methods: string[] = [];

  constructor(
    private readonly world: World,
    private readonly workers: SimulatedWorkers,
    readonly group: string,
    readonly name: string,
    private readonly isReplacement: boolean,
    listener: WorkerListener,
  ) {
    const { evidence, scenario } = world;
    this.#span = evidence.note(name, 'recovering', 'Starting', Infinity);
    this.member = new SimulatedMember({
      ...{ listener, scope: workers.scope, latency: workers.latency, program: scenario.programs.get(group) },
      handling: (message) => this.#handling(message),
      said: (message) => this.#said(message),
      ended: () => this.ended(),
      observer: {
        delivering: (delivery) => {
          const position = positionBegunBy(delivery);
          if (position !== undefined)
            evidence.executions.push({ at: evidence.now(), group, member: name, position });
          if (delivery.kind === 'invoke') this.#methods.push(delivery.method);
        },
      },
    });
  }

  ended(): void {
    this.#span.until = this.world.evidence.now();
    this.workers.running.delete(this.name);
  }

  #handling(message: ToMember): void {
    const occasion = { group: this.group, member: this.name };
    if (message.kind === 'load' && message.checkpoint)
      this.#from = decodeCheckpoint(message.checkpoint).header.position;
    if (message.kind === 'verify') this.world.moment('checkpoint', occasion);
    if (this.#span.kind === 'recovering' && (this.isReplacement || this.workers.life > 1))
      this.world.moment('recovery', occasion);
  }

  #said(message: FromMember): void {
    const { evidence } = this.world;
    const { group, name: member } = this;
    const methods = message.kind === 'applied' ? this.#methods.splice(0) : [];
    switch (message.kind) {
      case 'ready':
        this.#isReady = true;
        return;
      case 'applied':
        this.#sight({ of: 'output', position: message.through, digest: message.digest });
        if (this.#span.kind === 'recovering' && this.#isReady && this.member.isIdle)
          this.#goLive(message.through);
        if (methods.length > 0 && this.#span.kind === 'live')
          this.world.moment('executed', { group, member, methods });
        return;
      case 'captured':
      case 'not-captured':
        this.#sight({
          of: 'state',
          position: message.position,
          digest: message.kind === 'captured' ? message.digest : 'none',
        });
        this.world.moment('checkpoint', { group, member });
        return;
      case 'verified':
        if (message.problem !== undefined)
          evidence.violate(
            'recovery',
            `The checkpoint of ${group} at position ${message.position} is of no use. ${message.problem}`,
            { member },
          );
        return;
      case 'rehearsed':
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

  #goLive(position: number): void {
    const { evidence } = this.world;
    this.#span.until = evidence.now();
    const start = this.#from > 0 ? 'a checkpoint' : "the log's first entry";
    this.#span = evidence.note(this.name, 'live', `Live at position ${position}, from ${start}`, Infinity);
    if (this.isReplacement) evidence.reach(`member rebuilt from ${start}`);
    else if (this.workers.life > 1) evidence.reach(`member recovered with its node from ${start}`);
  }

  #sight({ of, position, digest }: Pick<Sighting, 'of' | 'position' | 'digest'>): void {
    const { evidence } = this.world;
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

export class SimulatedWorkers implements Workers {
  readonly engine = ENGINE;
  /** By name. */
  readonly running = new Map<string, Watch>();

  constructor(
    private readonly world: World,
    readonly scope: Scope,
    /** How many times the node has been started. */
    readonly life: number,
    readonly latency: () => number,
  ) {}

  spawn(listener: WorkerListener, { group, id }: { group: string; id: string }): Worker {
    // Code of a node that has crashed may run on to the end of its step.
    if (!this.scope.isAlive) return { post: () => undefined, terminate: () => undefined };
    const name = `${group}/${id}${this.life > 1 ? `#${this.life}` : ''}`;
    const watch = new Watch(
      this.world,
      this,
      group,
      name,
      Number(id.slice(1)) > this.world.plan.replicas,
      listener,
    );
    this.running.set(name, watch);
    return watch.member;
  }
}
