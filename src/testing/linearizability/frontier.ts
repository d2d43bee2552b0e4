import { Heap } from '../../scheduler/heap.js';
import { type Bits, isSubset } from './bits.js';
import type { Budget } from './budget.js';
import type { State } from './states.js';
import type { Move } from './timeline.js';

/**
 * A legal order of some operations, which includes all that returned before its level. An open operation is
 * _owed_, _spent_, or neither: _optional_. It becomes optional once there is a place in the order where it would
 * have had no effect. It may stay there or move later, so a read never splits the search, and nothing is assumed
 * about what it does to other states. An unknown operation is optional from its call, for ever.
 */
export interface Node {
  readonly parent: Node | undefined;
  readonly level: number;
  readonly state: State;
  readonly owed: Bits;
  readonly spent: Bits;
  readonly spentUnknowns: Bits;
  /** What the node adds to its parent's order. An operation that comes again later has moved there. */
  readonly placed: readonly Move[];
  /** The moves to try next. */
  stage: 'likely' | 'known' | 'unknown' | 'done';

  // The rest orders the search, and changes no verdict.
  readonly unknownCount: number;
  /** How many of its steps left behind a state that some operation seems to need, and the last such state. */
  readonly strandings: number;
  readonly stranded: State | undefined;
  /** The hint's rank of the last hinted step. */
  readonly rank: number;
  /** The cost of its steps in this level, which is negative if they seem to lead somewhere. */
  readonly credit: number;
  /** Lower is tried sooner. */
  cost: number;
}

interface Ticket {
  readonly node: Node;
  readonly stage: Node['stage'];
  readonly cost: number;
}

/** Registers need unknown operations tried early, and banks late, so two queues take turns. */
const UNKNOWN_COST = { eager: 2, wary: 25 };
const EAGER_EVERY = 4;
const STAGE_COST = 1;

const newQueue = (): Heap<Ticket> =>
  new Heap(
    (a, b) => a.cost < b.cost,
    ({ node, stage }) => node.stage === stage,
  );

/** Whatever can follow `b` can follow `a`, given one level and one state. */
function dominates(a: Node, b: Node): boolean {
  return isSubset(a.owed, b.owed) && isSubset(a.spent, b.spent) && isSubset(a.spentUnknowns, b.spentUnknowns);
}

/** The nodes of one level. */
export class Frontier {
  /** For each state, the nodes that no other dominates. */
  readonly #best = new Map<State, Node[]>();
  readonly #wary = newQueue();
  readonly #eager: Heap<Ticket> | undefined;
  #turn = 0;

  constructor(hasUnknowns: boolean) {
    this.#eager = hasUnknowns ? newQueue() : undefined;
  }

  get isDone(): boolean {
    return this.#wary.peek() === undefined;
  }

  /** False if another node is at least as good. Otherwise it replaces those that it is better than. */
  admit(node: Node, budget: Budget): boolean {
    const rivals = this.#best.get(node.state) ?? [];
    budget.spend(8 + (rivals.length >> 1));
    if (rivals.some((rival) => dominates(rival, node))) return false;
    let kept = 0;
    for (const rival of rivals) {
      if (dominates(node, rival)) rival.stage = 'done';
      else rivals[kept++] = rival;
    }
    rivals.length = kept;
    if (kept === 0) this.#best.set(node.state, [node]);
    else rivals.push(node);
    return true;
  }

  /** Queues the node for its present stage. */
  push(node: Node): void {
    const { stage } = node;
    if (stage === 'done') return;
    const cost = node.cost + (stage === 'likely' ? 0 : STAGE_COST);
    const unknowns = node.unknownCount + Number(stage === 'unknown');
    this.#wary.push({ node, stage, cost: cost + UNKNOWN_COST.wary * unknowns });
    this.#eager?.push({ node, stage, cost: cost + UNKNOWN_COST.eager * unknowns });
  }

  pop(): Node | undefined {
    return (++this.#turn % EAGER_EVERY === 0 && this.#eager ? this.#eager : this.#wary).pop()?.node;
  }
}
