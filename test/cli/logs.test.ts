import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { json, plain, pretty } from '../../src/cli/logs/formats.js';
import { Outlet } from '../../src/cli/logs/outlet.js';
import { folder, project, ROOT } from '../support/files.js';
import { CLI, http, launch, lockstep, serve } from '../support/process.js';
import { SOAK } from '../support/scale.js';

const NASTY = 'a%s\n{"level":"error"}\r\u001b[2J\u009b2J\u007f\u202e\u2066\u2028"\\';
// eslint-disable-next-line no-control-regex
const UNSAFE = /[\0-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066]/;
const TALKER = {
  'a.ts': `import { shout } from './shout.js';
    export default class {
      say(text) { console.debug('aside'); console.log('%s', text); }
      shout(text) { return shout(text); }
      flood(count) { for (let n = 0; n < count; n++) console.log(n, 'x'.repeat(60_000)); }
    }`,
  'shout.ts': "'use effects'; export const shout = async (text) => console.log('%s', text);",
};
const call = (url: string, method: string, ...args: unknown[]) =>
  http(`${url}/call/a/${method}`, { body: JSON.stringify(args) });
const recordsIn = (output: string) =>
  output
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));

test("in each format, a service's text stays text", async () => {
  const entry = { source: 'service', group: 'a', level: 'warn', text: NASTY } as const;
  const texts = [plain(entry), pretty(false)(entry), (await json('n'))(entry)];
  expect(texts.join('')).not.toMatch(UNSAFE);
  expect(texts[0]).toMatch(/^\[a\] a%s\n\[a\] \{.*\n$/);
  expect(texts[1]).toMatch(/^(\d\d:\d\d:\d\d\.\d{3} warn {2}\[a\] .*\n){2}$/);
  expect(recordsIn(texts[2])).toMatchObject([{ level: 'warn', node: 'n', group: 'a', msg: NASTY }]);
  const written = plain({ ...entry, source: 'process', text: '\u001b[33m1\u001b[39m\r\n\u001b[2J' });
  expect(written).toBe('1\n\\u001b[2J');
  expect(pretty(true)(entry)).toContain('\u001b[33mwarn');
});

test('an outlet keeps the order for a slow reader, drops what is past its bound, and says where', async () => {
  const [taken, pending] = [[] as string[], [] as (() => void)[]];
  const stream = new Writable({ write: (chunk, _, done) => (taken.push(String(chunk)), pending.push(done)) });
  const outlet: Outlet = new Outlet(stream, (count) => outlet.write(`-${count} `), 200);
  for (let n = 0; n < 1000; n++) outlet.write(`${n} `);
  expect(await outlet.flush(1)).toBe(false);
  pending.shift()!();
  outlet.write('last');
  const flushed = outlet.flush(60_000);
  while (pending.length > 0) pending.shift()!();
  expect([await flushed, taken.join('')]).toEqual([true, '0 1 2 3 4 -995 last']);
});

test('JSON has the start, the events, all other output and the stop, each on one line of standard output', async () => {
  const cwd = folder(TALKER);
  const node = launch(
    [CLI, 'run', 'a.ts', '--port', '0', '--log-format', 'json', '--log-level', 'info'],
    cwd,
  );
  const errors = node.child.stderr.toArray();
  const url = await node.printed(/"url":"(.*?)"/);
  await call(url, 'say', NASTY);
  await call(url, 'shout', NASTY);
  await http(`${url}/admin/groups/a/members/r1/kill`);
  await node.printed(/("event":"fault")/);
  writeFileSync(join(cwd, 'a.ts'), TALKER['a.ts'].replace('aside', 'other'));
  const upgraded = await http(`${url}/admin/groups/a/upgrade`, {
    body: JSON.stringify({ file: join(cwd, 'a.ts') }),
  });
  await node.printed(/("source":"process")/);
  const refused = await lockstep(['run', 'a.ts', '--port', '0', '--log-format', 'json'], cwd);
  expect([await node.stop('SIGTERM'), await errors]).toEqual([0, []]);

  expect(node.output).not.toMatch(UNSAFE);
  const records = recordsIn(node.output);
  for (const record of records)
    expect(record).toMatchObject({
      node: hostname(),
      pid: node.child.pid,
      time: expect.stringMatching(/T.*Z$/),
    });
  const find = (event: string) => records.findLast((record) => record.event === event);
  expect(records.filter(({ source }) => source !== 'lockstep')).toMatchObject([
    { source: 'service', group: 'a', level: 'info', msg: NASTY },
    { source: 'process', level: 'info', msg: NASTY },
  ]);
  expect(['start', 'fault', 'view', 'upgraded', 'stopping'].map(find)).toMatchObject([
    { url, dashboard: `${url}/admin/`, data: join(cwd, '.lockstep'), groups: { a: { state: 'serving' } } },
    { level: 'warn', group: 'a', cause: 'killed', members: ['r1'] },
    { style: 'active', members: expect.not.arrayContaining(['r1']) },
    { position: expect.any(Number), code: upgraded.json.code },
    { level: 'info' },
  ]);
  expect(records.at(-1)).toMatchObject({ event: 'stop', exitCode: 0 });
  expect([refused.code, recordsIn(refused.output)]).toMatchObject([
    1,
    [{ level: 'error', event: 'stop', code: 'data-locked' }],
  ]);
});

/** Both streams are one pipe, as after `2>&1 |`, which is not read from the greeting on. */
async function unread() {
  const command = [process.execPath, CLI, 'run', 'a.ts', '--port', '0', '--replicas', '1'];
  const child = spawn('/bin/sh', ['-c', 'exec "$@" 2>&1', 'sh', ...command], { cwd: folder(TALKER) });
  onTestFinished(() => void child.kill('SIGKILL'));
  await once(child.stdout.setEncoding('utf8'), 'readable');
  const url = /serving on (\S+),/.exec(child.stdout.read())![1];
  // Otherwise Node drains the pipe, unheard, when the child exits.
  child.stdout.on('readable', () => undefined);
  return { child, url, exited: once(child, 'exit').then(([code]) => code) };
}

test('a pipe that is not read holds up no call, and at the exit gets all that was kept', async () => {
  const { child, url, exited } = await unread();
  for (let round = 0; round < 3; round++) expect((await call(url, 'flood', 250)).status).toBe(200);
  child.kill('SIGTERM');
  const lines = (await child.stdout.toArray()).join('').trimEnd().split('\n');
  const kept = lines.filter((line) => line.startsWith('[a]')).map((line) => parseInt(line.slice(4)));
  const dropped = Number(/^lockstep: Dropped (\d+) messages here/.exec(lines[kept.length])?.[1]);
  expect(kept).toEqual(kept.map((_, index) => index % 250));
  expect(kept.length).toBeGreaterThan(500);
  // The line that announces the stop is either among them or after the gap.
  expect([await exited, lines.length - 1 + dropped]).toEqual([0, 751]);
});

test.runIf(SOAK)('a pipe that is never read does not keep the node from ending', async () => {
  const { child, url, exited } = await unread();
  await call(url, 'flood', 100);
  child.kill('SIGTERM');
  expect(await exited).toBe(0);
});

test('a pipe gets plain lines without pino being loaded, and the node outlives it', async () => {
  const cwd = folder({
    ...TALKER,
    'spy.mjs': `import { createRequire } from 'node:module';
      const loaded = () => Object.keys(createRequire(import.meta.url).cache).some((path) => /pino/.test(path));
      export const interceptors = [(_, next) => (console.log('pino:', loaded()), next())];`,
  });
  const node = await serve(['a.ts', '--replicas', '1', '--plugin', 'spy.mjs'], cwd);
  await call(node.url, 'say', 'hello');
  expect(await node.printed(/admin\/\n(.*hello\n)/s)).toBe('pino: false\n[a] aside\n[a] hello\n');
  for (const stream of [node.child.stdout, node.child.stderr]) stream.destroy();
  for (let round = 0; round < 3; round++) expect((await call(node.url, 'flood', 5)).status).toBe(200);
  expect(await node.stop('SIGTERM')).toBe(0);
});

test("the manual's program hands reports and events to its own pino", async () => {
  const page = readFileSync(join(ROOT, 'docs/configuration.md'), 'utf8');
  const program = /```ts\n(.*?)```/s
    .exec(page)![1]
    .replace("'lockstep'", JSON.stringify(join(ROOT, 'dist/index.js')));
  const cwd = project({
    'bank.ts': "export default class { say() { console.warn('100%s'); } }",
    'main.mjs': `${program} await node.group('bank').say(); await node.kill('bank', 'r1');
      await new Promise((resolve) => node.subscribe(resolve, { kinds: ['fault'] })); await node.close();`,
  });
  const running = launch(['main.mjs'], cwd);
  expect([await running.exited, recordsIn(running.output)]).toEqual([
    0,
    expect.arrayContaining([
      expect.objectContaining({ level: 40, source: 'service', group: 'bank', msg: '100%s' }),
      expect.objectContaining({ event: 'fault', members: ['r1'] }),
    ]),
  ]);
});
