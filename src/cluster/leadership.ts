/**
 * Decides which groups this node leads. It takes one whose leader's lease has lapsed, or whose leader no node can hear;
 * and hands one on to a node that suits it better. A wrong decision costs a pause and no more, since the epoch is the fence.
 */
import type { Board } from './board.js';
import { Office } from './office.js';
import { ableNodes, type Parts } from './parts.js';
import { ranked } from './ranking.js';
import type { GroupRecord, NodeRecord, Stored } from './records.js';

/** Each node gives those that suit the group better this long to take it. */
const TURN_MS = 1000;
/** A node that hears no majority gives the others this long besides. */
const MINORITY_MS = 3000;
/** Nothing is moved until no node has come or gone for this long. */
const SETTLE_MS = 5000;
/** An attempt that fails has held calls up, so they come ever more seldom. */
const FIRST_BACKOFF_MS = 2000;
const MAX_BACKOFF_MS = 60_000;

export class Leadership {
  readonly offices = new Map<string, Office>();
  /** While it is set, the logs that this node opens are taken on trust. */
  trustReplay = false;
  /** Since when each group has been without a leader. */
  readonly #vacancies = new Map<string, { readonly revision: number; since: number; isClaiming: boolean }>();
  readonly #backoffs = new WeakMap<Office, { readonly ms: number; readonly until: number }>();
  #nodes = { runs: '', since: 0 };
  #isImproving = false;

  constructor(
    private readonly parts: Parts,
    private readonly board: Board,
  ) {}

  /** Call this when anything has changed, and at each heartbeat. */
  review(): void {
    const { directory, peers, layout, clock } = this.parts;
    const { condition } = peers;
    for (const [name, office] of this.offices) {
      const isDeleted = directory.groups.get(name)?.id !== office.record.id;
      if (
        !isDeleted &&
        directory.leads.get(name)?.revision === office.lead.revision &&
        condition !== 'cut-off'
      )
        continue;
      this.offices.delete(name);
      office.close(isDeleted);
    }
    for (const name of this.#vacancies.keys()) if (!directory.groups.has(name)) this.#vacancies.delete(name);
    if (condition !== 'able') return this.#vacancies.clear();
    const able = ableNodes(this.parts);
    const runs = String(able.map(({ run }) => run));
    if (runs !== this.#nodes.runs) this.#nodes = { runs, since: clock.elapsed() };
    const hearsMost = 2 * (1 + peers.runs.length) > directory.nodes.size;
    for (const [name, record] of directory.groups) {
      const { run = '', revision = 0 } = directory.leads.get(name) ?? {};
      const theirs = peers.conditionOf(run);
      // One that was named as it began to stop will never take the group up.
      const isGone =
        (run !== peers.run && directory.nodeOf(run) === undefined) ||
        (theirs === 'leaving' && this.board.leaderOf(name) === undefined);
      // Of two nodes that only can't hear each other, each would take the group from the other for ever.
      const isSuspect = theirs === 'cut-off' || (hearsMost && peers.mesh.isSilent(run));
      if (isGone || isSuspect) this.#consider(record, revision, able, hearsMost ? 0 : MINORITY_MS);
      else this.#vacancies.delete(name);
      if (run !== peers.run || this.offices.has(name)) continue;
      const lead = { key: layout.leads + name, revision };
      this.offices.set(name, new Office(this.parts, record, lead, this.trustReplay));
    }
  }

  /** Moves one group at a time. */
  improve(): void {
    const { clock, peers } = this.parts;
    const now = clock.elapsed();
    if (this.#isImproving || peers.condition !== 'able' || now - this.#nodes.since < SETTLE_MS) return;
    const office = [...this.offices.values()].find(
      (each) => now >= (this.#backoffs.get(each)?.until ?? 0) && each.steward?.move !== undefined,
    );
    if (office === undefined) return;
    this.#isImproving = true;
    void office.improve().then((isDone) => {
      this.#isImproving = false;
      const ms = isDone
        ? 0
        : Math.min(2 * (this.#backoffs.get(office)?.ms ?? 0) || FIRST_BACKOFF_MS, MAX_BACKOFF_MS);
      this.#backoffs.set(office, { ms, until: clock.elapsed() + ms });
      clock.soon(() => this.improve());
    });
  }

  /** Answers the calls under way, and hands each group on. */
  async resign(): Promise<void> {
    const offices = [...this.offices.values()];
    const hasHeirs = ableNodes(this.parts).length > 0;
    // With nobody to take over, all drain first, because the calls under way may need any group.
    if (!hasHeirs) await Promise.all(offices.map((office) => office.drain()));
    await Promise.all(offices.map((office) => office.drain().then(() => office.resign())));
  }

  stop(): void {
    for (const office of this.offices.values()) office.close();
    this.offices.clear();
  }

  #consider(
    record: Stored<GroupRecord>,
    revision: number,
    able: readonly NodeRecord[],
    extraMs: number,
  ): void {
    const { clock, peers, catalog } = this.parts;
    const known = this.#vacancies.get(record.name);
    const vacancy =
      known?.revision === revision ? known : { revision, since: clock.elapsed(), isClaiming: false };
    this.#vacancies.set(record.name, vacancy);
    if (vacancy.isClaiming) return;
    const turn = ranked(record, able).findIndex(({ run }) => run === peers.run);
    if (turn < 0 || clock.elapsed() - vacancy.since < turn * TURN_MS + extraMs) return;
    vacancy.isClaiming = true;
    // If it fails, the next heartbeat tries again. The membership tells of an etcd that can't be reached.
    const again = (): void => void (vacancy.isClaiming = false);
    catalog.appoint(record, peers.run, revision).then(again, again);
  }
}
