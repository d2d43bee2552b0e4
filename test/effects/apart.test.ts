import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { RealEffects } from '../../src/platform/effects.js';
import { folder } from '../support/files.js';
import { inlineNode } from '../support/inline.js';
import { programAt } from './support.js';

/** The first argument of each effect says what its attempt is taken for. */
async function nodeWith(effectsSource: string, graceMs: number) {
  const cwd = folder({
    'a.js': `import { run } from './io.js'; export default { run: (...args) => run(...args) };`,
    'io.js': `'use effects'; ${effectsSource}`,
  });
  const real = new RealEffects({ idleMs: 60_000, graceMs });
  onTestFinished(() => real.close());
  const perform = (attempt, onEnd) => real.perform({ ...attempt, ...JSON.parse(attempt.args)[0] }, onEnd);
  const a = await programAt(join(cwd, 'a.js'));
  const node = await inlineNode({ a }, { replicas: 1, effects: { perform } });
  return { real, run: (...args) => node.group('a').run(...args) };
}

function isAlive(pid: number) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

test('new effects join the process that has their module, and one that ran alone ends at once', async () => {
  const { real, run } = await nodeWith('export async function run() { return process.pid; }', 600_000);
  const shared = await run({ isRepeat: true });
  expect(await run({})).toBe(shared);
  const lone = await run({ isRepeat: true, isAlone: true });
  expect(new Set([process.pid, shared, lone]).size).toBe(3);
  await expect.poll(() => [shared, lone].map(isAlive)).toEqual([true, false]);
  await real.close();
  expect(isAlive(shared)).toBe(false);
});

test('a new effect that ends the process which it has joined is never retried in the node', async () => {
  const { run } = await nodeWith(
    `export async function run(_, node) {
       if (node === process.pid) return 'in the node';
       if (node) await new Promise(() => process.kill(process.pid, 'SIGKILL'));
     }`,
    600_000,
  );
  await run({ isRepeat: true });
  await expect(run({}, process.pid)).rejects.toThrow("The effect's process ended");
});

test('a close does not wait for a thread that is in a native call', async () => {
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const { real, run } = await nodeWith(
    `import { execFileSync } from 'node:child_process';
     export async function run(_, port) {
       execFileSync(process.execPath, ['-e', 'net.connect(' + port + ', "127.0.0.1").resume()']);
     }`,
    20,
  );
  run({}, server.address().port).catch(() => undefined);
  // The native call lasts until this connection ends.
  const [socket] = await once(server, 'connection');
  await real.close();
  expect(socket.readyState).toBe('open');
  await once(socket.resume().end(), 'close');
});
