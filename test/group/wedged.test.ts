/** A change that waits for members must not keep out the members that it waits for. */
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folder } from '../support/files.js';
import { inlineNode } from '../support/inline.js';
import { programOf } from '../support/realm.js';

const sourceOf = (step: number) => `export default class { n = 0; add() { return (this.n += ${step}); } }`;
const a = await programOf(sourceOf(1));
const edited = () => join(folder({ 'a.ts': sourceOf(10) }), 'a.ts');

test('a voting group that has lost its majority gets a new member, though a donor is named', async () => {
  const node = await inlineNode({ a }, { style: 'voting', membership: 'manual' });
  await node.group('a').add();
  for (const id of ['r2', 'r3']) node.domain.kill('a', id);
  expect(await node.domain.addMember('a', { donor: 'r1' })).toBe('r4');
  expect(await node.group('a').add()).toBe(2);
});

test('a voting group that loses its majority during a transfer is rebuilt, however long its log', async () => {
  const node = await inlineNode({ a }, { style: 'voting' });
  const call = { group: 'a', method: 'add', args: '[]', identity: { kind: 'none' } } as const;
  // From here on a replacement asks for a transfer too, and so waits for the one under way.
  for (let n = 0; n < 20_000; n++) node.domain.call(call, () => undefined);
  await node.group('a', { replies: 'all' }).add();
  node.workers.paused.add(2).add(3);
  let chunks = 0;
  node.workers.told = (_, message) => {
    chunks += Number(message.kind === 'ask' && message.topic === 'chunk');
    return message;
  };
  const adding = node.domain.addMember('a', { donor: 'r1' });
  await expect.poll(() => chunks).toBe(1);
  for (const id of ['r2', 'r3']) node.domain.kill('a', id);
  expect(await adding).toBe('r4');
  expect(await node.group('a').add()).toBe(20_002);
});

test('a group with too few members refuses an upgrade and a checkpoint at once', async () => {
  const node = await inlineNode({ a }, { replicas: 1, membership: 'manual' });
  node.domain.kill('a', 'r1');
  const message = expect.stringContaining('has 0 of the 1 members');
  await expect(node.domain.upgrade('a', edited())).rejects.toMatchObject({ code: 'upgrade-failed', message });
  await expect(node.domain.checkpoint('a')).rejects.toMatchObject({ code: 'checkpoint-failed', message });
  await node.domain.addMember('a');
  expect(await node.group('a').add()).toBe(1);
});

test('an upgrade that loses the last member lets another be added, and ends there as any other', async () => {
  const node = await inlineNode({ a }, { replicas: 1, membership: 'manual' });
  await node.group('a').add();
  node.workers.told = (member, message) => {
    if (member === 1 && message.kind === 'code') node.workers.members[0].crash();
    return message;
  };
  await expect(node.domain.upgrade('a', edited())).rejects.toMatchObject({
    code: 'interrupted',
    message: expect.stringContaining('The upgrade is in the log'),
  });
  await node.domain.addMember('a');
  expect(await node.group('a').add()).toBe(11);
  const upgrades = node.domain.events(0, { kinds: ['upgraded'] });
  expect(upgrades).toMatchObject([{ code: node.status().code }]);
  await expect
    .poll(() => node.status().checkpoint)
    .toBeGreaterThan((upgrades[0] as { position: number }).position);
});
