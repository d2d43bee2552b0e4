import { beforeAll, expect, test } from 'vitest';
import type Leases from '../../examples/leases/leases.js';
import { type InMemoryNode, startInMemory } from '../../src/testing.js';

const HOUR = 3_600_000;
let node: InMemoryNode;
const leases = () => node.group<Leases>('leases');

beforeAll(async () => {
  node = await startInMemory({ services: [new URL('../../examples/leases/leases.ts', import.meta.url)] });
});

test('waiters get the lock in order, at a release or an expiry, and across a checkpoint and a crash', async () => {
  const ann = await leases().acquire('a', 'ann', HOUR);
  expect(await leases().acquire('a', 'bob', HOUR)).toBeNull();
  const waits = Object.entries({ bob: 5 * HOUR, cy: 1000, di: 5 * HOUR });
  const [bob, cy, di] = waits.map(([owner, waitMs]) => leases().acquire('a', owner, HOUR, waitMs));
  await node.advance(1);
  expect(await leases().inspect('a')).toEqual({ lease: ann, waiting: ['bob', 'cy', 'di'] });
  await node.checkpoint('leases');
  await node.restart();

  expect(await cy).toBeNull();
  expect(node.now() - ann.grantedAt).toBeGreaterThanOrEqual(1000);
  expect(node.now() - ann.grantedAt).toBeLessThan(5000);
  expect([await leases().release('a', ann.token), await leases().release('a', ann.token)]).toEqual([
    true,
    false,
  ]);
  expect(await bob).toMatchObject({ owner: 'bob', token: ann.token + 1 });
  expect(await di).toMatchObject({ token: ann.token + 2, grantedAt: (await bob).expiresAt });
  expect(await leases().renew('a', (await bob).token, HOUR)).toBeNull();
  await node.advance(HOUR + 1);
  expect(await leases().inspect('a')).toEqual({ lease: null, waiting: [] });
});

test('a renewal lengthens a lease, and never shortens it', async () => {
  const { token, expiresAt } = await leases().acquire('b', 'ann', HOUR);
  expect(await leases().renew('b', token, 1)).toMatchObject({ token, expiresAt });
  await node.advance(HOUR / 2);
  const renewed = await leases().renew('b', token, HOUR);
  expect(renewed.expiresAt).toBeGreaterThanOrEqual(expiresAt + HOUR / 2);
  expect(await leases().acquire('b', 'bob', 1, 2 * HOUR)).toMatchObject({ grantedAt: renewed.expiresAt });
});

test('bad arguments are refused by name, and take no lock', async () => {
  await expect(leases().acquire('', 'ann', 1)).rejects.toThrow('name is a string');
  await expect(leases().acquire('c', 7, 1)).rejects.toThrow('owner is a string');
  await expect(leases().acquire('c', 'ann', 0)).rejects.toThrow('ttlMs is a whole number from 1');
  await expect(leases().acquire('c', 'ann', 1, Infinity)).rejects.toThrow('waitMs is a whole number from 0');
  await expect(leases().release('c')).rejects.toThrow('token is the number');
  expect(await leases().inspect('c')).toEqual({ lease: null, waiting: [] });
});
