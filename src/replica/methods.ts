import { FETCH_METHOD } from '../base/apps.js';
import { failure, type Reply } from '../base/reply.js';
import { listOf, quote } from '../base/text.js';

/** The methods that can be called from outside, and the rest. */
export interface MethodNames {
  readonly open: readonly string[];
  readonly hidden: readonly string[];
  /** Whether it has a public `fetch`. */
  readonly isApp?: boolean;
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
    if (method === FETCH_METHOD) {
      const message = `${this.group} is not an app: its default export has no public fetch(request).`;
      return this.names.isApp ? undefined : failure('unknown-method', message);
    }
    if (this.names.isApp && this.#open.size === 0)
      return failure(
        'unknown-method',
        `${this.group} is an app, and has no methods. See /app/${this.group}/.`,
      );
    const cause =
      this.names.hidden.includes(method) || /^[#_]/.test(method)
        ? `${quote(method)} is private or a hook, so it can't be called from outside ${this.group}`
        : `${this.group} has no method ${quote(method)}`;
    return failure('unknown-method', `${cause}. Its methods are: ${listOf(this.names.open)}.`);
  }
}
