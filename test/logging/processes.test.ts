import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { describe, expect, onTestFinished, test } from 'vitest';
import { realDisk } from '../../src/platform/disk.js';
import { folder, project, ROOT } from '../support/files.js';
import { runs } from '../support/scale.js';
import { failureOf, openBank, openData, recordsOf, text } from './support.js';

const [bundle] = buildSync({
  entryPoints: [join(ROOT, 'test/logging/writer.ts')],
  bundle: true,
  platform: 'node',
  format: 'esm',
  write: false,
}).outputFiles;

/** Without the addon it lies in a folder with no packages, where loading fails as it does with no binary. */
async function startWriter(directory: string, { hasAddon = true, PATH = process.env.PATH, limit = '' } = {}) {
  const script = join((hasAddon ? project : folder)({ 'writer.mjs': bundle!.text }), 'writer.mjs');
  const args = ['-c', `${limit} exec "$@"`, 'sh', process.execPath, script, directory];
  const child = spawn('/bin/sh', args, { env: { PATH }, stdio: ['ignore', 'pipe', 'inherit'] });
  const closed = once(child, 'close');
  const kill = () => (child.kill('SIGKILL'), closed);
  onTestFinished(async () => void (await kill()));
  let output = '';
  child.stdout.on('data', (chunk) => (output += chunk));
  const lines = () => output.split('\n').slice(0, -1);
  await expect.poll(() => lines().length).toBeGreaterThan(0);
  return { pid: child.pid, kill, closed, lines, greeting: lines()[0]! };
}

describe('the lock', () => {
  test('shuts out a second opening in this process, and still holds after it', async () => {
    const directory = folder();
    const { storage } = await openData(realDisk, {}, directory);
    const error = await failureOf(openData(realDisk, {}, directory));
    expect([error.code, error.message]).toEqual([
      'data-locked',
      expect.stringContaining(`process ${process.pid}`),
    ]);
    expect((await startWriter(directory)).greeting).toMatch(/^data-locked/);
    await storage.close();
    expect((await startWriter(directory)).greeting).toBe('stored 1');
  });

  test('names the other process, lets a reader in, and ends with a SIGKILL', async () => {
    const directory = folder();
    const writer = await startWriter(directory);
    const error = await failureOf(openData(realDisk, {}, directory));
    expect([error.code, error.message]).toEqual([
      'data-locked',
      expect.stringContaining(`process ${writer.pid}`),
    ]);
    const reader = await openData(realDisk, { readOnly: true }, directory);
    expect(await reader.storage.groups()).toEqual(['bank']);
    await writer.kill();
    await (await openData(realDisk, {}, directory)).storage.close();
  });

  test("is the addon's where that has a binary", async () => {
    const directory = folder();
    const { pid } = await startWriter(directory);
    expect(readFileSync(join(directory, '.lock'), 'utf8')).toBe(`${pid} native\n`);
  });

  describe.skipIf(spawnSync('flock', ['--help']).error)('without the addon', () => {
    const hasAddon = false;

    test('holds through the flock command, and ends with a SIGKILL', async () => {
      const directory = folder();
      const holder = await startWriter(directory, { hasAddon });
      expect((await startWriter(directory, { hasAddon })).greeting).toContain(
        `in use by process ${holder.pid}`,
      );
      await holder.kill();
      expect((await startWriter(directory, { hasAddon })).greeting).toMatch(/^stored/);
    });

    test('is not mixed with a lock of the other kind', async () => {
      const directory = folder();
      const holder = await startWriter(directory, { hasAddon });
      expect(await failureOf(openData(realDisk, {}, directory))).toMatchObject({ code: 'data-locked' });
      await holder.kill();
      rmSync(join(directory, '.lock'));
      await (await openData(realDisk, {}, directory)).storage.close();
    });
  });

  test('says what to install if there is no way to lock', async () => {
    const { greeting } = await startWriter(folder(), { hasAddon: false, PATH: folder() });
    expect(greeting).toMatch(/^storage-failed: .*can't be locked.*Install flock/);
  });
});

async function expectStored(directory: string, lines: string[]) {
  const acknowledged = Number(lines.findLast((line) => line.startsWith('stored'))!.split(' ')[1]);
  const { log, storage, reports } = await openBank(realDisk, {}, directory);
  const records = await recordsOf(log);
  await storage.close();
  expect(log.last).toBeGreaterThanOrEqual(acknowledged);
  expect(records.map(({ payload }) => Number(text(payload)))).toEqual(
    records.map((_, index) => log.first + index),
  );
  return { reports, unacknowledged: log.last - acknowledged };
}

test('a SIGKILL amid appends, rolls and trims loses no acknowledged record', async () => {
  const directory = folder();
  for (let round = 0; round < runs(4); round++) {
    const writer = await startWriter(directory);
    await expect.poll(() => writer.lines().length).toBeGreaterThan(20);
    await writer.kill();
    await expectStored(directory, writer.lines());
  }
});

test("a write that the kernel cuts short is undone, under a limit on a file's size", async () => {
  const directory = folder();
  const writer = await startWriter(directory, { limit: 'ulimit -f 3;' });
  await writer.closed;
  expect(writer.lines().at(-1)).toMatch(/Can't append to .*\.segment: EFBIG/);
  expect(await expectStored(directory, writer.lines())).toEqual({ reports: [], unacknowledged: 0 });
});
