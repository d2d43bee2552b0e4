import { messageOf } from '../../base/errors.js';
import type { Budget } from './budget.js';
import { Fingerprints } from './fingerprint.js';
import type { Model, Operation } from './types.js';
import { describe, show } from './validate.js';

/** An operation, with its place in the history and in the hint. */
export interface Entry {
  readonly index: number;
  /** `Infinity` if the hint leaves it out. */
  readonly rank: number;
  readonly operation: Operation;
}

/** A function of the model threw. `cause` is what it threw. */
export class ModelThrew extends Error {}

function threw(name: string, where: string, cause: unknown): ModelThrew {
  return new ModelThrew(`model.${name} threw ${where}: ${messageOf(cause)}`, { cause });
}

export function mutationError(entry?: Entry): Error {
  const where = entry ? ` at ${describe(entry.index, entry.operation)}` : '';
  return new Error(
    `model.step mutated its state${where}. The search goes back to earlier states, so return a changed copy.`,
  );
}

export function inconsistencyError({ index, operation }: Entry): Error {
  return new Error(
    `model.step gave two answers for ${describe(index, operation)} in what should be one state. ` +
      'It must be deterministic and must not mutate its state, and model.key must cover all that it reads.',
  );
}

/** The user's model, with each call counted and checked. */
export class Specification {
  readonly fingerprints = new Fingerprints();
  readonly budget: Budget;
  readonly #model: Model<unknown, unknown, unknown>;

  constructor(model: Model<unknown, unknown, unknown>, budget: Budget) {
    this.#model = model;
    this.budget = budget;
  }

  pinShared(history: readonly Operation[]): void {
    this.fingerprints.pinShared(history.flatMap(({ input, output }) => [input, output]).filter(isMutable));
  }

  init(): unknown {
    return this.#model.init();
  }

  partition({ index, operation }: Entry): unknown {
    try {
      return this.#model.partition?.(operation.input);
    } catch (error) {
      throw threw('partition', `at ${describe(index, operation)}`, error);
    }
  }

  step(state: unknown, { index, operation }: Entry): readonly [boolean, unknown] {
    this.budget.step();
    let result: unknown;
    try {
      result = this.#model.step(state, operation.input, operation.output);
    } catch (error) {
      throw threw('step', `at ${describe(index, operation)} in state ${show(state)}`, error);
    }
    if (!Array.isArray(result) || result.length !== 2 || typeof result[0] !== 'boolean') {
      throw new TypeError(
        `model.step must return a pair [legal: boolean, nextState], but gave ${show(result)} ` +
          `at ${describe(index, operation)}.`,
      );
    }
    return result as [boolean, unknown];
  }

  /** Whether the state stands for itself as the key of a `Map`, which takes `-0` for `0`. */
  isOwnKey(state: unknown): boolean {
    return this.#model.key === undefined && !isMutable(state) && !Object.is(state, -0);
  }

  key(state: unknown): string {
    let key: unknown;
    try {
      key = this.#model.key ? this.#model.key(state) : this.fingerprints.of(state);
    } catch (error) {
      throw threw('key', `in state ${show(state)}`, error);
    }
    if (typeof key !== 'string') throw new TypeError(`model.key must return a string, not ${show(key)}.`);
    this.budget.spend(4 + (key.length >> 3));
    return key;
  }

  /** Runs the entries in order from a new state, up to the first illegal one. It also looks out for mutation. */
  replay(entries: readonly Entry[]): { readonly state: unknown; readonly refused?: Entry } {
    let state = this.init();
    let nextCheck = 0;
    for (const [count, entry] of entries.entries()) {
      // Checks thin out, because a key costs as much as the state is large. Mutation does a replay no harm.
      const key = count >= nextCheck && isMutable(state) ? this.key(state) : undefined;
      const [isLegal, next] = this.step(state, entry);
      if (key !== undefined) {
        if (this.key(state) !== key) throw mutationError(entry);
        nextCheck = count + (count >> 5);
      }
      if (!isLegal) return { state, refused: entry };
      state = next;
    }
    return { state };
  }
}

export function isMutable(value: unknown): value is object {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}
