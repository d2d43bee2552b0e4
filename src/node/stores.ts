import { withRetainedReplies } from '../group/retained.js';
import type { GroupStore, Storage } from '../logging/storage.js';

/** Opens each group's data once, whether for the group itself or for one whose bootstrap's replies it keeps. */
export class Stores {
  readonly #opened = new Map<string, Promise<GroupStore>>();
  /** For each group, those whose checkpoints have been seen to need it. */
  readonly #dependants = new Map<string, Set<string>>();

  private constructor(
    private readonly storage: Storage,
    /** The groups that have data. */
    readonly names: Set<string>,
  ) {}

  static async of(storage: Storage): Promise<Stores> {
    return new Stores(storage, new Set(await storage.groups()));
  }

  dependantsOf(name: string): string[] {
    return [...(this.#dependants.get(name) ?? [])].filter((other) => other !== name && this.names.has(other));
  }

  open(name: string): Promise<GroupStore> {
    const opening = this.#opened.get(name) ?? this.#open(name);
    this.#opened.set(name, opening);
    return opening;
  }

  async discard(name: string): Promise<void> {
    await (await this.#opened.get(name))?.close();
    this.#opened.delete(name);
    await this.storage.discard(name);
    this.names.delete(name);
  }

  async #open(name: string): Promise<GroupStore> {
    try {
      const store = await this.storage.open(name);
      this.names.add(name);
      return withRetainedReplies(store, async (keeper) => {
        if (!this.names.has(keeper)) return undefined;
        this.#dependants.set(keeper, (this.#dependants.get(keeper) ?? new Set<string>()).add(name));
        return (await this.open(keeper)).code;
      });
    } catch (error) {
      this.#opened.delete(name);
      throw error;
    }
  }
}
