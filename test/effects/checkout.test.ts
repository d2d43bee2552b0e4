import { readFileSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import type Checkout from '../../examples/checkout/checkout.js';
import { Provider, serveProvider } from '../../examples/checkout/provider.js';
import scenario from '../../examples/checkout/scenario.js';
import { connect } from '../../src/client.js';
import { currentEffect } from '../../src/service.js';
import { startInMemory } from '../../src/testing.js';
import { folder, ROOT } from '../support/files.js';
import { http, lockstep, serve, statusOf } from '../support/process.js';
import { SOAK } from '../support/scale.js';
import { campaign, missing } from '../testing/campaign.js';
import { failureOf } from '../testing/support.js';
import { bytesIn } from './support.js';

const STYLES = ['active', 'semi-active', 'warm-passive', ...(SOAK ? ['cold-passive'] : [])];
const SECRET = 'sk_test_4c1d9e07b2';
const FAULTS = [
  { fault: 'crash-member', when: 'effect', all: true, after: 2 },
  { fault: 'lose-effect-result', after: 6, forMs: 2 },
  { fault: 'crash-node', when: 'effect', after: 12 },
];

test('the checkout charges once in the simulator, under each style', async () => {
  for (const style of STYLES) {
    const options = { styles: [style], faults: [...FAULTS, 'power-loss', 'hang-effect'], operations: 25 };
    const summary = await campaign(
      `checkout, ${style}`,
      { ...scenario, ...options },
      { quick: 1, soak: 200 },
    );
    expect(missing(summary, ['crash-node at effect', 'effect attempted again'])).toEqual([]);
  }
  if (SOAK) await campaign('checkout', scenario, { quick: 1, soak: 1000 });
});

test('its scenario finds a provider that is not given the key, and a retry that is a new call', async () => {
  const keyless = () => {
    const provider = new Provider();
    return { provider, charge: (payment) => provider.charge(crypto.randomUUID(), payment) };
  };
  const read = (name: string) => readFileSync(join(ROOT, 'examples/checkout', name), 'utf8');
  const retrying = read('checkout.ts').replace(
    'effect(charge, { timeoutMs: 5000, retries: 5 })',
    '(payment) => charge(payment).catch(() => charge(payment))',
  );
  const services = [
    join(folder({ 'checkout.ts': retrying, 'payments.ts': read('payments.ts') }), 'checkout.ts'),
  ];
  for (const planted of [{ effects: keyless }, { services }]) {
    const faults = [{ fault: 'lose-effect-result', forMs: 0, after: 0 }];
    const workload = ({ checkout }) => checkout.pay('order', 'valid', 1);
    const failure = await failureOf({
      ...scenario,
      ...planted,
      faults,
      workload,
      operations: 1,
      replicas: 1,
    });
    expect(failure.message).toContain('"no order is charged twice" does not hold');
  }
});

test('the checkout charges once when members or the node are killed between a charge and its result', async () => {
  const provider = new Provider();
  const asked: string[] = [];
  let strike: (() => Promise<unknown>) | undefined;
  const slow = {
    charges: provider.charges,
    async charge(key: string, payment) {
      const [verdict, now] = [provider.charge(key, payment), strike];
      strike = undefined;
      asked.push(payment.order);
      await now?.();
      return verdict;
    },
  };
  const server = await serveProvider(slow, SECRET);
  vi.stubEnv('PAYMENTS_URL', `http://127.0.0.1:${(server.address() as AddressInfo).port}`);
  vi.stubEnv('PAYMENTS_SECRET_KEY', SECRET);
  const data = folder();
  const args = ['examples/checkout/checkout.ts', '--data', data, '--replicas', SOAK ? '3' : '2'];
  let node = await serve(args);
  const { url } = node;
  const client = connect(url, { timeoutMs: 80_000 });
  const checkout = client.group<Checkout>('checkout');
  onTestFinished(async () => {
    vi.unstubAllEnvs();
    server.close().closeAllConnections();
    await client.close();
  });
  const admin = async (path: string, options = {}) =>
    expect(await http(`${url}/admin/groups/checkout/${path}`, options)).toMatchObject({ status: 200 });
  const pay = async (order: string, kill: () => Promise<unknown>) => {
    let killed;
    strike = () => (killed = kill());
    const result = await checkout.pay(order, 'valid', 500);
    await killed;
    const charges = provider.charges.filter((charge) => charge.order === order);
    expect(charges.map(({ id }) => ({ status: 'paid', cents: 500, charge: id }))).toEqual([result]);
  };

  for (const style of STYLES) {
    await admin('properties', { method: 'PATCH', body: JSON.stringify({ style }) });
    await pay(`${style}, member`, async () => {
      const { primary, members } = (await statusOf(url)).checkout;
      await admin(`members/${primary ?? members[0].id}/kill`);
    });
    await admin('checkpoint');
    await pay(`${style}, node`, async () => {
      await node.stop('SIGKILL');
      expect(node.output).not.toMatch(/differ|damaged|No checkpoint/);
      node = await serve([...args, '--port', new URL(url).port]);
    });
    expect((await statusOf(url)).checkout.style).toBe(style);
    expect(asked.filter((order) => order === `${style}, node`).length).toBeGreaterThan(1);
  }
  expect(await checkout.pay('last', 'expired', 1)).toMatchObject({ status: 'declined' });
  expect(Object.keys(await checkout.orders())).toHaveLength(2 * STYLES.length + 1);

  await node.stop('SIGKILL');
  const attempts = asked.length;
  expect(await lockstep(['replay', data])).toMatchObject({ code: 0 });
  expect([asked.length, provider.charges.length]).toEqual([attempts, 2 * STYLES.length]);
  expect([SECRET, 'charge-1'].filter((text) => bytesIn(data).includes(text))).toEqual(['charge-1']);
});

test.runIf(SOAK)("lockstep chaos gives a real node the scenario's fakes", async () => {
  const args = ['chaos', 'examples/checkout/scenario.ts', '--seconds', '30'];
  const { code, output } = await lockstep([...args, '--output', folder()]);
  expect([code, output]).toEqual([0, expect.stringMatching(/[1-9][\d,]* ok/)]);
});

test('an order whose call was given up is not charged again', async () => {
  const keys = new Set();
  const charge = () => {
    keys.add(currentEffect().idempotencyKey);
    return new Promise(() => {});
  };
  const services = [new URL('../../examples/checkout/checkout.ts', import.meta.url)];
  const node = await startInMemory({ services, effects: () => ({ charge }), report: () => undefined });
  const pay = (order: number) => node.group('checkout').pay(`order-${order}`, 'valid', 100);
  const ends = await Promise.allSettled(Array.from({ length: 600 }, (_, order) => pay(order)));
  const stalled = ends.findIndex(({ status }) => status === 'rejected');
  expect(await pay(stalled)).toMatchObject({ status: 'unconfirmed' });
  await node.advance(200_000);
  expect([stalled >= 0, keys.size]).toEqual([true, 600]);
});
