// `npx lockstep test examples/leases/scenario.ts`, or `npx lockstep chaos examples/leases/scenario.ts`
import type { CallRecord, Scenario } from 'lockstep/testing';
import type Leases from './leases.js';
import type { Lease } from './leases.js';

const LOCKS = ['printer', 'disk'];
type History = readonly CallRecord[];

/** The calls that were given a lease, in order of token. */
const grantsIn = (history: History) =>
  history
    .filter(({ method, result }) => method === 'acquire' && result)
    .map((call) => ({ ...call, lease: call.result as Lease }))
    .sort((a, b) => a.lease.token - b.lease.token);

/** Each lease with the next of the same lock. A lease whose caller gave up may lie between them. */
const successions = (history: History) =>
  LOCKS.flatMap((name) => {
    const grants = grantsIn(history).filter(({ args }) => args[0] === name);
    return grants.slice(1).map((after, index) => ({ before: grants[index], after }));
  });

const usesOf = (history: History, { token }: Lease) =>
  history.filter(({ method, args }) => method !== 'acquire' && args[1] === token);

export default {
  services: [new URL('leases.ts', import.meta.url)],
  async workload({ leases }, { pick, integer, sleep, client }) {
    const name = pick(LOCKS);
    const lease = await leases.acquire(name, `client ${client}`, integer(20, 200), pick([1000, 50, 0]));
    if (!lease) return;
    // A holder may stall past the end of its lease, and may never release it.
    for (let renewals = integer(0, 2); renewals > 0; renewals--) {
      await sleep(integer(0, 100));
      await leases.renew(name, lease.token, integer(20, 200));
    }
    await sleep(integer(0, 100));
    if (integer(0, 3) < 3) await leases.release(name, lease.token);
  },
  invariants: {
    'a lock has one holder at a time': (_, history) =>
      successions(history).every(({ before, after }) => {
        const uses = usesOf(history, before.lease);
        const mayBeReleased = uses.some(
          ({ method, result, call }) => method === 'release' && result !== false && call <= after.return,
        );
        const ends = [before, ...uses].map(({ result }) => (result as Lease | null)?.expiresAt ?? 0);
        return mayBeReleased || after.lease.grantedAt >= Math.max(...ends);
      }),
    'tokens rise with time': (_, history) =>
      grantsIn(history).every(({ lease }, index, all) => {
        const before = all[index - 1]?.lease;
        return !before || (before.token < lease.token && before.grantedAt <= lease.grantedAt);
      }),
    'a token is refused once the lock has passed on': (_, history) =>
      successions(history).every(({ before, after }) =>
        usesOf(history, before.lease).every(({ call, result }) => call <= after.return || !result),
      ),
    'callers are served in order': (_, history) =>
      successions(history).every(({ before, after }) => before.lease.requestedAt <= after.lease.requestedAt),
    'nobody waits past the limit': (_, history) =>
      grantsIn(history).every(
        ({ lease, args }) => lease.grantedAt - lease.requestedAt <= (args[3] as number),
      ),
    'a lease ends on time': async ({ leases }, history) => {
      const latest = Math.max(...grantsIn(history).map(({ lease }) => lease.grantedAt));
      const locks = await Promise.all(LOCKS.map((name) => leases.inspect(name)));
      return locks.every(({ lease }) => lease === null || lease.expiresAt >= latest);
    },
  },
} satisfies Scenario<{ leases: Leases }>;
