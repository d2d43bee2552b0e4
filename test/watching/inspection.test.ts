import { expect, test } from 'vitest';
import { inlineNode } from '../support/inline.js';
import { programOf } from '../support/realm.js';

const desk = await programOf(`export default class {
  static lockstep = { reads: ['look'] };
  look() {}
  nap() { return new Promise((resolve) => setTimeout(resolve, 50_000)); }
}`);
type Desk = { nap(): void };

test('each style gives its members their roles, and a member that executes answers', async () => {
  const { domain } = await inlineNode({ desk });
  const roles = {
    active: 'active active active reader',
    voting: 'reader voter voter voter',
    'semi-active': 'follower follower primary reader',
    'warm-passive': 'primary reader warm-backup warm-backup',
    'cold-passive': 'cold-backup cold-backup primary reader',
    stateless: 'fork fork fork',
  };
  for (const [style, expected] of Object.entries(roles)) {
    await domain.configure('desk', { style: style as keyof typeof roles });
    const seen = async () => {
      const { members, scheduler } = await domain.inspect('desk');
      const answerer = members.find(({ id }) => id === scheduler?.member);
      return [
        members
          .map(({ role }) => role)
          .sort()
          .join(' '),
        answerer?.role,
      ];
    };
    await expect.poll(seen).toEqual([expected, expect.not.stringMatching(/backup|reader/)]);
    expect((await seen())[1]).toBeDefined();
  }
  await expect(domain.inspect('dusk')).rejects.toMatchObject({ code: 'unknown-group' });
});

test('asking adds nothing to the log', async () => {
  const { domain, status } = await inlineNode({ desk });
  const position = await domain.checkpoint('desk');
  for (let turn = 0; turn < 5; turn++)
    expect(await domain.inspect('desk')).toMatchObject({
      ...{ position, backlog: 0, unanswered: 0, silent: [], scheduler: { position } },
      lastCheckpoint: { bytes: expect.toSatisfy((bytes) => bytes > 100) },
    });
  expect(status().position).toBe(position);
});

test('a member that hangs is named and passed over, and no questions pile up for it', async () => {
  const { domain, workers, group } = await inlineNode({ desk }, { replicas: 2, monitorTimeoutMs: 600_000 });
  workers.paused.add(1);
  expect(await domain.inspect('desk')).toMatchObject({
    scheduler: { member: 'r2' },
    silent: [{ member: 'r1' }],
  });

  for (const call of [1, 2].map(() => group<Desk>('desk').nap())) call.catch(() => undefined);
  await expect
    .poll(() => domain.inspect('desk'))
    .toMatchObject({
      unanswered: 2,
      scheduler: { member: 'r2', queued: 1, operations: { first: [{ label: 'nap()' }] } },
    });

  workers.paused.add(2);
  for (const inspection of await Promise.all([1, 2, 3].map(() => domain.inspect('desk'))))
    expect([inspection.scheduler, inspection.silent.length]).toEqual([null, 2]);
  const questions = workers.members
    .slice(0, 2)
    .map(({ inbox }) => inbox.filter((each) => each.kind === 'ask' && each.topic === 'waits').length);
  expect(questions).toEqual([1, 1]);

  for (const member of [1, 2]) workers.resume(member);
  await expect.poll(() => domain.inspect('desk')).toMatchObject({ scheduler: { queued: 1 }, silent: [] });
});
