/** Calls between groups that a restore has to find in other places than two plain logs. */
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import type Purse from '../services/purse.js';
import { folder, ROOT } from '../support/files.js';
import { entriesIn, PURSE, purses, restore } from './support.js';

const paying = (rest: string) => `import { group } from 'lockstep/service';
  export default class {
    async onStart() { await group('west').credit('fee', 1); ${rest} }
  }`;
const sources = () =>
  folder({
    'plain.ts': 'export default class {}',
    'paying.ts': paying(''),
    'failing.ts': paying("throw new Error('no');"),
  });
const ONE = { properties: { replicas: 1 } };
const positionOf = async (data: string, group: string, kind: string): Promise<number> =>
  (await entriesIn(data, group)).find((entry) => entry.kind === kind).position;

test.each([
  ['its own', false],
  ["a failed attempt's", true],
])('an upgrade goes if the reply to %s call goes', async (_, hasFailed) => {
  const [data, files] = [folder(), sources()];
  const node = await purses(data, ['west']);
  await node.domain.createGroup(join(files, 'plain.ts'), { name: 'east', ...ONE });
  if (hasFailed) await expect(node.domain.upgrade('east', join(files, 'failing.ts'))).rejects.toThrow('no');
  await node.domain.upgrade('east', join(files, 'paying.ts'));
  expect((await node.group<Purse>('west').books()).received).toEqual(['fee']);
  await node.crash();
  const [upgrade, call] = [await positionOf(data, 'east', 'upgrade'), await positionOf(data, 'west', 'call')];

  expect((await restore(data, { positions: [['west', call - 1]] })).groups.east.position).toBe(upgrade - 1);
  // What a failed attempt has done is never undone.
  if (hasFailed) return;
  expect((await restore(data, { positions: [['east', upgrade - 1]] })).groups.west.position).toBe(call - 1);
});

test('a group whose start failed after a call does not stand in the way', async () => {
  const data = folder();
  const node = await purses(data, ['west']);
  await expect(node.domain.createGroup(join(sources(), 'failing.ts'), ONE)).rejects.toThrow('no');
  const { position } = node.status('west');
  await node.group<Purse>('west').credit('mistake', 1);
  await node.crash();
  expect((await restore(data, { positions: [['west', position]] })).groups).toMatchObject({
    west: { dropped: { calls: 1 } },
    failing: { dropped: { entries: 0 } },
  });
});

test('a group is not left out while another keeps a reply that only its checkpoint tells of', async () => {
  const data = folder();
  const node = await purses(data, ['east']);
  const time = Date.now();
  while (Date.now() <= time) await setTimeout(1);
  await node.domain.createGroup(PURSE, { name: 'west', ...ONE });
  await node.group<Purse>('east').transfer('first', 'west', 1);
  const { position } = node.status('east');
  await node.group<Purse>('east').transfer('second', 'west', 1);
  for (let round = 0; round < 4; round++) await node.domain.checkpoint('west');
  await node.crash();
  expect((await entriesIn(data, 'west')).filter(({ kind }) => kind === 'call')).toEqual([]);
  await expect(restore(data, { time, positions: [['east', position]] })).rejects.toThrow(
    /In east, position \d+ holds a reply that west had not given/,
  );
});

test('a reply that no log accounts for takes nobody back, if its callee is kept whole', async () => {
  const files = folder({
    'east.ts': `import { group } from 'lockstep/service';
      export default class { ask() { return group('west').wait().catch((error) => error.code); } }`,
  });
  const data = folder();
  const node = await purses(data, ['idle']);
  await node.domain.createGroup(join(files, 'east.ts'), ONE);
  await node.domain.createGroup(join(ROOT, 'test/services/desk.ts'), { name: 'west', ...ONE });
  const asked = node.group('east').ask();
  await expect.poll(() => node.group('west').waiting()).toBe(1);
  await node.domain.configure('west', { style: 'stateless' });
  expect(await asked).toBe('stalled');
  await node.group<Purse>('idle').credit('mistake', 1);
  await node.crash();
  const position = (await positionOf(data, 'idle', 'call')) - 1;
  expect((await restore(data, { positions: [['idle', position]] })).groups.east.dropped.entries).toBe(0);
});
