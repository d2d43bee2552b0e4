/**
 * Turns a seed into a plan. Each seed leaves out some kinds of fault and favours some operations, which reaches
 * further than an even mix of everything does.
 */
import type { Layer } from '../base/properties.js';
import { forCluster } from './cluster-planner.js';
import { CHANGES, CRASHES, type Fault, type FaultKind, isEffectFault, type Moment } from './faults.js';
import { type ClientPlan, type FaultStep, NEVER, type Plan, PLAN_FORMAT, type Step } from './plan.js';
import { Random } from './random.js';
import type { Prepared } from './scenario.js';

const DAY_MS = 86_400_000;
const INSTANT: readonly FaultKind[] = [
  'crash-member',
  'clock-jump',
  'failed-sync',
  'poison-call',
  'hang-effect',
  ...CHANGES,
];
/** For each moment, up to how many of them a fault lets pass. */
const SKIPS: Record<Exclude<Moment, 'takeover'>, number> = {
  received: 2,
  written: 2,
  logged: 2,
  executed: 2,
  replying: 2,
  'nested-call': 2,
  'nested-reply': 2,
  checkpoint: 20,
  recovery: 50,
  step: 100,
  effect: 2,
};

/** Fills in what a fault leaves open. */
function complete(fault: Fault, random: Random): FaultStep {
  const step = { ...fault, after: undefined, gapMs: 0, seed: random.next() };
  if (fault.fault === 'clock-jump')
    return {
      ...step,
      byMs: fault.byMs ?? random.pick([-1, 1]) * 100 * random.magnitude(1, (7 * DAY_MS) / 100),
    };
  // A flipped bit has to outlast the outage after which it is read.
  const leastMs = fault.fault === 'flip-bit' ? 500 : 2;
  return INSTANT.includes(fault.fault)
    ? step
    : { ...step, forMs: fault.forMs ?? random.magnitude(leastMs, 3000) };
}

/** One fault, with any other that it needs in order to matter. */
function drawFault(
  kinds: readonly FaultKind[],
  { kinds: allowed, files, hasEffects }: Prepared,
  random: Random,
): FaultStep[] {
  const crashes = CRASHES.filter((kind) => allowed.includes(kind));
  const crash = (): FaultStep[] =>
    crashes.length === 0 ? [] : [complete({ fault: random.pick(crashes) }, random)];
  const fault = random.pick(kinds);
  const moments = (Object.keys(SKIPS) as (keyof typeof SKIPS)[]).filter((each) =>
    each === 'effect' ? hasEffects : files.size > 1 || !each.startsWith('nested'),
  );
  // Only a write under way can be torn.
  const isTearing = fault === 'power-loss' && random.chance(0.3);
  const when = isTearing
    ? 'written'
    : random.chance(CRASHES.includes(fault) ? 0.8 : 0.3)
      ? random.pick(moments)
      : undefined;
  const all = fault.endsWith('-member') && !CHANGES.includes(fault) && random.chance(0.25) ? true : undefined;
  // The gap between an effect and its logged result is what a scenario with effects is there to test.
  if (hasEffects && CRASHES.includes(fault) && random.chance(0.4))
    return [complete({ fault, when: 'effect', all, skip: random.below(SKIPS.effect) }, random)];
  const step = complete({ fault, when, all, skip: when && random.magnitude(1, SKIPS[when]) - 1 }, random);
  if (when === 'recovery' || (fault === 'flip-bit' && when === undefined)) return [step, ...crash()];
  // Time matters to a call that is being retried, and a change is frailest while it is under way.
  if (fault === 'clock-jump' && allowed.includes('partition-replies') && random.chance(0.5))
    return [complete({ fault: 'partition-replies' }, random), { ...step, when: 'replying', skip: 0 }];
  if (CHANGES.includes(fault) && crashes.length > 0 && random.chance(0.3))
    return [step, complete({ fault: random.pick(crashes), when: 'step', skip: random.below(200) }, random)];
  if (when === 'checkpoint' && allowed.includes('checkpoint'))
    return [step, complete({ fault: 'checkpoint' }, random)];
  return [step];
}

function drawClient(random: Random): ClientPlan {
  const identity = random.pick(['session', 'shared-session', 'key'] as const);
  const replies = random.chance(0.1) ? 'majority' : undefined;
  return { identity, replies, timeoutMs: random.chance(0.1) ? random.magnitude(5, 1000) : undefined };
}

/** Some seeds have limits that a short run can reach. */
function drawProperties({ styles }: Prepared, random: Random): Layer {
  const slowLagEntries = random.between(2, 20);
  return {
    style: random.pick(styles),
    updateEvery: random.between(2, 20),
    ...(random.chance(0.3) && { monitorTimeoutMs: random.between(300, 2000) }),
    ...(random.chance(0.3) && { slowLagEntries, evictLagEntries: 2 * slowLagEntries, monitorIntervalMs: 10 }),
  };
}

function drawOperations({ actions, operations }: Prepared, random: Random): Step[] {
  const names = [...actions.keys()].flatMap((name) => Array<string>(random.pick([1, 2, 2, 6])).fill(name));
  const maxGapMs = random.pick([0, 0, 1, 4, 20]);
  const lulls = random.pick([0, 0, 0.03]);
  const length = operations ?? (random.chance(0.25) ? random.between(4, 16) : random.between(20, 100));
  return Array.from({ length }, () => ({
    operation: random.pick(names),
    seed: random.next(),
    gapMs: random.chance(lulls) ? random.magnitude(20, 2000) : random.between(0, maxGapMs),
  }));
}

export function planOf(seed: number, scenario: Prepared): Plan {
  const random = new Random(seed, 'configuration');
  const settings = {
    replicas: scenario.replicas ?? random.pick([1, 1, 2, 3, 3, 3, 3, 3, 3, 5]),
    checkpointEvery: scenario.checkpointEvery ?? (random.chance(0.2) ? NEVER : random.magnitude(15, 120)),
    properties: drawProperties(scenario, random),
    segmentBytes: random.chance(0.5) ? 512 : random.magnitude(512, 65_536),
    jitter: random.chance(0.9),
    isEager: random.chance(0.15),
    clients: Array.from({ length: scenario.clients ?? random.between(2, 6) }, () => drawClient(random)),
  };

  const operations = drawOperations(scenario, new Random(seed, 'workload'));
  /** What comes before each operation, and after the last. */
  const extras = Array.from({ length: operations.length + 1 }, (): Step[] => []);
  const chaos = new Random(seed, 'faults');
  const insert = (steps: Step[], at = chaos.below(operations.length)): void =>
    void extras[Math.min(at, operations.length)]?.push(...steps);
  scenario.script.forEach((fault, script) => {
    insert([{ ...complete(fault, chaos), script }], fault.after ?? chaos.below(operations.length / 2));
  });
  const favoured = scenario.kinds.flatMap((kind) =>
    CRASHES.includes(kind) || isEffectFault(kind) ? [kind, kind, kind] : [kind],
  );
  const some = favoured.filter(() => chaos.chance(0.5));
  const kinds = some.length > 0 ? some : favoured;
  const count = kinds.length === 0 ? 0 : chaos.between(1, Math.ceil(operations.length / 16));
  for (let made = 0; made < count; made++) insert(drawFault(kinds, scenario, chaos));
  const checks = scenario.invariants.size === 0 ? 0 : chaos.between(0, Math.ceil(operations.length / 50));
  for (let made = 0; made < checks; made++) insert([{ check: true, gapMs: 0 }]);

  const steps = extras.flatMap((before, index) => [...before, ...operations.slice(index, index + 1)]);
  const plan: Plan = { format: PLAN_FORMAT, seed, ...settings, steps };
  return scenario.nodes > 1 ? forCluster(plan, scenario, complete) : plan;
}
