import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { DEFAULT_RETENTION } from '../../src/base/properties.js';
import { decodeBatch, encodeBatch, type Skip } from '../../src/logging/entries.js';
import { Backlog } from '../../src/replica/backlog.js';
import { decodeCheckpoint, fromJsonBytes } from '../../src/replica/checkpoint.js';
import { Machine } from '../../src/replica/machine.js';
import { Pulse } from '../../src/replica/pulse.js';
import { programOf } from '../support/realm.js';
import { World } from '../support/world.js';

test('a backlog is the newest events that fit, knows exactly what it lacks, and restores as it was', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('a', 'b', 'c'), fc.nat(200), fc.boolean()), {
    size: 'medium',
  });
  fc.assert(
    fc.property(steps, fc.integer({ min: 1, max: 9 }), fc.nat(900), (script, maxEvents, maxEventBytes) => {
      let [backlog, kept] = [new Backlog(), []];
      const all = script.map(([topic, length, isRestored]) => {
        const event = backlog.add(topic, 'x'.repeat(length));
        backlog.trim({ ...DEFAULT_RETENTION, maxEvents, maxEventBytes });
        if (isRestored) backlog = new Backlog(JSON.parse(JSON.stringify(backlog.snapshot())));
        kept = [...kept, event].slice(-maxEvents);
        while (kept.length > 1 && kept.reduce((sum, { data }) => sum + 65 + data.length, 0) > maxEventBytes)
          kept.shift();
        return event;
      });
      const owed = (after: number) => all.slice(after).filter(({ topic }) => topic === 'a');
      const cursors = Array.from({ length: all.length + 1 }, (_, after) => after);
      expect(cursors.map((after) => backlog.lacks('a', after) || [...backlog.after('a', after)])).toEqual(
        cursors.map((after) => owed(after).some((event) => !kept.includes(event)) || owed(after)),
      );
    }),
    { numRuns: 50 },
  );
});

test('with more topics than it can remember, a backlog errs towards saying that it lacks events', () => {
  const backlog = new Backlog();
  for (let topic = 1; topic <= 25_000; topic++)
    backlog.dropThrough(backlog.add(`${topic}`, '0').sequence - 1);
  const restored = new Backlog(backlog.snapshot());
  expect(restored.snapshot()!.marks.length).toBeLessThanOrEqual(10_000);
  expect([1, 15_000, 24_999].map((topic) => restored.lacks(`${topic}`, topic - 1))).toEqual([
    true,
    true,
    true,
  ]);
  expect(restored.lacks('24999', 24_999) || restored.lacks('25000', 24_999)).toBe(false);
});

test('events are in the digest, and in a checkpoint only once there are some', async () => {
  const program = await programOf(`import { publish } from 'lockstep/service';
    export default class { say(topic, data) { publish(topic, data); } }`);
  const worlds = [0, 1, 2].map(() => new World({ a: program }));
  const runtime = () => fromJsonBytes(decodeCheckpoint(worlds[0].checkpoint('a')['bytes']).runtime);
  worlds[0].ask('a.say', 't', 1);
  worlds[1].ask('a.say', 't', 2);
  worlds[2].ask('a.say', 'u', 1);
  expect(new Set(worlds.map(({ groups }) => groups.get('a')!.machine.digest)).size).toBe(3);
  expect(runtime()).toHaveProperty('backlog.events', [['t', '1']]);
  worlds[0] = new World({ a: program });
  expect(runtime()).not.toHaveProperty('backlog');
});

test('an operation that has published is cut short, not erased, and then holds up no checkpoint', async () => {
  const program = await programOf(`import { publish } from 'lockstep/service';
    export default class {
      async work(says) {
        if (says) publish('t', 1);
        await new Promise((resolve) => setTimeout(resolve, 1));
      }
    }`);
  const [genesis] = new World({ a: program }).groups.get('a')!.log;
  const run = (says: boolean, skips: Skip[] = []) => {
    const [pulse, checkpoint, { time }] = [new Pulse(), vi.fn(), genesis];
    const events = { ready: vi.fn(), rejected: vi.fn(), checkpoint, pulse, skips };
    const enterStep = vi.spyOn(pulse, 'enterStep');
    const machine = new Machine(program, genesis.entry as never, time, events);
    machine.apply(genesis);
    machine.apply({
      time,
      entry: { kind: 'call', method: 'work', args: `[${says}]`, identity: { kind: 'none' } },
    });
    machine.apply({ time: time + 1, entry: { kind: 'tick' } });
    const isErasable = enterStep.mock.lastCall!.at(-1);
    machine.apply({ time: time + 1, entry: { kind: 'marker', purpose: 'checkpoint' } });
    return { isErasable, isCaptured: 'bytes' in checkpoint.mock.lastCall![0], events: machine.backlog.last };
  };
  expect([run(false).isErasable, run(true).isErasable]).toEqual([true, false]);

  const stored = (entry: Skip) =>
    decodeBatch(encodeBatch({ witnesses: [], entries: [{ time: 0, entry }] })).entries[0].entry as Skip;
  const older: Skip = { kind: 'skip', step: { position: 3, count: 0 } };
  expect(run(true, [stored({ ...older, clearsTimer: true })])).toMatchObject({ isCaptured: true, events: 1 });
  expect(run(true, [stored(older)])).toMatchObject({ isCaptured: false, events: 1 });
});
