/** A group that this node is named to lead. It runs one term after another, and tells the other nodes how it goes. */
import type { Cancel } from '../base/environment.js';
import { CallError, LockstepError, type LockstepErrorCode, messageOf } from '../base/errors.js';
import type { Condition } from '../base/etcd.js';
import { failure, type Reply, returned } from '../base/reply.js';
import { within } from '../base/waiting.js';
import { CHECKPOINT_TIMEOUT_MS, DRAIN_TIMEOUT_MS, SEAL_TIMEOUT_MS } from '../group/stop-times.js';
import { changeGroup, replyFor } from './changes.js';
import { type Bulletin, type GroupChange, MOVED } from './messages.js';
import type { Parts } from './parts.js';
import type { GroupRecord } from './records.js';
import { Steward } from './steward.js';
import { Term } from './term.js';

const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 30_000;
const HANDOVER_TIMEOUT_MS = 1000;
/** For as long as this, calls wait so that the group can move to a better node. */
const HOLD_MS = 250;
/** No other node, and no later attempt, would fare better. */
const HOPELESS: readonly LockstepErrorCode[] = ['bootstrap-failed', 'engine-changed', 'data-too-new'];
/** These may be due to one member that was taken over, or to nodes that came and went. */
const HOPELESS_IF_REPEATED: readonly LockstepErrorCode[] = ['diverged', 'bad-service'];

export class Office {
  term: Term | undefined;
  steward: Steward | undefined;
  #failure: Bulletin['failure'];
  #failures = 0;
  #cancelRetry: Cancel | undefined;
  /** Whether it began the group's log, and neither another group nor the world has seen anything of that. */
  #isUnseen = false;
  #isClosed = false;
  #told = '';
  #isTellingDue = false;

  constructor(
    private readonly parts: Parts,
    readonly record: GroupRecord,
    readonly lead: Condition,
    private trustReplay: boolean,
  ) {
    this.#begin();
  }

  /** Why calls can't wait for it. */
  get refusal(): Reply | undefined {
    if (this.term !== undefined && this.term.state !== 'starting') return undefined;
    const problem = this.#failure?.message ?? this.term?.running?.group.shortage;
    return problem === undefined ? undefined : failure('unavailable', problem);
  }

  /** Sends its bulletin, if that is news. A node that has just come up is sent it in any case. */
  tell(newcomer?: string): void {
    if (this.#isClosed) return;
    const { term, record } = this;
    if (term?.state === 'open') [this.#failure, this.#failures, this.trustReplay] = [undefined, 0, false];
    this.steward?.review();
    const { group, store } = term?.running ?? {};
    const status = group?.status;
    const bulletin: Bulletin = {
      id: record.id,
      lead: this.lead.revision,
      isOpen: term?.state === 'open',
      isRefusing: this.refusal !== undefined,
      status: status && {
        ...status,
        problem: status.problem ?? store?.overflow ?? null,
        epoch: store?.epoch,
        oldest: store?.log.first,
      },
      properties: group?.control.layers,
      supplied: this.steward?.supplied ?? [],
      failure: this.#failure,
    };
    const [notice, text] = [
      { kind: 'bulletin', group: record.name, bulletin } as const,
      JSON.stringify(bulletin),
    ];
    if (text !== this.#told) this.parts.peers.tellAll(notice);
    else if (newcomer !== undefined) this.parts.peers.tell(newcomer, notice);
    this.#told = text;
  }

  /** A node has come, which may hold what was missing. */
  hurry(): void {
    if (this.#cancelRetry && this.#failure?.code === undefined) this.#begin();
  }

  async change(change: GroupChange): Promise<Reply> {
    const { term } = this;
    if (change.kind === 'delete') return replyFor(this.#delete(), () => false);
    if (term === undefined || (term.state !== 'open' && change.kind !== 'kill')) return this.refusal ?? MOVED;
    const reply = await replyFor(changeGroup(this.parts, term, change), () => term.state === 'ended');
    this.tell();
    return reply;
  }

  async inspect(): Promise<Reply> {
    const group = this.term?.running?.group;
    return group ? returned(await group.inspector.inspect()) : (this.refusal ?? MOVED);
  }

  /** Takes one step towards where the group belongs. Resolves to false if it could not. */
  async improve(): Promise<boolean> {
    const { term, steward } = this;
    const move = steward?.move;
    if (term?.running === undefined || move === undefined) return true;
    if ('member' in move)
      return term.running.group.control.migrateMember(move.member, undefined).then(Boolean, () => false);
    if (await term.hold(HOLD_MS)) await this.#appoint(move.leader.run);
    term.reopen();
    return term.state === 'ended';
  }

  /** Answers the calls under way. */
  async drain(): Promise<void> {
    const { term } = this;
    if (term && this.#failure === undefined)
      await within(
        this.parts.clock,
        SEAL_TIMEOUT_MS,
        term.changes.until(() => !term.isOpening),
      );
    // Calls from other groups would otherwise keep coming.
    await term?.hold(HOLD_MS);
    await term?.drain(DRAIN_TIMEOUT_MS);
  }

  /** After `drain`. The log is sealed even for an heir, which may be about to stop too. */
  async resign(): Promise<void> {
    const { group, placement } = this.term?.running ?? {};
    const heir = (): string | undefined => placement?.candidates[0]?.run;
    // Too few members agree on nothing, and a marker would only leave the log unsealed.
    const isShort = group?.shortage !== undefined;
    if (heir() === undefined && !isShort) await group?.lastCheckpoint(CHECKPOINT_TIMEOUT_MS);
    await group?.seal(heir() === undefined && !isShort ? SEAL_TIMEOUT_MS : HANDOVER_TIMEOUT_MS);
    const run = heir();
    this.close();
    if (run !== undefined) await this.#appoint(run);
  }

  close(isDeleted = false): void {
    this.#isClosed = true;
    this.#cancelRetry?.();
    this.term?.end(isDeleted);
  }

  /** If it fails, this node goes on leading, or others find the group without a leader. */
  async #appoint(run: string): Promise<void> {
    const record = this.parts.directory.groups.get(this.record.name);
    if (record) await this.parts.catalog.appoint(record, run, this.lead.revision).catch(() => undefined);
  }

  async #delete(): Promise<void> {
    const { directory, catalog } = this.parts;
    const { name, id } = this.record;
    await this.term?.drain(DRAIN_TIMEOUT_MS);
    try {
      for (let record = directory.groups.get(name); record?.id === id; record = directory.groups.get(name))
        await catalog.delete(record);
    } catch (cause) {
      this.term?.end();
      this.#begin();
      throw new CallError('interrupted', `${name} may or may not have been deleted. ${messageOf(cause)}`);
    }
  }

  #begin(): void {
    this.#cancelRetry?.();
    this.#cancelRetry = undefined;
    if (this.#isClosed) return;
    const changed = (): void => this.#tellSoon();
    const record = this.parts.directory.groups.get(this.record.name) ?? this.record;
    const term: Term = new Term(this.parts, record, this.lead, this.trustReplay, {
      changed,
      ended: (error) => this.#ended(term, error),
    });
    [this.term, this.steward] = [term, new Steward(this.parts, term, changed)];
    changed();
  }

  #tellSoon(): void {
    if (this.#isTellingDue) return;
    this.#isTellingDue = true;
    this.parts.clock.soon(() => {
      this.#isTellingDue = false;
      this.tell();
    });
  }

  #ended(term: Term, error: unknown): void {
    const { clock, report, directory } = this.parts;
    const code = error instanceof LockstepError ? error.code : undefined;
    [this.term, this.steward] = [undefined, undefined];
    const { isFirst = false, effects } = term.running ?? {};
    this.#isUnseen = (this.#isUnseen || isFirst) && !term.hasDealt && effects?.hasActed !== true;
    const backoffMs = Math.min(FIRST_BACKOFF_MS * 2 ** this.#failures++, MAX_BACKOFF_MS);
    this.#cancelRetry = clock.after(backoffMs, () => this.#begin());
    // Another node has taken over, and the directory will soon say so.
    if (error === undefined || code === 'data-locked') return void directory.refresh().catch(() => undefined);
    const isHopeless =
      code && (HOPELESS.includes(code) || (HOPELESS_IF_REPEATED.includes(code) && this.#failures > 1));
    const message = messageOf(error);
    if (message !== this.#failure?.message)
      report({
        source: 'lockstep',
        group: this.record.name,
        level: 'error',
        text: `It can't run. ${message}`,
      });
    const giveOut = (): void => {
      this.#failure = { message, code: isHopeless ? code : undefined };
      this.tell();
    };
    if (isHopeless && term.record.hasServed !== true) this.#giveUp(term).then(giveOut, giveOut);
    else giveOut();
  }

  /** A new group's log would stand in the way of mended code. The next node to start replaces it, unless something has seen the effects of it. */
  async #giveUp(term: Term): Promise<void> {
    const hasFailed = this.#isUnseen ? 'unseen' : term.hasDealt ? 'seen' : (term.record.hasFailed ?? 'seen');
    await this.parts.catalog.amend(term.record, { hasFailed }, this.lead);
  }
}
