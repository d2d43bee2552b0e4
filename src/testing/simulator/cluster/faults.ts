/** The faults of a cluster's hosts, of the links between them, and of etcd. */
import type { Cancel } from '../../../base/environment.js';
import type { FaultKind } from '../../faults.js';
import type { FaultStep } from '../../plan.js';
import type { Random } from '../../random.js';
import type { Trouble } from '../etcd/server.js';
import type { Strike } from '../site.js';
import type { Occasion } from '../world.js';
import type { Host, Surroundings } from './host.js';
import { type Promises, RECOVERY_MS } from './promises.js';
import { LINK_MODES } from './sockets.js';

const OF_ETCD: Partial<Record<FaultKind, Trouble['kind']>> = {
  'lose-quorum': 'no-quorum',
  'full-etcd': 'full',
  'unknown-outcomes': 'doubt',
  'lag-watches': 'lag',
};

const namesOf = (hosts: readonly Host[]): string => hosts.map(({ name }) => name).join(', ');

export class ClusterFaults {
  /** Only one clock is ever wrong. */
  #wrongClock: Host | undefined;

  constructor(
    private readonly around: Surroundings,
    private readonly hosts: readonly Host[],
    private readonly promises: Promises,
  ) {}

  /** Undefined if there was nothing to strike. */
  strike(step: FaultStep, occasion: Occasion, random: Random): Strike | undefined {
    const { fault, all, forMs = 0, byMs = 0 } = step;
    const { world, etcd } = this.around;
    const host = this.#victim(occasion, random);
    const kind = OF_ETCD[fault];
    if (kind) {
      const isLocal = (kind === 'doubt' || kind === 'lag') && !all && random.chance(0.5);
      const end = etcd.trouble({ kind, hosts: isLocal ? [host.name] : undefined, random });
      return { detail: isLocal ? host.name : undefined, end };
    }
    const chosen = all ? this.hosts : [host];
    switch (fault) {
      case 'rolling-restart':
        return { over: this.#roll(this.hosts.indexOf(host), forMs) };
      case 'restart-node': {
        const restarts = chosen.flatMap((each) => each.restart(forMs) ?? []);
        return restarts.length === 0 ? undefined : { detail: namesOf(chosen), over: Promise.all(restarts) };
      }
      case 'clock-jump':
        (this.#wrongClock ??= host).clockOffsetMs += byMs;
        return { detail: this.#wrongClock.name };
      case 'full-disk':
        return { detail: host.name, end: host.disk.fill(random) };
      case 'flip-bit': {
        const flipped = host.disk.flipBit(random, undefined);
        return flipped && { detail: `${flipped.where} on ${host.name}`, end: flipped.restore };
      }
      case 'bad-link':
        return this.#spoilLink(host, random);
      case 'partition-nodes':
        return this.#partition(host, random);
      default: {
        const ends = chosen.map((each) => this.#takeOut(step, each, random));
        const struck = chosen.filter((_, index) => ends[index]);
        if (struck.length === 0) return undefined;
        if (all) world.evidence.reach(`${fault} of all nodes`);
        else if (forMs > RECOVERY_MS)
          world.loop.root.after(RECOVERY_MS, () => this.promises.outlasted(host, fault));
        return { detail: namesOf(struck), end: () => ends.forEach((end) => end?.()) };
      }
    }
  }

  /** Mostly where the moment has come, or the group's leader. */
  #victim({ group = '', node }: Occasion, random: Random): Host {
    const leader = this.around.logs.reigns.get(group)?.node;
    const name = random.pick([node ?? leader, node ?? leader, leader, undefined]);
    return this.hosts.find((host) => host.name === name) ?? random.pick(this.hosts);
  }

  /** Returns what ends the outage, if one has begun. */
  #takeOut({ fault, forMs = 0 }: FaultStep, host: Host, random: Random): Cancel | undefined {
    const { etcd, sockets } = this.around;
    const passes = (): void => undefined;
    if (fault === 'cut-off-etcd') return etcd.trouble({ kind: 'cut', hosts: [host.name], random });
    if (fault === 'crash-node') return host.kill(forMs) ? passes : undefined;
    if (fault === 'pause-node') return host.life && (host.life.scope.pause(forMs), passes);
    if (fault === 'lose-disk' && !this.#canLoseDisk(host)) return undefined;
    const wasUp = host.kill(forMs, true);
    if (fault === 'lose-disk') host.replaceDisk();
    else host.disk.losePower(random);
    const affects = (from: string, to: string): boolean => from === host.name || to === host.name;
    return wasUp ? sockets.trouble({ mode: 'silent', affects, random }) : passes;
  }

  /** No cluster survives the loss of the last copy of a checkpoint. */
  #canLoseDisk(host: Host): boolean {
    const { world, logs } = this.around;
    return [...world.scenario.files.keys()]
      .flatMap((group) => logs.checkpointsOf(group))
      .every((copy) => this.hosts.some((other) => other !== host && other.holds(copy)) || !host.holds(copy));
  }

  /** Each in turn, once all are up. */
  async #roll(first: number, downMs: number): Promise<void> {
    for (const host of [...this.hosts.slice(first), ...this.hosts.slice(0, first)]) {
      for (const other of this.hosts) await other.changes.until(() => other.isUp);
      await host.restart(downMs);
    }
  }

  #spoilLink(host: Host, random: Random): Strike {
    const [a, b] = [host.name, random.pick(this.hosts.filter((other) => other !== host)).name];
    const mode = random.pick(['silent', ...LINK_MODES] as const);
    const [there, back] = random.pick([
      [true, true],
      [true, true],
      [true, false],
      [false, true],
    ] as const);
    const affects = (from: string, to: string): boolean =>
      (there && from === a && to === b) || (back && from === b && to === a);
    const way = there && back ? `between ${a} and ${b}` : there ? `from ${a} to ${b}` : `from ${b} to ${a}`;
    return { detail: `${mode} ${way}`, end: this.around.sockets.trouble({ mode, affects, random }) };
  }

  /** One side may lose etcd too. Clients reach both. */
  #partition(host: Host, random: Random): Strike {
    const { sockets, etcd } = this.around;
    const spared = random.pick(this.hosts.filter((other) => other !== host));
    const side = this.hosts.filter((each) => each === host || (each !== spared && random.chance(0.3)));
    const names = side.map(({ name }) => name);
    const affects = (from: string, to: string): boolean => names.includes(from) !== names.includes(to);
    const ends = [sockets.trouble({ mode: 'silent', affects, random })];
    if (random.chance(0.5)) ends.push(etcd.trouble({ kind: 'cut', hosts: names, random }));
    const detail = `${namesOf(side)} from the others${ends.length > 1 ? ' and from etcd' : ''}`;
    return { detail, end: () => ends.forEach((end) => end()) };
  }
}
