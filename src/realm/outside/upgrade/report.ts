import type { Link } from '../state/records.js';

const MAX_LISTED = 8;

/** What an upgrade has to tell the user. Each fault is told once, at the first place that has it. */
export class Report {
  readonly #describe: (node: unknown) => string;
  readonly #losses = new Map<unknown, () => string>();
  readonly #warnings = new Map<unknown, () => string>();

  constructor(describe: (node: unknown) => string) {
    this.#describe = describe;
  }

  /** State that only `onUpgrade` can deal with. `rest` follows the node's path. */
  lose(node: unknown, rest: string, key: unknown = rest): void {
    if (!this.#losses.has(key)) this.#losses.set(key, () => this.#describe(node) + rest);
  }

  warn(node: unknown, rest: string, key: unknown = rest): void {
    if (!this.#warnings.has(key)) this.#warnings.set(key, () => this.#describe(node) + rest);
  }

  warnOfEdit(node: Link): void {
    this.warn(
      node,
      ' has changed since start-up, so it keeps its contents and not those that the new code gives it.',
      node,
    );
  }

  refuse(node: unknown, what: string, advice: string): never {
    throw new Error(`${this.#describe(node)} is ${what}, so it can't be carried over. ${advice}`);
  }

  /** Throws if there are losses and nothing to deal with them. */
  check(hasHook: boolean): void {
    if (hasHook || this.#losses.size === 0) return;
    const advice =
      'Keep what is missing in the new code, or add onUpgrade(previous, variables) to migrate the data or let go of it.';
    throw new Error([...listed(this.#losses), advice].join('\n'));
  }

  warnings(): string[] {
    return listed(this.#warnings);
  }
}

function listed(lines: ReadonlyMap<unknown, () => string>): string[] {
  const shown = [...lines.values()].slice(0, MAX_LISTED).map((line) => line());
  return lines.size > MAX_LISTED
    ? [...shown, `There are ${lines.size - MAX_LISTED} more like these.`]
    : shown;
}
