import { createHash } from 'node:crypto';
import type { Memory } from './budget.js';
import { inconsistencyError, isMutable, mutationError, type Specification } from './specification.js';
import type { Kind, Move } from './timeline.js';

/** V8 hashes a longer string by its length alone, so a table of them would be a list. */
const LONGEST_KEY = 16_000;

/** One value of the model's state. Equal values share one of these. */
export interface State {
  readonly value: unknown;
  /** Where steps from here led, so that no key is worked out twice. */
  next: Map<Kind, State> | undefined;
  /** Undefined if the value is its own key. */
  readonly key: string | undefined;
}

/** The states that one partition has reached, and the steps between them. */
export class States {
  readonly first: State;
  readonly #byValue = new Map<unknown, State>();
  readonly #byKey = new Map<unknown, State>();
  readonly #specification: Specification;
  readonly #memory: Memory;
  #steps = 0;
  /** Whether `step` has been seen to hand back the very state that it was given. */
  #readsShareState = false;

  constructor(specification: Specification, memory: Memory) {
    this.#specification = specification;
    this.#memory = memory;
    this.first = this.#intern(specification.init());
  }

  /** The state after the move, or undefined if it is illegal. */
  after(state: State, move: Move): State | undefined {
    const known = state.next?.get(move.kind);
    if (known) {
      this.#specification.budget.step();
      return known;
    }
    const [isLegal, value] = this.#step(state, move);
    if (!isLegal) return undefined;
    if (Object.is(value, state.value)) return state;
    const next = this.#intern(value);
    if (next.key !== undefined || (typeof value === 'string' && value.length > 32)) {
      this.#memory.hold(state.next ? 48 : 240);
      (state.next ??= new Map()).set(move.kind, next);
    }
    return next;
  }

  /** True only if the move is legal and has no effect. It may miss an equal copy, to spare working out a key. */
  keeps(state: State, move: Move): boolean {
    const { tries, refusals } = move.kind;
    const isOftenLegal = 2 * refusals < tries;
    if (state.key !== undefined && !(isOftenLegal && this.#readsShareState))
      return this.after(state, move) === state;
    const [isLegal, value] = this.#step(state, move);
    return isLegal && Object.is(value, state.value);
  }

  #step(state: State, move: Move): readonly [boolean, unknown] {
    const { kind } = move;
    const result = this.#specification.step(state.value, move);
    const [isLegal, value] = result;
    kind.tries++;
    if (!isLegal) kind.refusals++;
    else if (value === state.value) this.#readsShareState = true;
    // Checking every step would cost a key for each. `audit` covers those that this sample misses.
    const isFirstOfKind = isLegal && value === state.value && kind.tries - kind.refusals === 1;
    const isSampled = ++this.#steps < 256 || this.#steps % 256 === 0 || isFirstOfKind;
    if (isSampled && this.#hasChanged(state)) throw mutationError(move);
    return result;
  }

  /** Throws if `step` has changed a state, since a verdict of 'illegal' would then mean nothing. */
  audit(moves: readonly Move[]): void {
    for (const state of this.#byKey.values()) if (this.#hasChanged(state)) throw mutationError();
    const specification = this.#specification;
    if (!specification.fingerprints.sawOpaque || !isMutable(this.first.value)) return;
    // Hidden data shows only in behaviour: the first state must still answer as a new one does.
    for (const move of moves) {
      const [isLegal] = specification.step(specification.init(), move);
      if (specification.step(this.first.value, move)[0] !== isLegal) throw inconsistencyError(move);
    }
  }

  #hasChanged({ value, key }: State): boolean {
    return isMutable(value) && shorten(this.#specification.key(value)) !== key;
  }

  #intern(value: unknown): State {
    const length = typeof value === 'string' ? value.length : 0;
    const isOwnKey = length <= LONGEST_KEY && this.#specification.isOwnKey(value);
    const text = isOwnKey ? undefined : this.#specification.key(value);
    const key = text === undefined ? undefined : shorten(text);
    const table = isOwnKey ? this.#byValue : this.#byKey;
    let state = table.get(key ?? value);
    if (state === undefined) {
      this.#specification.budget.spend(4 + (length >> 6));
      this.#memory.hold(
        128 + length + (isMutable(value) ? 128 + 4 * (text?.length ?? 0) : (key?.length ?? 0)),
      );
      state = { value, next: undefined, key };
      table.set(key ?? value, state);
    }
    return state;
  }
}

function shorten(key: string): string {
  return key.length <= LONGEST_KEY ? key : createHash('sha256').update(key, 'utf16le').digest('base64');
}
