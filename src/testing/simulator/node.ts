/** One host: it runs the real node on simulated parts, and starts it again whenever it is down, as a supervisor would. */
import { join } from 'node:path';
import type { Report } from '../../base/environment.js';
import { LockstepError, messageOf } from '../../base/errors.js';
import type { NodeStatus } from '../../base/status.js';
import { deferred } from '../../base/waiting.js';
import { openFileStorage } from '../../logging/file-storage.js';
import type { Storage } from '../../logging/storage.js';
import { Domain } from '../../node/domain.js';
import { httpHandler } from '../../protocol/http/routes.js';
import type { Bundle } from '../../realm/bundle/bundle.js';
import type { Happening } from '../evidence.js';
import type { FaultKind } from '../faults.js';
import { Random } from '../random.js';
import { DATA_FOLDER, groupOf, type SimulatedDisk } from './disk.js';
import type { Scope } from './loop.js';
import type { DiskOperation } from './memory-disk.js';
import type { SimulatedNetwork } from './network.js';
import { clockOf, effectsFor, layerFor, noteEvent, noteReport } from './process.js';
import { StorageWatch } from './storage.js';
import { SimulatedWorkers } from './workers.js';
import { latencies, type World } from './world.js';

const RESTART_MS = 100;
const SPOIL_A_START: readonly FaultKind[] = [
  'flip-bit',
  'full-disk',
  'failed-sync',
  'crash-member',
  'pause-member',
  'slow-member',
  'poison-call',
];

/** One run of the process. */
interface Life {
  readonly scope: Scope;
  readonly workers: SimulatedWorkers;
  readonly startedAt: number;
  readonly onEnd: Set<() => void>;
  span: Happening;
  storage?: Storage;
  domain?: Domain;
  isStopping?: true;
}

export class SimulatedNode {
  clockOffsetMs = 0;
  life: Life | undefined;
  readonly firstStart = deferred();
  /** What each service's file holds now. */
  readonly files: Map<string, Bundle>;
  #lives = 0;
  readonly #entropy: Random;
  readonly #latency: () => number;
  readonly #watch: StorageWatch;

  constructor(
    private readonly world: World,
    private readonly disk: SimulatedDisk,
    private readonly network: SimulatedNetwork,
  ) {
    this.#entropy = new Random(world.plan.seed, 'entropy');
    this.#latency = latencies(world.plan, 'members', 0.05);
    this.#watch = new StorageWatch(world, disk);
    this.files = new Map(world.scenario.code.bundles);
  }

  get status(): NodeStatus | undefined {
    return this.life?.domain?.status();
  }

  start(): void {
    const { loop, evidence } = this.world;
    const scope = loop.root.child();
    const workers = new SimulatedWorkers(this.world, scope, ++this.#lives, this.#latency);
    const life = (this.life = {
      scope,
      workers,
      startedAt: loop.now,
      onEnd: new Set<() => void>(),
      span: evidence.note('node', 'recovering', 'Starting', Infinity),
    });
    this.#boot(life).catch((error: unknown) => this.#failedToStart(life, error));
  }

  /** Ends the process at once, wherever it is. */
  kill(downMs: number): void {
    const { life } = this;
    if (life === undefined) return;
    this.life = undefined;
    life.scope.end();
    life.span.until = this.world.loop.now;
    for (const watch of [...life.workers.running]) watch.ended();
    for (const listener of [...life.onEnd]) listener();
    life.onEnd.clear();
    this.network.close();
    this.disk.killProcess();
    this.world.loop.root.after(downMs, () => this.start());
  }

  /** As SIGTERM does. Returns false if there is nothing to stop. */
  stop(downMs: number): boolean {
    const { life } = this;
    if (life?.domain === undefined || life.isStopping) return false;
    const { domain, scope } = life;
    life.isStopping = true;
    scope.after(0, () => {
      if (life.span.kind === 'recovering') void domain.halt();
      else void this.#exit(life, downMs);
    });
    return true;
  }

  async #exit(life: Life, downMs: number): Promise<void> {
    await life.domain?.close();
    await life.storage?.close();
    if (this.life === life) this.kill(downMs);
  }

  async #boot(life: Life): Promise<void> {
    const { loop, plan, scenario, evidence } = this.world;
    const { scope, workers } = life;
    const clock = clockOf(loop, scope, () => this.clockOffsetMs);
    const report = (each: Report): void => this.#report(life, each);
    const disk = this.disk.viewFrom(scope, (operation, path) => this.#onDisk(life, operation, path));
    life.storage = await openFileStorage(disk, DATA_FOLDER, { report, segmentBytes: plan.segmentBytes });
    const domain = (life.domain = await Domain.open({
      ...{ prelude: scenario.code.prelude, bundles: new Map(this.files), trustReplay: false },
      creation: layerFor(plan),
      effects: effectsFor(this.world.effects, life),
      build: (group) => Promise.resolve(this.files.get(group) as Bundle),
      ...{ storage: this.#watch.watch(life.storage, scope), clock, workers, report, entropy: this.#entropy },
    }));
    if (!scope.isAlive) return;
    const reportBug = (cause: unknown): void =>
      evidence.violate('progress', `The node failed on a request: ${messageOf(cause)}`, { cause });
    this.network.listen(scope, httpHandler(domain, reportBug, clock));
    domain.subscribe((event) => noteEvent(evidence, event));
    await domain.start();
    if (this.life !== life) return;
    workers.isServing = true;
    life.span.until = loop.now;
    life.span = evidence.note('node', 'live', 'Serving', Infinity);
    this.firstStart.resolve();
  }

  async #failedToStart(life: Life, error: unknown): Promise<void> {
    const { evidence, loop } = this.world;
    if (this.life !== life) return;
    const isKnown = error instanceof LockstepError;
    evidence.note('node', 'warning', `The start failed: ${messageOf(error)}`);
    if (isKnown && error.code === 'bootstrap-failed' && !evidence.hasFaultIn(0, loop.now))
      this.world.mistaken(error);
    else if (
      !life.isStopping &&
      !(isKnown && evidence.hasFaultIn(life.startedAt, loop.now, (kind) => SPOIL_A_START.includes(kind)))
    )
      evidence.violate('progress', `The node can't start, though no fault is left: ${messageOf(error)}`, {
        cause: error,
      });
    else evidence.reach(isKnown ? `start refused as ${error.code}` : 'start given up');
    await this.#exit(life, RESTART_MS);
  }

  #onDisk(life: Life, operation: DiskOperation, path: string): void {
    const group = groupOf(path);
    const methods = this.#watch.appending.get(group ?? '') ?? [];
    const isLog = path.endsWith('.segment');
    if (isLog && operation === 'sync' && methods.length > 0) this.world.moment('written', { group, methods });
    else if (life.span.kind === 'recovering' && this.#lives > 1) this.world.moment('recovery', { group });
    else if (/checkpoints|lockstep-segments/.test(path) || (isLog && operation === 'remove'))
      this.world.moment('checkpoint', { group });
  }

  #report(life: Life, report: Report): void {
    const { evidence, loop } = this.world;
    const { source, group = 'node', level, text } = report;
    if (this.life !== life) return;
    noteReport(evidence, group, report);
    if (source === 'service' || level !== 'error') return;
    life.scope.after(RESTART_MS, () => {
      if (life.domain?.status().groups[group]?.state !== 'failed' || life.isStopping) return;
      const isExplained = evidence.happenings.some(
        ({ fault, at, text: hit }) =>
          fault === 'failed-sync' && at >= life.startedAt && hit.includes(join(DATA_FOLDER, group)),
      );
      if (!isExplained)
        evidence.violate('progress', `${group} has stopped: ${text}`, { at: loop.now - RESTART_MS });
      evidence.reach('node restarted after a failed sync');
      this.stop(1);
    });
  }
}
