import { describe, expect, test } from 'vitest';
import { decodeBatch, encodeBatch } from '../../src/logging/entries.js';
import type { FromMember, ToMember } from '../../src/replica/messages.js';
import { inlineNode } from '../support/inline.js';
import { programOf } from '../support/realm.js';

const counter = await programOf(
  'export default class { n = 0; add(k = 1) { console.log(k); return (this.n += k); } fail() { throw new Error("no"); } }',
);
const keyed = (node, key: string, more = {}) => node.group('a', { idempotencyKey: key, ...more });
const applied = (node) => node.status().members.map((member) => member.applied);
const turns = async (count = 50) => {
  for (let turn = 0; turn < count; turn++) await new Promise(setImmediate);
};

/** As if the member's memory had been changed: it adds 9 where the log says 1. */
function misread(message: ToMember): ToMember {
  if (message.kind !== 'apply') return message;
  const records = message.records.map((record) => {
    const { witnesses, entries } = decodeBatch(record.payload);
    return {
      ...record,
      payload: encodeBatch({ witnesses, entries: JSON.parse(JSON.stringify(entries).replace('[1]', '[9]')) }),
    };
  });
  return { ...message, records };
}

/** How many messages with replies in them each member has sent. */
function countSenders(node) {
  const sent = [0, 0, 0];
  node.workers.says = (member: number, message: FromMember) => {
    if ('replies' in message && message.replies.length > 0) sent[member - 1]++;
    return message;
  };
  return sent;
}

test('under active, a member that finishes after the reply has left does not send it', async () => {
  const node = await inlineNode({ a: counter });
  const sent = countSenders(node);
  node.workers.paused.add(3);
  await keyed(node, 'k').add();
  node.workers.resume(3);
  await expect.poll(() => applied(node)[2]).toBe(node.status().position);
  expect([sent[0], sent[2]]).toEqual([1, 0]);
});

test.each([
  ['voting', {}],
  ['active', { replies: 'majority' }],
] as const)('under %s with %o, a wrong member that is first is outvoted', async (style, wishes) => {
  const node = await inlineNode({ a: counter }, { style });
  await keyed(node, 'warm-up').add(0);
  node.workers.told = (member, message) => (member === 1 ? misread(message) : message);
  for (const member of [2, 3]) node.workers.paused.add(member);
  const { position } = node.status();
  let result;
  const call = keyed(node, 'k', wishes)
    .add(1)
    .then((value) => (result = value));
  await expect.poll(() => applied(node)[0]).toBe(position + 1);
  node.workers.resume(2);
  await turns();
  expect(result).toBeUndefined();
  node.workers.resume(3);
  expect(await call).toBe(1);
  await expect
    .poll(() => node.domain.events(0, { kinds: ['fault'] }))
    .toMatchObject([{ cause: 'diverged', members: ['r1'] }]);
});

test("with `replies: 'all'` each member's result shows, and each error", async () => {
  const node = await inlineNode({ a: counter });
  const all = node.group('a', { replies: 'all' });
  expect(await all.fail()).toMatchObject(
    ['r1', 'r2', 'r3'].map((member) => ({ member, error: { message: 'no' } })),
  );
  node.workers.told = (member, message) => (member === 1 ? misread(message) : message);
  expect(await all.add(1)).toEqual([
    { member: 'r1', result: 9 },
    { member: 'r2', result: 1 },
    { member: 'r3', result: 1 },
  ]);
  await expect(all.missing()).rejects.toMatchObject({ code: 'unknown-method' });
});

test("`replies: 'all'` does not wait for a member that dies", async () => {
  const node = await inlineNode({ a: counter }, { style: 'semi-active' });
  node.workers.paused.add(3);
  const call = keyed(node, 'k', { replies: 'all' }).add(2);
  await expect.poll(() => node.texts('service')).toEqual(['2']);
  node.domain.kill('a', 'r3');
  expect((await call).map(({ member }) => member)).toEqual(['r1', 'r2']);
});

describe('under semi-active', () => {
  test('the primary alone sends, and its successor sends what had not left', async () => {
    const node = await inlineNode({ a: counter }, { style: 'semi-active' });
    const sent = countSenders(node);
    await keyed(node, 'first').add();
    node.workers.paused.add(1);
    const { position } = node.status();
    const call = keyed(node, 'second').add(2);
    await expect.poll(() => applied(node)).toEqual([position, position + 1, position + 1]);
    expect(sent).toEqual([1, 0, 0]);
    node.domain.kill('a', 'r1');
    expect([await call, sent, node.status().primary, node.texts('service')]).toEqual([
      3,
      [1, 1, 0],
      'r2',
      ['1', '2'],
    ]);
  });

  test('a primary that was paused, and wakes after it has been deposed, is not heard', async () => {
    const node = await inlineNode({ a: counter }, { style: 'semi-active', replicas: 2 });
    await keyed(node, 'first').add(2);
    for (const member of [1, 2]) node.workers.paused.add(member);
    const { position } = node.status();
    let result;
    const call = keyed(node, 'second')
      .add(2)
      .then((value) => (result = value));
    await expect.poll(() => node.status().position).toBe(position + 1);
    await node.domain.setPrimary('a', 'r2');
    node.workers.says = (member, message) =>
      member === 1 && message.kind === 'applied'
        ? { ...message, replies: [`${position + 1} =666\n`] }
        : message;
    node.workers.resume(1);
    await expect.poll(() => applied(node)[0]).toBeGreaterThan(position);
    expect(result).toBeUndefined();
    node.workers.resume(2);
    expect(await call).toBe(4);
  });
});

test.each([
  ['warm-passive', true],
  ['cold-passive', false],
] as const)(
  'under %s the primary alone executes, and a successor is primary only once it has caught up',
  async (style, loads) => {
    const node = await inlineNode({ a: counter }, { style });
    await keyed(node, 'first').add();
    const checkpoint = await node.domain.checkpoint('a');
    await keyed(node, 'second').add();
    const { position } = node.status();
    expect(applied(node)).toEqual([position, loads ? checkpoint : 0, loads ? checkpoint : 0]);
    for (const member of [2, 3]) node.workers.paused.add(member);
    node.domain.kill('a', 'r1');
    await turns();
    expect([node.status().primary, node.domain.isReady]).toEqual([null, false]);
    for (const member of [2, 3]) node.workers.resume(member);
    expect([
      await keyed(node, 'second').add(),
      await keyed(node, 'third').add(),
      node.status().primary,
    ]).toEqual([2, 3, 'r2']);
  },
);

describe('updates', () => {
  const source = (setUpdate: string) => `export default class {
    all = []; fresh = [];
    add(n) { this.fresh.push(n); return this.all.push(n); }
    getState() { return this.all; } setState(all) { this.all = all; }
    getUpdate() { return this.fresh.splice(0); } setUpdate(items) { ${setUpdate} }
  }`;
  const options = { style: 'warm-passive', replicas: 2, updateEvery: 5 } as const;

  test('keep a warm backup close behind, with no more checkpoints', async () => {
    const node = await inlineNode({ a: await programOf(source('this.all.push(...items);')) }, options);
    await node.domain.checkpoint('a');
    const { checkpoint } = node.status();
    for (let n = 0; n < 40; n++) await node.group('a').add(n);
    await expect.poll(() => node.status().position - applied(node)[1]).toBeLessThanOrEqual(5);
    node.domain.kill('a', 'r1');
    expect([await node.group('a').add(40), node.status().checkpoint]).toEqual([41, checkpoint]);
  });

  test('flow when the service itself asks for the style', async () => {
    const own = source('this.all.push(...items);').replace(
      'all = [];',
      "static lockstep = { style: 'warm-passive', updateEvery: 5 }; all = [];",
    );
    const node = await inlineNode({ a: await programOf(own) });
    for (let n = 0; n < 60; n++) await node.group('a').add(n);
    await expect.poll(() => applied(node)[1]).toBeGreaterThan(node.status().checkpoint + 10);
  });

  test('that are wrong are noticed after a failover, and never reach a checkpoint', async () => {
    const lossy = source('').replace(
      'return this.all.push(n);',
      'this.all.push(n); } count() { return this.all.length;',
    );
    const node = await inlineNode({ a: await programOf(lossy) }, options);
    await node.domain.checkpoint('a');
    for (let n = 0; n < 20; n++) await node.group('a').add(n);
    node.domain.kill('a', 'r1');
    await expect
      .poll(() => node.texts())
      .toContainEqual(expect.stringContaining('Mend getUpdate() or setUpdate()'));
    await node.domain.checkpoint('a');
    node.domain.kill('a', node.status().primary);
    expect(await node.group('a').count()).toBe(20);
  });

  test('that are wrong are noticed at the next checkpoint, and not used again', async () => {
    const node = await inlineNode({ a: await programOf(source('')) }, options);
    await node.domain.checkpoint('a');
    for (let n = 0; n < 12; n++) await node.group('a').add(n);
    await node.domain.checkpoint('a');
    await expect
      .poll(() => node.texts())
      .toEqual([expect.stringContaining('Mend getUpdate() or setUpdate()')]);
    for (let n = 12; n < 24; n++) await node.group('a').add(n);
    node.domain.kill('a', 'r1');
    expect(await node.group('a').add(24)).toBe(25);
  });
});

test('a stateless group forks from the logged state, and goes back to it', async () => {
  const node = await inlineNode({ a: counter }, { replicas: 2 });
  const a = node.group('a');
  await a.add(10);
  await node.domain.configure('a', { style: 'stateless' });
  expect([await a.add(), await a.add(), await a.add()].sort()).toEqual([11, 11, 12]);
  await expect(node.group('a', { replies: 'all' }).add()).rejects.toMatchObject({ code: 'conflict' });
  expect(await node.domain.checkpoint('a')).toBeGreaterThan(0);
  await node.domain.configure('a', { style: null });
  expect(await a.add()).toBe(11);
});

test('a call that is parked when its group becomes stateless is told so', async () => {
  const node = await inlineNode({
    a: await programOf(
      "import { park } from 'lockstep/service'; export default class { wait() { return park(); } }",
    ),
  });
  const waiting = keyed(node, 'k')
    .wait()
    .catch(({ code }) => code);
  await node.domain.configure('a', { style: 'stateless' });
  expect(await waiting).toBe('stalled');
});

test('under voting, a call is answered though members gain their votes after they have applied it', async () => {
  const node = await inlineNode({ a: counter }, { style: 'voting', replicas: 1 });
  node.workers.paused.add(1);
  const call = keyed(node, 'k').add();
  await node.domain.configure('a', { replicas: 3 });
  await expect.poll(() => node.status().members.filter(({ state }) => state === 'live').length).toBe(3);
  node.workers.resume(1);
  expect(await call).toBe(1);
});
