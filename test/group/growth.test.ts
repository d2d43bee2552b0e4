import { expect, test } from 'vitest';
import { returned } from '../../src/base/reply.js';
import { Feed } from '../../src/group/feed.js';
import type { Link } from '../../src/group/link.js';
import { Tallies } from '../../src/group/tallies.js';
import type { Results } from '../../src/replica/messages.js';
import { countVisits, repeat, watchMaps } from '../support/counting.js';

const LINKS = ['m1', 'm2', 'm3'].map((id) => ({ id, executes: true, isEnded: false }) as Link);
const report = (through: number, answered: number[], outputs: Results['outputs'] = []) =>
  ({ through, outputs, replies: answered.map((position) => `${position} =1\n`) }) as unknown as Results;
const fromAll = (...links: Link[]) => returned(links.map(({ id }) => ({ member: id, result: 1 })));

test.each(['queued', 'owed by a slow member'])(
  "a member's report does not look at calls that are %s",
  (how) => {
    const visits = (count: number) => {
      const [tallies, replies] = [new Tallies(), [] as string[]];
      const open = (position: number) =>
        tallies.open(position, 'all', LINKS, 3, (reply) => replies.push(reply));
      const answer = (position: number, links: Link[]) => {
        const release = open(position);
        for (const link of links) tallies.take(link, report(position, [position]));
        release('=1', position);
      };
      repeat(count, (index) => (how === 'queued' ? open(1 + index) : answer(1 + index, LINKS.slice(1))));
      const made = countVisits(() => answer(count + 1, LINKS.slice(1)));
      tallies.take(LINKS[0], report(count + 1, [count + 1]));
      expect(replies.at(-1)).toBe(fromAll(...LINKS));
      expect(replies).toHaveLength(how === 'queued' ? 1 : count + 1);
      return made;
    };
    expect(visits(1000)).toBe(visits(10));
  },
);

test('a retry is counted where its original is answered, and a member that passes that place is not awaited', () => {
  const [tallies, replies] = [new Tallies(), [] as unknown[]];
  const releases = [1, 2].map((position) =>
    tallies.open(position, 'all', LINKS, 3, (reply) => replies.push([position, reply])),
  );
  const [first, second, late] = LINKS;
  for (const link of [first, second]) {
    tallies.take(link, report(2, [], [{ kind: 'joined', position: 2, original: 1 }]));
    tallies.take(link, report(5, [1]));
  }
  for (const release of releases.reverse()) release('=1', 5);
  tallies.take(late, report(4, []));
  expect(replies).toEqual([]);
  tallies.take(late, report(5, []));
  expect(replies).toEqual([1, 2].map((position) => [position, fromAll(first, second)]));
  expect(tallies.isEmpty).toBe(true);
});

test('a busy topic keeps its entry beside many quiet ones, and topics that nobody waits for lose theirs', () => {
  const feed = new Feed('a', { after: () => () => undefined });
  let [sequence, pages] = [0, 0];
  const poll = (topic: string) => feed.poll(JSON.stringify([topic, 'now', 1000]), () => pages++);
  const publish = (topic: string) => {
    feed.take({ kind: 'event', sequence: ++sequence, topic, data: '1', dropped: 0 });
    feed.flush();
  };
  feed.take({ kind: 'backlog', group: 'a', backlog: undefined });
  repeat(1000, (index) => poll(`quiet ${index}`));
  expect(watchMaps(() => repeat(500, () => (poll('busy'), publish('busy')))).returns).toBe(0);
  expect(watchMaps(() => repeat(10_000, (index) => poll(`once ${index}`)!())).largest).toBeLessThan(2500);
  repeat(1000, (index) => publish(`quiet ${index}`));
  expect(pages).toBe(1500);
});
