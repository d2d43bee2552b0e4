/**
 * Makes a plan one for a cluster. There a fault matters once it outlasts a heartbeat or a lease, and the calls have to
 * go on for as long. It draws from a stream of its own, so a seed's plan for one node stays as it is.
 */
import { CHANGES, CRASHES, type Fault, type FaultKind } from './faults.js';
import type { FaultStep, Plan, Step } from './plan.js';
import { Random } from './random.js';
import type { Prepared } from './scenario.js';

const OUTAGES: readonly FaultKind[] = ['crash-node', 'pause-node', 'power-loss', 'lose-disk', 'cut-off-etcd'];
/** A cluster promises more under one of these alone than it does under any mix. */
const LONE: readonly FaultKind[] = [
  ...OUTAGES,
  ...(['rolling-restart', 'bad-link', 'clock-jump'] as const).flatMap((kind) => [kind, kind]),
];
/** Each has another node take over, or may. */
const UPSETS: readonly FaultKind[] = [...OUTAGES, 'restart-node', 'partition-nodes', 'unknown-outcomes'];
const LASTING: readonly FaultKind[] = [...UPSETS, 'bad-link', 'lose-quorum', 'full-etcd', 'lag-watches'];
const MAX_LASTING_MS = 14_000;

/** Fills in what a fault leaves open. */
type Complete = (fault: Fault, random: Random) => FaultStep;

function widened(step: FaultStep, random: Random): FaultStep {
  const isLong = LASTING.includes(step.fault) && random.chance(0.5);
  const allChance = step.fault === 'power-loss' ? 0.5 : /^(crash|restart)-node$/.test(step.fault) ? 0.1 : 0;
  return {
    ...step,
    ...(isLong && { forMs: random.between(1500, MAX_LASTING_MS) }),
    ...(random.chance(allChance) && { all: true }),
  };
}

/** A drawn fault, with those that make the most of it: a cluster is frailest while a group changes hands. */
function accompanied(step: FaultStep, { kinds }: Prepared, complete: Complete, random: Random): FaultStep[] {
  const steps = [widened(step, random)];
  const upsets = kinds.filter((kind) => UPSETS.includes(kind));
  if (upsets.length === 0) return steps;
  const upset = (more: Partial<FaultStep>): FaultStep => ({
    ...widened(complete({ fault: random.pick(upsets) }, random), random),
    ...more,
  });
  const isUpset = UPSETS.includes(step.fault);
  if (isUpset && kinds.includes('unknown-outcomes') && random.chance(0.3))
    steps.unshift(complete({ fault: 'unknown-outcomes' }, random));
  if (random.chance(0.3))
    steps.push(
      upset(isUpset && random.chance(0.6) ? { when: 'takeover' } : { gapMs: random.magnitude(1, 4000) }),
    );
  if (CRASHES.includes(step.fault) || random.chance(0.7)) return steps;
  return [
    ...steps,
    upset({ when: random.pick(['written', 'logged', 'checkpoint', 'step']), skip: random.below(4) }),
  ];
}

/** The same steps, with many more faults of a few kinds, so that each strikes before the last is made good. */
function stormy(steps: readonly Step[], { kinds }: Prepared, complete: Complete, random: Random): Step[] {
  const pool = [...kinds, ...kinds.filter((kind) => LASTING.includes(kind) || CHANGES.includes(kind))];
  const few = pool.length === 0 ? [] : Array.from({ length: 5 }, () => random.pick(pool));
  return steps.flatMap((step) => {
    if (few.length === 0 || !random.chance(0.2)) return step;
    const when = random.pick([
      undefined,
      undefined,
      'checkpoint',
      'recovery',
      'takeover',
      'written',
      'step',
    ] as const);
    return [
      complete({ fault: random.pick(few), when, skip: when && random.magnitude(1, 16) - 1 }, random),
      step,
    ];
  });
}

export function forCluster(plan: Plan, scenario: Prepared, complete: Complete): Plan {
  const { nodes, kinds, script } = scenario;
  const random = new Random(plan.seed, 'cluster');
  const settings = {
    nodes,
    replicas: scenario.replicas ?? (random.chance(0.3) ? nodes : Math.min(plan.replicas, nodes)),
    // Only the second checkpoint lets the log be trimmed.
    checkpointEvery:
      scenario.checkpointEvery ?? (random.chance(0.5) ? random.between(3, 15) : plan.checkpointEvery),
  };
  const lone = LONE.filter((kind) => kinds.includes(kind));
  const isLone = lone.length > 0 && script.length === 0 && random.chance(0.25);
  const fault = isLone ? random.pick(lone) : undefined;
  // A restart is over in milliseconds, and has to meet calls.
  const spanMs =
    fault === 'rolling-restart' ? 0 : random.pick(fault ? [4000, 16_000] : [0, 2000, 8000, 30_000]);
  const operations = plan.steps.filter((step) => 'operation' in step).length;
  // Calls come in bursts, so that they still overlap.
  const spread = (step: Step): Step =>
    'operation' in step && random.chance(0.25)
      ? { ...step, gapMs: step.gapMs + random.below((8 * spanMs) / operations) }
      : step;
  if (fault === undefined) {
    const steps = (random.chance(0.4) ? stormy(plan.steps, scenario, complete, random) : plan.steps).flatMap(
      (step) =>
        'fault' in step && step.script === undefined
          ? accompanied(step, scenario, complete, random)
          : spread(step),
    );
    return { ...plan, ...settings, steps };
  }
  const forMs = LASTING.includes(fault)
    ? random.between(MAX_LASTING_MS - 3000, MAX_LASTING_MS)
    : fault === 'rolling-restart'
      ? random.magnitude(1, 60)
      : undefined;
  const steps = plan.steps.filter((step) => !('fault' in step)).map(spread);
  steps.splice(random.below(steps.length / 2), 0, complete({ fault, forMs }, random));
  return { ...plan, ...settings, isEager: false, steps };
}
