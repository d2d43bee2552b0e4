/** While it is shut, calls of `pass` queue up in the scheduler, and other calls go by. */
export default class Turnstile {
  static lockstep = {
    scheduling: 'concurrent',
    threads: (method) => (method === 'shut' || method === 'pass' ? 'queue' : undefined),
  };

  #count = 0;
  #open;

  async shut() {
    await new Promise((resolve) => (this.#open = resolve));
  }

  open() {
    this.#open();
    this.#open = undefined;
  }

  pass() {
    return this.add();
  }

  add() {
    return ++this.#count;
  }
}
