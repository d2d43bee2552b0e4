/** The model that needs no writing: the service itself, run one operation at a time. */
import type { Program } from '../../realm/bundle/bundle.js';
import { Realm } from '../../realm/outside/realm.js';
import { checkLinearizable, type Model } from '../linearizability/check.js';
import type { Operation, Recorder } from './recorder.js';
import { Alone, type Rerun } from './rerun.js';

/** A realm can't go back, so each step back costs a new one. Unlike time, this bound is the same everywhere. */
const MAX_REALMS = 100;
/** How many operations before a misfit are put in other orders, at the first try and at the next. */
const WINDOWS = [2, 5];
/** After so few, every order of all of them is tried. */
const SHORT_HISTORY = 10;

export type Finding =
  | { readonly verdict: 'ok' | 'unknown' }
  | {
      /** A suspect fits no order of the operations near it. There were too many before those to try them all. */
      readonly verdict: 'illegal' | 'suspect';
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
  /** Where a search begins. */
  start = 0;
  /** Whether a step may have been refused wrongly. */
  isInDoubt = false;
  readonly alternatives = new Map<Operation, Set<string>>();
  readonly #paths: Path[];
  /** Where each step that was tried led, or how it went wrong. */
  readonly #steps = new Map<string, number | Rerun>();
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

  get isSpent(): boolean {
    return this.#realms > MAX_REALMS;
  }

  init(): number {
    return this.start;
  }

  step(state: number, index: number): [boolean, number] {
    const [parent, operation] = [this.#paths[state] as Path, this.recorder.operations[index] as Operation];
    let next = this.#steps.get(`${state} ${index}`);
    if (next === undefined) {
      const rerun = this.#goTo(parent)?.run(operation);
      if (rerun === undefined) return [false, state];
      this.#at = { parent, operation };
      next = rerun.isSame ? this.#paths.push(this.#at) - 1 : rerun;
      this.#steps.set(`${state} ${index}`, next);
    }
    if (typeof next === 'number') return [true, next];
    this.#note(operation, next);
    return [false, state];
  }

  key(state: number): string {
    const path = this.#paths[state] as Path;
    return (path.key ??= this.#goTo(path)?.digest() ?? String(state));
  }

  #note(operation: Operation, rerun: Rerun): void {
    this.isInDoubt ||= rerun.isInDoubt;
    const seen = this.alternatives.get(operation) ?? new Set<string>();
    this.alternatives.set(operation, seen);
    for (const output of rerun.outputs.slice(-1)) seen.add(output);
  }

  #goTo(path: Path): Alone | undefined {
    if (this.#at === path) return this.#alone;
    if (++this.#realms > MAX_REALMS) return undefined;
    const operations: Operation[] = [];
    for (let at: Path | undefined = path; at; at = at.parent) operations.push(at.operation);
    this.#alone?.close();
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

/** `operations` are in the order in which they began. */
function overlapIn(operations: readonly Operation[]): boolean {
  return operations.some(({ ended }, index) => (operations[index + 1]?.begun ?? Infinity) < ended);
}

/** Takes the operations in the order in which they ended, and searches only around those that don't fit. */
class Search {
  /** The order so far, and the state before each operation and after the last. */
  readonly #order = new Set<Operation>();
  readonly #states = [0];

  constructor(
    private readonly model: AloneModel,
    private readonly operations: readonly Operation[],
  ) {}

  run(): Finding {
    const byEnd = this.operations.toSorted((a, b) => a.ended - b.ended);
    for (const operation of byEnd) {
      const finding =
        this.#order.has(operation) || this.#place(operation) ? undefined : this.#refit(operation);
      if (finding) return finding;
    }
    return { verdict: 'ok' };
  }

  #place(operation: Operation): boolean {
    const [isLegal, state] = this.model.step(this.#states.at(-1) as number, operation.index);
    if (isLegal) this.#order.add(operation);
    if (isLegal) this.#states.push(state);
    return isLegal;
  }

  /** Undefined if it has found the misfit a place. */
  #refit(misfit: Operation): Finding | undefined {
    const { model, operations } = this;
    const order = [...this.#order];
    const waiting = operations.filter((each) => each.begun <= misfit.ended && !this.#order.has(each));
    let finding: Finding = { verdict: 'unknown' };
    for (const size of order.length > SHORT_HISTORY ? WINDOWS : [...WINDOWS, SHORT_HISTORY]) {
      const start = Math.max(0, order.length - size);
      const window = [...order.slice(start), ...waiting];
      // One that ends later than the misfit may also come after it.
      const history = window.map(({ index, begun, ended }) => {
        const isDue = ended <= misfit.ended;
        return {
          client: index,
          input: index,
          output: isDue || undefined,
          call: begun,
          return: isDue ? ended : Infinity,
        };
      });
      Object.assign(model, { start: this.#states[start], isInDoubt: false });
      const result = checkLinearizable(model, history, { timeoutMs: Infinity });
      if (model.isSpent || result.verdict === 'unknown') return finding;
      if (result.verdict === 'ok') {
        for (const operation of order.slice(start)) this.#order.delete(operation);
        this.#states.length = start + 1;
        return result.order.every((index) => this.#place(window[index] as Operation))
          ? undefined
          : { verdict: 'unknown' };
      }
      if (model.isInDoubt || window.some(({ needsOthers }) => needsOthers)) return { verdict: 'unknown' };
      const isProof = start === 0 || !overlapIn(operations.slice(0, start + 1));
      const stuck = window[result.stuck] as Operation;
      const rivals = operations.filter(
        (other) => other !== stuck && other.begun < stuck.ended && stuck.begun < other.ended,
      );
      finding = {
        verdict: isProof ? 'illegal' : 'suspect',
        stuck,
        rivals,
        alternatives: model.alternatives.get(stuck) ?? new Set(),
      };
      if (isProof) break;
    }
    return finding;
  }
}

/**
 * Looks for an order in which the recorded operations, each run alone, give the replies that they gave. An operation
 * counts from its start to its reply at the replica, since a client with no latency would see just that.
 */
export function searchAlone(
  program: Program,
  recorder: Recorder,
  isAtomic: (method: string) => boolean,
): Finding {
  const operations = completed(recorder.operations);
  for (const operation of operations)
    operation.needsOthers ||= operation.cues.some((cue) => cue.kind === 'invoke' && !isAtomic(cue.method));
  // Without an overlap, the record is of the service run alone.
  if (!overlapIn(operations)) return { verdict: 'ok' };

  return Realm.briefly(() => new Search(new AloneModel(program, recorder), operations).run());
}
