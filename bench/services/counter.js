export default class Counter {
  #count = 0;

  async add(amount) {
    return (this.#count += amount);
  }
}
