import { add, type Bits, has, remove } from './bits.js';
import type { Budget, Memory } from './budget.js';
import { Frontier, type Node } from './frontier.js';
import { Resemblance } from './resemblance.js';
import type { State, States } from './states.js';
import type { Kind, Move, Timeline } from './timeline.js';

/** Weights in the order of search, chosen with bench/linearizability.js. They change no verdict. */
const COST = { met: -2, spent: 1, stranding: 30, strange: 3, suggested: -3, picky: -2, detour: 4 };
/** A level this far behind the head gets half of the head's share of a sweep. */
const HALF_SHARE_LEVELS = 8;
/** The largest share that is spent on looking for a way round a stranding. */
const DOUBT_SHARE = 256;
const OVERWRITE_PATIENCE = 16;

/** An operation that few states allow says much about the order. */
function pickiness({ refusals, tries }: Kind): number {
  return refusals / (tries + 1);
}

/** Whether one of the last few steps stranded this state. */
function hasStranded(last: Node, state: State): boolean {
  let node: Node | undefined = last;
  for (let count = 0; node && node.strandings > 0 && count < 16; count++, node = node.parent) {
    if (node.stranded === state) return true;
  }
  return false;
}

/** A complete search for a linearization of one partition, placing each operation just in time for its return. */
export class Search {
  /** The first node to reach the highest level. */
  #deepest: Node;
  /** Where sweeps end. It follows a node that has stranded an operation only once no better one has been found. */
  #head: Node;
  /** Every level below this has been searched to the end. */
  #lowest = 0;
  /** Whether a stranded state has come back, which shows that leaving one behind means little in this model. */
  #statesRecur = false;
  readonly #frontiers: (Frontier | undefined)[] = [];
  readonly #timeline: Timeline;
  readonly #states: States;
  readonly #budget: Budget;
  readonly #memory: Memory;
  readonly #resemblance: Resemblance;
  readonly #guessesOverwrites: boolean;

  /** With `guessesOverwrites`, no order is missed, but the one found must be replayed: see `#overwritten`. */
  constructor(
    timeline: Timeline,
    states: States,
    budget: Budget,
    memory: Memory,
    guessesOverwrites: boolean,
  ) {
    this.#timeline = timeline;
    this.#states = states;
    this.#budget = budget;
    this.#memory = memory;
    this.#guessesOverwrites = guessesOverwrites;
    this.#resemblance = new Resemblance(timeline, memory);
    this.#head = this.#deepest = {
      parent: undefined,
      state: states.first,
      owed: [],
      spent: [],
      spentUnknowns: [],
      unknownCount: 0,
      strandings: 0,
      stranded: undefined,
      placed: [],
      rank: -1,
      credit: 0,
      level: -1,
      cost: 0,
      stage: 'done',
    };
    this.#advance(this.#deepest);
  }

  /** How many returns the longest order gets past. */
  get depth(): number {
    return this.#deepest.level;
  }

  /** The longest order found. */
  order(): Move[] {
    const backwards = new Set<Move>();
    for (let node: Node | undefined = this.#deepest; node; node = node.parent) {
      for (const move of node.placed.toReversed()) backwards.add(move);
    }
    return [...backwards].reverse();
  }

  /**
   * Yields after each piece of work, and ends when an order is whole or none is left to try. While it gains depth
   * it is greedy. When it is stuck it sweeps up through the levels behind, each time from further back and with
   * twice the share, so that neither a hopeless level nor a wrong early choice can trap it.
   */
  *run(): Generator<undefined, void> {
    let share = 1;
    while (this.depth < this.#timeline.levels.length) {
      while (this.#lowest <= this.depth && this.#frontiers[this.#lowest]?.isDone !== false) {
        this.#frontiers[this.#lowest++] = undefined;
      }
      if (this.#lowest > this.depth) return;
      if (share > DOUBT_SHARE && this.depth > this.#head.level) [this.#head, share] = [this.#deepest, 1];
      const head = this.#head;
      const from = Math.max(this.#lowest, head.level - Math.floor((share - 1) / 2));
      this.#budget.spend(1 + (Math.max(0, head.level - from) >> 2));
      for (let level = from; level <= head.level && this.#head === head; level++) {
        const frontier = this.#frontiers[level];
        let left = share / (1 + (head.level - level) / HALF_SHARE_LEVELS);
        while (frontier && left-- > 0 && this.#head === head) {
          const node = frontier.pop();
          if (node === undefined) break;
          this.#expand(node);
          frontier.push(node);
          yield;
        }
      }
      share = this.#head === head ? 2 * share : 1;
    }
  }

  /** Tries the node's next class of moves. */
  #expand(node: Node): void {
    const open = this.#timeline.open(node.level);
    const unknowns = this.#timeline.levels[node.level]?.unknowns ?? 0;
    const { stage } = node;
    node.stage = stage === 'likely' ? 'known' : stage === 'known' && unknowns > 0 ? 'unknown' : 'done';
    const [due] = open;
    const hinted = due && has(node.owed, due.slot) ? this.#hinted(node, open, unknowns) : undefined;
    const likely = hinted ?? (due && has(node.owed, due.slot) ? due : undefined);
    if (stage === 'likely') {
      if (likely) this.#place(node, likely, likely === hinted);
      else this.#advance(node);
    } else if (stage === 'known') {
      // Of two operations of a kind, the one that returns first goes first, unless only the other is owed.
      const tried = new Map<Kind, boolean>();
      for (const move of open) {
        const isOwed = has(node.owed, move.slot);
        const twinIsOwed = tried.get(move.kind);
        if (has(node.spent, move.slot) || twinIsOwed === true || (twinIsOwed === false && !isOwed)) continue;
        tried.set(move.kind, isOwed);
        if (move !== likely) this.#place(node, move, false);
      }
    } else {
      const tried = new Set<Kind>();
      this.#budget.spend(unknowns >> 2);
      for (const move of this.#timeline.unknowns.slice(0, unknowns)) {
        if (has(node.spentUnknowns, move.slot) || tried.has(move.kind)) continue;
        tried.add(move.kind);
        this.#place(node, move, false);
      }
    }
  }

  /** The move that the hint puts next. */
  #hinted(node: Node, open: readonly Move[], unknowns: number): Move | undefined {
    if (!this.#timeline.isHinted) return undefined;
    let next: Move | undefined;
    for (const move of open.concat(this.#timeline.unknowns.slice(0, unknowns))) {
      if (move.rank >= (next?.rank ?? Infinity)) continue;
      if (has(move.isUnknown ? node.spentUnknowns : node.spent, move.slot)) continue;
      if (move.rank <= node.rank && (move.isUnknown || !has(node.owed, move.slot))) continue;
      const state = this.#states.after(node.state, move);
      if (state && (state !== node.state || (!move.isUnknown && has(node.owed, move.slot)))) next = move;
    }
    return next;
  }

  #place(parent: Node, move: Move, isHinted: boolean): void {
    const state = this.#states.after(parent.state, move);
    const hasEffect = state !== parent.state;
    if (state === undefined || (!hasEffect && (move.isUnknown || !has(parent.owed, move.slot)))) return;
    const owed = parent.owed.slice();
    const spent = move.isUnknown ? parent.spent : parent.spent.slice();
    const spentUnknowns = move.isUnknown ? parent.spentUnknowns.slice() : parent.spentUnknowns;
    if (hasEffect) add(move.isUnknown ? spentUnknowns : spent, move.slot);
    if (!move.isUnknown) remove(owed, move.slot);
    const placed = this.#overwritten(parent, move, state, owed);
    placed.push(move);
    this.#excuse(this.#timeline.open(parent.level), state, owed, placed);
    const due = this.#timeline.due(parent.level);
    // If `due` is optional, other moves can wait for the next level, unless they make way for it to come after them.
    const isDetour = move !== due && !has(parent.owed, due.slot);
    if (isDetour) add(owed, due.slot);
    this.#statesRecur ||= hasStranded(parent, state);
    const strands = !isHinted && this.#strands(parent.state, state, parent.level, owed);
    const isSuggested = isHinted || this.#resemblance.leadsOn(parent.state, state);
    const node: Node = {
      parent,
      state,
      owed,
      spent,
      spentUnknowns,
      unknownCount: parent.unknownCount + Number(move.isUnknown),
      strandings: parent.strandings + Number(strands),
      stranded: strands ? parent.state : parent.stranded,
      placed,
      rank: move.rank < Infinity ? move.rank : parent.rank,
      credit:
        parent.credit +
        (isDetour ? COST.detour : 0) +
        (isSuggested ? COST.suggested : COST.picky * pickiness(move.kind)),
      level: parent.level,
      cost: 0,
      stage: 'likely',
    };
    if (hasEffect && move === due) this.#advance(node);
    else this.#offer(node);
  }

  /**
   * Makes optional the owed operations that could go just before `move` without changing where it leads, as one
   * write can before another. Only the whole run of them is tested. That any part of it will do is a guess.
   */
  #overwritten({ state, level }: Node, move: Move, target: State, owed: Bits): Move[] {
    const run: Move[] = [];
    if (!this.#guessesOverwrites) return run;
    let end = state;
    for (const other of this.#timeline.open(level)) {
      if (move.kind.overwrites < -OVERWRITE_PATIENCE) break;
      if (!has(owed, other.slot)) continue;
      const alone = this.#states.after(state, other);
      const next = alone && end !== state ? this.#states.after(end, other) : alone;
      if (next === undefined || (run.length > 0 && other.kind.refusals > 0)) continue;
      if (this.#strands(next, target, level, owed)) continue;
      if (this.#states.after(next, move) === target) {
        move.kind.overwrites += OVERWRITE_PATIENCE;
        remove(owed, other.slot);
        run.push(other);
        end = next;
      } else move.kind.overwrites--;
    }
    return run;
  }

  #strands(before: State, after: State, level: number, owed: Bits): boolean {
    if (this.#statesRecur) return false;
    const now = this.#timeline.due(level).operation.return;
    const isWaiting = ({ operation, slot }: Move): boolean =>
      operation.call > now || (operation.return >= now && has(owed, slot));
    return this.#resemblance.strands(before, after, isWaiting);
  }

  /** Makes optional the owed operations that are legal in `state` and leave it as it is. */
  #excuse(moves: readonly Move[], state: State, owed: Bits, placed: Move[]): void {
    for (const move of moves) {
      if (move.isUnknown || !has(owed, move.slot) || !this.#states.keeps(state, move)) continue;
      remove(owed, move.slot);
      placed.push(move);
    }
  }

  /** Takes the node past the return that is due, and past each after it whose operation is spent. */
  #advance(parent: Node): void {
    const { levels } = this.#timeline;
    const [owed, spent] = [parent.owed.slice(), parent.spent.slice()];
    const placed: Move[] = [];
    let { level } = parent;
    for (let current = levels[level]; ;) {
      if (current) remove(spent, current.due.slot);
      current = levels[++level];
      if (current === undefined) break;
      for (const move of current.called) if (!move.isUnknown) add(owed, move.slot);
      this.#excuse(current.called, parent.state, owed, placed);
      if (!has(spent, current.due.slot)) break;
    }
    this.#offer({ ...parent, parent, owed, spent, placed, credit: 0, level, stage: 'likely' });
  }

  #offer(node: Node): void {
    if (node.level > this.depth) this.#deepest = node;
    if (node.level > this.#head.level && node.strandings <= this.#head.strandings) this.#head = node;
    const frontier = this.#frontier(node.level);
    if (!frontier.admit(node, this.#budget)) return;
    const ownsUnknowns = node.spentUnknowns !== node.parent?.spentUnknowns;
    const words = 2 * node.owed.length + node.placed.length + (ownsUnknowns ? node.spentUnknowns.length : 0);
    this.#memory.hold(640 + 8 * words);
    node.cost = this.#cost(node);
    frontier.push(node);
  }

  /** It is good to have met operations that few states allow, and to have kept the others in hand. */
  #cost(node: Node): number {
    let cost = COST.stranding * node.strandings + node.credit;
    for (const { slot, kind } of this.#timeline.open(node.level)) {
      if (has(node.spent, slot)) cost += COST.spent;
      else if (!has(node.owed, slot)) cost += COST.met * pickiness(kind);
    }
    return cost + COST.strange * this.#resemblance.strangeness(node.state);
  }

  #frontier(level: number): Frontier {
    while (this.#frontiers.length <= level) this.#frontiers.push(undefined);
    let frontier = this.#frontiers[level];
    if (frontier === undefined) {
      this.#memory.hold(800);
      frontier = new Frontier((this.#timeline.levels[level]?.unknowns ?? 0) > 0);
      this.#frontiers[level] = frontier;
    }
    return frontier;
  }
}
