import { existsSync, readdirSync, readFileSync, statSync, watch } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { connect } from '../../src/client.js';
import { startNode } from '../../src/index.js';
import { backUp } from '../../src/node/data/backup.js';
import type Purse from '../services/purse.js';
import { folder } from '../support/files.js';
import { CLI, http, launch, lockstep, serve, statusOf } from '../support/process.js';
import { runs } from '../support/scale.js';
import { audit, filesIn, PAIR, PURSE, purses, QUIET, restore, transfers, verify } from './support.js';

const MAX_TRANSFERS = 200_000;

test('backups of a node under load conserve money and hold all that was acknowledged, and its log can be followed', async () => {
  const source = readFileSync(PURSE);
  const cwd = folder({ 'east.ts': source, 'west.ts': source });
  const data = join(cwd, 'data');
  const args = ['east.ts', 'west.ts', '--data', data, '--replicas', '1'];
  const node = await serve(args, cwd);
  const follower = launch([CLI, 'log', data, '--follow', '--json', '--group', 'east']);
  await follower.printed(/(genesis)/);
  const client = connect(node.url);
  const acknowledged: string[] = [];
  let [made, isLoaded] = [0, true];
  const callers = Array.from({ length: 8 }, async (_, caller) => {
    const purse = client.group<Purse>(PAIR[caller % 2]);
    while (isLoaded && made < MAX_TRANSFERS)
      acknowledged.push(await purse.transfer(`t${++made}`, PAIR[1 - (caller % 2)], made % 7));
  });
  // In turn, since two groups that call each other hold up each other's checkpoints.
  const trimming = (async () => {
    for (let turn = 0; isLoaded && turn < MAX_TRANSFERS; turn++) {
      const wanted = acknowledged.length + 20;
      await http(`${node.url}/admin/groups/${PAIR[turn % 2]}/checkpoint`);
      await vi.waitUntil(() => !isLoaded || acknowledged.length > wanted, { timeout: 30_000, interval: 5 });
    }
  })();

  const backups: { path: string; before: string[] }[] = [];
  for (let index = 0; index < runs(4); index++) {
    const wanted = acknowledged.length + 30;
    await expect.poll(() => acknowledged.length).toBeGreaterThan(wanted);
    const [path, before] = [join(cwd, 'backups', String(index)), [...acknowledged]];
    if (index > 0) await backUp(data, path, QUIET);
    else
      expect(await lockstep(['backup', data, path])).toMatchObject({
        code: 0,
        output: expect.stringMatching(/^Backed up to/),
      });
    backups.push({ path, before });
  }
  await expect.poll(() => readdirSync(join(data, 'east/log'))).not.toContain('0000000000000001.segment');
  expect(await verify(data)).toMatchObject({ ok: true });
  isLoaded = false;
  await Promise.all([...callers, trimming]);
  await client.close();

  await node.stop('SIGKILL');
  const again = await serve(args, cwd);
  const { position } = (await statusOf(again.url)).east;
  await follower.printed(new RegExp(`("position":${position},)`));
  await again.stop('SIGKILL');
  // A follower that is starved of time may miss a segment, but never without a word.
  const missed = [...follower.output.matchAll(/Positions (\d+) to (\d+) are no longer/g)].flatMap(
    ([, from, to]) =>
      Array.from({ length: Number(to) - Number(from) + 1 }, (_, index) => Number(from) + index),
  );
  const shown = [...follower.output.matchAll(/^{"group":"east","position":(\d+)/gm)].map(([, at]) =>
    Number(at),
  );
  expect([...shown, ...missed].sort((a, b) => a - b).slice(0, position)).toEqual(
    Array.from({ length: position }, (_, index) => index + 1),
  );
  expect(follower.output).toContain('"kind":"restart"');

  for (const { path, before } of backups) {
    const { faults, ids } = await audit((await restore(path)).folder);
    expect(faults, path).toEqual([]);
    const held = new Set(ids);
    expect(
      before.filter((id) => !held.has(id)),
      path,
    ).toEqual([]);
  }
  const { path } = backups[0];
  expect(readdirSync(path).sort()).toEqual(['.backup', ...PAIR]);
  expect(new Set(filesIn(path).map((file) => statSync(file).mode & 0o777))).toEqual(new Set([0o600]));
  expect(statSync(path).mode & 0o777).toBe(0o700);
});

test('a backup or a restore that is killed leaves no folder, and nothing that passes for one', async () => {
  const [data, parent] = [folder(), folder()];
  const node = await purses(data, PAIR, { segmentBytes: 1 });
  for (let round = 0; round < 10; round++) await transfers(node, `r${round}`, 4);
  await node.crash();
  const target = join(parent, 'new');

  /** Stops the command once it has begun on a group. */
  async function interrupt(command: string, signal: NodeJS.Signals) {
    const earlier = readdirSync(parent);
    const running = launch([CLI, command, data, target]);
    const watcher = watch(parent, (_, name) => {
      if (name === null || earlier.includes(name)) return;
      watcher.close();
      const isBegun = () => existsSync(join(parent, name, 'east')) || !existsSync(join(parent, name));
      for (let looks = 0; looks < 1e7 && !isBegun(); looks++);
      running.child.kill(signal);
    });
    expect(await running.exited.finally(() => watcher.close())).toBe(signal);
    return readdirSync(parent).map((name) => join(parent, name));
  }

  for (const command of ['backup', 'restore']) {
    const left = await interrupt(command, 'SIGKILL');
    // The second has cleared away what the first left.
    expect(left).toEqual([expect.stringContaining(`${target}.partial-`)]);
    await expect(verify(left[0])).rejects.toThrow('may lack anything');
    await expect(startNode({ services: [PURSE], data: left[0] })).rejects.toThrow('may lack anything');
  }
  expect(await interrupt('backup', 'SIGTERM')).toEqual([]);
  await backUp(data, target, QUIET);
  expect(await audit(target)).toMatchObject({ faults: [], ids: { length: 40 } });
});

test('created groups and replies that a callee keeps come along, and a node that runs on a backup makes it its own', async () => {
  const cwd = folder({
    'rates.ts': 'export default class { draw() { return crypto.randomUUID(); } }',
    'shop.ts': `import { group } from 'lockstep/service';
      export default class {
        static lockstep = { bootstrapReplies: 'callee' };
        async onStart() { this.rate = await group('rates').draw(); }
        read() { return this.rate; }
      }`,
  });
  const [data, target] = [join(cwd, 'data'), join(cwd, 'backup')];
  const options = { services: [join(cwd, 'rates.ts')], replicas: 1, port: 0, report: () => {} };
  const node = await startNode({ ...options, data });
  await node.createGroup(join(cwd, 'shop.ts'), { properties: { replicas: 1 } });
  const rate = await node.group('shop').read();
  await node.checkpoint('shop');
  await backUp(data, target, QUIET).finally(() => node.close());

  const again = await startNode({ ...options, data: target });
  expect(
    await again
      .group('shop')
      .read()
      .finally(() => again.close()),
  ).toBe(rate);
  expect(await verify(target)).toMatchObject({ ok: true, backup: null });
  expect(readFileSync(join(target, '.id'), 'utf8')).not.toBe(readFileSync(join(data, '.id'), 'utf8'));
});
