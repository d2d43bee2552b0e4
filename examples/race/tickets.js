/**
 * A racy service. Each buyer waits a moment for a payment check, and whoever is back first gets the next seat.
 * Which one that is depends on random numbers and on the timing of timers.
 */
export default class Tickets {
  static lockstep = { scheduling: 'concurrent' };
  #sold = [];

  async buy(buyer) {
    await new Promise((resolve) => setTimeout(resolve, Math.random() * 20));
    return this.#sold.push(buyer);
  }

  seats() {
    return this.#sold.join(' ');
  }
}
