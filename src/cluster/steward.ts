/** Keeps one term's group where it belongs as nodes come and go: its members, and the copies of its checkpoints. */
import { CallError } from '../base/errors.js';
import { ableNodes, type Parts } from './parts.js';
import type { NodeRecord } from './records.js';
import type { Running, Term } from './term.js';

const FIRST_RETRY_MS = 1000;
/** A copy may be lost with no node's coming or going. */
const MEND_EVERY_MS = 600_000;

export class Steward {
  /** The runs that had a checkpoint to start from, or needed none, at the last mending. */
  #supplied: readonly string[] = [];
  #able: readonly string[] = [];
  #mended = { hosts: '', dueAt: 0, retryMs: FIRST_RETRY_MS, problem: '' };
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
    if (running === undefined) return;
    const [before, able] = [this.#able, (this.#able = ableNodes(this.parts).map(({ run }) => run))];
    const { group, placement, store } = running;
    group.control.makeRoom(
      able.filter((run) => !before.includes(run) && placement.memberOn(run) === undefined).length,
    );
    if (state !== 'open' || this.#isMending) return;
    const hosts = String([able, [...placement.hosts.values()].map(({ run }) => run)]);
    const isWaiting = hosts === this.#mended.hosts && this.parts.clock.elapsed() < this.#mended.dueAt;
    if (isWaiting && (store.overflow === undefined || this.#mended.problem !== '')) return;
    this.#isMending = true;
    void this.#mend(running, hosts, able);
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
    const { term } = this;
    // A leader that stops too needs its members, in order to seal the log.
    await term.changes.until(
      () => term.state === 'ended' || (!term.isOpening && this.parts.peers.condition !== 'leaving'),
    );
    const member = term.running?.placement.memberOn(run);
    if (member === undefined || term.state === 'ended') return;
    await term.running?.group.control.evict(member).catch((error: unknown) => {
      // It is then lost as in a crash.
      if (!(error instanceof CallError)) throw error;
    });
  }

  async #mend({ copies, group, store }: Running, hosts: string, able: readonly string[]): Promise<void> {
    const { lacking, problems, isLost } = await copies.mend();
    // A new one makes up for those that are lost. With no calls coming, none would fall due.
    if (isLost || store.overflow !== undefined) await group.checkpoint().catch(() => undefined);
    const problem = [problems, store.overflow ?? []].flat().join(' ');
    const retryMs = hosts === this.#mended.hosts && problem !== '' ? this.#mended.retryMs : FIRST_RETRY_MS;
    const isSettled = String(able) === String(this.#able);
    if (problem !== '' && problem !== this.#mended.problem && isSettled) this.term.report('warn', problem);
    const dueAt =
      this.parts.clock.elapsed() + (problem === '' && lacking.length === 0 ? MEND_EVERY_MS : retryMs);
    this.#mended = { hosts, dueAt, problem, retryMs: Math.min(2 * retryMs, MEND_EVERY_MS / 10) };
    [this.#isMending, this.#supplied] = [false, able.filter((run) => !lacking.includes(run))];
    this.changed();
  }
}
