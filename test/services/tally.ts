import { publish } from 'lockstep/service';

export default class Tally {
  static lockstep = { reads: ['total'] };
  #total = 0;

  add(amount: number) {
    publish('totals', (this.#total += amount));
    return this.#total;
  }

  total() {
    return this.#total;
  }

  async slowly(pauseMs: number) {
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    return this.add(1);
  }

  spin() {
    for (;;);
  }
}
