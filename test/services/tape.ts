import { group } from 'lockstep/service';

export interface Entry {
  id: string;
  index: number;
  token: string;
  at: number;
}

/** A ledger with a declared read. It keeps each reply that it gave, so that a test can look for losses and repeats. */
export default class Tape {
  static lockstep = { reads: ['last'] };
  #entries: Entry[] = [];

  add(id: string): Entry {
    const entry = { id, index: this.#entries.length, token: crypto.randomUUID(), at: Date.now() };
    this.#entries.push(entry);
    return entry;
  }

  async addBoth(id: string, other: string): Promise<Entry[]> {
    const theirs = await group<Tape>(other).add(id);
    return [this.add(id), theirs];
  }

  async addSlowly(id: string, pauseMs: number): Promise<Entry> {
    console.log(`began ${id}`);
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    return this.add(id);
  }

  last(): Entry | null {
    return this.#entries.at(-1) ?? null;
  }

  entries(): Entry[] {
    return this.#entries;
  }

  /** An allocation that the engine answers by ending the process. */
  abort(id: string): number {
    this.add(id);
    return 'x'.repeat(2 ** 27).split('').length;
  }
}
