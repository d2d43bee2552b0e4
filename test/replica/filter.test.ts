import fc from 'fast-check';
import { expect, test } from 'vitest';
import { KeyHistory } from '../../src/replica/filter/key-history.js';
import { runs } from '../support/scale.js';
import { World, worldOf } from '../support/world.js';

const counter = (retention = '') =>
  worldOf({
    a: `export default class {
      static lockstep = { retention: { ${retention} } };
      n = 0;
      add() { return ++this.n; }
      async slowly() { await sleep(10); return ++this.n; }
      fail() { throw new Error('failure ' + ++this.n); }
      count() { return this.n; }
    }`,
  });
const keyed = (key: string) => ({ kind: 'key', key }) as const;
const numbered = (session: string, sequence: number, floor = 0) =>
  ({ kind: 'session', session, sequence, floor }) as const;

test('a retry gets the first reply, a failure too, also from a restored replica', async () => {
  const world = await counter();
  const session = world.openSession('a');
  const round = () => [
    world.callAs(keyed('k'), 'a.add').result,
    world.callAs(numbered(session, 0), 'a.add').result,
    world.callAs(keyed('f'), 'a.fail').error?.message,
  ];
  expect(round()).toEqual([1, 2, 'failure 3']);
  expect(round()).toEqual([1, 2, 'failure 3']);
  world.restore('a');
  expect(round()).toEqual([1, 2, 'failure 3']);
});

test('a retry of a call that is running or queued shares its reply', async () => {
  const world = await counter();
  const tickets = ['one', 'two', 'one', 'two'].map((key) => world.callAs(keyed(key), 'a.slowly'));
  world.run(100);
  expect(tickets.map((ticket) => ticket.result)).toEqual([1, 2, 1, 2]);
});

test.each(['short', 'long'.repeat(50)])(
  'one key with another method or other arguments is refused',
  async (text) => {
    const world = await counter();
    world.callAs(keyed('k'), 'a.add', text, 1);
    for (const { error } of [
      world.callAs(keyed('k'), 'a.add', text, 2),
      world.callAs(keyed('k'), 'a.fail', text, 1),
    ]) {
      expect(error).toMatchObject({ code: 'key-reused', outcome: 'not-executed' });
    }
    expect(world.callAs(keyed('k'), 'a.add', text, 1).result).toBe(1);
  },
);

test('a key whose reply was dropped for room is refused, never run again', async () => {
  const world = await counter('maxReplyBytes: 1000');
  for (let n = 0; n < 1000; n++) world.callAs(keyed(`k${n}`), 'a.add');
  world.restore('a');
  const retries = Array.from({ length: 1000 }, (_, n) => world.callAs(keyed(`k${n}`), 'a.add'));
  expect(retries.map((retry) => retry.error?.code ?? retry.result)).toEqual([
    ...Array(996).fill('reply-expired'),
    997,
    998,
    999,
    1000,
  ]);
  expect(world.ask('a.count')).toBe(1000);
});

test('a key is kept for the whole window, and is a new key after it', async () => {
  const world = await counter();
  world.callAs(keyed('k'), 'a.add');
  expect(world.run(24 * 3_600_000).callAs(keyed('k'), 'a.add').result).toBe(1);
  expect(world.run(1).callAs(keyed('k'), 'a.add').result).toBe(2);
});

test('a full table refuses new keys rather than forget one that is young', async () => {
  const world = await counter('maxKeys: 2');
  world.callAs(keyed('oldest'), 'a.add');
  world.run(10_000).callAs(keyed('older'), 'a.add');
  expect(world.callAs(keyed('new'), 'a.add').error).toMatchObject({
    code: 'overloaded',
    outcome: 'not-executed',
  });
  expect(world.callAs(keyed('oldest'), 'a.add').result).toBe(1);
  expect(world.run(20_001).callAs(keyed('new'), 'a.add').result).toBe(3);
  expect(world.callAs(keyed('older'), 'a.add').result).toBe(2);
});

test('a retry that can no longer be matched to its session is refused', async () => {
  const world = await counter('keepMs: 5000, maxSessions: 2, maxReplyBytes: 1000');
  const refusal = (identity) => world.callAs(identity, 'a.add').error?.code;

  const acknowledged = world.openSession('a');
  world.callAs(numbered(acknowledged, 0), 'a.add');
  world.callAs(numbered(acknowledged, 1, 1), 'a.add');
  expect(refusal(numbered(acknowledged, 0))).toBe('reply-expired');

  const crowded = world.run(1).openSession('a');
  for (let sequence = 0; sequence < 8; sequence++) world.callAs(numbered(crowded, sequence), 'a.add');
  expect(refusal(numbered(crowded, 0))).toBe('reply-expired');

  world.openSession('a');
  expect(refusal(numbered(acknowledged, 1, 1))).toBe('session-expired');
  expect(world.callAs(numbered(crowded, 7), 'a.add').result).toBe(10);
  world.run(5001);
  expect(refusal(numbered(crowded, 7))).toBe('session-expired');
  expect(refusal(numbered('unheard', 0))).toBe('session-expired');
  expect(world.ask('a.count')).toBe(10);
});

test('under any order of tries and any eviction, no call runs twice and a reply never changes', async () => {
  const { groups } = await counter('maxReplyBytes: 700, maxSessions: 2, keepMs: 100000');
  const attempt = fc.record({ who: fc.nat(3), n: fc.nat(7), lag: fc.nat(7), then: fc.nat(30) });
  fc.assert(
    fc.property(fc.array(attempt, { minLength: 20, maxLength: 60 }), (attempts) => {
      const world = new World({ a: groups.get('a')!.program });
      const sessions = [world.openSession('a'), world.openSession('a')];
      const tickets = attempts.map(({ who, n, lag, then }) => {
        if (then === 0) world.restore('a');
        if (then === 1) world.openSession('a');
        const identity = who < 2 ? numbered(sessions[who], n, Math.max(0, n - lag)) : keyed(`${who} ${n}`);
        return [`${who} ${n}`, world.run(then % 8).callAs(identity, n % 2 ? 'a.add' : 'a.slowly')] as const;
      });
      world.run(1000);
      const answered = tickets.filter(([, ticket]) => !ticket.error);
      const calls = new Set(answered.map(([call]) => call));
      expect(new Set(answered.map(([call, ticket]) => `${call} ${ticket.result}`)).size).toBe(calls.size);
      expect(world.ask('a.count')).toBe(calls.size);
    }),
    { numRuns: runs(40) },
  );
});

test('the compact history of keys agrees with a plain list as it grows, wraps, shrinks and is stored', () => {
  const step = fc.tuple(fc.constantFrom('add', 'add', 'drop', 'store'), fc.nat(700));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 14 }), (script) => {
      let history = new KeyHistory();
      let [dropped, added] = [0, 0];
      for (const [kind, count] of script) {
        if (kind === 'store') history = KeyHistory.fromBytes(Buffer.concat(history.toPieces(history.size)));
        for (let n = 0; kind === 'add' && n < count; n++) history.add(`key-${added}`, 1000 * added++);
        for (let n = 0; kind === 'drop' && n < count && dropped < added; n++, dropped++) history.dropOldest();
        const wrong = Array.from({ length: added + 50 }, (_, n) => n).filter(
          (n) =>
            history.placesOf(`key-${n}`)?.join() !==
            (n >= dropped && n < added ? `${n - dropped}` : undefined),
        );
        expect(wrong).toEqual([]);
      }
      expect([history.size, history.oldestAt]).toEqual([
        added - dropped,
        added > dropped ? 1000 * dropped : Infinity,
      ]);
    }),
    { numRuns: runs(30) },
  );
});

test('a full queue refuses a call as not executed, and its key stays free', async () => {
  const world = await counter();
  const large = 'x'.repeat(1_000_000);
  const tickets = Array.from({ length: 70 }, (_, n) => world.callAs(keyed(`k${n}`), 'a.slowly', large));
  expect(tickets[69].error).toMatchObject({ code: 'overloaded', outcome: 'not-executed' });
  const retry = world.run(1000).callAs(keyed('k69'), 'a.slowly', large);
  world.run(10);
  expect(retry.result).toBe(70);
});

test('an outage does not age keys or sessions', async () => {
  const world = await counter('keepMs: 1000');
  const identities = [keyed('k'), numbered(world.openSession('a'), 0)];
  const round = () => identities.map((identity) => world.callAs(identity, 'a.add').result);
  expect(round()).toEqual([1, 2]);
  for (let outage = 0; outage < 3; outage++) {
    world.restart(3_600_000);
    world.run(300).restore('a');
    expect(round()).toEqual([1, 2]);
  }
  expect(world.run(101).callAs(keyed('k'), 'a.add').result).toBe(3);
});
