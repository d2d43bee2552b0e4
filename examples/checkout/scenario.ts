// `npx lockstep test examples/checkout/scenario.ts` crashes the node between charges and their results.
import { currentEffect } from 'lockstep/service';
import type { Scenario } from 'lockstep/testing';
import type Checkout from './checkout.js';
import type { Payment } from './payments.js';
import { Provider } from './provider.js';

function effects() {
  const provider = new Provider();
  return { provider, charge: (payment: Payment) => provider.charge(currentEffect().idempotencyKey, payment) };
}

export default {
  services: [new URL('checkout.ts', import.meta.url)],
  effects,
  workload: ({ checkout }, { integer, pick, history }) =>
    checkout.pay(
      `order-${history.length - integer(0, 3)}`,
      pick(['valid', 'valid', 'expired']),
      integer(1, 9000),
    ),
  invariants: {
    'no order is charged twice': (_groups, _history, { provider: { charges } }) =>
      new Set(charges.map(({ order }) => order)).size === charges.length,
    'the checkout and the provider agree': async ({ checkout }, _history, { provider: { charges } }) => {
      const orders = await checkout.orders();
      const made = new Map(charges.map((charge) => [charge.order, charge]));
      const agrees = Object.entries(orders).every(([id, order]) =>
        order.status === 'paid'
          ? made.get(id)?.id === order.charge && made.get(id)?.cents === order.cents
          : order.status === 'unconfirmed' || !made.has(id),
      );
      return agrees && charges.every(({ order }) => order in orders);
    },
  },
} satisfies Scenario<{ checkout: Checkout }, ReturnType<typeof effects>>;
