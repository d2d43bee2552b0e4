import { group } from 'lockstep/service';
import type Payments from './payments.js';

/** Sells seats, and has a race: two buyers can both pass the check while the first one's card is charged. */
export default class Seats {
  static lockstep = { scheduling: 'concurrent' };
  #owners = new Map<number, string>();

  async book(seat: number, buyer: string) {
    if (this.#owners.has(seat)) return false;
    await group<Payments>('payments').charge(buyer, 40);
    this.#owners.set(seat, buyer);
    return true;
  }

  sold() {
    return this.#owners.size;
  }
}
