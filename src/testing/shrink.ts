/** Makes a failing plan small. fast-check leads the search; this file says what counts as smaller. */
import fc from 'fast-check';
import { assert } from '../base/assert.js';
import { type FaultStep, NEVER, type Plan, type Step } from './plan.js';
import { MAX_SHRINK_MS } from './run-options.js';
import type { Prepared } from './scenario.js';
import { runPlan } from './simulator/run.js';
import type { Run } from './verdict.js';

/** Bounds that don't depend on the machine, so that a seed always shrinks to the same plan. */
const MAX_RUNS = 1500;
const MAX_STEPS_RUN = 200_000;
const MAX_STEPS_FOR_PAIRS = 10;
const FILLER_MS = 20;

/** Numbers from `least` up to just below `value`, the boldest first. */
function smaller(value: number, least = 0): number[] {
  if (value <= least) return [];
  return [...fc.integer({ min: least, max: value }).shrink(value, undefined)].map((each) => each.value);
}

function* simplerSettings(plan: Plan): Iterable<Plan> {
  const { steps, clients } = plan;
  yield { ...plan, steps: steps.filter((step) => !('fault' in step)) };
  yield { ...plan, properties: undefined };
  yield { ...plan, properties: plan.properties && { style: plan.properties.style } };
  yield { ...plan, replicas: 1 };
  yield { ...plan, checkpointEvery: NEVER };
  yield { ...plan, jitter: false };
  yield { ...plan, isEager: false };
  yield { ...plan, clients: clients.map(() => ({ identity: 'session' })) };
  yield { ...plan, clients: clients.map(({ identity }) => ({ identity })) };
  yield { ...plan, steps: steps.map((step) => ({ ...step, gapMs: 0 })) };
}

function* fewerSteps(plan: Plan): Iterable<Plan> {
  const { steps } = plan;
  for (let size = Math.ceil(steps.length / 2); size > 0; size = size === 1 ? 0 : Math.ceil(size / 2)) {
    for (let end = steps.length; end > 0; end -= size)
      yield { ...plan, steps: steps.filter((_, index) => index < end - size || index >= end) };
  }
}

/** Often a step can go only together with another, or with a change of timing. */
function* fewerByTwo(plan: Plan): Iterable<Plan> {
  const { steps, checkpointEvery, clients } = plan;
  if (checkpointEvery < NEVER)
    for (const every of smaller(checkpointEvery, 1)) yield { ...plan, checkpointEvery: every };
  for (const count of smaller(clients.length, 1)) yield { ...plan, clients: clients.slice(0, count) };
  for (const count of smaller(clients.length, 1)) yield { ...plan, clients: clients.slice(-count) };
  for (const replicas of smaller(plan.replicas, 1)) yield { ...plan, replicas };
  for (const nodes of smaller(plan.nodes ?? 1, 2))
    yield { ...plan, nodes, replicas: Math.min(plan.replicas, nodes) };
  if (steps.length > MAX_STEPS_FOR_PAIRS) return;
  // A step may matter only for its timing, which the others have too if they all start at once.
  for (const spared of steps) {
    const rest = steps.filter((step) => step !== spared).map((step) => ({ ...step, gapMs: 0 }));
    const enough = steps.map(() => ({ identity: 'session' }) as const);
    yield { ...plan, jitter: false, clients: enough, steps: rest };
  }
  // Or it only fills time.
  for (const index of steps.keys()) {
    const later = steps
      .slice(index + 1)
      .map((step, after) => (after === 0 ? { ...step, gapMs: step.gapMs + FILLER_MS } : step));
    yield { ...plan, steps: [...steps.slice(0, index), ...later] };
  }
  for (const [index, one] of steps.entries())
    for (const other of steps.slice(index + 2))
      yield { ...plan, steps: steps.filter((step) => step !== one && step !== other) };
}

function* simplerFaults(step: FaultStep): Iterable<FaultStep> {
  const { byMs = 0 } = step;
  yield { ...step, when: undefined, skip: undefined, method: undefined };
  yield { ...step, all: undefined };
  if (step.fault === 'power-loss') yield { ...step, fault: 'crash-node' };
  for (const skip of smaller(step.skip ?? 0)) yield { ...step, skip };
  for (const forMs of smaller(step.forMs ?? 0, 10)) yield { ...step, forMs };
  for (const size of smaller(Math.abs(byMs))) yield { ...step, byMs: Math.sign(byMs) * size };
}

function* simplerSteps(plan: Plan): Iterable<Plan> {
  const redrawn = (change: (draws: readonly number[], index: number) => readonly number[]): Plan => ({
    ...plan,
    steps: plan.steps.map((step, index) =>
      'draws' in step && step.draws ? { ...step, draws: change(step.draws, index) } : step,
    ),
  });
  yield redrawn((draws) => draws.map(() => 0));
  for (const [index, step] of plan.steps.entries()) {
    const replaced = (other: Step): Plan => ({ ...plan, steps: plan.steps.with(index, other) });
    for (const gapMs of smaller(Math.floor(step.gapMs))) yield replaced({ ...step, gapMs });
    if ('fault' in step) for (const fault of simplerFaults(step)) yield replaced(fault);
    for (const [place, value] of (('draws' in step && step.draws) || []).entries()) {
      for (const less of smaller(value)) {
        // Two calls that clash over one account go on clashing only if both change.
        yield redrawn((draws) => (draws[place] === value ? draws.with(place, less) : draws));
        yield redrawn((draws, at) => (at === index ? draws.with(place, less) : draws));
      }
    }
  }
}

/** The same plan, with what each operation drew written into it. */
function spelledOut({ plan, evidence }: Run): Plan {
  const steps = plan.steps.map((step, index) =>
    'operation' in step ? { ...step, draws: evidence.draws.get(index) } : step,
  );
  return { ...plan, steps };
}

/** Offers the plans that are smaller than the smallest failing one so far. It generates none. */
class SmallerPlans extends fc.Arbitrary<Plan> {
  readonly #tried = new Set<string>();
  isCutShort = false;
  #stepsRun = 0;
  readonly #deadline = performance.now() + MAX_SHRINK_MS;

  constructor(public best: Run) {
    super();
  }

  generate(): fc.Value<Plan> {
    return new fc.Value(this.best.plan, 0);
  }

  canShrinkWithoutContext(value: unknown): value is Plan {
    return value === this.best.plan;
  }

  /** The context is the pass that last succeeded. The search goes on from there, and then round again. */
  shrink(_: Plan, context: unknown): fc.Stream<fc.Value<Plan>> {
    return fc.stream(this.#candidates(spelledOut(this.best), context as number));
  }

  *#candidates(plan: Plan, first: number): IterableIterator<fc.Value<Plan>> {
    const passes = [simplerSettings, fewerSteps, fewerByTwo, simplerSteps];
    this.#tried.add(JSON.stringify(plan));
    for (let turn = 0; turn < passes.length; turn++) {
      const pass = (first + turn) % passes.length;
      for (const candidate of passes[pass]?.(plan) ?? []) {
        this.isCutShort =
          this.#tried.size > MAX_RUNS || this.#stepsRun > MAX_STEPS_RUN || performance.now() > this.#deadline;
        if (this.isCutShort) return;
        if (this.#tried.size === this.#tried.add(JSON.stringify(candidate)).size) continue;
        this.#stepsRun += candidate.steps.length;
        yield new fc.Value(candidate, pass);
      }
    }
  }
}

export interface Shrunk extends Run {
  /** Whether a limit ended the search. */
  readonly isCutShort: boolean;
}

/** Resolves to the smallest run found that fails the same check, or is suspected to. */
export async function shrink(scenario: Prepared, failed: Run): Promise<Shrunk> {
  const wanted = failed.violations[0] ?? failed.suspicion;
  assert(wanted, 'only a run that failed is shrunk');
  const plans = new SmallerPlans(failed);
  const passes = async (plan: Plan): Promise<boolean> => {
    // A workload may not cope with the loss of an earlier step. That is not the failure that is wanted.
    const run = plan === failed.plan ? failed : await runPlan(scenario, plan).catch(() => undefined);
    // A proof is never given up for a suspicion.
    const violation = run?.violations[0] ?? (plans.best.violations.length === 0 ? run?.suspicion : undefined);
    if (run === undefined || violation?.check !== wanted.check || violation.rule !== wanted.rule) return true;
    plans.best = run;
    return false;
  };
  // Whatever the user has set for fast-check's own tests must not cut this short.
  const settings = {
    numRuns: 1,
    seed: 0,
    path: '',
    examples: [],
    endOnFailure: false,
    verbose: 0,
    timeout: undefined,
  };
  await fc.check(fc.asyncProperty(plans, passes), settings);
  return { ...plans.best, plan: spelledOut(plans.best), isCutShort: plans.isCutShort };
}
