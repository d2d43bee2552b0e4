/** The limits on what a node remembers of traces and events, and shows in an inspection. */
import { expect, test } from 'vitest';
import { Traces, Trail } from '../../src/group/traces.js';
import { Events } from '../../src/node/events.js';
import { realClock } from '../../src/platform/system.js';
import { describeWaits } from '../../src/scheduler/waits.js';
import { worldOf } from '../support/world.js';
import { limit } from './page.js';

test("a call's trace outlasts so many later calls, and is forgotten within twice as many", () => {
  const most = limit('Calls whose [trace](tracing.md) is remembered');
  const tracer = {
    start: (_: unknown, parent = 'a new trace') => ({ trace: parent, stored() {}, end() {} }),
  };
  const trail = new Trail(new Traces('shop', tracer, () => true), true);
  const entry = { kind: 'call', method: 'buy', args: '[]', identity: { kind: 'none' } } as const;
  let [position, call] = [0, 0];
  const store = (count: number) => {
    while (count-- > 0) trail.stored({ ...entry, trace: `trace ${++position}` }, position);
  };
  const traceOf = (cause: number) =>
    trail.sent({ kind: 'send', group: 'bank', call: ++call, entry, isRepeat: false, cause }).entry.trace;

  store(2 * most);
  expect(traceOf(most)).toBe(`trace ${most}`);
  store(1);
  expect([traceOf(most), traceOf(most + 1)]).toEqual(['a new trace', `trace ${most + 1}`]);
});

test('an inspection counts the rows and items that it leaves out, and cuts long text', async () => {
  const [rows, items, length] = [0, 1, 2].map((nth) =>
    limit('A list in [an inspection](monitoring.md#inspection)', { nth }),
  );
  const world = await worldOf({
    a: `export default class {
      static lockstep = { scheduling: 'concurrent', threads: (method, [key]) => key };
      wait(key, count) { return Promise.all(Array.from({ length: count }, () => sleep(1000))); }
    }`,
  });
  for (let index = 0; index <= rows; index++)
    world.call('a.wait', `${index}`.padEnd(length + 1, 'x'), items + 1);
  const { waiting } = world.groups.get('a')!.machine.execution.scheduler;
  const { operations, timers } = describeWaits(waiting, world.time);
  expect(operations).toMatchObject({ count: rows + 1, first: { length: rows } });
  expect(timers).toMatchObject({ count: (rows + 1) * (items + 1), first: { length: rows } });
  expect(operations.first[0].awaits).toMatchObject({ count: items + 1, first: { length: items } });
  expect(operations.first[0].key).toMatch(RegExp(`^.{${length}}…$`));
});

test('a node keeps only its newest events', () => {
  const [events, most] = [new Events(realClock, () => {}), limit('Events that a node keeps')];
  for (let count = 0; count <= most; count++)
    events.publish('a', { kind: 'fault', cause: 'hung', members: [], position: null, text: '' });
  expect(events.since(0, {}).map(({ id }) => id)).toEqual(
    Array.from({ length: most }, (_, index) => index + 2),
  );
});
