/** One host of a cluster: it runs the real node on simulated parts, and starts it again whenever it is down. */
import { basename } from 'node:path';
import type { Report } from '../../../base/environment.js';
import { LockstepError, messageOf } from '../../../base/errors.js';
import type { GroupEvent } from '../../../base/events.js';
import { groupNameOf } from '../../../base/identity.js';
import type { Performer } from '../../../base/performer.js';
import type { NodeStatus } from '../../../base/status.js';
import { Changes } from '../../../base/waiting.js';
import type { Copy } from '../../../cluster/shelf.js';
import { sortable } from '../../../logging/etcd/keys.js';
import { openFileStorage } from '../../../logging/file-storage.js';
import { ClusterDomain } from '../../../node/cluster/domain.js';
import { httpHandler } from '../../../protocol/http/routes.js';
import type { Bundle } from '../../../realm/bundle/bundle.js';
import type { Happening } from '../../evidence.js';
import { Random } from '../../random.js';
import { DATA_FOLDER, SimulatedDisk } from '../disk.js';
import { EtcdClient } from '../etcd/client.js';
import type { SimulatedEtcd } from '../etcd/server.js';
import type { SimulatedNetwork } from '../network.js';
import { clockOf, effectsFor, layerFor, noteReport, type Process } from '../process.js';
import type { Operated } from '../site.js';
import { latencies, type World } from '../world.js';
import { DOMAIN, type LogsWatch } from './logs.js';
import type { SimulatedSockets } from './sockets.js';
import { HostedWorkers } from './workers.js';

const RESTART_MS = 100;
const PEER_TIMEOUT_MS = 1500;
/** For so long after a fault, a request that it made late or a lease that it left may spoil a start. */
const AFTERMATH_MS = 20_000;

/** What all hosts share. */
export interface Surroundings {
  readonly world: World;
  readonly network: SimulatedNetwork;
  readonly sockets: SimulatedSockets;
  readonly etcd: SimulatedEtcd;
  readonly logs: LogsWatch;
  readonly files: Map<string, Bundle>;
  heard(event: GroupEvent): void;
}

/** One run of the process. */
interface Life extends Process {
  readonly startedAt: number;
  span: Happening;
  domain?: ClusterDomain;
  /** Set once it has been asked to stop. */
  downMs?: number;
}

export class Host implements Operated {
  clockOffsetMs = 0;
  life: Life | undefined;
  disk: SimulatedDisk;
  readonly files: Map<string, Bundle>;
  readonly workers: HostedWorkers;
  /** When it has started, or ended. */
  readonly changes = new Changes();
  /** The checkpoints that were on the disks that it has lost. */
  readonly #lost: { readonly at: number; readonly files: readonly string[] }[] = [];
  readonly #entropy: Random;
  readonly #lane: string;

  constructor(
    readonly name: string,
    private readonly around: Surroundings,
  ) {
    const { world, logs, files } = around;
    [this.files, this.#lane, this.disk] = [files, `node ${name}`, new SimulatedDisk(world, name)];
    this.#entropy = new Random(world.plan.seed, `entropy ${name}`);
    this.workers = new HostedWorkers(world, name, logs, latencies(world.plan, `members ${name}`, 0.05));
  }

  get status(): NodeStatus | undefined {
    return this.life?.domain?.status();
  }

  /** Whether its start is complete, and it has not been asked to stop. */
  get isUp(): boolean {
    return this.life?.span.kind === 'live' && this.life.downMs === undefined;
  }

  /** Whether a loss of power would leave it that checkpoint; or it had that on a disk that was lost from then on. */
  holds({ position, digest }: Copy, since = Infinity): boolean {
    const lost = this.#lost.flatMap(({ at, files }) => (at >= since ? files : []));
    const name = `${sortable(position)}-${digest}.checkpoint`;
    return [...this.disk.contents.durable(), ...lost].some((path) => basename(path) === name);
  }

  start(): void {
    const { loop, evidence } = this.around.world;
    const life = (this.life = {
      scope: loop.root.child(),
      startedAt: loop.now,
      onEnd: new Set<() => void>(),
      span: evidence.note(this.#lane, 'recovering', 'Starting', Infinity),
    });
    this.#boot(life).catch((error: unknown) => this.#failedToStart(life, error));
  }

  /** Ends the process at once, wherever it is. Returns false if it is down. */
  kill(downMs: number, isSilent = false): boolean {
    const { life, name } = this;
    const { world, network, sockets } = this.around;
    if (life === undefined) return false;
    this.life = undefined;
    life.scope.end();
    life.span.until = world.loop.now;
    for (const watch of [...this.workers.running]) watch.ended();
    for (const listener of [...life.onEnd]) listener();
    life.onEnd.clear();
    network.close(name);
    sockets.close(name, isSilent);
    this.disk.killProcess();
    world.loop.root.after(downMs, () => this.start());
    this.changes.notify();
    return true;
  }

  /** As SIGTERM does. Resolves once it is up again. Undefined if there is nothing to stop. */
  restart(downMs: number): Promise<void> | undefined {
    const { life } = this;
    if (life?.domain === undefined || life.downMs !== undefined) return undefined;
    const { domain, scope } = life;
    life.downMs = downMs;
    scope.after(0, () => void (life.span.kind === 'recovering' ? domain.halt() : this.#exit(life)));
    return this.changes.until(() => this.isUp);
  }

  /** While it is down. */
  replaceDisk(): void {
    const { world } = this.around;
    this.#lost.push({ at: world.loop.now, files: [...this.disk.contents.durable()] });
    this.disk = new SimulatedDisk(world, `${this.name} ${this.#lost.length}`);
  }

  async #exit(life: Life): Promise<void> {
    await life.domain?.close();
    // The requests that have reached it are answered first.
    life.scope.after(0, () => this.kill(life.downMs ?? RESTART_MS));
  }

  /** An operator gives a node the code that the cluster runs. */
  get #bundles(): Map<string, Bundle> {
    const { world, logs } = this.around;
    const inForce = (group: string): Bundle | undefined => {
      const id = logs.recordOf(group)?.code ?? '';
      const program = world.evidence.programs.get(id);
      return program && { ...program.bundle, id };
    };
    return new Map(
      [...world.scenario.code.bundles].map(([group, first]) => [group, inForce(group) ?? first]),
    );
  }

  async #boot(life: Life): Promise<void> {
    const { name, around } = this;
    const { world, network, sockets, etcd, logs } = around;
    const { loop, plan, scenario, evidence } = world;
    const { scope } = life;
    const clock = clockOf(loop, scope, () => this.clockOffsetMs);
    const report = (each: Report): void => {
      if (this.life === life) noteReport(evidence, each.group ?? this.#lane, each);
    };
    const disk = this.disk.viewFrom(scope, (_, path) => {
      const group = [...scenario.files.keys()].find((each) => path.includes(logs.recordOf(each)?.id ?? '\0'));
      if (life.span.kind === 'recovering' && life.startedAt > 0)
        world.moment('recovery', { group, node: name });
      else if (group !== undefined) world.moment('checkpoint', { group, node: name });
    });
    await openFileStorage(disk, DATA_FOLDER, { report });
    const domain = (life.domain = new ClusterDomain({
      ...{ domain: DOMAIN, name, zone: null, listen: { host: name, port: 0 }, advertise: name },
      ...{ peerTimeoutMs: PEER_TIMEOUT_MS, historyMs: undefined, isUpgrade: false, trustReplay: false },
      ...{ prelude: scenario.code.prelude, bundles: this.#bundles, data: DATA_FOLDER },
      ...{ disk, clock, report, entropy: this.#entropy, workers: this.workers.viewFrom(scope) },
      creation: layerFor(plan),
      etcd: new EtcdClient(etcd, name, scope, (transaction) => logs.sent(name, scope, transaction)),
      sockets: sockets.viewFrom(name, scope),
      effects: effectsFor(this.#performer, life),
      build: (group) => Promise.resolve(this.files.get(group) as Bundle),
      fill: () => Promise.reject(new Error('A simulated node exports nothing.')),
    }));
    domain.subscribe((event) => scope.isAlive && around.heard(event));
    await domain.node.join();
    if (!scope.isAlive) return;
    const reportBug = (cause: unknown): void =>
      evidence.violate('progress', `${name} failed on a request: ${messageOf(cause)}`, { cause });
    network.listen(scope, httpHandler(domain, reportBug, clock), name);
    await domain.start();
    if (this.life !== life) return;
    life.span.until = loop.now;
    life.span = evidence.note(this.#lane, 'live', 'Serving', Infinity);
    this.changes.notify();
  }

  get #performer(): Performer {
    const { world, logs } = this.around;
    const { attempts } = world.evidence;
    return {
      perform: (attempt, onEnding) => {
        const [index, leader] = [attempts.length, logs.reigns.get(groupNameOf(attempt.caller))?.node];
        const cancel = world.effects.perform(attempt, onEnding);
        for (const made of attempts.slice(index)) made.isDeposed = leader !== this.name;
        if (leader !== this.name) world.evidence.reach('effect attempted by a former leader');
        return cancel;
      },
    };
  }

  async #failedToStart(life: Life, error: unknown): Promise<void> {
    const { evidence, loop } = this.around.world;
    if (this.life !== life) return;
    const isKnown = error instanceof LockstepError;
    evidence.note(this.#lane, 'warning', `The start failed: ${messageOf(error)}`);
    if (isKnown && error.code === 'bootstrap-failed' && !evidence.hasFaultIn(0, loop.now))
      this.around.world.mistaken(error);
    else if (
      life.downMs !== undefined ||
      (isKnown && evidence.hasFaultIn(life.startedAt - AFTERMATH_MS, loop.now))
    )
      evidence.reach(isKnown ? `start refused as ${error.code}` : 'start given up');
    else evidence.violate('progress', `${this.name} can't start: ${messageOf(error)}`, { cause: error });
    await this.#exit(life);
  }
}
