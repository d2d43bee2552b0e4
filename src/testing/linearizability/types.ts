/** A sequential specification. Its functions must be deterministic, and must not change their arguments. */
export interface Model<State, Input, Output> {
  init(): State;
  /** Whether `input` may give `output` in `state`, and the state after. An undefined `output` was not seen. */
  step(state: State, input: Input, output: Output | undefined): readonly [legal: boolean, next: State];
  /** Operations with different partitions are independent: each partition starts from its own `init()`. */
  partition?(input: Input): unknown;
  /** Equal for two states only if `step` can't tell them apart. Without it, states are compared by value. */
  key?(state: State): string;
}

/** One call. If its outcome is unknown, `output` is undefined and `return` is `Infinity`. */
export interface Operation<Input = unknown, Output = unknown> {
  readonly client: unknown;
  readonly input: Input;
  readonly output: Output | undefined;
  readonly call: number;
  readonly return: number;
}

export interface CheckOptions {
  /** Real time, 10,000 by default. */
  readonly timeoutMs?: number;
  /** The most calls of `step`. Unlike time, it gives the same verdict on every machine. */
  readonly maxSteps?: number;
  /** Indexes into the history, in an order that is probably a linearization. It is tried first. */
  readonly hint?: readonly number[];
}

/** Every number in `order` and `stuck` is an index into the history. */
export type CheckResult<State = unknown> =
  | { readonly verdict: 'ok'; readonly order: readonly number[] }
  | {
      readonly verdict: 'illegal';
      readonly partition: unknown;
      /** The longest legal order found in that partition. */
      readonly order: readonly number[];
      /** The state after `order`. */
      readonly state: State;
      /** The operation that could not be placed. */
      readonly stuck: number;
      readonly message: string;
    }
  | { readonly verdict: 'unknown'; readonly message: string };
