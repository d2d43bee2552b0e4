import { effect } from 'lockstep/service';
import { charge } from './payments.js';

export type Order = { readonly cents: number } & (
  | { readonly status: 'paid'; readonly charge: string }
  | { readonly status: 'declined'; readonly reason: string }
  /** The provider has not answered, so the card may have been charged. If that lasts, somebody has to look. */
  | { readonly status: 'unconfirmed'; readonly reason: string }
);

/** Every attempt has the same key, so the provider charges once. */
const chargePatiently = effect(charge, { timeoutMs: 5000, retries: 5 });

export default class Checkout {
  /** Orders are paid side by side, and the calls for one order take turns. */
  static lockstep = { scheduling: 'concurrent', threads: (_: string, [order]: unknown[]) => String(order) };
  #orders = new Map<string, Order>();

  async pay(order: string, card: string, cents: number): Promise<Order> {
    if (typeof order !== 'string' || !Number.isSafeInteger(cents) || cents <= 0)
      throw new TypeError("Pass an order's id, a card, and a whole number of cents above 0.");
    const known = this.#orders.get(order);
    // A new call of the effect has a new key, so only an order that is known to be unpaid may be tried again.
    if (known && known.status !== 'declined') return known;
    // First, because a call that is given up frees the order's turn while its effect goes on.
    this.#orders.set(order, { status: 'unconfirmed', cents, reason: 'The provider has not answered yet.' });
    const outcome = await chargePatiently({ order, card, cents }).then(
      (verdict): Order =>
        'charge' in verdict
          ? { status: 'paid', cents, charge: verdict.charge }
          : { status: 'declined', cents, reason: verdict.declined },
      (error: Error): Order => ({ status: 'unconfirmed', cents, reason: error.message }),
    );
    this.#orders.set(order, outcome);
    return outcome;
  }

  orders(): Record<string, Order> {
    return Object.fromEntries([...this.#orders].sort(([a], [b]) => (a < b ? -1 : 1)));
  }
}
