import { Heap } from '../../scheduler/heap.js';
import { add, type Bits, has, isSubset, remove } from './bits.js';
import type { Budget, Memory } from './budget.js';
import { Resemblance } from './resemblance.js';
import type { State, States } from './states.js';
import type { Kind, Move, Timeline } from './timeline.js';

/**
 * A legal order of some operations, which includes all that returned before its level. An open operation is
 * _owed_, _spent_, or neither: _optional_. It becomes optional once there is a place in the order where it would
 * have had no effect. It may stay there or move later, so a read never splits the search, and nothing is assumed
 * about what it does to other states. An unknown operation is optional from its call, for ever.
 */
interface Node {
  readonly parent: Node | undefined;
  readonly state: State;
  readonly owed: Bits;
  readonly spent: Bits;
  readonly spentUnknowns: Bits;
  readonly unknownCount: number;
  /** What the node adds to its parent's order. An operation that comes again later has moved there. */
  readonly placed: readonly Move[];
  /** The hint's rank of the last operation that changed the state. */
  readonly rank: number;
  /** How many steps in this level were ones that the hint or an output suggested. */
  readonly credit: number;
  level: number;
  /** Lower is tried sooner. */
  cost: number;
  stage: 'likely' | 'known' | 'unknown' | 'done';
}

interface Frontier {
  readonly queue: Heap<Node>;
  /** For each state, the nodes that no other dominates. */
  readonly best: Map<State, Node[]>;
}

/** Weights of the order of search. They change no verdict. */
const COST = { met: -4, spent: 1, unknown: 2, strange: 3, credit: -3, stage: 1 };
/** A level this far behind the deepest gets half of its share of a sweep. */
const HALF_SHARE_LEVELS = 8;
const OVERWRITE_PATIENCE = 16;

/** Whatever can follow `b` can follow `a`, given one level and one state. */
function dominates(a: Node, b: Node): boolean {
  return isSubset(a.owed, b.owed) && isSubset(a.spent, b.spent) && isSubset(a.spentUnknowns, b.spentUnknowns);
}

/** A complete search for a linearization of one partition, placing each operation just in time for its return. */
export class Search {
  /** The first node to reach the highest level. */
  #deepest: Node;
  /** Every level below this has been searched to the end. */
  #lowest = 0;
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
    this.#resemblance = new Resemblance(timeline);
    this.#deepest = {
      parent: undefined,
      state: states.first,
      owed: [],
      spent: [],
      spentUnknowns: [],
      unknownCount: 0,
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
      const { depth } = this;
      while (this.#lowest <= depth && !this.#frontiers[this.#lowest]?.queue.peek()) {
        this.#frontiers[this.#lowest++] = undefined;
      }
      if (this.#lowest > depth) return;
      const from = Math.max(this.#lowest, depth - Math.floor((share - 1) / 2));
      this.#budget.spend(1 + ((depth - from) >> 2));
      for (let level = from; level <= depth && this.depth === depth; level++) {
        const queue = this.#frontiers[level]?.queue;
        let left = share / (1 + (depth - level) / HALF_SHARE_LEVELS);
        while (left > 0 && this.depth === depth) {
          const node = queue?.pop();
          if (node === undefined) break;
          if (this.#expand(node)) queue?.push(node);
          left--;
          yield;
        }
      }
      share = this.depth === depth ? 2 * share : 1;
    }
  }

  /** Tries the node's next class of moves. True if it has more. */
  #expand(node: Node): boolean {
    const open = this.#timeline.open(node.level);
    const unknowns = this.#timeline.levels[node.level]?.unknowns ?? 0;
    const { stage } = node;
    node.cost += COST.stage;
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
    return node.stage !== 'done';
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
    const isSuggested = isHinted || this.#resemblance.leadsOn(parent.state, state);
    const node: Node = {
      parent,
      state,
      owed,
      spent,
      spentUnknowns,
      unknownCount: parent.unknownCount + Number(move.isUnknown),
      placed,
      rank: move.rank < Infinity ? move.rank : parent.rank,
      credit: parent.credit + Number(isSuggested),
      level: parent.level,
      cost: 0,
      stage: 'likely',
    };
    if (hasEffect && move === this.#timeline.levels[node.level]?.due) this.#advance(node);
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
      if (this.#states.after(next, move) === target) {
        move.kind.overwrites += OVERWRITE_PATIENCE;
        remove(owed, other.slot);
        run.push(other);
        end = next;
      } else move.kind.overwrites--;
    }
    return run;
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
    const { queue, best } = this.#frontier(node.level);
    const rivals = best.get(node.state) ?? [];
    this.#budget.spend(8 + (rivals.length >> 1));
    if (rivals.some((rival) => dominates(rival, node))) return;
    let kept = 0;
    for (const rival of rivals) {
      if (dominates(node, rival)) rival.stage = 'done';
      else rivals[kept++] = rival;
    }
    rivals.length = kept;
    best.set(node.state, kept === 0 ? [node] : rivals.concat(node));
    const ownsUnknowns = node.spentUnknowns !== node.parent?.spentUnknowns;
    const words = 2 * node.owed.length + node.placed.length + (ownsUnknowns ? node.spentUnknowns.length : 0);
    this.#memory.hold(560 + 8 * words);
    node.cost = this.#cost(node);
    queue.push(node);
  }

  /** It is good to have met operations that few states allow, and to have kept the others in hand. */
  #cost(node: Node): number {
    let cost = COST.unknown * node.unknownCount + COST.credit * node.credit;
    for (const { slot, kind } of this.#timeline.open(node.level)) {
      if (!has(node.owed, slot)) cost += (COST.met * kind.refusals) / (kind.tries + 1);
      if (has(node.spent, slot)) cost += COST.spent;
    }
    return cost + COST.strange * this.#resemblance.strangeness(node.state);
  }

  #frontier(level: number): Frontier {
    while (this.#frontiers.length <= level) this.#frontiers.push(undefined);
    let frontier = this.#frontiers[level];
    if (frontier === undefined) {
      this.#memory.hold(400);
      frontier = {
        queue: new Heap(
          (a, b) => a.cost < b.cost,
          (node) => node.stage !== 'done',
        ),
        best: new Map(),
      };
      this.#frontiers[level] = frontier;
    }
    return frontier;
  }
}
