/** A real node as the driver's target. It makes the faults strike, and takes all checkpoints. */
import type { Dial, Exchange } from '../../base/network.js';
import type { GroupProperties, NodeStatus } from '../../base/status.js';
import { Changes, deferred, sleep, within } from '../../base/waiting.js';
import { Turns } from '../../logging/turns.js';
import type { Transport } from '../../protocol/backend.js';
import { httpTransport } from '../../protocol/http/transport.js';
import type { FaultyEffects } from '../effects/faulty.js';
import { isEffectFault } from '../faults.js';
import type { FaultStep } from '../plan.js';
import { Random } from '../random.js';
import type { Sizing, Target } from '../target.js';
import { dialTo, FaultyNetwork, NODE_URL } from './network.js';
import type { Stage, Supervisor } from './supervisor.js';

const POLL_MS = 100;
/** The node takes a checkpoint of its own after 256 MB of log, whatever it is told. It can't take two in this time. */
const READ_EVERY_MS = 2000;
const CHECKPOINT_EVERY = 200;
/** Judging captures the state at each checkpoint, so by default they grow further apart as the log grows. */
const CHECKPOINT_SPACING = 0.1;
const MAX_START_CUT_MS = 600;

export class RealTarget implements Target {
  readonly clock: Target['clock'];
  /** How long the node has been serving, in all. */
  servingMs = 0;
  /** Rejects if a part of the run throws. */
  readonly broken: Promise<never>;
  #break: (error: unknown) => void = () => undefined;
  #lasting = 0;
  #isHealed = false;
  #isCheckpointDue = false;
  readonly #changes = new Changes();
  readonly #dial: Dial;
  readonly #network: FaultyNetwork;
  /** Faults of the process and its members. */
  readonly #strikes = new Turns();
  /** The log is kept from the checkpoint before the newest, so reading it before each one misses nothing. */
  readonly #checkpoints = new Turns();

  constructor(
    private readonly stage: Stage,
    private readonly node: Supervisor,
    private readonly clients: number,
    private readonly effects: FaultyEffects,
  ) {
    this.clock = stage.clock;
    this.#dial = dialTo(() => node.address, stage.clock);
    this.#network = new FaultyNetwork(this.#dial, stage.clock, (path) => stage.evidence.reach(path));
    this.broken = new Promise((_, reject) => (this.#break = reject));
  }

  get hasTraffic(): boolean {
    return this.#network.travelling > 0;
  }

  async started(): Promise<void> {
    await this.node.start();
    await this.node.serving();
    this.#watch().catch(this.#break);
  }

  transportFor(client: number): Transport {
    return httpTransport(NODE_URL, this.#network.dialFor(client));
  }

  inject(fault: FaultStep): void {
    if (!isEffectFault(fault.fault)) return this.#track(this.#strike(fault, new Random(fault.seed)));
    this.effects.lay(fault, (detail) => {
      const { evidence } = this.stage;
      const [happening, ended] = [evidence.struck(fault, detail, Infinity), deferred()];
      this.#track(ended.promise.then(() => (happening.until = evidence.now())));
      return ended.resolve;
    });
  }

  heal(): Promise<void> {
    this.#isHealed = true;
    this.effects.withdraw();
    return this.#changes.until(() => this.#lasting === 0);
  }

  refresh(): Promise<void> {
    return this.node.refresh();
  }

  async status(): Promise<NodeStatus | undefined> {
    const body = await this.#admin('GET', ['status']);
    return body === undefined ? undefined : (JSON.parse(body) as NodeStatus);
  }

  async sizingOf(group: string): Promise<Sizing> {
    const body = await this.#admin('GET', ['groups', group, 'properties']);
    return body === undefined ? {} : (JSON.parse(body) as GroupProperties).inForce;
  }

  /** Resolves to the body of a success. */
  async #admin(method: string, path: string[]): Promise<string | undefined> {
    const answer = deferred<Exchange>();
    const url = [NODE_URL, 'admin', ...path.map((name) => encodeURIComponent(name))].join('/');
    const cancel = this.#dial({ method, url, headers: {}, body: '' }, answer.resolve);
    const exchange = await within(this.clock, this.stage.scenario.timeoutMs, answer.promise).finally(cancel);
    return exchange && 'status' in exchange && exchange.status === 200 ? exchange.body : undefined;
  }

  #track(work: Promise<unknown>): void {
    this.#lasting++;
    work.then(() => {
      this.#lasting--;
      this.#changes.notify();
    }, this.#break);
  }

  async #watch(): Promise<void> {
    const { evidence, scenario } = this.stage;
    for (let readAt = evidence.now(); ;) {
      await sleep(this.clock, POLL_MS);
      if (this.node.isPaused) continue;
      const status = await this.status();
      if (status === undefined) continue;
      this.servingMs += POLL_MS;
      for (const [group, { state, problem, position, checkpoint }] of Object.entries(status.groups)) {
        if (state === 'failed')
          evidence.violate(
            this.node.checkFor(problem ?? '', group),
            `${group} has stopped: ${problem ?? ''}`,
          );
        const every = scenario.checkpointEvery ?? Math.max(CHECKPOINT_EVERY, CHECKPOINT_SPACING * position);
        if (position - (checkpoint ?? 0) < every || this.#isCheckpointDue || this.#isHealed) continue;
        this.#isCheckpointDue = true;
        this.#track(this.#checkpoint(group).then(() => (this.#isCheckpointDue = false)));
      }
      if (evidence.now() - readAt < READ_EVERY_MS) continue;
      await this.refresh();
      readAt = evidence.now();
    }
  }

  #checkpoint(group: string, onRequest?: () => void): Promise<void> {
    const { evidence } = this.stage;
    return this.#checkpoints.take(async () => {
      await this.refresh();
      const answer = this.#admin('POST', ['groups', group, 'checkpoint']);
      onRequest?.();
      const body = await answer;
      if (body === undefined) return;
      const { checkpoint } = JSON.parse(body) as { checkpoint: number };
      evidence.note(group, 'checkpoint', `Checkpoint at position ${checkpoint}`);
      evidence.reach('checkpoint stored');
    });
  }

  async #strike(step: FaultStep, random: Random): Promise<void> {
    const { evidence, scenario } = this.stage;
    const { fault, forMs = 0 } = step;
    const group = step.group ?? random.pick([...scenario.files.keys()]);
    const whileServing = (strike: () => Promise<void>): Promise<void> =>
      this.#strikes.take(() => this.node.serving().then(strike));
    switch (fault) {
      case 'checkpoint':
        return whileServing(() => this.#checkpoint(group, () => evidence.struck(step, group, undefined)));
      case 'crash-member':
        return whileServing(() => this.#crashMembers(step, group, random));
      case 'pause-node':
        return whileServing(() => this.#during(step, () => this.node.pause(forMs)));
      case 'crash-node':
        return whileServing(() => this.#crashNode(step, group, random));
      case 'restart-node':
        return whileServing(() =>
          this.#checkpoints.take(() => this.#during(step, () => this.#restart(this.node.stop(), forMs))),
        );
      default: {
        const all = Array.from({ length: this.clients }, (_, index) => index + 1);
        const sure = random.pick(all);
        const clients = all.filter((client) => client === sure || random.chance(0.5));
        const end = this.#network.trouble(fault, clients, random);
        evidence.struck(step, `${clients.length} of ${all.length} clients`, evidence.now() + forMs);
        await sleep(this.clock, forMs);
        end();
      }
    }
  }

  /** For a fault whose end is not known ahead. */
  async #during(step: FaultStep, strike: () => Promise<void>): Promise<void> {
    const { evidence } = this.stage;
    const happening = evidence.struck(step, undefined, Infinity);
    await strike();
    happening.until = evidence.now();
  }

  async #restart(ended: Promise<void>, downMs: number, killAfterMs?: number): Promise<void> {
    await ended;
    await sleep(this.clock, downMs);
    if (killAfterMs !== undefined) await this.node.start(killAfterMs);
    if (killAfterMs === undefined || this.node.child?.isDoomed) await this.node.start();
  }

  /** Some crashes are aimed at a checkpoint that is under way, and some strike again during the next start. */
  async #crashNode(step: FaultStep, group: string, random: Random): Promise<void> {
    const aim = step.script === undefined ? random.pick(['checkpoint', 'recovery', 'none', 'none']) : 'none';
    if (aim === 'checkpoint') {
      const requested = deferred();
      let isUnderWay = true as boolean;
      this.#track(this.#checkpoint(group, requested.resolve).then(() => (isUnderWay = false)));
      await requested.promise;
      await sleep(this.clock, random.magnitude(1, 64));
      if (isUnderWay) this.stage.evidence.reach('crash-node at checkpoint');
    }
    const killAfterMs = aim === 'recovery' ? random.between(1, MAX_START_CUT_MS) : undefined;
    await this.#during(step, () => this.#restart(this.node.kill(), step.forMs ?? 0, killAfterMs));
  }

  async #crashMembers(step: FaultStep, group: string, random: Random): Promise<void> {
    const { evidence, logs } = this.stage;
    const status = (await this.status())?.groups[group];
    if (!status?.members.length) return;
    logs.restored(group, status.position, status.checkpoint ?? 0);
    const killed: string[] = [];
    for (const { id } of step.all ? status.members : [random.pick(status.members)]) {
      if (await this.#admin('POST', ['groups', group, 'members', id, 'kill'])) killed.push(`${group}/${id}`);
    }
    if (killed.length > 0) evidence.struck(step, killed.join(', '), undefined);
  }
}
