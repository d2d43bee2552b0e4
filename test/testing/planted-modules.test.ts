// As planted.test.ts, for the bugs that need a module replaced.
import { afterEach, expect, test, vi } from 'vitest';
import { failure, ledger } from './planting.js';

const planted = vi.hoisted(() => ({ leaksClock: false, skipsSync: false }));

vi.mock(import('../../src/realm/outside/realm.js'), async (original) => {
  const real = await original();
  class Realm extends real.Realm {
    constructor(program, host, onRejection) {
      super(program, planted.leaksClock ? { ...host, now: () => Date.now() } : host, onRejection);
    }
  }
  return { ...real, Realm };
});

vi.mock(import('../../src/logging/files.js'), async (original) => {
  const real = await original();
  const syncFile: typeof real.syncFile = async (file, path) => {
    const syncing = real.syncFile(file, path);
    if (planted.skipsSync && path.endsWith('.segment')) syncing.catch(() => undefined);
    else await syncing;
  };
  return { ...real, syncFile };
});

afterEach(() => void Object.assign(planted, { leaksClock: false, skipsSync: false }));

test('a reply before the sync is found, and shrinks to the one call that a loss of power takes', async () => {
  planted.skipsSync = true;
  const faults = ['power-loss', 'crash-node', 'crash-member', 'lose-messages'] as const;
  expect((await failure(ledger)).check).toBe('durability');
  const { check, plan } = await failure({ ...ledger, faults, shrink: true });
  expect(check).toBe('durability');
  expect(plan.steps).toMatchObject([{ operation: 'workload' }]);
});

test('a leak of the real clock is found, and the seed is said not to repeat', async () => {
  planted.leaksClock = true;
  const { check, message } = await failure(ledger);
  expect(check).toBe('agreement');
  expect(message).toContain('did not run alike twice');
});
