/**
 * Tries new code on a recorded log. The log holds no reply, so the recorded code runs too, some way ahead. Its calls to
 * other groups and its effects tell which of the log's entries answer those of the new code.
 */
import { ABORT } from '../../base/effects.js';
import { LockstepError } from '../../base/errors.js';
import { Queue } from '../../base/queue.js';
import type { Reply } from '../../base/reply.js';
import { Hung } from '../../group/replay.js';
import type { Entry, TimedEntry, Witness } from '../../logging/entries.js';
import type { Program } from '../../realm/bundle/bundle.js';
import { decodeCheckpoint } from '../../replica/checkpoint.js';
import { Counterparts, isSameReply } from './counterparts.js';
import { type Difference, differences } from './differences.js';
import { Draws } from './draws.js';
import { BRIEF, type Limits, WHOLE } from './picture.js';
import { type Act, type Answer, type Call, type Logged, type Moment, Player } from './player.js';
import type { Recording } from './recording.js';
import {
  type ActReport,
  actReport,
  type CallReport,
  callReport,
  listed,
  type Outcome,
  outcomeReport,
  outcomeValue,
} from './reports.js';
import { succeed } from './successor.js';

/** New code may make a call this many positions sooner than the recorded code did. */
const LEAD = 4096;
/** How often between two entries the new code is woken for timers of its own. */
const MAX_TICKS = 1000;
const MAX_CHANGES = 50;
const TICK: Entry = { kind: 'tick' };

export interface Change extends CallReport {
  /** Null if there was no reply by the end. */
  readonly old: Outcome | null;
  readonly new: Outcome | null;
  readonly differences: readonly Difference[];
}

/** Something that only one of the two sends. */
export interface Sending {
  readonly position: number;
  readonly during: CallReport | null;
  readonly sent: ActReport;
}

/** Why nothing is known from this position on. */
export type Ending =
  | ({ readonly cause: 'no-answer'; readonly instead: readonly ActReport[] } & Sending)
  | { readonly cause: 'hung'; readonly position: number };

export interface TrialReport {
  /** The first position that the new code ran, and the last. */
  from: number;
  to: number;
  /** Whether it took over a state, as in an upgrade, or began with the log. */
  isUpgrade: boolean;
  warnings: readonly string[];
  compared: number;
  changed: number;
  readonly changedByMethod: Record<string, number>;
  readonly changes: Change[];
  addedCount: number;
  readonly added: Sending[];
  droppedCount: number;
  dropped: Sending[];
  ending: Ending | null;
  /** Between the recorded state at the end, as `first`, and the new code's. */
  state: readonly Difference[];
  /** Where the recorded code itself changed, and how many steps were left out as the log says. */
  readonly upgrades: number[];
  skipped: number;
  mismatch: Witness | null;
}

/** What the recorded code did with an entry. */
interface Precedent extends TimedEntry {
  readonly position: number;
  readonly answers: readonly Answer[];
  /** Before the entry. */
  readonly wakeAt: number;
  readonly random: readonly [start: number, end: number];
}

const isNews = (act: Act): boolean => act.kind === 'event' || act.method !== ABORT;

export interface TrialOptions {
  readonly from: number;
  readonly to: number;
  readonly listsAll: boolean;
  /** Whether the new code runs the steps that the log leaves out. */
  readonly unskips: boolean;
}

class Trial {
  readonly #report: TrialReport;
  readonly #old: Player;
  readonly #new: Player;
  readonly #limits: Limits;
  readonly #counterparts = new Counterparts();
  readonly #precedents = new Queue<Precedent>();
  /** The replies that only one of the two has given so far. */
  readonly #halves = new Map<number, { readonly call: Call; old?: Reply; new?: Reply }>();
  #draws: Draws | undefined;
  #isRunningOld = true;

  constructor(
    private readonly recording: Recording,
    private readonly program: Program,
    private readonly options: TrialOptions,
  ) {
    const { from, to, listsAll, unskips } = options;
    this.#old = recording.playerBefore(from);
    this.#new = new Player(() => program, unskips ? [] : recording.skips);
    this.#limits = listsAll ? WHOLE : BRIEF;
    this.#report = {
      ...{ from, to, isUpgrade: false, warnings: [], compared: 0, changed: 0, changes: [] },
      changedByMethod: Object.create(null) as Record<string, number>,
      ...{ addedCount: 0, added: [], droppedCount: 0, dropped: [], ending: null, state: [] },
      ...{ upgrades: [], skipped: 0, mismatch: null },
    };
  }

  async run(): Promise<TrialReport> {
    const report = this.#report;
    try {
      if (this.options.from > 1 || this.#old.moment.position > 0) await this.#takeOver();
      if (report.ending === null) await this.#compare();
    } catch (error) {
      if (!(error instanceof Hung) || this.#isRunningOld) throw error;
      report.ending = { cause: 'hung', position: Math.max(this.#new.moment.position, report.from) };
    } finally {
      this.#old.close();
      this.#new.close();
    }
    this.#conclude();
    return report;
  }

  /** An upgrade waits until nothing is suspended. In a busy group that is so only at a checkpoint, within an entry. */
  async #takeOver(): Promise<void> {
    const [{ recording }, old, report, { from, to }] = [this, this.#old, this.#report, this.options];
    const checkpoint = (): Uint8Array | undefined =>
      old.moment.checkpoint ??
      recording.starts.find(({ position }) => position === old.moment.position)?.checkpoint;
    const isReady = (): boolean =>
      old.moment.position >= from - 1 && (old.isAtRest || checkpoint() !== undefined);
    if (
      !isReady() &&
      !(await recording.play(old.moment.position, to, (each) => (old.apply(each), isReady())))
    ) {
      const text = `From position ${from} to ${to} an operation is always under way, so new code can't take over there. Begin earlier.`;
      throw new LockstepError('data-missing', text);
    }
    [report.from, report.isUpgrade] = [old.moment.position + 1, true];
    const bytes = old.isAtRest ? undefined : checkpoint();
    const giver = bytes ? recording.player().restore(decodeCheckpoint(bytes)) : old;
    this.#isRunningOld = false;
    try {
      await recording.each([old.moment], to, () => this.#succeed(giver));
    } finally {
      if (giver !== old) giver.close();
    }
  }

  #succeed(giver: Player): boolean {
    const [player, { position }, { random }] = [this.#new, giver.moment, giver.machine.execution];
    const taken = succeed(giver, this.program, (act) => this.#sendsAnew(act, position));
    if (taken === undefined) return true;
    this.#report.warnings = taken.warnings;
    player.restore(taken.checkpoint);
    for (const [at, call] of giver.open)
      player.open.set(at, { ...(this.#old.open.get(at) ?? call), state: call.state });
    const start = random.offset;
    // The calls that the checkpoint held back run in the rest of its entry.
    if (giver !== this.#old) {
      const { acts, answers } = giver.resume().moment;
      for (const act of acts.filter(isNews)) this.#counterparts.record(act, position);
      for (const answer of answers) this.#answered('old', answer);
    }
    this.#allowDraws(start, random.offset);
    return this.#take(player.resume(taken.requests).moment);
  }

  #allowDraws(start: number, end: number): void {
    const { execution, genesis } = this.#new.machine;
    execution.random = this.#draws ??= new Draws(Buffer.from(genesis.seed, 'hex'));
    this.#draws.allow(start, end);
  }

  async #compare(): Promise<void> {
    const [precedents, { to }] = [this.#precedents, this.options];
    const isEnded =
      (await this.recording.play(this.#old.moment.position, to, (logged) => {
        precedents.push(this.#runOld(logged));
        return precedents.size > LEAD && this.#runNew(precedents.shift() as Precedent);
      })) || (await this.recording.each(precedents.toArray(), to, (precedent) => this.#runNew(precedent)));
    if (isEnded) return;
    // A call that takes longer under the new code is given the time that it needs.
    const isLate = (): boolean =>
      [...this.#halves].some(
        ([at, { old }]) => old !== undefined && this.#new.open.get(at)?.state !== 'parked',
      );
    await this.recording.each([{ position: to }], to, () => this.#tickWhile(isLate));
  }

  #runOld(logged: Logged): Precedent {
    const old = this.#old;
    const before = logged.position === 1 ? undefined : old.machine;
    const [wakeAt, start, code] = [
      before?.wakeAt ?? 0,
      before?.execution.random.offset ?? 0,
      old.profile?.code,
    ];
    this.#isRunningOld = true;
    const { answers, acts } = old.apply(logged);
    this.#isRunningOld = false;
    if (code !== undefined && code !== old.profile?.code) this.#report.upgrades.push(logged.position);
    for (const act of acts.filter(isNews)) this.#counterparts.record(act, logged.position);
    const { position, time, entry } = logged;
    return { position, time, entry, answers, wakeAt, random: [start, old.machine.execution.random.offset] };
  }

  /** Returns true if the trial has ended. */
  #runNew({ position, time, entry, answers, wakeAt, random }: Precedent): boolean {
    const player = this.#new;
    // A node logs a tick when a timer is due, and this one knew only of the recorded code's.
    const followsOutage = position === 1 || entry.kind === 'restart' || entry.kind === 'leap';
    if (!followsOutage && this.#tickWhile((dueAt) => dueAt < Math.min(time, wakeAt))) return true;
    if (position > 1) this.#allowDraws(...random);
    for (const answer of answers) this.#answered('old', answer);
    return this.#take(
      player.apply({ position, time, entry: this.#translate(entry), witnesses: [], endsRecord: false }),
    );
  }

  #translate(entry: Entry): Entry {
    // An upgrade held back calls, as any marker does.
    if (entry.kind === 'upgrade') return { kind: 'marker', purpose: 'update' };
    if (entry.kind !== 'reply') return entry;
    const call = this.#counterparts.answer(entry.call, entry.reply);
    return call === undefined ? TICK : { ...entry, call };
  }

  #tickWhile(isWanted: (dueAt: number) => boolean): boolean {
    for (let ticks = 0; ticks < MAX_TICKS; ticks++) {
      const time = this.#new.machine.wakeAt;
      if (time === Infinity || !isWanted(time)) break;
      if (this.#take(this.#new.interject({ time, entry: TICK }))) return true;
    }
    return false;
  }

  /** Gives each of the new code's calls its answer now, if the log has had that already. True if there is none. */
  #take(first: Moment): boolean {
    const { position, time } = first;
    const due = new Queue<Entry>();
    for (let moment = first; ;) {
      for (const answer of moment.answers) this.#answered('new', answer);
      for (const act of moment.acts) {
        const counterpart = isNews(act) ? this.#counterparts.claim(act) : undefined;
        if (counterpart === undefined && this.#sendsAnew(act, position)) return true;
        if (act.kind === 'event') continue;
        const reply = counterpart ? counterpart.reply : '=null';
        if (reply !== undefined) due.push({ kind: 'reply', call: act.id, reply });
        else if (counterpart) counterpart.awaitedAs = act.id;
      }
      const entry = due.shift();
      if (entry === undefined) return false;
      moment = this.#new.interject({ time, entry });
    }
  }

  /** Returns true if the new code waits for an answer. One that was made up would make all that follows a guess. */
  #sendsAnew(act: Act, position: number): boolean {
    const report = this.#report;
    if (act.kind === 'call' && !act.oneWay) {
      const others = [...this.#counterparts.unclaimed].filter(
        (other) =>
          other.act.kind === 'call' &&
          other.act.cause?.position === act.cause?.position &&
          (act.cause ?? other.position === position),
      );
      const instead = listed(others, BRIEF).map((other) => actReport(other.act, this.#limits));
      report.ending = { cause: 'no-answer', ...this.#sending(act, position), instead };
      return true;
    }
    if (isNews(act) && this.#hasRoom(report.addedCount++)) report.added.push(this.#sending(act, position));
    return false;
  }

  #sending(act: Act, position: number): Sending {
    const { cause } = act;
    return {
      position,
      during: cause ? callReport(cause, this.#limits) : null,
      sent: actReport(act, this.#limits),
    };
  }

  #hasRoom(count: number): boolean {
    return this.options.listsAll || count < MAX_CHANGES;
  }

  #answered(side: 'old' | 'new', { call, reply }: Answer): void {
    const half = this.#halves.get(call.position) ?? { call };
    half[side] = reply;
    if (half.old === undefined || half.new === undefined) return void this.#halves.set(call.position, half);
    this.#halves.delete(call.position);
    this.#judge(call, half.old, half.new);
  }

  #judge(call: Call, old: Reply | undefined, fresh: Reply | undefined): void {
    const [report, limits] = [this.#report, this.#limits];
    report.compared++;
    if (old && fresh && isSameReply(old, fresh)) return;
    report.changedByMethod[call.method] = (report.changedByMethod[call.method] ?? 0) + 1;
    if (!this.#hasRoom(report.changed++)) return;
    const sideOf = (reply: Reply): { roots: Map<string, unknown> } => ({
      roots: new Map(Object.entries(outcomeValue(reply))),
    });
    report.changes.push({
      ...callReport(call, limits),
      old: old ? outcomeReport(old, limits) : null,
      new: fresh ? outcomeReport(fresh, limits) : null,
      differences: old && fresh ? differences(sideOf(old), sideOf(fresh)) : [],
    });
  }

  #conclude(): void {
    const [report, { open }] = [this.#report, this.#new];
    const { ending } = report;
    if (ending) report.to = ending.position;
    else {
      for (const half of this.#halves.values()) this.#judge(half.call, half.old, half.new);
      report.state = differences(this.#old, this.#new);
    }
    report.changes.sort((a, b) => (a.position ?? 0) - (b.position ?? 0));
    const dropped = [...this.#counterparts.unclaimed].filter(
      ({ act, position }) => !ending || (position < ending.position && !open.has(act.cause?.position ?? 0)),
    );
    report.droppedCount = dropped.length;
    report.dropped = dropped
      .filter((_, index) => this.#hasRoom(index))
      .map(({ act, position }) => this.#sending(act, position));
    const isTried = (position: number): boolean => position >= report.from && position <= report.to;
    if (!this.options.unskips)
      report.skipped = this.recording.skips.filter(({ step }) => isTried(step.position)).length;
    report.mismatch = this.#old.mismatch ?? null;
  }
}

export function tryCode(recording: Recording, program: Program, options: TrialOptions): Promise<TrialReport> {
  return new Trial(recording, program, options).run();
}
