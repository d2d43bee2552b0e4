// Under load, one member sits out the checkpoint of a large state.
import { expect, test } from 'vitest';
import { Allowance } from '../../src/group/allowance.js';
import { realClock } from '../../src/platform/system.js';
import { Phase, Pulse } from '../../src/replica/pulse.js';
import { inlineNode, InlineWorkers, misread } from '../support/inline.js';
import { programOf } from '../support/realm.js';

const source = (more = '') => `export default class {
  pages = []; count = 0;
  fill() { this.pages.push('x'.repeat(1_100_000)); }
  add() { return ++this.count; }
  keep(value) { this.kept = value; }
  ${more}
}`;
const program = await programOf(source());
const states = (node) => node.status().members.map(({ id, state }) => `${id} ${state}`);

async function large(options = {}, a = program) {
  // Time stands still unless a test moves it, so the group counts as busy however slowly the test runs.
  const time = { elapsedMs: 0 };
  const node = await inlineNode(
    { a },
    { clock: { ...realClock, elapsed: () => time.elapsedMs }, ...options },
  );
  await node.group('a').fill();
  await node.domain.checkpoint('a');
  const abstained: number[] = [];
  node.workers.says = (member, message) => (message.kind === 'abstained' && abstained.push(member), message);
  return { node, abstained, time };
}

test('the member that is spared answers calls while the others take the checkpoint, and they take turns', async () => {
  const { node, abstained } = await large();
  for (const member of [2, 3]) node.workers.paused.add(member);
  const taking = node.domain.checkpoint('a');
  expect([await node.group('a').add(), abstained]).toEqual([1, [1]]);
  const verifiers: number[] = [];
  node.workers.told = (member, message) => (message['topic'] === 'verify' && verifiers.push(member), message);
  for (const member of [2, 3]) node.workers.resume(member);
  await taking;
  for (let n = 0; n < 3; n++) await node.domain.checkpoint('a');
  expect([abstained, node.texts()]).toEqual([[1, 2, 3, 1], []]);
  expect(verifiers.map((member, n) => member === abstained[n])).toEqual([false, false, false, false]);
});

test('a semi-active primary is spared every other time', async () => {
  const { node, abstained } = await large({ style: 'semi-active' });
  for (let n = 0; n < 4; n++) await node.domain.checkpoint('a');
  expect(abstained).toEqual([1, 1]);
});

test.each([
  ['under voting', { style: 'voting' }, '', 0],
  ['under a passive style', { style: 'warm-passive' }, '', 0],
  ['among two members', { replicas: 2 }, '', 0],
  ['in a quiet group', {}, '', 1000],
  ['with getState', {}, 'getState() { return this.pages; } setState(pages) { this.pages = pages; }', 0],
])('none is spared %s', async (_, options, hooks, quietMs) => {
  const { node, abstained, time } = await large(options, hooks ? await programOf(source(hooks)) : program);
  time.elapsedMs += quietMs;
  await node.domain.checkpoint('a');
  expect([abstained, node.texts()]).toEqual([[], []]);
});

test.each([
  ['at once if it takes the checkpoint', 2, 1, ['r1 live', 'r4 live', 'r3 live']],
  ['at the next checkpoint if it is spared', 1, 2, ['r4 live', 'r2 live', 'r3 live']],
])('a member that differs in its state alone is found %s', async (_, odd, checkpoints, members) => {
  const { node } = await large();
  node.workers.told = (member, message) => (member === odd ? misread(message, 'wrong') : message);
  await node.group('a').keep('right');
  for (let n = 0; n < checkpoints; n++) await node.domain.checkpoint('a');
  await expect.poll(() => states(node)).toEqual(members);
  expect(node.texts()[0]).toMatch(`Member r${odd} is out and will be rebuilt: its state at position`);
});

test('the checkpoint is still taken if a member is lost that should have taken it', async () => {
  const { node, abstained } = await large();
  node.workers.paused.add(2);
  const taking = node.domain.checkpoint('a');
  await expect.poll(() => abstained).toEqual([1]);
  node.domain.kill('a', 'r2');
  expect(await taking).toBe(node.status().checkpoint);
  expect(node.status().checkpointProblem).toBe(null);
});

test('members are not taken out for the lag that a capture causes, but are for as much again', async () => {
  const workers = new InlineWorkers();
  const pulses: Pulse[] = [];
  workers.told = (member, message) => (
    message.kind === 'start' && (pulses[member] = new Pulse(message.pulse)),
    message
  );
  const { node } = await large({ workers, evictLagEntries: 100, monitorIntervalMs: 1 });
  const addMany = async (count: number) => {
    await Promise.all(Array.from({ length: count }, () => node.group('a').add()));
    // Timers fire in order, so the monitor has had a look by then.
    await new Promise((resolve) => setTimeout(resolve, 5));
  };
  await expect.poll(() => [2, 3].map((member) => workers.members[member - 1].inbox.length)).toEqual([0, 0]);
  for (const member of [2, 3]) workers.paused.add(member);
  for (const member of [2, 3]) pulses[member].enter(Phase.Capture);
  await addMany(1000);
  pulses[2].enter(Phase.Working);
  await addMany(100);
  expect(node.texts()).toEqual([]);
  await addMany(1);
  expect(node.texts()[0]).toMatch('Member r2 is out and will be rebuilt: it is more than 100 entries behind');
  expect(states(node)).toContain('r3 live');
});

test('a member is forgiven only the lag of its last capture and test, and only until it has caught up', () => {
  const allowance = new Allowance();
  const look = (lag: number, isHeavy = false) => (allowance.note(lag, isHeavy), allowance.entries);
  expect([look(500), look(600, true), look(700, true), look(750)]).toEqual([0, 100, 200, 200]);
  expect([look(800, true), look(810), look(820, true)]).toEqual([250, 250, 60]);
  expect([look(20), look(900)]).toEqual([20, 20]);
});

test('a capture that ends every member which tries it is left out, though the spared one has got past it', async () => {
  const workers = new InlineWorkers();
  const pulses = new Map<number, Pulse>();
  workers.told = (member, message) => (
    message.kind === 'start' && pulses.set(member, new Pulse(message.pulse)),
    message
  );
  const { node } = await large({ workers });
  const marker = node.status().position + 1;
  const phases = new Set<Phase>();
  workers.says = (member, message) => {
    if (message.kind === 'captured' && message.position === marker) {
      phases.add(pulses.get(member)!.phase);
      workers.members[member - 1].crash();
    }
    return message;
  };
  for (const member of [2, 3]) workers.paused.add(member);
  const taking = node.domain.checkpoint('a').catch(() => undefined);
  expect(await node.group('a').add()).toBe(1);
  for (const member of [2, 3]) workers.resume(member);
  await expect
    .poll(() => node.domain.events(0, { kinds: ['isolated'] }))
    .toMatchObject([{ position: marker }]);
  await taking;
  await expect.poll(() => node.status().members.map(({ state }) => state)).toEqual(['live', 'live', 'live']);
  expect([await node.group('a').add(), [...phases]]).toEqual([2, [Phase.Capture]]);
});

test.each([
  ['waits nine times as long as the last one took', {}, [false, true]],
  ['comes at once if an interval has been set', { checkpointEvery: 100_000 }, [true, true]],
])('a checkpoint that is due %s', async (_, options, expected) => {
  const { node, time } = await large({ replicas: 1, ...options });
  node.workers.told = (_, message) => (message['topic'] === 'verify' && (time.elapsedMs += 100), message);
  const last = await node.domain.checkpoint('a');
  const markers: boolean[] = [];
  node.workers.told = (_, message) => message;
  const call = { group: 'a', method: 'add', args: '[]', identity: { kind: 'none' } } as const;
  const add = () => new Promise((resolve) => node.domain.call(call, resolve));
  for (let n = 0; n < 10; n++) await Promise.all(Array.from({ length: 10_000 }, add));
  for (const [calls, restMs] of [
    [100_002, 899],
    [100_004, 1],
  ]) {
    time.elapsedMs += restMs;
    await add();
    await add();
    markers.push(node.status().position > last + calls);
  }
  expect(markers).toEqual(expected);
});
