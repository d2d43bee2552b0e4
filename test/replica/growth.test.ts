import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DEFAULT_RETENTION } from '../../src/base/properties.js';
import { Backlog } from '../../src/replica/backlog.js';
import { Sessions } from '../../src/replica/filter/sessions.js';
import { countVisits, repeat, watchMaps } from '../support/counting.js';
import { runs } from '../support/scale.js';

/** With what is added for each reply, it counts as 1,000 bytes. */
const REPLY = `="${'x'.repeat(797)}"` as const;
const ROOM = { ...DEFAULT_RETENTION, maxReplyBytes: 8000 };

function call(sessions: Sessions, id: string, sequence: number, floor: number, now: number): void {
  sessions.check(id, sequence, floor, now, ROOM);
  sessions.begin(id, sequence, 1);
  sessions.complete(id, sequence, REPLY, ROOM);
}

test('making room for replies does not look at the sessions that hold none', () => {
  const visits = (count: number) => {
    const sessions = new Sessions();
    repeat(count, (id) => (sessions.open(`${id}`, 0, ROOM), call(sessions, `${id}`, 0, 0, 0)));
    repeat(20, (index) => call(sessions, '0', 1 + index, 0, 1));
    return countVisits(() => repeat(300, (index) => call(sessions, '0', 21 + index, 0, 1)));
  };
  expect(visits(1000)).toBe(visits(10));
});

test('sessions lose their replies, and are saved, as in a list that is sorted whole each time', () => {
  const step = fc.tuple(
    fc.nat(5),
    fc.constantFrom('call', 'call', 'later', 'acknowledge', 'reopen', 'restore'),
  );
  fc.assert(
    fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (script) => {
      let [sessions, now, ids] = [new Sessions(), 0, 0];
      const open = () => {
        sessions.open(`${++ids}`, now, ROOM);
        return { id: `${ids}`, usedAt: now, floor: 0, dropped: -1, calls: [] as [number, string][] };
      };
      const naive = Array.from({ length: 6 }, open);
      script.forEach(([index, kind], sequence) => {
        const session = naive[index];
        if (kind === 'later') now++;
        else if (kind === 'reopen') {
          sessions.close(naive.splice(index, 1)[0].id);
          naive.push(open());
        } else if (kind === 'restore') {
          const snapshot = sessions.snapshot();
          (sessions = new Sessions()).restore(snapshot);
        } else {
          if (kind === 'acknowledge') Object.assign(session, { floor: sequence, calls: [] });
          call(sessions, session.id, sequence, session.floor, now);
          session.usedAt = now;
          session.calls.push([sequence, REPLY]);
          const held = () => naive.flatMap(({ calls }) => calls).length;
          if (held() > 8)
            for (const each of naive.toSorted((a, b) => a.usedAt - b.usedAt))
              while (held() > 6 && each.calls.length > 0) each.dropped = each.calls.shift()![0];
        }
        expect(JSON.stringify(sessions.snapshot().sessions)).toBe(JSON.stringify(naive));
      });
    }),
    { numRuns: runs(30) },
  );
});

test("a busy topic's mark keeps its entry, and marks are saved and forgotten oldest first", () => {
  const backlog = new Backlog();
  const publish = (topic: string) => backlog.dropThrough(backlog.add(topic, '0').sequence - 2);
  repeat(3, () => publish('busy'));
  repeat(9000, (index) => publish(`${index}`));
  repeat(3, () => publish('busy'));
  expect(watchMaps(() => repeat(500, () => publish('busy'))).returns).toBe(0);
  const topics = () => backlog.snapshot()!.marks.map(([topic]) => topic);
  const numbers = (from: number, to: number) => Array.from({ length: to - from }, (_, at) => `${from + at}`);
  expect(topics()).toEqual([...numbers(0, 9000), 'busy']);
  numbers(9000, 10_002).forEach(publish);
  expect(topics()).toEqual([...numbers(1001, 9000), 'busy', ...numbers(9000, 10_000)]);
});
