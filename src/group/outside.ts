import { readBundle } from './recovery.js';
import type { GroupStore } from '../logging/storage.js';
import type { Bundle, OutsideCode } from '../realm/bundle/bundle.js';

/** Besides the code that is running: what upgrades that are under way, or have failed, have built. */
const MAX_KEPT = 8;

/** Finds the code that one group's effects run under: the code that made each, even if it has been edited since. */
export class OutsideCodes {
  readonly #known = new Map<string, Promise<OutsideCode | undefined>>();
  /** Where the project lies now, if a build has shown that. */
  #folder: string | undefined;

  constructor(
    private readonly store: GroupStore,
    private readonly running: () => string | null,
  ) {}

  /** It takes the place of stored code with the same id, whose packages may lie elsewhere by now. */
  built({ id, outside }: Bundle): void {
    this.#folder = outside?.folder ?? this.#folder;
    this.#keep(id, Promise.resolve(outside));
  }

  find(code: string): Promise<OutsideCode | undefined> {
    const found = this.#known.get(code) ?? this.#read(code);
    this.#keep(code, found);
    return found;
  }

  async #read(code: string): Promise<OutsideCode | undefined> {
    try {
      const { outside } = await readBundle(this.store, code);
      return outside && { ...outside, folder: this.#folder ?? outside.folder };
    } catch (error) {
      this.#known.delete(code);
      throw error;
    }
  }

  #keep(code: string, outside: Promise<OutsideCode | undefined>): void {
    this.#known.delete(code);
    this.#known.set(code, outside);
    if (this.#known.size <= MAX_KEPT) return;
    this.#known.delete([...this.#known.keys()].find((each) => each !== this.running()) ?? '');
  }
}
