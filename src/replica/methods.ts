import { failure, type Reply } from '../base/reply.js';
import { listOf, quote } from '../base/text.js';

/** The methods that can be called from outside, and the rest. */
export interface MethodNames {
  readonly open: readonly string[];
  readonly hidden: readonly string[];
}

export class Methods {
  readonly #open: ReadonlySet<string>;

  constructor(
    private readonly group: string,
    readonly names: MethodNames,
  ) {
    this.#open = new Set(names.open);
  }

  /** The answer to a call of this method, if it must not run. */
  refusal(method: string): Reply | undefined {
    if (this.#open.has(method)) return undefined;
    const cause =
      this.names.hidden.includes(method) || /^[#_]/.test(method)
        ? `${quote(method)} is private or a hook, so it can't be called from outside ${this.group}`
        : `${this.group} has no method ${quote(method)}`;
    return failure('unknown-method', `${cause}. Its methods are: ${listOf(this.names.open)}.`);
  }
}
