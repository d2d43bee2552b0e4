/** What a replica keeps for retries, and for calls under way. Each is tried at the figure that docs/limits.md gives. */
import { expect, test } from 'vitest';
import { DuplicateFilter } from '../../src/replica/filter/filter.js';
import { inlineNode } from '../support/inline.js';
import { programOf } from '../support/realm.js';
import { SOAK } from '../support/scale.js';
import { worldOf } from '../support/world.js';
import { limit } from './page.js';

const COUNTER = `export default class { n = 0; add(length = 0) { this.n++; return 'x'.repeat(length); } count() { return this.n; } }`;
const keyed = (key: number) => ({ kind: 'key', key: `k${key}` }) as const;
const numbered = (session: string, sequence = 0) =>
  ({ kind: 'session', session, sequence, floor: 0 }) as const;

test.runIf(SOAK)('a full table of keys refuses a new one, until its oldest may be forgotten', () => {
  const [filter, most] = [new DuplicateFilter(), limit('Remembered keys')];
  const check = (key: number) => filter.check(keyed(key), 'add', '[]');
  filter.advance(1000, false);
  let key = 0;
  for (; key <= most && check(key) === undefined; key++) {
    filter.begin(key + 1, keyed(key), 'add', '[]');
    filter.complete(key + 1, '=1');
  }
  expect(key).toBe(most);
  filter.advance(31_000, false);
  expect(check(most)).toMatch(new RegExp(`"overloaded".*holds ${most} keys`));
  expect(check(0)).toContain('"reply-expired"');
  filter.advance(31_001, false);
  expect(check(most)).toBeUndefined();
  expect(check(1)).toContain('"reply-expired"');
});

test('one session too many ends the tenth that was idle longest', async () => {
  const [world, most] = [await worldOf({ a: COUNTER }), limit('Sessions')];
  const sessions = Array.from({ length: most }, () => world.openSession('a'));
  const refusal = (index: number) => world.callAs(numbered(sessions[index]), 'a.add').error;
  world.run(1);
  expect(refusal(0)).toBeUndefined();
  world.openSession('a');
  const expired = { code: 'session-expired', outcome: 'unknown' };
  expect([0, 1, most / 10, most / 10 + 1].map(refusal)).toMatchObject([
    undefined,
    expired,
    expired,
    undefined,
  ]);
  expect(world.ask('a.count')).toBe(2);
});

test('the replies for keys and for sessions each have their room, and past it no call runs twice', async () => {
  const world = await worldOf({ a: COUNTER });
  const session = world.openSession('a');
  const length = limit('Replies that are kept for retries') / 8 - 1000;
  const refusals = (n: number) =>
    [keyed(n), numbered(session, n)].map((identity) => world.callAs(identity, 'a.add', length).error);
  for (let n = 0; n < 8; n++) refusals(n);
  expect(refusals(0)).toEqual([undefined, undefined]);
  refusals(8);
  expect(refusals(0)).toMatchObject(Array(2).fill({ code: 'reply-expired', outcome: 'unknown' }));
  expect([...refusals(8), world.ask('a.count')]).toEqual([undefined, undefined, 18]);
});

test.each([
  ['calls', 0, 1],
  ['characters', 1, 2 ** 20],
])(
  "a group's unanswered calls to others are refused past so many %s, until replies come",
  async (_, nth, each) => {
    const a = await programOf(`import { group } from 'lockstep/service';
    export default class {
      async flood(count, length) {
        const text = 'x'.repeat(length);
        const ends = await Promise.allSettled(Array.from({ length: count }, () => group('b').add(0, text)));
        return ends.flatMap(({ reason }, index) => (reason ? [index, reason.code, reason.message] : []));
      }
    }`);
    const node = await inlineNode({ a, b: await programOf(COUNTER) }, { replicas: 1 });
    const most = limit("A group's unanswered calls to others", { nth });
    const [count, length] = [most / each, Math.max(0, each - '[0,""]'.length)];
    expect(await node.group('a').flood(count + 1, length)).toEqual([
      count,
      'overloaded',
      expect.stringContaining(`${most}`),
    ]);
    expect([await node.group('a').flood(1, length), await node.group('b').count()]).toEqual([[], count + 1]);
  },
);

test('a call one deeper than the limit throws', async () => {
  const world = await worldOf({
    a: `export default class {
      down(depth = 0) { return group('a').down(depth + 1).catch(({ code, message }) => [depth, code, message]); }
    }`,
  });
  const most = limit('Depth of calls between groups');
  expect(world.ask('a.down')).toEqual([most, 'too-large', expect.stringContaining(`${most} deep`)]);
});

test('by default so many operations run at once and the rest wait, and each has its time', async () => {
  const world = await worldOf({
    a: `export default class { static lockstep = { scheduling: 'concurrent' }; wait(ms) { return sleep(ms); } }`,
  });
  const mostMs = 1000 * limit("An operation's time");
  const tickets = Array.from({ length: limit('Operations at once') + 1 }, () => world.call('a.wait', 10));
  world.run(20);
  expect(tickets.slice(-2).map(({ answeredAt }) => answeredAt)).toEqual([10, 20]);
  const [inTime, late] = [world.call('a.wait', mostMs), world.call('a.wait', mostMs + 1)];
  world.run(mostMs);
  expect([inTime.reply, late.error]).toMatchObject([
    expect.stringMatching(/^=/),
    { code: 'stalled', outcome: 'unknown', message: expect.stringContaining(`after ${mostMs} ms`) },
  ]);
});

test.runIf(SOAK)(
  'a checkpoint with too much in its timers is refused, and one is taken once they have fired',
  async () => {
    const world = await worldOf({
      a: `export default class { later(length) { schedule(5000).take('"'.repeat(length)); } take() {} }`,
    });
    // Each quote is escaped twice.
    const count = limit('Retained replies, or queued calls and timers, in a checkpoint') / (4 * 500_000);
    for (let n = 0; n < count; n++) world.ask('a.later', 500_000);
    expect(world.checkpoint('a')).toMatchObject({
      problem: expect.stringMatching(/at most 53\d{7} bytes of queued calls and timers/),
    });
    expect(world.run(5000).checkpoint('a')).toHaveProperty('bytes');
  },
);

test.runIf(SOAK)(
  'a checkpoint with too much in its retained replies is refused, and one is taken once they have gone',
  async () => {
    const room = 128 * 2 ** 20;
    const world = await worldOf({
      a: `export default class {
      static lockstep = { retention: { maxReplyBytes: ${room} } };
      text(filler, length) { return filler.repeat(length); }
    }`,
    });
    const session = world.openSession('a');
    const fill = (from: number, filler: string, length: number) => {
      for (let n = from; n < from + 32; n++)
        for (const identity of [keyed(n), numbered(session, n)])
          world.callAs(identity, 'a.text', filler, length);
      world.transcript.length = 0;
    };
    // Each of these characters takes three bytes.
    const length = room / 32 - 1000;
    expect(64 * 3 * length).toBeGreaterThan(
      limit('Retained replies, or queued calls and timers, in a checkpoint'),
    );
    fill(0, '€', length);
    expect(world.checkpoint('a')).toMatchObject({
      problem: expect.stringMatching(/at most 53\d{7} bytes .* as many of retained replies/),
    });
    fill(32, 'x', length);
    expect(world.checkpoint('a')).toHaveProperty('bytes');
  },
);
