// The scenario that Lockstep itself is held to: three groups that use every feature between them.
// Its invariant sees only what a client can, so it does not lean on the simulator's own checkers.
import type { CallRecord, Scenario } from '../../src/testing.js';
import type Audit from './services/audit.js';
import type Shop from './services/shop.js';
import type Vault from './services/vault.js';

/** Each call's id is among `ids` once if it was answered, and never if it was not executed. */
function isOnceEach(ids: string[], history: readonly CallRecord[], methods: string[], prefix = '') {
  const calls = history.filter(({ method }) => methods.includes(method));
  return calls.every(({ args: [id], outcome }) => {
    const count = ids.filter((each) => each === `${prefix}${id}`).length;
    return outcome === 'ok' ? count === 1 : count <= Number(outcome !== 'not-executed');
  });
}

export default {
  services: ['shop', 'vault', 'audit'].map((name) => new URL(`services/${name}.ts`, import.meta.url)),
  workload: {
    order: ({ shop }, { history, pick }) =>
      shop.order(`#${history.length}`, pick([0, 0, 0, 0, 3, 3, 20, 1200])),
    buy: ({ shop }, { history, integer }) => shop.buy(`#${history.length}`, integer(0, 2)),
    charge: ({ vault }, { history, integer, pick }) =>
      vault.charge(`#${history.length}`, integer(0, 2), pick([0, 2])),
    record: ({ audit }, { history }) => audit.record(`#${history.length}`),
    other: ({ shop, vault }, { pick, integer }) =>
      pick([
        () => shop.review(),
        () => vault.askShop(),
        () => shop.refuse(),
        () => shop.awaitBell(integer(1, 50)),
      ])(),
  },
  invariants: {
    orders: async ({ shop }, history) => isOnceEach(await shop.ids(), history, ['order', 'buy']),
    charges: async ({ vault }, history) => isOnceEach(await vault.ids(), history, ['charge', 'buy']),
    async audit({ audit }, history) {
      const lines = await audit.lines();
      return (
        isOnceEach(lines, history, ['record', 'buy']) &&
        isOnceEach(lines, history, ['charge', 'buy'], 'charge ') &&
        lines.filter((line) => line === 'register shop').length === 1
      );
    },
  },
} satisfies Scenario<{ shop: Shop; vault: Vault; audit: Audit }>;
