import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeBatch, type TimedEntry } from '../../src/logging/entries.js';
import { digestOf } from '../../src/replica/checkpoint.js';
import { Member } from '../../src/replica/member.js';
import { Pulse } from '../../src/replica/pulse.js';
import { programOf } from '../support/realm.js';
import { runs } from '../support/scale.js';
import { programAt, World } from '../support/world.js';

const NAMES = ['a', 'b', 'c'];
const POLICIES = [
  '',
  "scheduling: 'concurrent'",
  "scheduling: 'concurrent', maxThreads: 2",
  "scheduling: 'concurrent', threads: (method, [key]) => key",
];

function interpreters() {
  const files = {
    'interpreter.ts': readFileSync(new URL('../services/interpreter.ts', import.meta.url), 'utf8'),
  };
  const source = (policy) => `import Interpreter from './interpreter.ts';
    export default class extends Interpreter {
      static lockstep = { operationTimeoutMs: 300, checkpointHoldMs: 100, retention: { maxReplyBytes: 600 }, ${policy} };
    }`;
  return Promise.all(POLICIES.map((policy) => programOf(source(policy), files)));
}

const ms = fc.integer({ min: 1, max: 12 });
const key = fc.nat(1);
const name = fc.constantFrom(...NAMES);
const does = (...kinds) => fc.constantFrom(...kinds);
const { steps } = fc.letrec((tie) => ({
  steps: fc.array(tie('step'), { maxLength: 3 }),
  step: fc.oneof(
    { maxDepth: 3, depthIdentifier: 'step' },
    fc.record({ do: does('note', 'random', 'yield', 'immediate', 'notify', 'unpark', 'cancel', 'reject') }),
    fc.record({ do: does(...Array(12).fill('sleep'), 'wait', 'wait', 'throw', 'hang'), ms }),
    fc.record({ do: does('all', 'race'), branches: fc.array(tie('steps'), { minLength: 1, maxLength: 2 }) }),
    fc.record({ do: does('lock'), lock: fc.nat(3), body: tie('steps') }),
    fc.record({ do: does('try', 'detach', 'timer', 'schedule'), ms, body: tie('steps') }),
    fc.record({ do: does('call', 'call', 'call', 'send'), to: name, key, body: tie('steps') }),
  ),
}));
const action = fc.record({
  kind: does('run', 'run', 'run', 'run', 'cross', 'keyed', 'parked', 'marker', 'marker', 'restart'),
  afterMs: fc.oneof(fc.constant(0), ms, fc.constant(60)),
  to: name,
  key,
  steps,
});
const sizes = fc.array(fc.integer({ min: 1, max: 30 }), { minLength: 1, maxLength: 8 });

/** Feeds a log to a member in records of these sizes, and gives all that came out after position `from`. */
function replay(program, log: TimedEntry[], batchSizes: number[], from = 0, checkpoint?: Uint8Array) {
  const seen = { replies: '', outputs: [] as unknown[], checkpoints: [] as unknown[], digest: '' };
  const member = new Member(
    (message) => {
      if (message.kind === 'failed') throw new Error(message.message);
      if (message.kind === 'captured' && message.position > from)
        seen.checkpoints.push([message.position, message.digest]);
      if (message.kind === 'not-captured' && message.position > from) seen.checkpoints.push(message);
      if (message.kind !== 'applied') return;
      seen.replies += message.replies.join('');
      seen.outputs.push(...message.outputs);
      seen.digest = message.digest;
    },
    { compiled: () => program },
  );
  member.receive({ kind: 'start', prelude: program.prelude, pulse: new Pulse().buffer });
  member.receive({ kind: 'code', bundle: { ...program.bundle, id: '' } });
  member.receive({ kind: 'role', epoch: 1, updates: false });
  member.receive({ kind: 'load', checkpoint, skips: [] });
  member.receive({ kind: 'resume' });
  for (let at = checkpoint ? from : 0, index = 0; at < log.length;) {
    const end = Math.min(at + batchSizes[index++ % batchSizes.length], at < from ? from : log.length);
    const payload = encodeBatch({ witnesses: [], entries: log.slice(at, end) });
    member.receive({
      kind: 'apply',
      records: [{ first: at + 1, count: end - at, payload }],
      output: at < from ? 'quiet' : 'usual',
      checkAfter: 0,
    });
    at = end;
  }
  return seen;
}

test('a generated program gives one trace under any batching, and after a restore at any checkpoint', async () => {
  const programs = await interpreters();
  const policies = fc.tuple(...NAMES.map(() => fc.nat(POLICIES.length - 1)));
  const reached = new Set<string>();
  await fc.assert(
    fc.asyncProperty(
      policies,
      fc.array(action, { minLength: 6, maxLength: 16 }),
      sizes,
      async (chosen, actions, batches) => {
        let sent = 0;
        const latency = () => batches[sent++ % batches.length] % 4;
        const world = new World(
          Object.fromEntries(NAMES.map((each, index) => [each, programs[chosen[index]]])),
          latency,
        ).run(2);
        const tickets = actions.flatMap(({ kind, afterMs, to, key, steps }, index) => {
          world.run(afterMs);
          if (kind === 'run') return world.call(`${to}.run`, key, steps);
          if (kind === 'cross') {
            const other = NAMES[(NAMES.indexOf(to) + 1) % NAMES.length];
            const calling = (to) => [{ do: 'lock', lock: key, body: [{ do: 'call', to, key, body: steps }] }];
            return [
              world.call(`${to}.run`, key, calling(other)),
              world.call(`${other}.run`, key, calling(to)),
            ];
          }
          if (kind === 'keyed')
            return world.callAs({ kind: 'key', key: `k${index % 3}` }, `${to}.run`, 0, [
              { do: 'sleep', ms: 9 },
            ]);
          if (kind === 'parked') world.call(`${to}.parked`);
          if (kind === 'marker') world.append(to, { kind: 'marker', purpose: 'checkpoint' });
          if (kind === 'restart') world.restart(afterMs);
          return [];
        });
        // No program wedges a group: every call is answered in the end.
        for (let round = 0; round < 300 && tickets.some(({ reply }) => !reply); round++) world.run(100);
        expect(tickets.filter(({ reply }) => !reply)).toEqual([]);

        for (const [each, { program, log, checkpoints, machine }] of world.groups) {
          world.checkpoint(each);
          world.call(`${each}.run`, 0, []);
          const whole = replay(program, log, [Infinity]);
          expect(whole.digest).toBe(machine.digest);
          expect(replay(program, log, batches)).toEqual(whole);
          for (const outcome of checkpoints) {
            reached.add('bytes' in outcome ? 'restore' : 'no checkpoint');
            if (!('bytes' in outcome)) continue;
            expect(whole.checkpoints).toContainEqual([outcome.position, digestOf(outcome.bytes)]);
            const restored = replay(program, log, batches, outcome.position, outcome.bytes);
            expect(restored).toEqual(replay(program, log, [Infinity], outcome.position));
          }
          for (const word of ['Deadlock', 'stalled', 'thrown', 'reply-expired'])
            if (whole.replies.includes(word)) reached.add(word);
          for (const { kind } of whole.outputs as { kind: string }[]) reached.add(kind);
        }
        // Lets Node deliver the unhandled rejections, which hold on to their realms.
        await new Promise(setImmediate);
      },
    ),
    { numRuns: runs(20) },
  );
  const expected = [
    'restore',
    'no checkpoint',
    'Deadlock',
    'stalled',
    'thrown',
    'send',
    'probe',
    'joined',
    'parked',
  ];
  expect([...reached]).toEqual(expect.arrayContaining(expected));
});

test('where checkpoints fall, and whether a replica was restored from them, changes no reply', async () => {
  const program = await programAt('examples/bank.ts');
  const account = fc.constantFrom('ann', 'bob');
  const call = fc.record({
    args: fc.oneof(
      fc.tuple(fc.constant('deposit'), account, fc.nat(9)),
      fc.tuple(fc.constant('transfer'), account, account, fc.nat(9)),
    ),
    key: fc.nat(20),
    afterMs: fc.nat(3),
    checkpoint: fc.constantFrom('none', 'none', 'taken', 'restored'),
  });
  fc.assert(
    fc.property(fc.array(call, { minLength: 5, maxLength: 25 }), (calls) => {
      const [plain, checkpointed] = [false, true].map((withCheckpoints) => {
        const world = new World({ bank: program });
        for (const {
          args: [method, ...args],
          key,
          afterMs,
          checkpoint,
        } of calls) {
          if (withCheckpoints && checkpoint === 'taken') world.checkpoint('bank');
          if (withCheckpoints && checkpoint === 'restored') world.restore('bank');
          world.run(afterMs).callAs({ kind: 'key', key: `k${key}` }, `bank.${method}`, ...args);
        }
        return [world.transcript, world.ask('bank.balance', 'ann'), world.ask('bank.balance', 'bob')];
      });
      expect(checkpointed).toEqual(plain);
    }),
    { numRuns: runs(20) },
  );
});

test('the comparison notices a log that differs by one millisecond', async () => {
  const world = new World({ bank: await programAt('examples/bank.ts') });
  world.ask('bank.deposit', 'ann', 1);
  const { program, log, machine } = world.groups.get('bank')!;
  const later = log.map(({ time, entry }) => ({ time: time + 1, entry }));
  expect(replay(program, log, [1]).digest).toBe(machine.digest);
  expect(replay(program, later, [1]).digest).not.toBe(machine.digest);
});
