import type { Step } from '../../logging/entries.js';
import type { Delivery } from '../../replica/execution.js';
import type { Evidence } from '../evidence.js';

interface Poison {
  readonly group: string;
  /** Only for a call to this method. */
  readonly method: string | undefined;
  /** Set once it has found its step. */
  key?: string;
  readonly onStrike: (detail: string) => void;
  readonly onCure: () => void;
}

/** Steps that never end, at any member that gets to them, until the log leaves them out. */
export class Poisons {
  #all: Poison[] = [];
  readonly #cured = new Set<string>();

  constructor(private readonly evidence: Evidence) {}

  /** It takes the group's next step that no member has got past. */
  lay(poison: Poison): void {
    if (!this.#all.some(({ group }) => group === poison.group)) this.#all.push(poison);
  }

  kills(group: string, { position, count }: Step, delivery: Delivery): boolean {
    const poison = this.#all.length === 0 ? undefined : this.#all.find((each) => each.group === group);
    if (poison === undefined) return false;
    const key = `${position} ${count}`;
    if (poison.key !== undefined) return poison.key === key;
    if (poison.method !== undefined && (delivery.kind !== 'invoke' || delivery.method !== poison.method))
      return false;
    if (this.evidence.sightings.some((seen) => seen.group === group && seen.position >= position))
      return false;
    poison.key = key;
    poison.onStrike(`${group} at position ${position}`);
    return true;
  }

  /** For a member that has not heard of a skip. */
  killed(group: string, { position, count }: Step): boolean {
    return this.#cured.has(`${group} ${position} ${count}`);
  }

  /** The group's log has a skip. */
  cure(group: string): void {
    for (const poison of this.#all) {
      if (poison.group !== group || poison.key === undefined) continue;
      this.#cured.add(`${group} ${poison.key}`);
      poison.onCure();
    }
    this.#all = this.#all.filter((poison) => poison.group !== group || poison.key === undefined);
  }

  /** The group's log now ends at `last`. A poison that struck in a record which was never synced is gone with it. */
  lose(group: string, last: number): void {
    const isLost = (poison: Poison): boolean => poison.group === group && parseInt(poison.key ?? '0') > last;
    for (const poison of this.#all.filter(isLost)) poison.onCure();
    this.#all = this.#all.filter((poison) => !isLost(poison));
  }

  /** Drops those that have not struck. */
  withdraw(): void {
    this.#all = this.#all.filter(({ key }) => key !== undefined);
  }
}
