/** Makes faults strike: at once, or at the moment that each waits for. */
import type { Cancel } from '../../base/environment.js';
import { Changes } from '../../base/waiting.js';
import type { Moment } from '../faults.js';
import type { FaultStep } from '../plan.js';
import { Random } from '../random.js';
import type { SimulatedDisk } from './disk.js';
import type { SimulatedNetwork } from './network.js';
import type { SimulatedNode } from './node.js';
import type { Occasion, World } from './world.js';

const SLOWNESS = 200;

/** A fault that has struck. */
interface Strike {
  /** What it hit. */
  readonly detail?: string;
  readonly end?: Cancel;
}

export class Injector {
  #waiting: { readonly fault: FaultStep; skip: number }[] = [];
  #lasting = 0;
  readonly #changes = new Changes();

  constructor(
    private readonly world: World,
    private readonly node: SimulatedNode,
    private readonly disk: SimulatedDisk,
    private readonly network: SimulatedNetwork,
  ) {}

  inject(fault: FaultStep): void {
    if (fault.when === undefined) this.#strike(fault, {});
    else this.#waiting.push({ fault, skip: fault.skip ?? 0 });
  }

  moment(moment: Moment, occasion: Occasion = {}): void {
    if (this.#waiting.length === 0) return;
    const due = this.#waiting.filter((waiting) => {
      const { when, group = occasion.group, method } = waiting.fault;
      const matches = when === moment && (moment === 'step' || group === occasion.group);
      return matches && (method === undefined || occasion.methods?.includes(method)) && waiting.skip-- === 0;
    });
    if (due.length === 0) return;
    this.#waiting = this.#waiting.filter((waiting) => !due.includes(waiting));
    for (const { fault } of due) this.#strike(fault, occasion);
  }

  heal(): Promise<void> {
    this.#waiting = [];
    this.disk.doomedSyncs = [];
    return this.#changes.until(() => this.#lasting === 0);
  }

  #strike(fault: FaultStep, occasion: Occasion): void {
    if (fault.fault === 'failed-sync') {
      this.disk.doomedSyncs.push({
        group: fault.group,
        onFailure: (detail) => this.#record(fault, { detail }),
      });
      return;
    }
    const strike = this.#carryOut(fault, occasion, new Random(fault.seed));
    if (strike) this.#record(fault, strike);
  }

  #record(fault: FaultStep, { detail, end }: Strike): void {
    const { evidence, loop } = this.world;
    const { forMs = 0 } = fault;
    evidence.struck(fault, detail, forMs > 0 ? loop.now + forMs : undefined);
    this.#lasting++;
    loop.root.after(forMs, () => {
      end?.();
      this.#lasting--;
      this.#changes.notify();
    });
  }

  /** Undefined if there was nothing to strike. */
  #carryOut(step: FaultStep, occasion: Occasion, random: Random): Strike | undefined {
    const { fault, forMs = 0, byMs = 0 } = step;
    const { node, disk, network } = this;
    const { life } = node;
    const group = step.group ?? occasion.group ?? random.pick([...this.world.scenario.files.keys()]);
    switch (fault) {
      case 'crash-member':
      case 'pause-member':
      case 'slow-member':
        return this.#strikeMembers(step, group, occasion.member, random);
      case 'crash-node':
        node.kill(forMs);
        return life && {};
      case 'power-loss':
        node.kill(forMs);
        disk.losePower(random);
        return {};
      case 'restart-node':
        return node.stop(forMs) ? {} : undefined;
      case 'pause-node':
        life?.scope.pause(forMs);
        return life && {};
      case 'clock-jump':
        node.clockOffsetMs += byMs;
        return {};
      case 'full-disk':
        return { end: disk.fill(random) };
      case 'flip-bit': {
        const flipped = disk.flipBit(random, step.group);
        return flipped && { detail: flipped.where, end: flipped.restore };
      }
      case 'checkpoint':
        // Whether it is taken is for the node's reports to say.
        life?.scope.after(0, () => void life.domain?.checkpoint(group).catch(() => undefined));
        return life?.domain && { detail: group };
      default: {
        const { clients, end } = network.trouble(fault, random);
        return { detail: `clients ${clients.join(', ')}`, end };
      }
    }
  }

  #strikeMembers(
    { fault, all, forMs = 0 }: FaultStep,
    group: string,
    name: string | undefined,
    random: Random,
  ): Strike | undefined {
    const running = [...(this.node.life?.workers.running.values() ?? [])].filter(
      (each) => each.group === group,
    );
    if (running.length === 0) return undefined;
    const struck = all ? running : [running.find((each) => each.name === name) ?? random.pick(running)];
    for (const { member } of struck) {
      if (fault === 'crash-member') member.crash();
      else if (fault === 'pause-member') member.scope.pause(forMs);
      else member.slowness = SLOWNESS;
    }
    const end = (): void => struck.forEach(({ member }) => fault === 'slow-member' && (member.slowness = 1));
    return { detail: struck.map((each) => each.name).join(', '), end };
  }
}
