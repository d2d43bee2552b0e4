import fc from 'fast-check';
import { expect, test } from 'vitest';
import { realClock } from '../../src/platform/system.js';
import type Ledger from '../services/ledger.js';
import { inlineNode, misread } from '../support/inline.js';
import { programOf } from '../support/realm.js';
import { runs } from '../support/scale.js';
import { programAt } from '../support/world.js';

const ledger = await programAt('test/services/ledger.ts');
const states = (node) => node.status().members.map(({ id, state }) => `${id} ${state}`);
const isLevel = (node) => node.status().members.every(({ applied }) => applied === node.status().position);

test('console output and unhandled rejections are reported once, not once a replica or again at a recovery', async () => {
  const node = await inlineNode({ ledger });
  await node.group<Ledger>('ledger').say('hello');
  await node.group<Ledger>('ledger').reject();
  node.domain.kill('ledger', 'r1');
  await expect.poll(() => states(node)).toEqual(['r4 live', 'r2 live', 'r3 live']);
  await node.group<Ledger>('ledger').say('again');
  await expect.poll(() => isLevel(node)).toBe(true);
  expect(node.texts('service')).toEqual([
    'hello',
    expect.stringMatching(
      /^Uncaught in a promise that nothing awaits: Error: nobody waits\n.*ledger\.ts:\d+/,
    ),
    'again',
  ]);
});

test('with every member dead at once, the calls under way are answered by their replacements', async () => {
  const node = await inlineNode({ ledger });
  const service = node.group<Ledger>('ledger');
  await service.add('before');
  await node.domain.checkpoint('ledger');
  const position = node.status().position;
  for (const member of [1, 2, 3]) node.workers.paused.add(member);
  const during = service.add('during', 1);
  await expect.poll(() => node.status().position).toBe(position + 1);
  for (const member of node.workers.members.slice()) member.crash();
  expect((await during).index).toBe(1);
  expect((await service.entries()).map(({ id }) => id)).toEqual(['before', 'during']);
});

test('a member that stands still is sent a bounded amount, delays nobody, and catches up from the log', async () => {
  const node = await inlineNode({ ledger });
  node.workers.paused.add(2);
  for (let n = 0; n < 400; n++) await node.group<Ledger>('ledger').add(`${n}`);
  expect([node.workers.members[1].inbox.length, states(node)[1]]).toEqual([256, 'r2 recovering']);
  for (let n = 0; n < 2; n++) await node.domain.checkpoint('ledger');
  node.workers.resume(2);
  await expect.poll(() => isLevel(node) && states(node)).toEqual(['r1 live', 'r2 live', 'r3 live']);
  expect(node.texts()).toEqual([]);
});

test('at any speeds of the members, with kills and checkpoints, each call runs once and all members agree', async () => {
  const mirror = await programAt('test/services/ledger.ts');
  const step = fc.tuple(
    fc.constantFrom('add', 'add', 'both', 'pause', 'resume', 'kill', 'checkpoint'),
    fc.nat(5),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 30 }), async (script) => {
      const node = await inlineNode({ ledger, mirror }, { checkpointEvery: 9 });
      const service = node.group<Ledger>('ledger');
      const calls: ReturnType<typeof service.add>[] = [];
      const resumeAll = () => [...node.workers.paused].forEach((member) => node.workers.resume(member));
      for (const [index, [kind, n]] of script.entries()) {
        const name = n % 2 ? 'ledger' : 'mirror';
        const victim = node.status(name).members[n % 3];
        if (kind === 'add') calls.push(service.add(`${index}`, n % 3));
        if (kind === 'both') calls.push(service.addBoth(`${index}`, 'mirror'));
        if (kind === 'pause') node.workers.paused.add(node.workers.members.length - n);
        if (kind === 'resume') resumeAll();
        if (kind === 'kill' && victim) node.domain.kill(name, victim.id);
        if (kind === 'checkpoint') node.domain.checkpoint(name).catch(() => undefined);
        for (let turn = 0; turn < n * 3; turn++) await new Promise(setImmediate);
      }
      resumeAll();
      const replies = await Promise.all(calls);
      expect(await service.entries()).toEqual(replies.sort((a, b) => a.index - b.index));
      const mirrored = async () => (await node.group<Ledger>('mirror').entries()).length;
      await expect.poll(mirrored).toBe(2 * script.filter(([kind]) => kind === 'both').length);
      await node.close();
      expect(node.texts().filter((text) => text.includes('differ'))).toEqual([]);
    }),
    { numRuns: runs(8) },
  );
});

test.each([
  ['its replies', 'add', 'output'],
  ['its state alone', 'keep', 'state'],
])('a member that differs in %s is found, taken out and rebuilt', async (_, method, kind) => {
  const node = await inlineNode({
    a: await programOf(`export default class { add(v) { return v; } keep(v) { this.v = v; } }`),
  });
  node.workers.told = (member, message) => (member === 3 ? misread(message, 'wrong') : message);
  await node.group('a')[method]('right');
  await node.domain.checkpoint('a');
  await expect.poll(() => states(node)).toEqual(['r1 live', 'r2 live', 'r4 live']);
  expect(node.texts()[0]).toMatch(
    new RegExp(`^Member r3 is out and will be rebuilt: its ${kind} at position \\d differs`),
  );
});

test('a member that differs long after the others have agreed is found, at its first wrong position', async () => {
  const node = await inlineNode({ ledger });
  node.workers.told = (member, message) => (member === 3 ? misread(message, 'wrong') : message);
  node.workers.paused.add(3);
  for (const id of ['right', 'a', 'b', 'c']) await node.group<Ledger>('ledger').add(id);
  node.workers.resume(3);
  await expect.poll(() => states(node)).toEqual(['r1 live', 'r2 live', 'r4 live']);
  await expect
    .poll(() => node.domain.events(0, { kinds: ['fault'] }))
    .toMatchObject([{ cause: 'diverged', members: ['r3'], position: 3 }]);
});

test('with no majority the group stops and says so', async () => {
  const node = await inlineNode({ ledger });
  node.workers.told = (member, message) => misread(message, `wrong ${member}`);
  await node.group<Ledger>('ledger').add('right');
  await expect.poll(() => node.status().state).toBe('failed');
  expect([node.domain.isReady, node.status().problem]).toEqual([
    false,
    expect.stringContaining('with no majority'),
  ]);
  await expect(node.group<Ledger>('ledger', { timeoutMs: 20 }).add('x')).rejects.toMatchObject({
    outcome: 'not-executed',
  });
});

test('when no member keeps up, the backlog is bounded and the rest is refused as not executed', async () => {
  const node = await inlineNode({ ledger }, { replicas: 1 });
  node.workers.paused.add(1);
  const replies: string[] = [];
  const call = { group: 'ledger', method: 'echo', args: '[1]', identity: { kind: 'none' } } as const;
  for (let n = 0; n < 65_540; n++) node.domain.call(call, (reply) => replies.push(reply));
  expect(replies).toEqual(Array(4).fill(expect.stringContaining('"overloaded"')));
  node.workers.resume(1);
  await expect.poll(() => replies.length).toBe(65_540);
});

test('when the clock is set back, time does not go back and timers still fire', async () => {
  let offsetMs = 0;
  const node = await inlineNode({ ledger }, { clock: { ...realClock, now: () => Date.now() + offsetMs } });
  const before = await node.group<Ledger>('ledger').add('before');
  offsetMs = -3_600_000;
  expect((await node.group<Ledger>('ledger').add('after', 20)).at).toBeGreaterThanOrEqual(before.at + 20);
});

test("a member's vote does not count against its replacement", async () => {
  const node = await inlineNode({ ledger });
  node.workers.told = (member, message) => (member === 3 ? misread(message, 'wrong') : message);
  for (const member of [1, 2, 4]) node.workers.paused.add(member);
  await node.group<Ledger>('ledger', { idempotencyKey: 'k' }).add('right');
  node.domain.kill('ledger', 'r3');
  for (const member of [1, 2]) node.workers.resume(member);
  await node.domain.checkpoint('ledger');
  node.workers.resume(4);
  await expect.poll(() => states(node)).toEqual(['r1 live', 'r2 live', 'r4 live']);
});
