import { appendFileSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folder, ROOT } from '../support/files.js';
import { http, launch, LEDGER, lockstep, serve } from '../support/process.js';

const COUNTER = 'export default class { n = 0; add() { return ++this.n; } }';

test.each([
  [[], 2, 'lockstep run FILE'],
  [['--help'], 0, 'lockstep replay DIR'],
  [['run', '--help'], 0, '--checkpoint-every'],
  [['test', '--help'], 0, 'lockstep test scenario.ts'],
  [['chaos', '--help'], 0, 'lockstep chaos scenario.ts'],
  [['serve'], 2, '"serve" is not a command. There are: init, run, test, chaos'],
  [['run'], 2, 'at least one service file'],
  [
    ['run', 'a.ts', '--prot', '1'],
    2,
    '"--prot" is not an option of this command. Did you mean --port? There are: --data, --port',
  ],
  [['run', 'a.ts', '--port', 'http'], 2, '--port takes a whole number, not "http"'],
  [['run', 'a.ts', '--replicas', '0'], 2, 'from 1 to 16, not 0'],
  [['run', 'a.ts', '--set', 'monitorTimeoutMs=30'], 2, 'at least 100, not 30'],
  [['run', 'a.ts', '--style', 'lazy'], 2, 'style must be one of active, voting'],
  [['run', 'a.ts', '--style', 'voting', '--set', 'style=active'], 2, 'style is given twice'],
  [['chaos', 'a.ts', '--style', 'stateless'], 2, 'no log to check'],
  [['run', 'a.ts', 'b/A.js'], 2, 'would both be the group'],
  [['run', 'missing.ts'], 1, 'missing.ts'],
  [['replay', 'nowhere'], 1, 'nowhere'],
  [['replay', '.'], 1, 'holds no groups'],
])('lockstep %j exits with %i and says why', async (args, code, text) => {
  const result = await lockstep(args, folder({ 'a.ts': COUNTER }));
  expect(result).toEqual({ code, output: expect.stringContaining(text) });
  expect(result.output).not.toContain('    at ');
});

test('a folder or a port that is in use is refused, and the first node goes on', async () => {
  const cwd = folder({ 'a.ts': COUNTER });
  const node = await serve(['a.ts'], cwd);
  expect(await lockstep(['run', 'a.ts', '--port', '0'], cwd)).toEqual({
    code: 1,
    output: expect.stringContaining(`${node.child.pid}`),
  });
  const taken = await lockstep(['run', 'a.ts', '--data', 'other', '--port', new URL(node.url).port], cwd);
  expect(taken).toEqual({ code: 1, output: expect.stringContaining('another program is using it') });
  expect((await http(`${node.url}/call/a/add`)).json).toBe(1);
});

test('a project may be moved, an edit upgrades it, and a replay needs no source at all', async () => {
  const root = folder({ 'old/a.ts': COUNTER });
  const first = await serve(['a.ts'], join(root, 'old'));
  await http(`${first.url}/call/a/add`);
  await first.stop('SIGKILL');
  const cwd = join(root, 'new café');
  renameSync(join(root, 'old'), cwd);
  const second = await serve(['a.ts'], cwd);
  expect((await http(`${second.url}/call/a/add`)).json).toBe(2);
  await second.stop('SIGKILL');

  writeFileSync(join(cwd, 'a.ts'), COUNTER.replace('++this.n', '--this.n'));
  const third = await serve(['a.ts'], cwd);
  expect((await http(`${third.url}/call/a/add`)).json).toBe(1);
  await third.stop('SIGKILL');
  rmSync(join(cwd, 'a.ts'));
  expect(await lockstep(['replay', '.lockstep', '--group', 'a'], cwd)).toMatchObject({ code: 0 });
  expect(await lockstep(['replay', '.lockstep', '--group', 'b'], cwd)).toEqual({
    code: 1,
    output: expect.stringContaining('It has: a'),
  });
});

test('a torn tail is cut, and damage before it is refused with the file and the offset', async () => {
  const cwd = folder({ 'a.ts': COUNTER });
  const segment = join(cwd, '.lockstep/a/log/0000000000000001.segment');
  for (const expected of [1, 2]) {
    const node = await serve(['a.ts'], cwd);
    expect((await http(`${node.url}/call/a/add`)).json).toBe(expected);
    await node.stop('SIGKILL');
    appendFileSync(segment, 'half a write');
  }
  const bytes = readFileSync(segment);
  bytes[bytes.length >> 1] ^= 4;
  writeFileSync(segment, bytes);
  for (const args of [
    ['run', 'a.ts', '--port', '0'],
    ['replay', '.lockstep'],
  ]) {
    expect(await lockstep(args, cwd)).toEqual({
      code: 1,
      output: expect.stringMatching(/0001\.segment.*offset \d+/),
    });
  }
  expect(readFileSync(segment).equals(bytes)).toBe(true);
});

test("a service's output is printed once, and callers' text stays text", async () => {
  const node = await serve([LEDGER, '--data', folder()]);
  await http(`${node.url}/call/ledger/say`, { body: JSON.stringify(['\u001b[2Jhi\nlockstep: fake']) });
  await node.stop('SIGTERM');
  expect(
    node.output.split('\n').filter((line) => /hi|fake/.test(line) && !line.includes('finishing')),
  ).toEqual(['[ledger] \\u001b[2Jhi', '[ledger] lockstep: fake']);
});

test('the line that `npm start` prints works', async () => {
  const node = launch([join(ROOT, 'scripts/start.js'), '--port', '0', '--data', folder()]);
  const [url, body] = [await node.printed(/curl (\S+) --json/), await node.printed(/--json '(.*)'/)];
  expect((await http(url, { body })).json).toMatchObject({ balance: '500' });
});

test('a program that embeds a node ends by itself once it has closed it', async () => {
  const cwd = folder({
    'a.ts': COUNTER,
    'main.mjs': `import { startNode } from ${JSON.stringify(join(ROOT, 'dist/index.js'))};
      const node = await startNode({ services: [new URL('./a.ts', import.meta.url)] });
      const [n] = await Promise.all([node.group('a').add(), node.close()]);
      console.log(n);`,
  });
  for (const expected of ['1\n', '2\n']) {
    const running = launch(['main.mjs'], cwd);
    expect([await running.exited, running.output]).toEqual([0, expected]);
  }
});
