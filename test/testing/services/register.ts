import { group } from 'lockstep/service';

/** It has reads, updates and a health check. Two of these start against each other, and each keeps the other's reply. */
export default class Register {
  static lockstep = { reads: ['get', 'size'], bootstrapReplies: 'callee' };
  #values = new Map<string, number>();
  #changed = new Set<string>();
  #rank = 0;

  constructor(private readonly other: string) {}

  async onStart() {
    this.#rank = await group<Register>(this.other).add('starts', 1);
  }

  add(key: string, amount: number) {
    this.#changed.add(key);
    return this.#values.set(key, this.get(key) + amount).get(key)!;
  }

  async wait() {
    await new Promise((resolve) => setTimeout(resolve, 5));
  }

  get(key: string) {
    return this.#values.get(key) ?? 0;
  }

  size() {
    return [this.#values.size, this.#rank, Math.random() < 1];
  }

  isAlive() {
    return this.#rank > 0;
  }

  getState() {
    return this.#values;
  }

  setState(values: Map<string, number>) {
    this.#values = values;
    this.#changed.clear();
  }

  getUpdate() {
    const update = [...this.#changed].map((key) => [key, this.get(key)] as const);
    this.#changed.clear();
    return update;
  }

  setUpdate(update: [string, number][]) {
    for (const [key, value] of update) this.#values.set(key, value);
  }
}
