/** One node of a cluster, from its joining to its leaving. It reaches the world only through its options. */
import { join } from 'node:path';
import type { Disk } from '../base/disk.js';
import type { Clock, Entropy, Level, Reporter } from '../base/environment.js';
import { LockstepError, messageOf } from '../base/errors.js';
import { type Etcd, EtcdError } from '../base/etcd.js';
import type { GroupNews } from '../base/events.js';
import type { Performer } from '../base/performer.js';
import type { Layer } from '../base/properties.js';
import { failure } from '../base/reply.js';
import type { Sockets } from '../base/sockets.js';
import { toHex } from '../base/text.js';
import type { Tracer } from '../base/tracing.js';
import { Changes, within } from '../base/waiting.js';
import { isForeign, type Post } from '../group/courier.js';
import { DRAIN_TIMEOUT_MS } from '../group/stop-times.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type { Workers } from '../replica/messages.js';
import { advised } from './advice.js';
import { Board } from './board.js';
import { Catalog } from './catalog.js';
import { Compactor } from './compactor.js';
import { type Desk, handlersOf, takeNotice } from './desk.js';
import { Directory } from './directory.js';
import { enrolFolder, enrolGroups, type Enrolment, refuseOtherCode } from './enrol.js';
import { Forwarder } from './forwarder.js';
import { Hosting } from './hosting.js';
import { CLUSTER_FOLDER, readIdentity } from './identity.js';
import { Leadership } from './leadership.js';
import { Membership } from './membership.js';
import { ableNodes, type Parts } from './parts.js';
import { Peers } from './peers.js';
import { Seats } from './placement.js';
import { Layout } from './records.js';
import { Revisions } from './revisions.js';
import { Shelf } from './shelf.js';
import { ClusterClock } from './time.js';
import { RUN_BYTES, WIRE_VERSION } from './wire.js';

/** A node that has never joined may have been given a wrong address. One that has waits for as long as it takes. */
const FIRST_CONTACT_MS = 15_000;
const WARN_AFTER_MS = 2000;
const BEATS_EACH_BULLETIN = 4;
const ASK_CLOCKS_MS = { usual: 300_000, inDoubt: 10_000, timeout: 1000 };
const RESIGN_TIMEOUT_MS = 30_000;
const VACATE_TIMEOUT_MS = 10_000;

export interface ClusterNodeOptions {
  readonly domain: string;
  readonly name: string;
  readonly zone: string | null;
  /** Where it listens for other nodes, and the host by which they reach that. */
  readonly listen: { readonly host: string; readonly port: number };
  readonly advertise: string;
  readonly peerTimeoutMs: number;
  /** How much of etcd's history to keep, if the operator has said. */
  readonly historyMs: number | undefined;
  readonly maxLogBytes?: number;
  readonly isUpgrade: boolean;
  readonly trustReplay: boolean;
  readonly prelude: string;
  readonly bundles: ReadonlyMap<string, Bundle>;
  readonly creation: Layer;
  /** The data folder, which is locked. */
  readonly data: string;
  /** The cluster that the folder's own groups were imported into, if they were. */
  readonly movedInto?: string | undefined;
  readonly disk: Disk;
  readonly etcd: Etcd;
  readonly sockets: Sockets;
  readonly clock: Clock;
  readonly entropy: Entropy;
  readonly workers: Workers;
  readonly effects: Performer;
  readonly report: Reporter;
  readonly tracer?: Tracer | undefined;
  readonly publish: (group: string, news: GroupNews) => void;
  /** Carries calls to other domains. Without it there are none. */
  readonly foreignPost?: Post;
}

export class ClusterNode {
  readonly changes = new Changes();
  readonly clock: ClusterClock;
  readonly parts: Parts;
  readonly board: Board;
  readonly forwarder: Forwarder;
  readonly leadership: Leadership;
  readonly #hosting: Hosting;
  readonly #shelf: Shelf;
  readonly #revisions: Revisions;
  readonly #enrolment: Enrolment;
  #membership: Membership | undefined;
  /** Those of the groups, when the shelf was last swept. */
  #ids: string | undefined;
  #clocksAskedAt = 0;
  #isClockWrong = false;
  #lastFailure = '';
  #beats = 0;
  #isStopped = false;
  /** Until etcd first answers: when to warn, and when to give up. */
  #firstContact: { warnAt: number; readonly deadline: number } | undefined;

  constructor(private readonly options: ClusterNodeOptions) {
    const { entropy, sockets, workers, effects, prelude, bundles, report, maxLogBytes = Infinity } = options;
    const revisions = (this.#revisions = new Revisions(
      options.etcd,
      options.disk,
      options.data,
      (problem) => {
        if (this.#membership) this.#report('error', problem);
        void this.#membership?.leave();
        this.#membershipChanged();
      },
    ));
    const { etcd } = revisions;
    const [clock, layout] = [(this.clock = new ClusterClock(options.clock)), new Layout(options.domain)];
    const say = (level: Level, text: string): void => this.#report(level, text);
    const access = { etcd, clock, entropy, layout, goesOn: (error?: EtcdError) => this.#goesOn(error) };
    const directory = new Directory(access, {
      changed: () => this.#directoryChanged(),
      failed: (error) => {
        if (error instanceof LockstepError && error.message !== this.#lastFailure)
          say('error', (this.#lastFailure = error.message));
      },
    });
    const [catalog, seats] = [new Catalog(access, directory), new Seats()];
    const run = toHex(entropy.bytes(RUN_BYTES));
    const secret = (): string => directory.cluster?.secret ?? toHex(entropy.bytes(32));
    const peers = new Peers(
      {
        run,
        secret,
        revision: () => revisions.highest,
        timeoutMs: options.peerTimeoutMs,
        clock: options.clock,
        entropy,
        sockets,
      },
      {
        handlers: handlersOf(() => desk),
        notice: (from, notice) => takeNotice(desk, from, notice),
        changed: () => this.#review(),
        up: (other) => {
          for (const office of this.leadership.offices.values()) office.tell(other);
          for (const office of this.leadership.offices.values()) office.hurry();
        },
        lost: (other) => {
          this.board.lost(other);
          this.#hosting.lost(other);
          seats.lost(other);
          clock.soon(() => this.#review());
        },
        heard: (other, now, revision) => {
          revisions.saw(revision);
          const node = directory.nodeOf(other);
          if (node) clock.heard(`node ${node.name}`, now);
        },
        unlinked: (other, reason) => this.#unlinked(other, reason),
        overfull: (other, limit) =>
          say(
            'warn',
            `The node ${directory.nodeOf(other)?.name ?? other} counts as lost until it connects again, because more than ${limit} bytes waited to be sent to it.`,
          ),
        beat: () => this.#beat(),
      },
    );
    const compactor = new Compactor(etcd, clock, options.historyMs, say);
    const { foreignPost } = options;
    const post: Post = (mail, onReply) =>
      foreignPost && isForeign(mail.group) ? foreignPost(mail, onReply) : this.forwarder.post(mail, onReply);
    this.parts = {
      ...{ etcd, clock, entropy, effects, report, engine: workers.engine, prelude, bundles, maxLogBytes },
      ...{ layout, directory, catalog, peers, seats, compactor, post, tracer: options.tracer },
    };
    this.board = new Board(this.parts);
    this.leadership = new Leadership(this.parts, this.board);
    this.leadership.trustReplay = options.trustReplay;
    this.forwarder = new Forwarder(
      this.parts,
      this.board,
      () => (this.isolation === undefined ? undefined : failure('unavailable', this.isolation)),
      () => this.changes.notify(),
    );
    this.#hosting = new Hosting({
      ...{ run, prelude, clock, workers },
      tell: (to, body) => peers.tell(to, { kind: 'from-host', body }),
    });
    this.#shelf = new Shelf(options.disk, join(options.data, CLUSTER_FOLDER));
    this.#enrolment = { ...options, layout, directory, catalog };
    const desk: Desk = {
      ...{
        leadership: this.leadership,
        hosting: this.#hosting,
        seats,
        board: this.board,
        shelf: this.#shelf,
      },
      ...{ publish: options.publish, report: say },
      bulletin: () => {
        this.forwarder.retry();
        this.changes.notify();
      },
    };
  }

  get isStopped(): boolean {
    return this.#isStopped;
  }

  /** Why it can reach no group now. */
  get isolation(): string | undefined {
    const { name } = this.options;
    if (this.#isStopped) return `The node ${name} has stopped.`;
    const problem = this.#revisions.problem ?? this.#membership?.problem;
    return problem && `The node ${name} is cut off from the cluster. ${problem}`;
  }

  /** Resolves to the cluster's id once this node may be given work. If it rejects, call `halt`. */
  async join(): Promise<string> {
    try {
      return await this.#join();
    } catch (cause) {
      if (this.#revisions.problem !== undefined)
        throw new LockstepError('data-missing', this.#revisions.problem);
      if (!(cause instanceof EtcdError)) throw cause;
      const advice =
        cause.kind === 'full' ? '' : 'Check --etcd, and the credentials and certificates for it.';
      throw new LockstepError('storage-failed', `Can't join the cluster. ${advised(cause, advice)}`, {
        cause,
      });
    }
  }

  /** Hands its groups and members to the others. It forwards calls meanwhile, until `closeDoors` is called. */
  async leave(closeDoors: () => void): Promise<void> {
    const { clock, peers } = this.parts;
    if (peers.condition === 'able') {
      peers.condition = 'leaving';
      const cutOff = this.changes.until(() => this.isolation !== undefined);
      await within(clock, RESIGN_TIMEOUT_MS, Promise.race([this.leadership.resign(), cutOff]));
      await within(
        clock,
        VACATE_TIMEOUT_MS,
        Promise.all(peers.runs.map((run) => peers.request(run, 'vacate', null))),
      );
      closeDoors();
      const isDrained = (): boolean => this.forwarder.open === 0 || ableNodes(this.parts).length === 0;
      await within(clock, DRAIN_TIMEOUT_MS, this.changes.until(isDrained));
    }
    await this.halt();
  }

  /** Stops at once. */
  async halt(): Promise<void> {
    const { directory, compactor, peers } = this.parts;
    this.#isStopped = true;
    this.leadership.stop();
    this.#hosting.stop();
    directory.stop();
    compactor.stop();
    const closing = peers.close();
    this.forwarder.retry();
    this.changes.notify();
    await Promise.all([closing, this.#membership?.leave(), this.#shelf.finished(), this.#revisions.close()]);
  }

  async #join(): Promise<string> {
    const { options, clock } = this;
    const { directory, peers } = this.parts;
    const known = await readIdentity(options.disk, options.data);
    const since = clock.elapsed();
    this.#firstContact = {
      warnAt: since + WARN_AFTER_MS,
      deadline: known ? Infinity : since + FIRST_CONTACT_MS,
    };
    await directory.refresh();
    this.#firstContact = undefined;
    refuseOtherCode(this.#enrolment);
    const { cluster: clusterId, disk } = await enrolFolder(this.#enrolment, options, known);
    await this.#revisions.open();
    await Promise.all([directory.refresh(), this.#askClocks()]);
    this.#mustGoOn();
    const port = await this.#listen();
    const { name, zone, advertise: host, isUpgrade } = options;
    this.#membership = new Membership(
      {
        ...{ ...this.parts, clusterId, isUpgrade },
        goesOn: () => this.#goesOn(),
        report: (level, text) => this.#report(level, text),
        changed: () => this.#membershipChanged(),
      },
      { name, run: peers.run, disk, zone, host, port, speaks: [WIRE_VERSION] },
    );
    await this.#membership.join();
    directory.follow();
    await enrolGroups(this.#enrolment);
    this.#mustGoOn();
    peers.condition = this.isolation === undefined ? 'able' : 'cut-off';
    this.#directoryChanged();
    return clusterId;
  }

  /** Resolves to the port that it got. */
  async #listen(): Promise<number> {
    const { listen } = this.options;
    try {
      return ((await this.parts.peers.mesh.listen(listen)) as typeof listen).port;
    } catch (error) {
      if (!(error instanceof LockstepError) || error.code !== 'port-unavailable') throw error;
      // Its own advice is for the addresses of callers.
      const message = `Can't listen for other nodes: ${messageOf(error.cause)}. Choose another address with --peer.`;
      throw new LockstepError(error.code, message, { cause: error.cause });
    }
  }

  #mustGoOn(): void {
    if (this.#isStopped) throw new Error('The node was stopped as it joined.');
  }

  #goesOn(error?: EtcdError): boolean {
    const [first, now] = [this.#firstContact, this.clock.elapsed()];
    if (error && first && now > first.warnAt) {
      first.warnAt = Infinity;
      this.#report('warn', `Waiting for etcd. ${advised(error)}`);
    }
    return this.isolation === undefined && now < (first?.deadline ?? Infinity);
  }

  #report(level: Level, text: string): void {
    if (!this.#isStopped) this.options.report({ source: 'lockstep', level, text });
  }

  #membershipChanged(): void {
    const { peers } = this.parts;
    if (peers.condition === 'able' || peers.condition === 'cut-off')
      peers.condition = this.isolation === undefined ? 'able' : 'cut-off';
    this.changes.notify();
  }

  #directoryChanged(): void {
    const { directory, peers } = this.parts;
    if (this.#membership === undefined) return;
    const others = [...directory.nodes.values()].filter(({ name }) => name !== this.options.name);
    peers.mesh.setPeers(new Map(others.map(({ run, host, port }) => [run, { host, port }])));
    this.board.tidy();
    this.#review();
    const ids = String([...directory.groups.values()].map(({ id }) => id));
    if (ids === this.#ids || peers.condition !== 'able') return;
    this.#ids = ids;
    this.#sweep().catch((error: unknown) => {
      if (!(error instanceof EtcdError))
        this.#report('warn', `Old checkpoints could not be removed: ${messageOf(error)}`);
    });
  }

  /** Deletes the checkpoints of groups that are gone. The directory is read after the disk, so it knows every group that is there. */
  async #sweep(): Promise<void> {
    const { directory } = this.parts;
    const isGone = (id: string): boolean => ![...directory.groups.values()].some((group) => group.id === id);
    const doubtful = (await this.#shelf.groups()).filter(isGone);
    if (doubtful.length > 0) await directory.refresh();
    if (directory.cluster === undefined || this.isolation !== undefined) return;
    for (const id of doubtful.filter(isGone)) await this.#shelf.drop(id);
  }

  #review(): void {
    if (this.#isStopped) return;
    this.leadership.review();
    for (const { steward } of this.leadership.offices.values()) steward?.review();
    this.forwarder.retry();
    this.changes.notify();
  }

  #beat(): void {
    const { clock, leadership } = this;
    leadership.review();
    this.#revisions.note();
    if (++this.#beats % BEATS_EACH_BULLETIN !== 0) return;
    for (const office of leadership.offices.values()) office.tell();
    leadership.improve();
    const { errorMs } = clock;
    if (errorMs !== 0 && !this.#isClockWrong)
      this.#report(
        'warn',
        `This host's clock is ${Math.round(Math.abs(errorMs) / 1000)} s ${errorMs > 0 ? 'ahead of' : 'behind'} the others', so theirs is used.`,
      );
    this.#isClockWrong = errorMs !== 0;
    if (clock.elapsed() - this.#clocksAskedAt > ASK_CLOCKS_MS[this.#isClockWrong ? 'inDoubt' : 'usual'])
      void this.#askClocks();
  }

  #askClocks(): Promise<void> {
    this.#clocksAskedAt = this.clock.elapsed();
    return this.options.etcd.askClocks((member, now) => this.clock.heard(member, now), ASK_CLOCKS_MS.timeout);
  }

  #unlinked(run: string, reason: string): void {
    const { directory, peers } = this.parts;
    const node = directory.nodeOf(run);
    if (node === undefined || this.isolation !== undefined) return;
    const way = peers.mesh.isUp(run) ? ' Another node relays.' : '';
    this.#report(
      'warn',
      `There is no link to the node ${node.name}, at ${node.host} port ${node.port}: ${reason}.${way}`,
    );
  }
}
