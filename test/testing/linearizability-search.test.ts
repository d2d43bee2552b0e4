import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { modelOf, record, spoiled, WORKLOADS } from '../../bench/linearizability.js';
import { checkLinearizable, type Model, type Operation } from '../../src/testing.js';
import { Budget, Memory } from '../../src/testing/linearizability/budget.js';
import { refute } from '../../src/testing/linearizability/refute.js';
import { Specification } from '../../src/testing/linearizability/specification.js';
import { States } from '../../src/testing/linearizability/states.js';
import { Timeline } from '../../src/testing/linearizability/timeline.js';
import { runs } from '../support/scale.js';

type AnyModel = Model<unknown, unknown, unknown>;
const partitionOf = (model: AnyModel, { input }: Operation) => model.partition?.(input);

/** The definition, with no reductions: the earliest return that no order gets past, or Infinity. */
function bruteForce(model: AnyModel, left: Operation[], state = model.init()): number {
  const deadline = Math.min(...left.map((operation) => operation.return));
  let best = deadline;
  for (const next of left) {
    if (best === Infinity || next.call > deadline) continue;
    const [isLegal, after] = model.step(state, next.input, next.output);
    const rest = left.filter((operation) => operation !== next);
    if (isLegal) best = Math.max(best, bruteForce(model, rest, after));
  }
  return best;
}

/** Throws unless the order is legal and respects real time. Gives each partition's last state. */
function replay(model: AnyModel, history: Operation[], order: readonly number[]) {
  const states = new Map<unknown, unknown>();
  let now = -Infinity;
  if (new Set(order).size < order.length) throw new Error('An operation comes twice.');
  for (const operation of order.map((index) => history[index]!)) {
    const name = partitionOf(model, operation);
    const [isLegal, next] = model.step(states.get(name) ?? model.init(), operation.input, operation.output);
    now = Math.max(now, operation.call);
    if (!isLegal || operation.return < now) throw new Error(`${JSON.stringify(operation)} is out of place.`);
    states.set(name, next);
  }
  return states;
}

function expectWhole(model: AnyModel, history: Operation[], order: readonly number[]) {
  replay(model, history, order);
  const placed = new Set(order);
  expect(history.filter((operation, index) => operation.return < Infinity && !placed.has(index))).toEqual([]);
}

/** Small histories end before the refutation gets a turn, so this runs it alone. */
function refutation(model: AnyModel, history: Operation[]): Operation | undefined {
  const specification = new Specification(model, new Budget(Infinity, Infinity));
  const entries = history.map((operation, index) => ({ index, rank: Infinity, operation }));
  const timeline = new Timeline(entries, specification.fingerprints, new Memory());
  const steps = refute(timeline, new States(specification, new Memory()), specification.budget);
  let step = steps.next();
  while (!step.done) step = steps.next();
  return step.value === undefined ? undefined : timeline.due(step.value).operation;
}

// Random state machines: a reduction that takes an operation for a read or a write meets one that only looks so.
const STATES = 4;
const state = fc.nat(STATES - 1);
const eachState = <T>(item: fc.Arbitrary<T>) => fc.array(item, { minLength: STATES, maxLength: STATES });
const row = fc.record({
  next: fc.oneof(
    eachState(state),
    eachState(fc.option(state, { freq: 2 })),
    state.map((to) => Array<number | null>(STATES).fill(to)),
    fc.constant(Array<number | null>(STATES).fill(null)),
  ),
  output: fc.oneof(eachState(fc.nat(1)), fc.constant([0, 1, 2, 3]), fc.constant([0, 0, 0, 0])),
});
const call = fc.record({
  row: fc.nat(3),
  key: fc.nat(1),
  time: fc.nat(8),
  before: fc.nat(4),
  after: fc.nat(4),
  fate: fc.constantFrom('seen', 'seen', 'seen', 'seen', 'seen', 'unseen', 'unknown', 'lost', 'wrong'),
  wrong: state,
});
const cases = fc
  .record({
    rows: fc.array(row, { minLength: 4, maxLength: 4 }),
    calls: fc.array(call, { maxLength: 9, size: 'max' }),
    boxing: fc.constantFrom('none', 'shared', 'copied'),
    isPartitioned: fc.nat(3).map((number) => number === 0),
  })
  .map(({ rows, calls, boxing, isPartitioned }) => {
    const box = (number: number) => (boxing === 'none' ? number : [number]);
    const model: Model<number | number[], { row: number; key: number }, number> = {
      init: () => box(0),
      partition: isPartitioned ? ({ key }) => key : undefined,
      step(boxed, input, output) {
        const [now, { next, output: outputs }] = [Number(boxed), rows[input.row]!];
        const after = next[now] ?? now;
        return [
          output === undefined || output === outputs[now],
          after === now && boxing === 'shared' ? boxed : box(after),
        ];
      },
    };
    const states = [0, 0];
    const history = calls
      .toSorted((a, b) => a.time - b.time)
      .map(({ row, key: drawn, time, before, after, fate, wrong }, client): Operation => {
        const key = isPartitioned ? drawn : 0;
        const [now, isUnknown] = [states[key]!, fate === 'unknown' || fate === 'lost'];
        if (fate !== 'lost') states[key] = rows[row]!.next[now] ?? now;
        const output = fate === 'seen' ? rows[row]!.output[now] : fate === 'wrong' ? wrong : undefined;
        return {
          client,
          input: { row, key },
          output,
          call: time - before,
          return: isUnknown ? Infinity : time + after,
        };
      });
    return { model: model as AnyModel, history };
  });

describe('against brute force', () => {
  test('the verdict, the order and the first wrong step are right, whatever the hint', () => {
    const verdicts = { ok: 0, illegal: 0, unknown: 0 };
    const hints = fc.option(fc.array(fc.integer({ min: -1, max: 9 }), { maxLength: 20, size: 'max' }), {
      freq: 2,
    });
    fc.assert(
      fc.property(cases, hints, ({ model, history }, hint) => {
        const within = (name: unknown) =>
          history.filter((operation) => partitionOf(model, operation) === name);
        const result = checkLinearizable(model, history, { hint: hint ?? undefined });
        verdicts[result.verdict]++;
        if (result.verdict === 'ok') expectWhole(model, history, result.order);
        if (result.verdict !== 'illegal') return;
        expect(history[result.stuck]!.return).toBe(bruteForce(model, within(result.partition)));
        expect(result.order).not.toContain(result.stuck);
        expect(result.state).toEqual(
          replay(model, history, result.order).get(result.partition) ?? model.init(),
        );
      }),
      { numRuns: runs(800) },
    );
    expect(verdicts.unknown).toBe(0);
    expect(Math.min(verdicts.ok, verdicts.illegal)).toBeGreaterThan(runs(80));
  });

  test('the refutation never blames a return that some order gets past', () => {
    let refuted = 0;
    fc.assert(
      fc.property(cases, ({ model, history }) => {
        const blamed = refutation(model, history);
        if (blamed === undefined) return;
        refuted++;
        expect(blamed.return).toBeGreaterThanOrEqual(bruteForce(model, history));
      }),
      { numRuns: runs(400) },
    );
    expect(refuted).toBeGreaterThan(runs(40));
  });
});

// Too long for brute force, but true by construction: a reduction that loses an order shows as 'illegal'.
test('the true history of a random state machine is never refused', () => {
  const machines = fc.array(row, { minLength: 2, maxLength: 4 });
  fc.assert(
    fc.property(machines, fc.noBias(fc.nat()), fc.constantFrom(0, 0.1, 0.3), (rows, seed, unknownShare) => {
      const workload = {
        init: () => 0,
        input: (pick: (count: number) => number) => pick(rows.length + 1),
        run: (now: number, input: number) =>
          rows[input] ? [rows[input].output[now], rows[input].next[now] ?? now] : [now, now],
      };
      const model = modelOf(workload);
      for (let clients = 2; clients < 5; clients++) {
        const { history } = record(workload, seed + clients, unknownShare, clients, 30);
        const result = checkLinearizable(model, history);
        expect(result.verdict).toBe('ok');
        if (result.verdict === 'ok') expectWhole(model, history, result.order);
        expect(refutation(model, history)).toBeUndefined();
      }
    }),
    { numRuns: runs(400) },
  );
});

describe('with 50 clients', () => {
  const bounds = { timeoutMs: Infinity, maxSteps: 3_000_000 };

  test.each([
    ['register, 5 values, with swaps', 0.03],
    ['counter', 0],
    ['appends, 10 keys', 0],
    ['bank, 5 accounts', 0],
  ] as const)('%s: a true history passes, and one wrong read is found', (name, unknownShare) => {
    const [workload, model] = [WORKLOADS[name], modelOf(WORKLOADS[name])];
    const { history } = record(workload, 1, unknownShare, 50, 300);
    const result = checkLinearizable(model, history, bounds);
    expect(result.verdict).toBe('ok');
    if (result.verdict === 'ok') expectWhole(model, history, result.order);
    const bad: Operation[] = spoiled(workload, history);
    const stuck = bad.findIndex((operation, index) => operation !== history[index]);
    expect(checkLinearizable(model, bad, bounds)).toMatchObject({ verdict: 'illegal', stuck });
  });

  test('a right hint takes one step for each operation', () => {
    const workload = WORKLOADS['appends, 1 key'];
    const { history, hint } = record(workload, 1, 0.05, 50, 1000);
    const result = checkLinearizable(modelOf(workload), history, { hint, maxSteps: hint.length });
    expect(result).toEqual({ verdict: 'ok', order: hint });
  });

  test('a hint of the writes alone still leads the search', () => {
    const workload = WORKLOADS['bank, 5 accounts'];
    const { history, hint } = record(workload, 1, 0.05, 50, 500);
    const writes = hint.filter((index: number) => history[index].input.op !== 'read');
    expect(checkLinearizable(modelOf(workload), history, { hint: writes, maxSteps: 100 * 500 }).verdict).toBe(
      'ok',
    );
  });
});
