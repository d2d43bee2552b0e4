/** The model that needs no writing: the service itself, run one operation at a time. */
import type { Program } from '../../realm/bundle/bundle.js';
import { checkLinearizable, type Model } from '../linearizability/check.js';
import type { Operation, Recorder } from './recorder.js';
import { Alone, type Rerun } from './rerun.js';

/** A realm can't go back, so each step back costs a new one. Unlike time, this bound is the same everywhere. */
const MAX_REALMS = 120;

export type Finding =
  | { readonly verdict: 'ok' | 'unknown' }
  | {
      readonly verdict: 'illegal';
      readonly stuck: Operation;
      /** Those that overlap it. */
      readonly rivals: readonly Operation[];
      /** What it answered when it ran alone. */
      readonly alternatives: ReadonlySet<string>;
    };

/** A state is the operations that led to it. */
interface Path {
  readonly parent: Path | undefined;
  readonly operation: Operation;
  key?: string;
}

/** Its states are indexes into a table of paths. */
class AloneModel implements Model<number, number, true> {
  isInDoubt = false;
  readonly alternatives = new Map<Operation, Set<string>>();
  readonly #paths: Path[];
  #alone: Alone | undefined;
  /** The state that `#alone` is in. */
  #at: Path | undefined;
  #realms = 0;

  constructor(
    private readonly program: Program,
    private readonly recorder: Recorder,
  ) {
    this.#paths = [{ parent: undefined, operation: recorder.operations[0] as Operation }];
  }

  init(): number {
    return 0;
  }

  step(state: number, index: number): [boolean, number] {
    const [parent, operation] = [this.#paths[state] as Path, this.recorder.operations[index] as Operation];
    const rerun = this.#goTo(parent)?.run(operation);
    if (rerun) this.#at = { parent, operation };
    if (rerun?.isSame) return [true, this.#paths.push(this.#at as Path) - 1];
    this.#note(operation, rerun);
    return [false, state];
  }

  key(state: number): string {
    const path = this.#paths[state] as Path;
    return (path.key ??= this.#goTo(path)?.digest() ?? String(state));
  }

  #note(operation: Operation, rerun: Rerun | undefined): void {
    this.isInDoubt ||= rerun?.isInDoubt !== false;
    const seen = this.alternatives.get(operation) ?? new Set<string>();
    this.alternatives.set(operation, seen);
    for (const output of rerun?.outputs.slice(-1) ?? []) seen.add(output);
  }

  #goTo(path: Path): Alone | undefined {
    if (this.#at === path) return this.#alone;
    if (++this.#realms > MAX_REALMS) return undefined;
    const operations: Operation[] = [];
    for (let at: Path | undefined = path; at; at = at.parent) operations.push(at.operation);
    const alone = new Alone(this.program, operations.pop() as Operation, this.recorder.origin);
    for (const operation of operations.reverse()) alone.run(operation);
    this.#at = path;
    return (this.#alone = alone);
  }
}

/** Those that had all ended, at some moment, before any that never ended began. */
function completed([, ...operations]: readonly Operation[]): Operation[] {
  let [count, busyUntil] = [0, 0];
  operations.forEach(({ begun, ended }, index) => {
    if (begun > busyUntil) count = index;
    busyUntil = Math.max(busyUntil, ended);
  });
  return busyUntil < Infinity ? operations : operations.slice(0, count);
}

/**
 * Looks for an order in which the recorded operations, each run alone, give the replies that they gave. An operation
 * counts from its start to its reply at the replica, since a client with no latency would see just that.
 */
export function searchAlone(program: Program, recorder: Recorder): Finding {
  const operations = completed(recorder.operations);
  const overlaps = operations.some(({ ended }, index) => (operations[index + 1]?.begun ?? Infinity) < ended);
  // Without an overlap, the record is of the service run alone.
  if (!overlaps) return { verdict: 'ok' };

  const model = new AloneModel(program, recorder);
  const inOrderOf = (moment: 'begun' | 'ended'): Operation[] =>
    operations.toSorted((a, b) => a[moment] - b[moment]);
  for (const order of [inOrderOf('ended'), inOrderOf('begun')]) {
    let step: [boolean, number] = [true, model.init()];
    if (order.every(({ index }) => (step = model.step(step[1], index))[0])) return { verdict: 'ok' };
  }
  model.isInDoubt = false;
  const history = operations.map(({ index, begun, ended }) => {
    return { client: index, input: index, output: true as const, call: begun, return: ended };
  });
  const hint = inOrderOf('ended').map(({ index }) => index - 1);
  const result = checkLinearizable(model, history, { hint, timeoutMs: Infinity });
  if (result.verdict !== 'illegal') return { verdict: result.verdict };
  if (model.isInDoubt as boolean) return { verdict: 'unknown' };
  const stuck = operations[result.stuck] as Operation;
  const rivals = operations.filter(
    (other) => other !== stuck && other.begun < stuck.ended && stuck.begun < other.ended,
  );
  return { verdict: 'illegal', stuck, rivals, alternatives: model.alternatives.get(stuck) ?? new Set() };
}
