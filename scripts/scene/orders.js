import { group, Mutex, schedule } from 'lockstep/service';

export default class Orders {
  static lockstep = { scheduling: 'concurrent', style: 'semi-active', reads: ['count'] };
  #stock = new Mutex('stock');
  #baskets = new Map();
  #placed = 0;

  onStart() {
    schedule(3_600_000)._closeDay();
  }

  add(customer, item) {
    this.#baskets.set(customer, item);
  }

  place(customer) {
    return this.#stock.runExclusive(async () => {
      await group('payments').charge(customer);
      return ++this.#placed;
    });
  }

  count() {
    return this.#placed;
  }

  _closeDay() {
    this.#baskets.clear();
  }
}
