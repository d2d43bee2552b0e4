/** Makes faults strike: at once, or at the moment that each waits for. */
import type { Cancel } from '../../base/environment.js';
import { Changes } from '../../base/waiting.js';
import type { Happening } from '../evidence.js';
import { CHANGES, isEffectFault, isNetworkFault, type Moment } from '../faults.js';
import type { FaultStep } from '../plan.js';
import { Random } from '../random.js';
import type { SimulatedNetwork } from './network.js';
import { carryOut, changeFor } from './operator.js';
import type { Site, Strike } from './site.js';
import type { Occasion, World } from './world.js';

const SLOWNESS = 200;

export class Injector {
  #waiting: { readonly fault: FaultStep; skip: number }[] = [];
  #lasting = 0;
  readonly #changes = new Changes();

  constructor(
    private readonly world: World,
    private readonly site: Site,
    private readonly network: SimulatedNetwork,
  ) {}

  inject(fault: FaultStep): void {
    // A poison finds its own moment.
    if (fault.when === undefined || fault.fault === 'poison-call') this.#strike(fault, {});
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
    this.site.withdraw();
    this.world.poisons.withdraw();
    this.world.effects.withdraw();
    const { loop, evidence, scenario } = this.world;
    const lasts = (): string[] =>
      evidence.happenings.filter(({ fault, until }) => fault && until === Infinity).map(({ text }) => text);
    const watch = (): void => {
      const isRecent = ({ fault, at, until = at }: Happening): boolean =>
        fault !== undefined && until < Infinity && until > loop.now - scenario.timeoutMs;
      if (evidence.happenings.some(isRecent)) cancel = loop.root.after(scenario.timeoutMs, watch);
      else
        evidence.violate(
          'progress',
          `After ${scenario.timeoutMs} ms with no other fault, this has not ended: ${lasts().join('; ')}.`,
        );
    };
    let cancel = loop.root.after(scenario.timeoutMs, watch);
    return this.#changes.until(() => this.#lasting === 0).finally(() => cancel());
  }

  #strike(fault: FaultStep, occasion: Occasion): void {
    if (isEffectFault(fault.fault)) {
      this.world.effects.lay(fault, (detail) => this.#begin(fault, detail));
      return;
    }
    const { world, site } = this;
    if (fault.fault === 'failed-sync')
      return site.doomSync(fault, (detail) => this.#record(fault, { detail }));
    const random = new Random(fault.seed);
    const group = fault.group ?? occasion.group ?? random.pick([...world.scenario.files.keys()]);
    if (fault.fault === 'poison-call') {
      // A bootstrap that is refused a call fails, and that is a service's own affair.
      if (!site.isServing) return;
      let end: Cancel | undefined;
      world.poisons.lay({
        group,
        method: fault.method,
        onStrike: (detail) => (end = this.#begin(fault, detail)),
        onCure: () => end?.(),
      });
    } else if (CHANGES.includes(fault.fault)) {
      const node = site.operated(random);
      const change = changeFor(world, node, fault, group, random);
      if (change) carryOut(world, node, fault, change, this.#begin(fault, change.detail));
    } else {
      const strike = this.#carryOut(fault, group, occasion, random);
      if (strike) this.#record(fault, strike);
    }
  }

  /** For a fault that lasts until what this returns is called. */
  #begin(fault: FaultStep, detail: string | undefined): Cancel {
    const { evidence } = this.world;
    const happening = evidence.struck(fault, detail, Infinity);
    this.#lasting++;
    return () => {
      happening.until = evidence.now();
      this.#lasting--;
      this.#changes.notify();
    };
  }

  #record(fault: FaultStep, { detail, end, over }: Strike): void {
    if (over) return void over.then(this.#begin(fault, detail));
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
  #carryOut(step: FaultStep, group: string, occasion: Occasion, random: Random): Strike | undefined {
    const { fault } = step;
    if (fault.endsWith('-member')) return this.#strikeMembers(step, group, occasion.member, random);
    if (!isNetworkFault(fault)) return this.site.strike(step, { ...occasion, group }, random);
    const { clients, end } = this.network.trouble(fault, random);
    return { detail: `clients ${clients.join(', ')}`, end };
  }

  #strikeMembers(
    { fault, all, forMs = 0 }: FaultStep,
    group: string,
    name: string | undefined,
    random: Random,
  ): Strike | undefined {
    const running = this.site.members.filter((each) => each.group === group);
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
