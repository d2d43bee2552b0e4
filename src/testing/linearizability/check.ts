import { Budget, Exhausted, MAX_BYTES, Memory, MemoryFull } from './budget.js';
import { checkPartition, type Finding, followHint, type Progress } from './partition.js';
import { type Entry, isMutable, Specification } from './specification.js';
import type { CheckOptions, CheckResult, Model, Operation } from './types.js';
import { describe, show, validate } from './validate.js';

export type { CheckOptions, CheckResult, Model, Operation };

const DEFAULT_TIMEOUT_MS = 10_000;
const WORK_IN_A_TURN = 5000;
const STEPS_SHOWN = 5;

interface Partition {
  readonly name: unknown;
  readonly entries: Entry[];
}

interface Task {
  readonly partition: Partition;
  readonly progress: Progress;
  readonly steps: Generator<undefined, Finding>;
}

/** Whether the calls in `history` could have taken effect one at a time, in an order that respects real time. */
export function checkLinearizable<State, Input, Output>(
  model: Model<State, Input, Output>,
  history: readonly Operation<Input, Output>[],
  options: CheckOptions = {},
): CheckResult<State> {
  validate(model, history, options);
  const budget = new Budget(options.timeoutMs ?? DEFAULT_TIMEOUT_MS, options.maxSteps ?? Infinity);
  const specification = new Specification(model, budget);
  const tasks = new Set<Task>();
  try {
    return check(specification, history, options.hint ?? [], tasks) as CheckResult<State>;
  } catch (error) {
    if (!(error instanceof Exhausted)) throw error;
    return unknown(error.message, [...tasks][0]?.progress.waiting);
  }
}

function check(
  specification: Specification,
  history: readonly Operation[],
  hint: readonly number[],
  tasks: Set<Task>,
): CheckResult {
  const orders: (readonly Entry[])[] = [];
  for (const partition of split(specification, history, hint)) {
    const order = followHint(specification, partition.entries);
    if (order) orders.push(order);
    else {
      const progress = { memory: new Memory() };
      tasks.add({ partition, progress, steps: checkPartition(specification, partition.entries, progress) });
    }
  }
  if (tasks.size > 0) specification.pinShared(history);
  const bytesOf = (task: Task): number => task.progress.memory.bytes;
  let bytes = 0;
  let dropped: Progress | undefined;
  while (tasks.size > 0) {
    for (const task of tasks) {
      bytes -= bytesOf(task);
      const finding = takeTurn(task, specification.budget);
      if (finding === undefined) bytes += bytesOf(task);
      else tasks.delete(task);
      if (finding === 'full') dropped = task.progress;
      else if (finding?.failure) return illegal(task.partition, finding.order, finding.failure);
      else if (finding) orders.push(finding.order);
      // The rest go on without the largest, as one of them may yet prove illegal.
      while (bytes > MAX_BYTES) {
        const largest = [...tasks].reduce((a, b) => (bytesOf(b) > bytesOf(a) ? b : a));
        tasks.delete(largest);
        bytes -= bytesOf(largest);
        dropped = largest.progress;
      }
    }
  }
  if (dropped) return unknown(`its memory limit (${MAX_BYTES / 2 ** 20} MiB)`, dropped.waiting);
  return { verdict: 'ok', order: merge(orders) };
}

function split(
  specification: Specification,
  history: readonly Operation[],
  hint: readonly number[],
): Partition[] {
  const ranks = new Map<number, number>();
  for (const [rank, index] of hint.entries()) if (!ranks.has(index)) ranks.set(index, rank);
  const [byValue, byText] = [new Map<unknown, Partition>(), new Map<unknown, Partition>()];
  for (const [index, operation] of history.entries()) {
    const entry = { index, rank: ranks.get(index) ?? Infinity, operation };
    const name = specification.partition(entry);
    const [table, key] = isMutable(name) ? [byText, specification.fingerprints.of(name)] : [byValue, name];
    const partition = table.get(key);
    if (partition) partition.entries.push(entry);
    else table.set(key, { name, entries: [entry] });
  }
  return [...byValue.values(), ...byText.values()];
}

function takeTurn({ steps }: Task, budget: Budget): Finding | 'full' | undefined {
  try {
    for (const end = budget.work + WORK_IN_A_TURN; budget.work < end;) {
      const { done, value } = steps.next();
      if (done === true) return value;
    }
    return undefined;
  } catch (error) {
    if (error instanceof MemoryFull) return 'full';
    throw error;
  }
}

/** Each operation can take effect at the latest call so far in its partition's order, which is before its return. */
function merge(orders: readonly (readonly Entry[])[]): number[] {
  const points = orders.flatMap((order) => {
    let time = -Infinity;
    return order.map(({ index, operation }) => ({ index, time: (time = Math.max(time, operation.call)) }));
  });
  return points.sort((a, b) => a.time - b.time).map(({ index }) => index);
}

function unknown(bound: string, waiting: Entry | undefined): CheckResult<never> {
  const place = waiting
    ? `, with no order yet past the return of ${describe(waiting.index, waiting.operation)}`
    : '';
  const advice = 'A hint, a partition function, fewer clients or fewer unknown outcomes make it shorter.';
  return { verdict: 'unknown', message: `The search reached ${bound}${place}. ${advice}` };
}

function illegal(
  { name, entries }: Partition,
  order: readonly Entry[],
  { stuck, state }: NonNullable<Finding['failure']>,
): CheckResult {
  const where = name === undefined ? 'The history' : `Partition ${show(name)}`;
  const message = [
    `${where} is not linearizable: no legal order gets past the return of ${describe(stuck.index, stuck.operation)}.`,
    `The longest order found has ${order.length} of ${entries.length} operations, and leaves the state ${show(state)}.`,
    ...(order.length > 0 ? ['It ends with:'] : []),
    ...order.slice(-STEPS_SHOWN).map(({ index, operation }) => `  ${describe(index, operation)}`),
  ].join('\n');
  const indexes = order.map(({ index }) => index);
  return { verdict: 'illegal', partition: name, order: indexes, state, stuck: stuck.index, message };
}
