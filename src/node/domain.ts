import type { Cancel, Clock, Entropy, Reporter } from '../base/environment.js';
import { CallError, messageOf } from '../base/errors.js';
import { errorOf, failure } from '../base/reply.js';
import type { NodeStatus } from '../base/status.js';
import { listOf, quote, toHex } from '../base/text.js';
import { Group } from '../group/group.js';
import { openGroup } from '../group/open.js';
import { Router, unknownGroup } from '../group/router.js';
import type { Style } from '../group/styles/style.js';
import type { Entry } from '../logging/entries.js';
import type { GroupStore, Storage } from '../logging/storage.js';
import type { Backend, Call, OnReply } from '../protocol/backend.js';
import type { Workers } from '../replica/messages.js';
import type { Code } from './code.js';
import { Metrics } from './metrics.js';

const DRAIN_TIMEOUT_MS = 10_000;
const CHECKPOINT_TIMEOUT_MS = 10_000;
const SEAL_TIMEOUT_MS = 5000;

export interface DomainOptions extends Code {
  readonly style: Style;
  readonly replicas: number;
  readonly checkpointEvery: number;
  readonly trustReplay: boolean;
  readonly storage: Storage;
  readonly clock: Clock;
  readonly entropy: Entropy;
  readonly workers: Workers;
  readonly report: Reporter;
}

/** The groups of one node. It reaches the world only through its options, so it runs as it is in a simulator. */
export class Domain implements Backend {
  readonly #groups = new Map<string, Group>();
  /** Until every group serves: those that had no log before this start. */
  readonly #new = new Map<Group, GroupStore>();
  readonly #router: Router;
  readonly #metrics = new Metrics(() => this.status());

  private constructor(
    private readonly options: DomainOptions,
    stored: readonly string[],
  ) {
    this.#router = new Router(this.#groups, stored);
  }

  /** Opens and checks each group's data. Nothing runs before `start`. */
  static async open(options: DomainOptions): Promise<Domain> {
    const { bundles, storage, workers, report } = options;
    const domain = new Domain(options, await storage.groups());
    for (const [name, bundle] of bundles) {
      const store = await storage.open(name);
      const opened = await openGroup({
        ...options,
        ...{ name, store, bundle, engine: workers.engine },
        report: (level, text) => report({ source: 'lockstep', group: name, level, text }),
      });
      const group = new Group({
        ...options,
        name,
        store,
        opened,
        route: (from, output) => domain.#router.route(from, output),
      });
      domain.#groups.set(name, group);
      if (opened.history === undefined) domain.#new.set(group, store);
    }
    return domain;
  }

  /** Resolves once every group serves. If one can't, it stops them all and throws. */
  async start(): Promise<void> {
    try {
      await this.#each((group) => group.start());
      this.#new.clear();
    } catch (error) {
      await this.halt();
      for (const [group, store] of this.#new)
        await this.#undo(group, store).catch((cause: unknown) => group.report('warn', messageOf(cause)));
      throw error;
    }
  }

  /**
   * A new group's log would stand in the way of mended code. It can go unless another group has seen the effects of
   * it: starting afresh would then repeat or forget a call.
   */
  async #undo(group: Group, store: GroupStore): Promise<void> {
    const { callers, callees } = this.#router;
    if (callers.has(group) || (callees.has(group) && group.hasBootstrapped)) {
      const kept = `Its data is kept, because calls have passed between it and another group.`;
      group.report(
        'warn',
        `${kept} To run it under other code, and have such calls made again, delete ${store.location}.`,
      );
      return;
    }
    await store.close();
    await this.options.storage.discard(group.name);
  }

  get isReady(): boolean {
    return this.#new.size === 0 && [...this.#groups.values()].every((group) => group.isServing);
  }

  call({ group, method, args, identity }: Call, onReply: OnReply): Cancel | undefined {
    const counted = this.#groups.has(group) ? this.#metrics.counting(group, onReply) : onReply;
    return this.#accept(group, { kind: 'call', method, args, identity }, counted);
  }

  openSession(group: string, onReply: OnReply): Cancel | undefined {
    return this.#accept(
      group,
      { kind: 'open-session', nonce: toHex(this.options.entropy.bytes(6)) },
      onReply,
    );
  }

  closeSession(group: string, session: string, onReply: OnReply): Cancel | undefined {
    return this.#accept(group, { kind: 'close-session', session }, onReply);
  }

  status(): NodeStatus {
    return { groups: Object.fromEntries([...this.#groups].map(([name, group]) => [name, group.status])) };
  }

  metrics(): Promise<string> {
    return this.#metrics.text();
  }

  async checkpoint(name: string): Promise<number> {
    const result = await this.#group(name).checkpoint();
    if ('position' in result) return result.position;
    throw new CallError('checkpoint-failed', `No checkpoint of ${name} was taken. ${result.problem}`);
  }

  kill(name: string, member: string): void {
    const group = this.#group(name);
    if (group.kill(member)) return;
    const members = listOf(group.status.members.map(({ id }) => id));
    throw new CallError(
      'unknown-member',
      `${name} has no member ${quote(member)}. Its members are: ${members}.`,
    );
  }

  /** Answers the calls under way, takes a last checkpoint, and stops. The storage is left open. */
  async close(): Promise<void> {
    // Step by step for all together, because the calls under way may need any group.
    await this.#each((group) => group.drain(DRAIN_TIMEOUT_MS));
    await this.#each((group) => group.lastCheckpoint(CHECKPOINT_TIMEOUT_MS));
    await this.#each((group) => group.seal(SEAL_TIMEOUT_MS));
    await this.halt();
  }

  /** Stops at once, and leaves the data as a crash would. */
  async halt(): Promise<void> {
    await this.#each((group) => group.close());
  }

  #each(step: (group: Group) => Promise<void>): Promise<unknown> {
    return Promise.all([...this.#groups.values()].map(step));
  }

  #accept(name: string, entry: Entry, onReply: OnReply): Cancel | undefined {
    const group = this.#groups.get(name);
    if (group && !this.#new.has(group)) return group.accept(entry, onReply);
    // A new group answers nobody while a failed start could still delete its log.
    onReply(group ? failure('unavailable', `${name} is starting.`) : unknownGroup(name, this.#groups));
    return undefined;
  }

  #group(name: string): Group {
    const group = this.#groups.get(name);
    if (group === undefined) throw errorOf(unknownGroup(name, this.#groups));
    return group;
  }
}
