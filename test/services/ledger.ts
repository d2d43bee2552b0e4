import { group, oneWay } from 'lockstep/service';

/** Keeps every call that it has run, with the reply that it gave, so that a test can look for losses and repeats. */
export default class Ledger {
  #entries: { id: string; index: number; token: string; at: number }[] = [];

  async add(id: string, pauseMs = 0) {
    if (pauseMs > 0) await new Promise((resolve) => setTimeout(resolve, pauseMs));
    const entry = { id, index: this.#entries.length, token: crypto.randomUUID(), at: Date.now() };
    this.#entries.push(entry);
    return entry;
  }

  /** Adds here, and twice in another group: once waiting for it, once not. */
  async addBoth(id: string, other: string) {
    await group<Ledger>(other).add(id);
    oneWay<Ledger>(other).add(`${id} one-way`);
    return this.add(id);
  }

  entries() {
    return this.#entries;
  }

  say(text: string) {
    console.log(text);
  }

  echo(value: unknown) {
    return value;
  }

  fail() {
    throw Object.assign(new RangeError('out of range'), { code: 'E_RANGE' });
  }

  reject() {
    void Promise.reject(new Error('nobody waits'));
  }

  private hidden() {}
  protected guarded() {}
  _internal() {}
}
