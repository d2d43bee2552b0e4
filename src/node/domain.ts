import { EFFECTS } from '../base/effects.js';
import type { Cancel, Clock, Entropy, Reporter } from '../base/environment.js';
import { CallError, LockstepError, messageOf } from '../base/errors.js';
import type { Wishes } from '../base/identity.js';
import type { Performer } from '../base/performer.js';
import type { Layer, LayerChanges } from '../base/properties.js';
import { errorOf, failure } from '../base/reply.js';
import type { GroupProperties, NodeStatus, Upgraded } from '../base/status.js';
import { listOf } from '../base/text.js';
import type { Tracer } from '../base/tracing.js';
import type { Inspection } from '../base/watching.js';
import type { Control } from '../group/control.js';
import { Courier, isForeign, type Post } from '../group/courier.js';
import { Effects } from '../group/effects.js';
import { Group } from '../group/group.js';
import type { Vitals } from '../group/inspector.js';
import { openGroup, type OpenRequest } from '../group/open.js';
import { OutsideCodes } from '../group/outside.js';
import { Router, unknownGroup } from '../group/router.js';
import { CHECKPOINT_TIMEOUT_MS, DRAIN_TIMEOUT_MS, SEAL_TIMEOUT_MS } from '../group/stop-times.js';
import type { Entry } from '../logging/entries.js';
import type { Storage } from '../logging/storage.js';
import { Turns } from '../logging/turns.js';
import type { Backend, GroupCreation, MemberOptions, OnReply } from '../protocol/backend.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type { Workers } from '../replica/messages.js';
import { BaseDomain } from './base-domain.js';
import type { Code } from './code.js';
import { builtForUpgrade, creating, refuseTwin } from './requests.js';
import { Stores } from './stores.js';

export interface DomainOptions extends Code {
  /** The properties that the groups in `bundles` are created with. */
  readonly creation: Layer;
  readonly trustReplay: boolean;
  /** The `setbacks` of an earlier start, which this one does not try again. */
  readonly avoided?: ReadonlySet<string>;
  /** Builds a service's file. */
  readonly build: (file: string) => Promise<Bundle>;
  readonly storage: Storage;
  readonly clock: Clock;
  readonly entropy: Entropy;
  readonly workers: Workers;
  readonly effects: Performer;
  readonly report: Reporter;
  readonly tracer?: Tracer | undefined;
  /** Carries calls to other domains. Without it there are none. */
  readonly foreignPost?: Post;
}

/** What a group reaches beyond this node with. */
interface Outside {
  readonly codes: OutsideCodes;
  readonly effects: Effects;
  readonly courier: Courier | undefined;
}

/** The groups of one node. It reaches the world only through its options, so it runs as it is in a simulator. */
export class Domain extends BaseDomain implements Backend {
  /** After `start`: the groups that were left out of it, or not upgraded to the code that was given. */
  readonly setbacks = new Set<string>();
  readonly #groups = new Map<string, Group>();
  /** The groups that had no log before, until their start has succeeded. */
  readonly #new = new Set<Group>();
  readonly #router: Router;
  readonly #outside = new WeakMap<Group, Outside>();
  /** Creating and deleting. */
  readonly #turns = new Turns();
  #state: 'starting' | 'serving' | 'stopping' = 'starting';

  private constructor(
    private readonly options: DomainOptions,
    private readonly stores: Stores,
  ) {
    super(options);
    this.#router = new Router(this.#groups, stores.names);
  }

  /** Opens and checks each group's data. Nothing runs before `start`. */
  static async open(options: DomainOptions): Promise<Domain> {
    const { bundles, creation, report, avoided } = options;
    const domain = new Domain(options, await Stores.of(options.storage));
    for (const [name, bundle] of bundles) await domain.#open(name, { bundle, creation });
    for (const group of [...domain.stores.names].filter(
      (name) => !bundles.has(name) && !avoided?.has(name),
    )) {
      // It may be a group that is no longer wanted, whose damage should not keep the others down.
      await domain.#open(group, undefined).catch((error: unknown) => {
        report({
          source: 'lockstep',
          group,
          level: 'warn',
          text: `It is left out, as its data can't be opened. ${messageOf(error)}`,
        });
      });
    }
    return domain;
  }

  /** Resolves once every group serves. If one can't, it stops them all and throws. */
  async start(): Promise<void> {
    try {
      await this.#each((group) =>
        this.options.bundles.has(group.name) ? group.start() : this.#startOrLeaveOut(group),
      );
      this.#new.clear();
      for (const [name, { id }] of this.options.bundles)
        if (this.#groups.get(name)?.status.code !== id) this.setbacks.add(name);
      if (this.#state === 'starting') this.#state = 'serving';
    } catch (error) {
      await this.halt();
      for (const group of this.#new) await this.#undo(group);
      throw error;
    }
  }

  get isReady(): boolean {
    return (
      this.#state === 'serving' &&
      [...this.#groups.values()].every((group) => group.isServing || this.#new.has(group))
    );
  }

  /** From a group of another domain. */
  deliver(group: string, entry: Entry, onReply?: OnReply): undefined {
    this.#router.take(group, entry, onReply);
  }

  /** For the node's own needs. Unlike a client, it is answered during the start, since a bootstrap may wait for it. */
  ask(name: string, entry: Entry, onReply: OnReply): Cancel | undefined {
    const group = this.#groups.get(name);
    return group ? group.accept(entry, onReply) : this.accept(name, entry, onReply);
  }

  status(): NodeStatus {
    return { groups: Object.fromEntries([...this.#groups].map(([name, group]) => [name, group.status])) };
  }

  viewOf(name: string): string | undefined {
    return this.#groups.get(name)?.view;
  }

  async inspect(name: string): Promise<Inspection> {
    return this.#group(name).inspector.inspect();
  }

  async checkpoint(name: string): Promise<number> {
    return this.#group(name).checkpoint();
  }

  kill(name: string, member: string): void {
    this.#group(name).kill(member);
  }

  properties(name: string): GroupProperties {
    return this.#group(name).control.layers;
  }

  async configure(name: string, changes: LayerChanges): Promise<GroupProperties> {
    return this.#control(name).configure(changes);
  }

  async addMember(name: string, { donor }: MemberOptions = {}): Promise<string> {
    return this.#control(name).addMember(donor);
  }

  async removeMember(name: string, member: string): Promise<void> {
    return this.#control(name).removeMember(member);
  }

  async migrateMember(name: string, member: string, { donor }: MemberOptions = {}): Promise<string> {
    return this.#control(name).migrateMember(member, donor);
  }

  async setPrimary(name: string, member: string): Promise<void> {
    return this.#control(name).setPrimary(member);
  }

  async upgrade(name: string, file: string | URL): Promise<Upgraded> {
    this.#control(name);
    const bundle = await builtForUpgrade(this.options.build, file);
    this.#outside.get(this.#group(name))?.codes.built(bundle);
    return this.#control(name).upgrade(bundle);
  }

  createGroup(file: string | URL, options: GroupCreation = {}): Promise<string> {
    return creating(this.options.build, file, options, (name, bundle, creation) =>
      this.#turns.take(() => this.#create(name, { bundle, creation, isCreated: true })),
    );
  }

  deleteGroup(name: string): Promise<void> {
    return this.#turns.take(async () => {
      this.#mustServe();
      const group = this.stores.names.has(name) ? this.#groups.get(name) : this.#group(name);
      const dependants = this.stores.dependantsOf(name);
      if (dependants.length > 0)
        throw new CallError(
          'conflict',
          `${name} keeps the replies that ${listOf(dependants)} needs in order to be restored.`,
        );
      await group?.drain(DRAIN_TIMEOUT_MS);
      if (group) await this.#remove(group);
      await this.stores.discard(name).catch((cause: unknown) => {
        throw new CallError(
          'interrupted',
          `${name} has stopped, but its data could not be deleted. ${messageOf(cause)}`,
          { cause },
        );
      });
    });
  }

  /** Answers the calls under way, takes a last checkpoint, and stops. The storage is left open. */
  async close(): Promise<void> {
    this.#state = 'stopping';
    // Step by step for all together, because the calls under way may need any group.
    await this.#each((group) => group.drain(DRAIN_TIMEOUT_MS));
    await this.#each((group) => group.lastCheckpoint(CHECKPOINT_TIMEOUT_MS));
    await this.#each((group) => group.seal(SEAL_TIMEOUT_MS));
    await this.halt();
  }

  /** Stops at once, and leaves the data as a crash would. */
  async halt(): Promise<void> {
    this.#state = 'stopping';
    await this.#each((group) => this.#stop(group));
    await this.#turns.finished();
  }

  protected has(name: string): boolean {
    return this.#groups.has(name);
  }

  protected vitalsOf(name: string): Vitals | undefined {
    return this.#groups.get(name)?.inspector.vitals;
  }

  protected accept(name: string, entry: Entry, onReply: OnReply, wishes?: Wishes): Cancel | undefined {
    const group = this.#groups.get(name);
    if (group && !this.#new.has(group)) return group.accept(entry, onReply, wishes);
    // A new group answers nobody while a failed start could still delete its log.
    onReply(group ? failure('unavailable', `${name} is starting.`) : unknownGroup(name, this.#groups));
    return undefined;
  }

  async #open(name: string, given: OpenRequest['given']): Promise<Group | undefined> {
    const { options } = this;
    const store = await this.stores.open(name);
    const opened = await openGroup({
      ...options,
      ...{ name, store, given, engine: options.workers.engine },
      report: (level, text) => options.report({ source: 'lockstep', group: name, level, text }),
    });
    if (opened === undefined) return undefined;
    const isUpgradeAvoided = this.#state === 'starting' && options.avoided?.has(name);
    const codes = new OutsideCodes(store, () => group.status.code);
    const effects = new Effects(options.clock, options.effects, (code) => codes.find(code));
    const post = options.foreignPost && this.#router.watching(() => group, options.foreignPost);
    const courier = post && new Courier(options.clock, post);
    if (given) codes.built(given.bundle);
    const group: Group = new Group({
      ...options,
      ...{ name, store, opened: isUpgradeAvoided ? { ...opened, bundle: undefined } : opened },
      publish: (news) => this.publish(name, news),
      route: (from, output) =>
        output.kind === 'send' && output.group === EFFECTS
          ? effects.take(from, output)
          : (courier && isForeign(output.group) ? courier : this.#router).route(from, output),
    });
    this.#outside.set(group, { codes, effects, courier });
    this.#groups.set(name, group);
    if (opened.history === undefined) this.#new.add(group);
    return group;
  }

  /** A group that was created on the running node must not keep that node down, since only there can it be deleted. */
  async #startOrLeaveOut(group: Group): Promise<void> {
    try {
      await group.start();
    } catch (error) {
      if (this.#state === 'stopping') return;
      group.report(
        'error',
        `It is left out, as it can't start. Mend the cause and restart, or delete it. ${messageOf(error)}`,
      );
      this.setbacks.add(group.name);
      await this.#remove(group);
    }
  }

  #stop(group: Group): Promise<void> {
    this.#outside.get(group)?.effects.stop();
    this.#outside.get(group)?.courier?.stop();
    return group.close();
  }

  async #remove(group: Group): Promise<void> {
    this.#groups.delete(group.name);
    await this.#stop(group);
    this.#router.removed(group);
  }

  async #create(name: string, given: OpenRequest['given']): Promise<void> {
    this.#mustServe();
    refuseTwin(name, this.#groups.keys());
    const group = (await this.#open(name, given)) as Group;
    try {
      this.#mustServe();
      await group.start();
    } catch (error) {
      await this.#remove(group);
      if (this.#new.has(group)) await this.#undo(group);
      throw error instanceof LockstepError ? error : new CallError('interrupted', messageOf(error));
    } finally {
      this.#new.delete(group);
    }
  }

  /**
   * A new group's log would stand in the way of mended code. It can go unless another group, or the world, has seen
   * the effects of it: starting afresh would then repeat or forget a call.
   */
  async #undo(group: Group): Promise<void> {
    const hasCalled = this.#router.hasDealt(group);
    try {
      if (!hasCalled && !this.#outside.get(group)?.effects.hasActed) {
        await this.stores.discard(group.name);
        return;
      }
      const { location } = await this.stores.open(group.name);
      const kept = `Its data is kept, because ${hasCalled ? 'calls have passed between it and another group' : 'its effects may have changed something outside'}.`;
      group.report(
        'warn',
        `${kept} To run it under other code, and have such calls made again, delete ${location}.`,
      );
    } catch (error) {
      group.report('warn', messageOf(error));
    }
  }

  #each(step: (group: Group) => Promise<void>): Promise<unknown> {
    return Promise.all([...this.#groups.values()].map(step));
  }

  #mustServe(): void {
    if (this.#state !== 'serving') throw new CallError('unavailable', `The node is ${this.#state}.`);
  }

  #group(name: string): Group {
    const group = this.#groups.get(name);
    if (group === undefined) throw errorOf(unknownGroup(name, this.#groups));
    return group;
  }

  #control(name: string): Control {
    const { refusal, control } = this.#group(name);
    if (refusal !== undefined) throw errorOf(refusal);
    this.#mustServe();
    return control;
  }
}
