import Records from './records.js';

/** A counter beside any number of records. */
export default class Ledger extends Records {
  #count = 0;

  async add(amount) {
    return (this.#count += amount);
  }
}
