/** The limits of the commands that read a data folder, and what they make of a call that never ends. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { replayFlags } from '../../src/cli/replay-flags.js';
import { startNode } from '../../src/index.js';
import { encodeBatch } from '../../src/logging/entries.js';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { writeProgress } from '../../src/logging/progress.js';
import { backUp } from '../../src/node/data/backup.js';
import { replayFolder } from '../../src/node/replay.js';
import { realDisk } from '../../src/platform/disk.js';
import { realClock } from '../../src/platform/system.js';
import { Pulse } from '../../src/replica/pulse.js';
import { audit, entriesIn, purses, QUIET, restore, transfers, verify } from '../data/support.js';
import { workshop } from '../replay/support.js';
import { folder } from '../support/files.js';
import { lockstep } from '../support/process.js';
import { limit } from './page.js';

describe('a poison call', () => {
  /** As a node leaves its folder if it is killed while the call hangs. */
  async function hanging(monitorTimeoutMs = 500) {
    const data = folder();
    const node = await purses(data, undefined, { monitorTimeoutMs });
    await transfers(node, 'early', 6);
    await node.group('west').echo('mistake');
    await node.crash();
    const storage = await openFileStorage(realDisk, data, { report: () => {} });
    const entry = { kind: 'call', method: 'spin', args: '[]', identity: { kind: 'none' } } as const;
    const batch = encodeBatch({ witnesses: [], entries: [{ time: Date.now(), entry }] });
    const { first: poison } = await (await storage.open('east')).log.append(1, batch);
    await storage.close();
    const mistake = (await entriesIn(data, 'west')).find(({ method }) => method === 'echo').position;
    return { data, poison, mistake };
  }

  test('that has no skip fails a plain replay at its time limit, and the other groups are checked', async () => {
    const { data, poison } = await hanging();
    expect(replayFlags([data]).timeoutMs).toBe(1000 * limit('A step of `lockstep replay`'));
    const { code, output } = await lockstep(['replay', data, '--timeout', '2']);
    expect(output).toContain(`east: FAILED. Position ${poison} ran for more than 2 s.`);
    expect([code, output.includes('west: ok')]).toEqual([1, true]);
  });

  test('that has no skip yet is cut off by a restore that has to replay it', async () => {
    const { data, poison, mistake } = await hanging();
    const restored = await restore(data, { positions: [['west', mistake - 1]] });
    expect(restored.groups.east).toMatchObject({
      position: poison - 1,
      reason: expect.stringContaining(`position ${poison} holds a poison call`),
    });
    expect(await audit(restored.folder)).toMatchObject({ faults: [], ids: { length: 6 } });
  });

  test.each([500, 200_000])(
    'that a replica got past fails a restore in time, with a monitorTimeoutMs of %i',
    async (ownMs) => {
      const mostMs = Math.max(ownMs, 1000 * limit('A step that `lockstep restore` replays'));
      const { data, poison, mistake } = await hanging(ownMs);
      await writeProgress(realDisk, join(data, 'east/lockstep-progress'), poison);
      // Time races once the member has begun that call.
      const [looks, { after }] = [vi.spyOn(Pulse.prototype, 'beats', 'get'), realClock];
      const hangs = () => (looks.mock.contexts.at(-1) as Pulse | undefined)?.place?.step?.position === poison;
      vi.spyOn(realClock, 'after').mockImplementation((ms, callback) => after(hangs() ? 0 : ms, callback));
      onTestFinished(() => void vi.restoreAllMocks());
      await expect(restore(data, { positions: [['west', mistake - 1]] })).rejects.toThrow(
        `It stood still for ${mostMs} ms.`,
      );
    },
  );

  test('whose skip was lost makes a restore to its position name the one to use', async () => {
    const { data, poison } = await hanging();
    await writeProgress(realDisk, join(data, 'east/lockstep-progress'), poison + 2);
    expect((await verify(data)).groups.east.restorable).toEqual([[1, poison]]);
    await expect(restore(data, { positions: [['east', poison]] })).rejects.toThrow(
      `Try --to east=${poison - 1}.`,
    );
    const restored = await restore(data, { positions: [['east', poison - 1]] });
    expect((await audit(restored.folder)).faults).toEqual([]);
  });

  test('that hung after an await stays left out by a cut between its start and the hang', async () => {
    const project = folder({
      'late.ts': `export default class {
        count = 0;
        async late() { this.count = 100; await new Promise((resolve) => setTimeout(resolve, 300)); for (;;); }
        add() { return ++this.count; }
      }`,
    });
    const said: string[] = [];
    const start = async (data: string) => {
      const options = { services: [join(project, 'late.ts')], replicas: 2, monitorTimeoutMs: 400 };
      const node = await startNode({ ...options, data, report: ({ text }) => void said.push(text) });
      onTestFinished(() => node.close());
      return node;
    };
    const data = folder();
    const node = await start(data);
    await expect(node.group('late').late()).rejects.toMatchObject({ code: 'isolated' });
    await node.close();
    const { step, until } = (await entriesIn(data, 'late')).find(({ kind }) => kind === 'skip');
    expect(until).toBeGreaterThan(step.position);

    const restored = await restore(data, { positions: [['late', step.position]] });
    said.length = 0;
    const again = await start(restored.folder);
    expect(await again.group('late').add()).toBe(1);
    await again.close();
    expect(said.join()).not.toContain('stopped two members');
    expect(await lockstep(['replay', restored.folder])).toMatchObject({ code: 0 });
  });
});

describe('what a replay shows', () => {
  const STATE = 'A state that is printed';
  const SOURCE = `export default class {
    wide = Array.from({ length: 50 }, () => Array.from({ length: 50 }, () => 7));
    deep = Array.from({ length: 300 }).reduce((inner) => [inner], 0);
    replies: number[] = [];
    reply() { return this.replies.push(1) + 0; }
  }`;
  const changed = SOURCE.replace('push(1) + 0', 'push(2) + 1');
  const { start, json, replay } = workshop({ 'shelf.ts': SOURCE, 'changed.ts': changed });
  const small = workshop({ 'small.ts': 'export default class { idle() {} }' });
  const repeat = (count: number, call: () => unknown) => Promise.all(Array.from({ length: count }, call));
  const depthOf = (value: unknown): number => (Array.isArray(value) ? 1 + depthOf(value[0]) : 0);

  beforeAll(async () => {
    const node = await start(['shelf.ts']);
    await repeat(60, () => node.group('shelf').reply());
    await node.close();
  });

  test('of a state is cut in size and in depth, and says so', async () => {
    const print = (...args: string[]) => json('--at', '1', '--print', ...args);
    const [wide, deep, all] = [
      await print('this.wide'),
      await print('this.deep'),
      await print('this.deep', '--all'),
    ];
    const shown = wide.value.flat().filter((each: unknown) => each === 7).length;
    expect(shown).toBeLessThanOrEqual(limit(STATE));
    expect(shown).toBeGreaterThan(limit(STATE) / 4);
    // The innermost that is shown has only a count of its parts.
    expect(depthOf(deep.value) - 1).toBe(limit(STATE, { nth: 1 }));
    expect(depthOf(all.value) - 1).toBe(limit(STATE, { nth: 2 }));
    expect([wide.isCut, deep.isCut, all.isCut]).toEqual([true, true, true]);
  });

  test('of a comparison rests on so many positions at most', async () => {
    const most = limit('Positions at which `--compare` looks at the state');
    const node = await small.start(['small.ts']);
    await repeat(most, () => node.group('small').idle());
    await node.close();
    const { from, stride, exit } = await small.json('--compare', '--to', String(most + 1));
    expect([from, stride, exit]).toEqual([1, 2, 0]);
  });

  test('of a trial is the first changes and differences, with a word on the rest', async () => {
    const most = limit('Changes that `--try` lists; problems that `lockstep verify` lists');
    const differences = limit('Differences between two states');
    const trial = await json('--try', 'changed.ts');
    expect([trial.changed, trial.changes.length, trial.state.length]).toEqual([60, most, differences]);
    expect((await json('--try', 'changed.ts', '--all')).changes).toHaveLength(60);
    const { output } = await replay('--try', 'changed.ts');
    expect(output).toMatch(RegExp(`${60 - most} more.*--all[^]*only ${differences} are listed`));
  });
});

describe('a replay of a busy position', () => {
  const { cwd, start, json, replay } = workshop({
    'busy.ts': `import { oneWay, park } from 'lockstep/service';
      export default class {
        reply = park();
        wait() { return this.reply; }
        end(count) { this.reply.resolve(0); while (count--) { console.log('line'); oneWay('sink').take(); } }
      }`,
    'sink.ts': 'export default class { take() {} }',
  });

  test('lists so many of its replies, calls and lines, and counts the rest', async () => {
    const most = limit('Calls, replies or lines that a replay lists for one position');
    const node = await start(['busy.ts', 'sink.ts']);
    const waits = Array.from({ length: most }, () => node.group('busy').wait());
    await Promise.all([...waits, node.group('busy').end(most + 1)]);
    await node.close();
    const { position } = (await entriesIn(join(cwd, 'data'), 'busy')).find(({ method }) => method === 'end');
    const at = ['--group', 'busy', '--at', String(position)];
    const listing = (length: number, omitted: number) => ({
      replies: { length },
      sent: { length },
      printed: { length },
      omitted,
    });
    expect(await json(...at)).toMatchObject(listing(most, 3));
    expect(await json(...at, '--all')).toMatchObject(listing(most + 1, 0));
    expect((await replay(...at)).output).toContain('and 3 more');
  });
});

describe('a trial of code that makes a recorded call sooner', () => {
  const sourceOf = (sooner: string) => `import { Condition, group } from 'lockstep/service';
    export default class {
      static lockstep = { scheduling: 'concurrent' };
      opened = new Condition();
      async buy(name) { if (name !== '${sooner}') await this.opened.wait(); return group('sink').take(name); }
      idle() {}
      open() { this.opened.notifyAll(); }
    }`;
  const { cwd, start, json } = workshop({
    ...{ 'shop.ts': sourceOf(''), 'near.ts': sourceOf('near'), 'far.ts': sourceOf('far') },
    'sink.ts': 'export default class { take() { return 7; } }',
  });

  test('finds its answer only so many positions ahead', async () => {
    const most = limit("How much sooner `--try`'s code may make a recorded call");
    const node = await start(['shop.ts', 'sink.ts']);
    const shop = node.group('shop');
    // Opens the session, so that the calls follow each other in the log.
    await shop.idle();
    const bought = [shop.buy('far'), shop.buy('near')];
    await Promise.all([...bought, ...Array.from({ length: most - 1 }, () => shop.idle()), shop.open()]);
    await node.close();
    const entries = await entriesIn(join(cwd, 'data'), 'shop');
    const [far, last] = ['buy', 'open'].map((name) => entries.find(({ method }) => method === name).position);
    expect(last - far).toBe(most + 1);
    const trial = (file: string) => json('--group', 'shop', '--try', file);
    expect(await trial('near.ts')).toMatchObject({ ending: null, changed: 0 });
    expect(await trial('far.ts')).toMatchObject({ ending: { cause: 'no-answer', position: far } });
  });
});

test('verify lists the first problems and counts the rest, which its JSON has', async () => {
  const most = limit('Changes that `--try` lists; problems that `lockstep verify` lists');
  const data = folder();
  await (await purses(data, ['east'])).crash();
  for (let index = 0; index < most + 3; index++)
    writeFileSync(join(data, 'east/code', `${String(index).padStart(64, '0')}.code`), 'ruined');
  const { code, output } = await lockstep(['verify', data]);
  expect([code, output.match(/^ {2}- /gm)?.length]).toEqual([1, most]);
  expect(output).toContain('3 more, which --json lists');
  expect((await verify(data)).groups.east.problems).toHaveLength(most + 3);
});

test('a backup gives up on a folder that changes during every attempt, and works once it is quiet', async () => {
  const most = limit("Attempts to read a running node's files at one instant");
  const [data, target] = [folder(), join(folder(), 'backup')];
  await (await purses(data, ['east'])).crash();
  const { open } = realDisk;
  let made = 0;
  // Each attempt reads the progress of the folders that are new to it.
  const spy = vi.spyOn(realDisk, 'open').mockImplementation((path, mode) => {
    if (path.endsWith('lockstep-progress')) mkdirSync(join(data, `new${++made}`));
    return open(path, mode);
  });
  onTestFinished(() => spy.mockRestore());
  await expect(backUp(data, target, QUIET)).rejects.toThrow(`at one instant, in ${most} attempts`);
  expect(made).toBeGreaterThanOrEqual(most);
  spy.mockRestore();
  expect(Object.keys((await backUp(data, target, QUIET)).groups)).toEqual(['east']);
});

test('a replay does not vouch for what a backup that was cut short has left', async () => {
  const data = folder();
  await (await purses(data, ['east'])).crash();
  writeFileSync(join(data, '.unfinished'), '');
  await expect(replayFolder(data, undefined, () => {}).next()).rejects.toThrow('may lack anything');
});
