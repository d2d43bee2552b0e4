import { DeadlockError, group } from 'lockstep/service';

/** Two of these that pay each other at once wait for each other, and one has to give way. */
export default class Branch {
  #funds = 1000;

  async pay(other: string, amount: number) {
    this.#funds -= amount;
    try {
      await group<Branch>(other).receive(amount);
      return 'paid';
    } catch (error) {
      if (!(error instanceof DeadlockError)) throw error;
      this.#funds += amount;
      return 'gave way';
    }
  }

  receive(amount: number) {
    this.#funds += amount;
  }

  funds() {
    return this.#funds;
  }
}
