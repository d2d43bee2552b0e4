/** Several hosts, the links between them, and the etcd that they share. */
import type { Dial } from '../../../base/network.js';
import type { NodeStatus } from '../../../base/status.js';
import type { FaultStep } from '../../plan.js';
import { Random } from '../../random.js';
import type { Sizing } from '../../target.js';
import { SimulatedEtcd } from '../etcd/server.js';
import type { SimulatedNetwork } from '../network.js';
import { clockOf, noteEvent } from '../process.js';
import type { Operated, Site, Strike } from '../site.js';
import type { Watch } from '../watch.js';
import { latencies, type Occasion, type World } from '../world.js';
import { ClusterFaults } from './faults.js';
import { Host, type Surroundings } from './host.js';
import { LogsWatch } from './logs.js';
import { Promises } from './promises.js';
import { SimulatedSockets } from './sockets.js';

const MAX_STAGGER_MS = 40;
/** How often a client turns to another node with no need to, as behind a load balancer. */
const WANDERING = 0.3;

export class SimulatedCluster implements Site {
  readonly started: Promise<void>;
  readonly #hosts: Host[] = [];
  readonly #logs: LogsWatch;
  readonly #promises: Promises;
  readonly #faults: ClusterFaults;

  constructor(
    private readonly world: World,
    private readonly network: SimulatedNetwork,
  ) {
    const { plan, loop, evidence, scenario } = world;
    const reach = (path: string): void => evidence.reach(path);
    const random = new Random(plan.seed, 'sockets');
    const clock = clockOf(loop, loop.root, () => 0);
    const etcd = new SimulatedEtcd({ clock, reach, latency: latencies(plan, 'etcd', 0.5) });
    const sockets = new SimulatedSockets({
      ...{ root: loop.root, reach, random, latency: latencies(plan, 'links', 0.2) },
      bufferBytes: plan.jitter && random.chance(0.3) ? 512 : 65_536,
    });
    const logs = (this.#logs = new LogsWatch(world, etcd, {
      trimmed: (group, first) => promises.trimmed(group, first),
      ousted: (text) => promises.ousted(text),
    }));
    const promises: Promises = (this.#promises = new Promises(world, this.#hosts, logs));
    const around: Surroundings = {
      ...{ world, network, sockets, etcd, logs, files: new Map(scenario.code.bundles) },
      heard: (event) => {
        noteEvent(evidence, event);
        promises.heard(event);
      },
    };
    for (let number = 1; number <= (plan.nodes ?? 1); number++)
      this.#hosts.push(new Host(`n${number}`, around));
    this.#faults = new ClusterFaults(around, this.#hosts, promises);
    this.started = Promise.all(this.#hosts.map((host) => host.changes.until(() => host.isUp))).then(
      () => void (promises.wholeAt = loop.now),
    );
  }

  /** Of each group, the worst that any node says. Members that share a host count as one. */
  get status(): NodeStatus | undefined {
    const views = this.#hosts.flatMap((host) => (host.isUp && host.status) || []);
    if (views.length < this.#hosts.length) return undefined;
    const worstOf = (group: string): NodeStatus['groups'][string][] =>
      views
        .flatMap(({ groups }) => groups[group] ?? [])
        .map((status) => ({
          ...status,
          members: [...new Map(status.members.map((each) => [each.node, each])).values()],
        }))
        .sort(
          (a, b) =>
            Number(a.state === 'serving' && a.problem === null) -
            Number(b.state === 'serving' && b.problem === null),
        )
        .slice(0, 1);
    const groups = [...this.world.scenario.files.keys()];
    return {
      groups: Object.fromEntries(groups.flatMap((group) => worstOf(group).map((worst) => [group, worst]))),
    };
  }

  get members(): Watch[] {
    return this.#hosts.flatMap(({ workers }) => [...workers.running]);
  }

  get isServing(): boolean {
    return [...this.world.scenario.files.keys()].every((group) => this.#logs.recordOf(group)?.hasServed);
  }

  start(): void {
    const { plan, loop } = this.world;
    const random = new Random(plan.seed, 'starts');
    for (const host of this.#hosts)
      loop.root.after(plan.jitter ? random.magnitude(1, MAX_STAGGER_MS) - 1 : 0, () => host.start());
  }

  /** A client begins at any node, and goes on to the next when that one fails it. */
  dialFor(client: number): Dial {
    const random = new Random(this.world.plan.seed, `nodes of client ${client}`);
    const dials = this.#hosts.map(({ name }) => this.network.dialFor(client, name));
    let turn = random.below(dials.length);
    return (request, done) => {
      if (random.chance(WANDERING)) turn = random.below(dials.length);
      const tried = turn;
      // If it gives up waiting, that counts as a failure too.
      turn = (tried + 1) % dials.length;
      return (dials[tried] as Dial)(request, (exchange) => {
        if ('status' in exchange && exchange.status === 200) turn = tried;
        else if ('body' in exchange && exchange.body.includes('is cut off from the cluster'))
          this.world.evidence.reach('call refused by a node that is cut off');
        done(exchange);
      });
    };
  }

  sizingOf(group: string): Sizing {
    const leader = this.#hosts.find(({ name }) => name === this.#logs.reigns.get(group)?.node);
    const inForce = leader?.isUp ? leader.life?.domain?.properties(group).inForce : undefined;
    return { ...inForce, replicas: Math.min((inForce ?? this.world.plan).replicas, this.#hosts.length) };
  }

  operated(random: Random): Operated {
    const up = this.#hosts.filter(({ isUp }) => isUp);
    return random.pick(up.length > 0 ? up : this.#hosts);
  }

  doomSync({ seed }: FaultStep, onFailure: (path: string) => void): void {
    const { disk, name } = new Random(seed).pick(this.#hosts);
    disk.doomedSyncs.push({ group: undefined, onFailure: (path) => onFailure(`${path} on ${name}`) });
  }

  withdraw(): void {
    for (const { disk } of this.#hosts) disk.doomedSyncs = [];
  }

  strike(step: FaultStep, occasion: Occasion, random: Random): Strike | undefined {
    return this.#faults.strike(step, occasion, random);
  }

  audit(): Promise<void> {
    this.#promises.checkRestarts();
    for (const host of this.#hosts) {
      host.kill(0);
      host.disk.losePower();
    }
    return this.#promises.checkStored();
  }
}
