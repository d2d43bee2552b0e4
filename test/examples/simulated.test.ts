import { readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import leases from '../../examples/leases/scenario.js';
import naming from '../../examples/naming/scenario.js';
import { folder } from '../support/files.js';
import { SOAK } from '../support/scale.js';
import { campaign, missing } from '../testing/campaign.js';
import { failureOf } from '../testing/support.js';

const STYLES = ['active', 'semi-active', 'warm-passive', ...(SOAK ? ['cold-passive', 'voting'] : [])];
const CRASHES = [
  { fault: 'crash-member', all: true, after: 5 },
  { fault: 'crash-node', after: 25 },
];
const KINDS = ['power-loss', 'lose-messages', 'repeat-messages', 'clock-jump', 'set-primary'];

test.each(Object.entries({ naming, leases }))('%s passes under each style', async (name, scenario) => {
  for (const style of STYLES) {
    const options = {
      styles: [style],
      faults: [...CRASHES, ...KINDS],
      operations: 30,
      checkpointEvery: 15,
      replicas: 2,
    };
    const summary = await campaign(`${name}, ${style}`, { ...scenario, ...options }, { quick: 1, soak: 200 });
    expect(
      missing(summary, ['checkpoint stored', 'member recovered with its node from a checkpoint']),
    ).toEqual([]);
    expect(summary.reached).not.toHaveProperty(['linearizability left undecided']);
  }
  if (SOAK) await campaign(name, scenario, { quick: 0, soak: 1000 });
});

/** Runs the scenario with one of its files edited. */
function planted(scenario, file: string, right: string, wrong: string, faults = []) {
  const services = scenario.services.map((url: URL) => {
    if (basename(url.pathname) !== file) return url;
    const source = readFileSync(url, 'utf8');
    expect(source).toContain(right);
    return join(folder({ [file]: source.replace(right, wrong) }), file);
  });
  return failureOf({
    ...scenario,
    services,
    faults,
    replicas: 1,
    clients: 6,
    operations: 40,
    checkpointEvery: 1e9,
  });
}

test.each([
  [
    'a lock has one holder at a time',
    'if (!lock) return this.#grant',
    'if (!lock || waitMs === 50) return this.#grant',
  ],
  ['tokens rise with time', '++this.#lastToken', '--this.#lastToken'],
  ['callers are served in order', 'waiter] of waiters', 'waiter] of [...waiters].reverse()'],
  ['nobody waits past the limit', 'schedule<Leases>(waitMs)', 'schedule<Leases>(2 * waitMs)'],
  ['a lease ends on time', 'lock.lease.expiresAt <= Date.now()', 'lock.lease.expiresAt < Date.now()'],
])('a bug in the leases breaks the invariant that %s', async (invariant, right, wrong) => {
  const alone = { ...leases, invariants: { [invariant]: leases.invariants[invariant] } };
  expect((await planted(alone, 'leases.ts', right, wrong)).message).toContain(`"${invariant}" does not hold`);
});

test('a stale token that is accepted is found', async () => {
  const invariants = leases.invariants['a token is refused once the lock has passed on'];
  const failure = await planted(
    { ...leases, invariants },
    'leases.ts',
    '.token === token',
    '.token >= token',
  );
  expect(failure.check).toBe('invariants');
});

test('a page that repeats its cursor, and a second registration, are found', async () => {
  const repeating = `import Naming from 'lockstep/naming';
    export default class extends Naming {
      list(name, { after, limit } = {}) {
        return { ...super.list(name, { after, limit }), entries: super.list(name, { limit }).entries };
      }
    }`;
  const serve = "export { default } from 'lockstep/naming';";
  expect((await planted(naming, 'naming.ts', serve, repeating)).check).toBe('linearizability');
  const again = await planted(
    naming,
    'greeter.ts',
    'greet(name: string) {',
    'async greet(name) { await this.onStart();',
  );
  expect(again.message).toContain('"the greeter has registered once" does not hold');
});
