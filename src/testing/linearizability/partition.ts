import type { Budget, Memory } from './budget.js';
import { refute } from './refute.js';
import { Search } from './search.js';
import { type Entry, inconsistencyError, type Specification } from './specification.js';
import { States } from './states.js';
import { Timeline } from './timeline.js';

/** The refutation gets a share of the work only while the search has been stuck for longer than this. */
const PATIENCE = 20_000;

/** A legal order, which is whole unless there is a `failure`. */
export interface Finding {
  readonly order: readonly Entry[];
  readonly failure?: { readonly stuck: Entry; readonly state: unknown };
}

/** What can be seen of a search from outside while it runs. */
export interface Progress {
  readonly memory: Memory;
  /** The operation whose return no order has got past yet. */
  waiting?: Entry;
}

/** The hint's order, if it is a linearization as it stands. */
export function followHint(specification: Specification, entries: readonly Entry[]): Entry[] | undefined {
  if (entries.some(({ rank, operation }) => rank === Infinity && operation.return < Infinity))
    return undefined;
  const order = entries.filter(({ rank }) => rank < Infinity).sort((a, b) => a.rank - b.rank);
  let now = -Infinity;
  for (const { operation } of order) {
    now = Math.max(now, operation.call);
    if (operation.return < now) return undefined;
  }
  return specification.replay(order).refused ? undefined : order;
}

/** Runs the search and the refutation side by side. Returns the first level known to be out of reach. */
function* race(
  search: Search,
  timeline: Timeline,
  refutation: Generator<undefined, number | undefined>,
  budget: Budget,
  progress: Progress,
): Generator<undefined, number> {
  let [depth, stuckFor, lead] = [search.depth, 0, 0];
  let isRefuting = true;
  let refuted: number | undefined;
  let grace = 50 * PATIENCE;
  for (const steps = search.run(); ; yield) {
    const before = budget.work;
    if (isRefuting && lead > 0) {
      const { done, value } = refutation.next();
      lead -= budget.work - before;
      if (done === true) [isRefuting, refuted] = [false, value];
      continue;
    }
    // The verdict is known, but an order that reaches the wrong step explains it better.
    if (
      refuted !== undefined &&
      (depth >= refuted || grace < 0 || budget.isHalfSpent || progress.memory.isHalfFull)
    )
      return refuted;
    if (steps.next().done === true) return search.depth;
    const work = budget.work - before;
    stuckFor = search.depth > depth ? 0 : stuckFor + work;
    depth = search.depth;
    progress.waiting = timeline.levels[depth]?.due;
    if (stuckFor > PATIENCE) lead += work;
    if (refuted !== undefined) grace -= work;
  }
}

/** Decides one partition. It yields after each small piece of work, so that others can have their turn. */
export function* checkPartition(
  specification: Specification,
  entries: readonly Entry[],
  progress: Progress,
): Generator<undefined, Finding> {
  const { memory } = progress;
  const { budget } = specification;
  for (let guessesOverwrites = true; ; guessesOverwrites = false) {
    memory.bytes = 0;
    const timeline = new Timeline(entries, specification.fingerprints, memory);
    const states = new States(specification, memory);
    const search = new Search(timeline, states, budget, memory, guessesOverwrites);
    const level = yield* race(search, timeline, refute(timeline, states, budget), budget, progress);
    const stuck = timeline.levels[level]?.due;
    const order = search.order();
    if (stuck) states.audit([...order, stuck]);
    const { state, refused } = specification.replay(order);
    if (refused === undefined) return stuck ? { order, failure: { stuck, state } } : { order };
    if (!guessesOverwrites) throw inconsistencyError(refused);
  }
}
