/**
 * Data folders that earlier versions wrote. If one of these fails, users' folders would too: mend the code, and never the
 * recording. scripts/record.js adds a set.
 */
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { startNode } from '../../src/index.js';
import { engineId } from '../../src/realm/outside/engine.js';
import { folder, ROOT } from '../support/files.js';
import { lockstep } from '../support/process.js';
import { ask, EDGE_GROUPS, eventsOf, GROUPS, put } from './asking.js';
import { copyOf, entriesIn, filesIn, fingerprintOf, restore, verify } from './support.js';

const YEAR_MS = 365 * 86_400_000;
const RECORDED = join(ROOT, 'test/recorded');
const foldersOf = (...kinds: string[]) =>
  readdirSync(RECORDED).flatMap((set) => kinds.map((kind) => `${set}/${kind}`));

function recorded(name: string, groups: string[]) {
  const data = join(RECORDED, name, 'data');
  const expected = JSON.parse(readFileSync(join(RECORDED, name, 'expected.json'), 'utf8'));
  function start(copy: string) {
    const project = folder(expected.sources);
    const services = groups.map((group) => join(project, `${group}.ts`));
    return startNode({ services, data: copy, port: 0, replicas: 1, report: () => {} });
  }
  return { data, expected, start };
}

// The host's clock may be anywhere, so it is set to either side of the recording's.
const STARTS = [
  ['newest', -1],
  ['oldest', 10],
] as const;

function setClock(time: number) {
  const { now } = Date;
  const shiftMs = time - now();
  const clock = vi.spyOn(Date, 'now').mockImplementation(() => now() + shiftMs);
  onTestFinished(() => clock.mockRestore());
}

describe.each(foldersOf('serial', 'concurrent'))('the folder %s', (name) => {
  const { data, expected, start } = recorded(name, GROUPS);

  test('is whole, and replays from its beginning to the same digests and checkpoints', async () => {
    const before = fingerprintOf(data);
    const { ok, groups } = await verify(data);
    expect({ ok, ...groups.office }).toMatchObject({ ok: true, first: 1, checkpoints: { length: 2 } });
    const entries = await entriesIn(data, 'office');
    const tail = entries.filter(({ position }) => position > groups.office.checkpoints[1]);
    expect(entries.map(({ kind }) => kind)).toEqual(
      expect.arrayContaining(['restart', 'upgrade', 'open-session']),
    );
    expect(tail.map(({ kind }) => kind)).toEqual(
      expect.arrayContaining(['call', 'reply', 'skip', 'configure']),
    );
    const { code, output } = await lockstep(['replay', data]);
    expect(output).toMatch(/office: ok\. Replayed from the beginning .* \d\d+ digests and 2 checkpoints/);
    expect(code).toBe(0);
    expect(fingerprintOf(data)).toEqual(before);
  });

  test.each(STARTS)('starts from its %s checkpoint, and goes on as it would have', async (which, years) => {
    setClock(expected.time + years * YEAR_MS);
    const copy = copyOf(data);
    if (which === 'oldest') rmSync(filesIn(join(copy, 'office/checkpoints'))[1]);
    const node = await start(copy);
    try {
      expect(node.status().groups.office.code).toBe(expected.code);
      for (const { reply, ...request } of [...expected.retries, ...expected.afterwards])
        expect(await ask(node.url, request), JSON.stringify(request)).toEqual(reply);
      expect(await eventsOf(node, expected.events.length)).toEqual(expected.events);
      for (const round of expected.parked) {
        expect((await ask(node.url, { method: 'release', args: [round] })).body).toBe(true);
        const retry = await ask(node.url, { method: 'wait', args: [round], key: `${round} parked` });
        expect(retry.body).toBe(`released ${round}`);
      }
      expect(await node.checkpoint('office')).toBeGreaterThan(0);
    } finally {
      await node.close();
    }
  });

  test.skipIf(expected.engine === engineId())(
    'is refused on this other engine without its last digest',
    async () => {
      const { last } = (await verify(data)).groups.office;
      const restored = await restore(data, { positions: [['office', last - 1]] });
      expect((await verify(restored.folder)).groups.office.notes.join()).toContain('--trust-replay');
      await expect(start(restored.folder)).rejects.toMatchObject({ code: 'engine-changed' });
    },
  );
});

describe.each(foldersOf('edges'))('the folder %s', (name) => {
  const { data, expected, start } = recorded(name, EDGE_GROUPS);

  test('replays its deadlock probes, jumps of the clock, app requests and worker threads', async () => {
    const { ok, groups } = await verify(data);
    expect(ok).toBe(true);
    const { code, output } = await lockstep(['replay', data]);
    for (const [group, method] of Object.entries({ mill: 'grind', site: ':fetch' })) {
      const [oldest] = groups[group].checkpoints;
      const tail = (await entriesIn(data, group)).filter(({ position }) => position > oldest);
      expect(tail.map((entry) => entry.method ?? entry.kind)).toEqual(
        expect.arrayContaining(['probe', 'leap', method]),
      );
      expect(output).toMatch(RegExp(`${group}: ok\\. Replayed from the beginning .* and 2 checkpoints`));
    }
    expect(code).toBe(0);
  });

  test.each(STARTS)('starts from its %s checkpoints, and goes on as it would have', async (which, years) => {
    setClock(expected.time + years * YEAR_MS);
    const copy = copyOf(data);
    if (which === 'oldest')
      for (const group of EDGE_GROUPS) rmSync(filesIn(join(copy, group, 'checkpoints'))[1]);
    const node = await start(copy);
    try {
      for (const { reply, ...request } of [...expected.retries, ...expected.afterwards])
        expect(await put(node.url, request), JSON.stringify(request)).toEqual(reply);
    } finally {
      await node.close();
    }
  });
});
