/** Makes a run's steps as they are needed, since how many fit in its time is not known ahead. */
import { describeFault, EFFECT_FAULTS, type Fault, type FaultKind, NETWORK_FAULTS } from '../faults.js';
import type { FaultStep, Step } from '../plan.js';
import { Random } from '../random.js';
import type { Prepared } from '../scenario.js';

const NODE_FAULTS: readonly FaultKind[] = [
  'crash-member',
  'crash-node',
  'pause-node',
  'restart-node',
  'checkpoint',
];
/** A hang would take its whole time-out in real time. */
const BRIEF_EFFECT_FAULTS = EFFECT_FAULTS.filter((kind) => kind !== 'hang-effect');
/** Each deck deals its faults at a pace of its own. */
const DECKS: readonly (readonly FaultKind[])[] = [NODE_FAULTS, NETWORK_FAULTS, BRIEF_EFFECT_FAULTS];
/** The whole history is kept for judging. A run that would have more operations spreads these over its time. */
const MAX_OPERATIONS = 100_000;
const FIRST_CHECK_MS = 250;
const MAX_CHECK_GAP_MS = 4000;

/** The scenario without the faults that can't be had for real, and those in words. */
export function withRealFaults(scenario: Prepared): { scenario: Prepared; leftOut: string[] } {
  const isReal = (kind: FaultKind): boolean => DECKS.some((kinds) => kinds.includes(kind));
  const isAimless = ({ fault, when }: Fault): boolean => isReal(fault) && when === undefined;
  const { kinds, script } = scenario;
  return {
    scenario: { ...scenario, kinds: kinds.filter(isReal), script: script.filter(isAimless) },
    leftOut: [
      ...kinds.filter((kind) => !isReal(kind)),
      ...script.filter((fault) => !isAimless(fault)).map(describeFault),
    ],
  };
}

function complete(fault: Fault, random: Random): FaultStep {
  const isInstant = fault.fault === 'crash-member' || fault.fault === 'checkpoint';
  const forMs = fault.forMs ?? (isInstant ? undefined : random.magnitude(20, 500));
  return { ...fault, after: undefined, forMs, gapMs: 0, seed: random.next() };
}

/** Each of these once in a random order, and again for ever, so that even a short run has most. */
function* shuffles(kinds: readonly FaultKind[], random: Random): Generator<FaultKind, undefined> {
  while (kinds.length > 0)
    for (const left = [...kinds]; left.length > 0;) yield* left.splice(random.below(left.length), 1);
}

export interface Timing {
  readonly durationMs: number;
  readonly now: () => number;
  /** Faults and checks go by this, so that a slow start doesn't crowd the calls out. */
  readonly servingMs: () => number;
}

/** The time begins when the first step is asked for. */
export function* stepsOf(seed: number, scenario: Prepared, timing: Timing): Generator<Step> {
  const { durationMs, now, servingMs } = timing;
  const [workload, chaos] = [new Random(seed, 'workload'), new Random(seed, 'faults')];
  const names = [...scenario.actions.keys()];
  const decks = DECKS.filter((kinds) => kinds !== BRIEF_EFFECT_FAULTS || scenario.hasEffects).map(
    (kinds) => ({
      kinds: shuffles(
        scenario.kinds.filter((kind) => kinds.includes(kind)),
        chaos,
      ),
      dueMs: chaos.between(100, 300),
    }),
  );
  const script = scenario.script.map((fault, index) => ({
    after: fault.after ?? chaos.below(50),
    step: { ...complete(fault, chaos), script: index },
  }));
  let checkMs = scenario.invariants.size === 0 ? Infinity : FIRST_CHECK_MS;
  const startedAt = now();
  let made = 0;
  for (; made < MAX_OPERATIONS && now() - startedAt < durationMs; made++) {
    for (const { after, step } of script) if (after === made) yield step;
    for (const deck of decks) {
      const fault = servingMs() >= deck.dueMs ? deck.kinds.next().value : undefined;
      if (fault === undefined) continue;
      deck.dueMs = servingMs() + chaos.between(400, 1200);
      yield complete(
        { fault, all: fault === 'crash-member' && chaos.chance(0.25) ? true : undefined },
        chaos,
      );
    }
    if (servingMs() >= checkMs) {
      yield { check: true, gapMs: 0 };
      checkMs = servingMs() + Math.min(servingMs(), MAX_CHECK_GAP_MS);
    }
    const aheadMs = startedAt + (made * durationMs) / MAX_OPERATIONS - now();
    yield { operation: workload.pick(names), seed: workload.next(), gapMs: Math.max(0, Math.floor(aheadMs)) };
  }
  for (const { after, step } of script) if (after >= made) yield step;
}
