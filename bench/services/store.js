/** A counter beside a state of any size, with calls that never end. */
export default class Store {
  #count = 0;
  #pages = new Map();

  add() {
    return ++this.#count;
  }

  fill(kilobytes) {
    for (let page = 0; page < kilobytes; page++)
      this.#pages.set(this.#pages.size, crypto.randomUUID().repeat(28).slice(0, 1000));
  }

  spin() {
    for (;;) this.#count++;
  }

  hoard() {
    for (const all = []; ;) all.push(all.length);
  }
}
