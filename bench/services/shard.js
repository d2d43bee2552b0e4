export default class Shard {
  #count = 0;

  add() {
    return ++this.#count;
  }

  async wait() {
    await new Promise((resolve) => setTimeout(resolve, 50));
    return this.add();
  }
}
