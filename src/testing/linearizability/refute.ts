import { add, type Bits, has, intersect, remove } from './bits.js';
import type { Budget } from './budget.js';
import { ModelThrew } from './specification.js';
import type { State, States } from './states.js';
import type { Kind, Level, Move, Timeline } from './timeline.js';

/** With more states than this at one moment, merging has not paid. */
const MOST_CELLS = 5000;

/** All the orders that end in one state, merged into one that is at least as well placed as each of them. */
interface Cell {
  readonly state: State;
  readonly owed: Bits;
  readonly spent: Bits;
  /** No more than the number of open, and of unknown, operations that any of them has spent. */
  spentCount: number;
  unknownCount: number;
  /** The steps from here that change the state, by the moves numbered below `tried`. */
  edges: { readonly move: Move; readonly to: State }[];
  tried: number;
  /** Whether all its edges must be followed again, and not only the new ones. */
  isStale: boolean;
}

class Relaxation {
  readonly cells = new Map<State, Cell>();
  /** The cells to follow, oldest first. */
  readonly queue = new Set<Cell>();
  /** The open operations and one unknown operation of each kind, numbered as they were called. */
  readonly #moves = new Map<Move, number>();
  readonly #unknownKinds = new Set<Kind>();
  readonly #states: States;
  readonly #budget: Budget;
  #calls = 0;
  #open = 0;
  #unknowns = 0;

  constructor(states: States, budget: Budget) {
    this.#states = states;
    this.#budget = budget;
    this.#reach(states.first, [], [], 0, 0);
  }

  call({ called }: Level): void {
    for (const move of called) {
      this.#budget.spend(this.cells.size);
      for (const cell of this.cells.values()) {
        if (!move.isUnknown) add(cell.owed, move.slot);
        // A count that was at its bound may have held the cell back.
        cell.isStale ||= move.isUnknown ? cell.unknownCount >= this.#unknowns : cell.spentCount >= this.#open;
        this.queue.add(cell);
      }
      if (move.isUnknown) this.#unknowns++;
      else this.#open++;
      if (move.isUnknown && this.#unknownKinds.has(move.kind)) continue;
      if (move.isUnknown) this.#unknownKinds.add(move.kind);
      this.#moves.set(move, this.#calls++);
    }
  }

  return({ due }: Level): void {
    this.#moves.delete(due);
    this.#open--;
    this.#budget.spend(this.cells.size);
    for (const cell of this.cells.values()) {
      if (has(cell.owed, due.slot)) this.cells.delete(cell.state);
      remove(cell.spent, due.slot);
      cell.spentCount = Math.max(0, cell.spentCount - 1);
      const edge = cell.edges.findLastIndex(({ move }) => move === due);
      if (edge >= 0) cell.edges.splice(edge, 1);
    }
  }

  follow(cell: Cell): void {
    const { state, owed, spent, edges } = cell;
    const oldEdges = edges.length;
    if (cell.tried < this.#calls) {
      for (const [move, number] of this.#moves) {
        const to = number < cell.tried ? undefined : this.#states.after(state, move);
        if (to !== undefined && to !== state) edges.push({ move, to });
        else if (to === state && !move.isUnknown) {
          remove(owed, move.slot);
          cell.isStale = true;
        }
      }
      this.#budget.spend(this.#moves.size >> 3);
      cell.tried = this.#calls;
    }
    const followed = cell.isStale ? edges : edges.slice(oldEdges);
    cell.isStale = false;
    for (const { move, to } of followed) {
      this.#budget.step();
      if (move.isUnknown) {
        if (cell.unknownCount < this.#unknowns)
          this.#reach(to, owed, spent, cell.spentCount, cell.unknownCount + 1);
      } else if (cell.spentCount < this.#open && !has(spent, move.slot)) {
        const wasOwed = has(owed, move.slot);
        remove(owed, move.slot);
        add(spent, move.slot);
        this.#reach(to, owed, spent, cell.spentCount + 1, cell.unknownCount);
        remove(spent, move.slot);
        if (wasOwed) add(owed, move.slot);
      }
    }
  }

  #reach(state: State, owed: Bits, spent: Bits, spentCount: number, unknownCount: number): void {
    let cell = this.cells.get(state);
    if (cell === undefined) {
      cell = {
        state,
        owed: owed.slice(),
        spent: spent.slice(),
        spentCount,
        unknownCount,
        edges: [],
        tried: 0,
        isStale: true,
      };
      this.cells.set(state, cell);
    } else {
      const owesLess = intersect(cell.owed, owed);
      const spentLess = intersect(cell.spent, spent);
      if (!owesLess && !spentLess && spentCount >= cell.spentCount && unknownCount >= cell.unknownCount)
        return;
      cell.spentCount = Math.min(cell.spentCount, spentCount);
      cell.unknownCount = Math.min(cell.unknownCount, unknownCount);
      cell.isStale = true;
    }
    this.queue.add(cell);
  }
}

/**
 * A proof of illegality whose cost grows with the number of states, not of orders. It admits every legal order and
 * some others, since it forgets which choices went together. It yields after each piece of work, and returns a level
 * that no order gets past, if it finds one.
 */
export function* refute(
  timeline: Timeline,
  states: States,
  budget: Budget,
): Generator<undefined, number | undefined> {
  const relaxation = new Relaxation(states, budget);
  for (const [number, level] of timeline.levels.entries()) {
    relaxation.call(level);
    for (const cell of relaxation.queue) {
      relaxation.queue.delete(cell);
      try {
        relaxation.follow(cell);
      } catch (error) {
        // The state may be one that no real order reaches. If one does, the search meets the same error.
        if (error instanceof ModelThrew) return undefined;
        throw error;
      }
      if (relaxation.cells.size > MOST_CELLS) return undefined;
      yield;
    }
    relaxation.return(level);
    if (relaxation.cells.size === 0) return number;
  }
  return undefined;
}
