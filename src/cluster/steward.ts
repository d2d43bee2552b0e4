/** Keeps one term's group where it belongs as nodes come and go: its members, and the copies of its checkpoints. */
import { CallError } from '../base/errors.js';
import { ableNodes, type Parts } from './parts.js';
import type { NodeRecord } from './records.js';
import type { Term } from './term.js';

/** A copy may be lost with no node's coming or going. */
const MEND_EVERY_MS = 600_000;

export class Steward {
  /** The runs that had all their copies, or needed none, at the last mending. */
  #supplied: readonly string[] = [];
  #mended = { hosts: '', at: -Infinity };
  #isMending = false;

  constructor(
    private readonly parts: Parts,
    private readonly term: Term,
    private readonly changed: () => void,
  ) {}

  /** The runs that wait for nothing of this group. */
  get supplied(): string[] {
    const { group, placement } = this.term.running ?? {};
    const recovering = group?.status.members.filter(({ state }) => state !== 'live') ?? [];
    return this.#supplied.filter((run) =>
      recovering.every(({ id }) => placement?.hosts.get(id)?.run !== run),
    );
  }

  /** Call this when nodes or members may have changed, and now and then. */
  review(): void {
    const { running, state } = this.term;
    running?.group.control.makeRoom();
    if (running === undefined || state !== 'open') return;
    const { placement, copies } = running;
    const { clock } = this.parts;
    const able = ableNodes(this.parts).map(({ run }) => run);
    const hosts = String([able, [...placement.hosts.values()].map(({ run }) => run)]);
    if (
      this.#isMending ||
      (hosts === this.#mended.hosts && clock.elapsed() - this.#mended.at < MEND_EVERY_MS)
    )
      return;
    [this.#isMending, this.#mended] = [true, { hosts, at: clock.elapsed() }];
    void copies.mend().then(() => {
      [this.#isMending, this.#supplied] = [false, able];
      this.changed();
    });
  }

  /** The next step towards where the group belongs: a member to move, or a node that should lead. */
  get move(): { readonly member: string } | { readonly leader: NodeRecord } | undefined {
    const { running, state } = this.term;
    if (running === undefined || state !== 'open' || this.#isMending) return undefined;
    const { group, placement } = running;
    const { members } = group.status;
    if (group.control.isBusy || members.some((member) => member.state !== 'live')) return undefined;
    const best = placement.candidates.slice(0, members.length);
    const [stray] = [...placement.hosts].find(([, host]) => !best.some(({ run }) => run === host.run)) ?? [];
    const isFree = best.some(({ run }) => placement.memberOn(run) === undefined);
    if (stray !== undefined && isFree)
      return group.control.properties.membership === 'automatic' ? { member: stray } : undefined;
    return best[0] && best[0].run !== this.parts.peers.run ? { leader: best[0] } : undefined;
  }

  /** Takes the member off a node that is about to stop, once it has answered what it has. */
  async vacate(run: string): Promise<void> {
    await this.term.started.promise;
    const { running, state } = this.term;
    const member = running?.placement.memberOn(run);
    if (member === undefined || state === 'ended') return;
    await running?.group.control.evict(member).catch((error: unknown) => {
      // It is then lost as in a crash.
      if (!(error instanceof CallError)) throw error;
    });
  }
}
