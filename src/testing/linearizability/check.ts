import type { CheckOptions, CheckResult, Model, Operation } from './types.js';

export type { CheckOptions, CheckResult, Model, Operation };

/** Whether the calls in `history` could have taken effect one at a time, in an order that respects real time. */
export function checkLinearizable<State, Input, Output>(
  model: Model<State, Input, Output>,
  history: readonly Operation<Input, Output>[],
  { timeoutMs = 10_000, maxSteps = Infinity, hint = [] }: CheckOptions = {},
): CheckResult<State> {
  const deadline = performance.now() + timeoutMs;
  const ranks = new Map(hint.map((index, rank) => [index, rank]));
  const partitions = new Map<unknown, (Operation<Input, Output> & { index: number; rank: number })[]>();
  history.forEach((operation, index) => {
    const name = model.partition?.(operation.input);
    const operations = partitions.get(name) ?? [];
    operations.push({ ...operation, index, rank: ranks.get(index) ?? hint.length + index });
    partitions.set(name, operations);
  });
  let steps = 0;
  const placed: { index: number; at: number }[] = [];
  for (const [partition, operations] of partitions) {
    const stack = [{ state: model.init(), path: [] as typeof operations }];
    let best: { order: number[]; state: State; stuck: number } | undefined;
    for (;;) {
      const top = stack.pop();
      if (top === undefined) {
        if (best === undefined) break;
        return { verdict: 'illegal', partition, ...best, message: `Operation ${best.stuck} fits nowhere.` };
      }
      const done = new Set(top.path);
      const left = operations.filter((operation) => !done.has(operation));
      const first = left.reduce((a, b) => (a && a.return <= b.return ? a : b), left[0]);
      if (first === undefined || first.return === Infinity) {
        let at = -Infinity;
        for (const { index, call } of top.path) placed.push({ index, at: (at = Math.max(at, call)) });
        break;
      }
      if (best === undefined || top.path.length > best.order.length)
        best = { order: top.path.map(({ index }) => index), state: top.state, stuck: first.index };
      for (const next of left.filter(({ call }) => call <= first.return).sort((a, b) => b.rank - a.rank)) {
        if (++steps > maxSteps) return { verdict: 'unknown', message: 'The search reached maxSteps.' };
        if (performance.now() > deadline)
          return { verdict: 'unknown', message: 'The search reached timeoutMs.' };
        const [legal, state] = model.step(top.state, next.input, next.output);
        if (legal) stack.push({ state, path: [...top.path, next] });
      }
    }
  }
  return { verdict: 'ok', order: placed.sort((a, b) => a.at - b.at).map(({ index }) => index) };
}
