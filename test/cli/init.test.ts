import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { withMembers } from '../../src/cli/json-edit.js';
import { inProcess } from '../support/command.js';
import { folder, ROOT } from '../support/files.js';
import { launch, lockstep } from '../support/process.js';
import { SOAK } from '../support/scale.js';

const read = (cwd: string, name: string) => readFileSync(join(cwd, name), 'utf8');
const contents = (cwd: string) =>
  Object.fromEntries(readdirSync(cwd).map((name) => [name, readFileSync(join(cwd, name), 'latin1')]));

/** What `npm install` does, with this repository's packages in the place of the registry's. */
function install(cwd: string) {
  if (SOAK) return void execFileSync('npm', ['install'], { cwd, stdio: 'pipe' });
  const { dependencies, devDependencies } = JSON.parse(read(cwd, 'package.json'));
  const own = join(cwd, 'node_modules/lockstep');
  for (const path of [own, join(cwd, 'node_modules/@types')]) mkdirSync(path, { recursive: true });
  execFileSync(
    'tar',
    ['-xzf', dependencies.lockstep.replace('file:', ''), '-C', own, '--strip-components=1'],
    { cwd },
  );
  symlinkSync(join(ROOT, 'node_modules'), join(own, 'node_modules'), 'junction');
  for (const name of Object.keys(devDependencies))
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name), 'junction');
}

test('a new project runs, passes its test and type-checks, on its own copy of Lockstep', async () => {
  const cwd = join(folder(), 'Mon Café #1');
  expect(await inProcess(['init', cwd])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(`cd '${cwd}'\n  npm install`),
  });
  const { name, scripts } = JSON.parse(read(cwd, 'package.json'));
  expect(name).toBe('mon-cafe-1');
  install(cwd);
  const bins = { lockstep: 'lockstep/dist/cli/main.js', tsc: 'typescript/bin/tsc' };
  const script = (which: string, ...more: string[]) => {
    const [bin, ...args] = scripts[which].split(' ');
    return launch([join('node_modules', bins[bin]), ...args, ...more], cwd);
  };

  const [types, node] = [script('typecheck'), script('start', '--port', '0', '--replicas', '1')];
  const url = await node.printed(/serving on (\S+),/);
  expect(await inProcess(['call', 'counter', 'add', 'visits', '1', '--url', url])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('"count":1'),
  });
  const sound = script('test', '--seeds', '3', '--jobs', '1');
  expect([await sound.exited, sound.output]).toEqual([0, expect.stringContaining('3 seeds passed')]);
  expect([await types.exited, types.output]).toEqual([0, '']);

  writeFileSync(join(cwd, 'counter.ts'), read(cwd, 'counter.ts').replace('+ amount', '+ 2 * amount'));
  const broken = script('test', '--seeds', '3', '--jobs', '1', '--no-shrink');
  expect([await broken.exited, broken.output]).toEqual([1, expect.stringContaining('nothing counts twice')]);
});

test('a project that exists keeps all that it has, and a second run changes nothing', async () => {
  const manifest =
    '\ufeff{\r\n\t"scripts": {\r\n\t\t"test": "jest"\r\n\t},\r\n\t"devDependencies": { "lockstep": "file:../x", "typescript": "5" },\r\n\t"n": 1.0\r\n}';
  const cwd = folder({
    'package.json': manifest,
    'counter.ts': 'mine',
    'tsconfig.json': '{}',
    '.gitignore': '/node_modules\r\n*.tgz',
  });
  const { files, next } = JSON.parse((await inProcess(['init', cwd, '--json'])).stdout);
  expect(files).toContainEqual({
    file: 'counter.ts',
    action: 'kept',
    note: expect.stringContaining('your own'),
  });
  expect(next).toContain('npm run test:lockstep');
  const after = contents(cwd);
  expect(after).toEqual({
    'counter.ts': 'mine',
    'tsconfig.json': '{}',
    '.gitignore': '/node_modules\r\n*.tgz\r\n.lockstep/\r\nlockstep-failures/\r\n!lockstep-*.tgz\r\n',
    'counter.scenario.ts': expect.any(String),
    'lockstep.config.json': expect.stringContaining('"services": ["counter.ts"]'),
    'package.json': expect.any(String),
  });
  const added = /,\r\n\t\t"(?:start|dev|test:lockstep|chaos|typecheck)": "[^"]+"|, "@types\/node": "[^"]+"/g;
  expect(read(cwd, 'package.json').match(added)).toHaveLength(6);
  expect(read(cwd, 'package.json').replace(added, '')).toBe(manifest);
  expect((await inProcess(['init', cwd])).stdout).not.toMatch(/created|extended/);
  expect(contents(cwd)).toEqual(after);
});

test.each([
  ['{}', '{\n  "s": {\n    "a": "1"\n  }\n}'],
  ['{"x":[]}\n', '{"x":[],"s":{"a":"1"}}\n'],
  ['{ "s": { "b": "}" } }', '{ "s": { "b": "}", "a": "1" } }'],
  [
    '{\n    "s": {},\n    "x": { "s": 1 }\n}',
    '{\n    "s": {\n        "a": "1"\n    },\n    "x": { "s": 1 }\n}',
  ],
])('a member is added to %j in its own style', (before, after) => {
  expect(withMembers(before, 's', { a: '1' })).toBe(after);
});

test.each([
  ['{ "name": "a", }', 'no comma after the last item'],
  [Buffer.from('\ufeff{}', 'utf16le'), 'UTF-16'],
  [Buffer.from('{"author":"é"}', 'latin1'), 'Latin-1'],
  ['[]', 'must hold an object'],
  ['{"scripts":null}', '"scripts" in package.json must be an object'],
])('a package.json that cannot be used is refused, and nothing is written (%#)', async (manifest, cause) => {
  const cwd = folder({ 'package.json': manifest });
  const before = contents(cwd);
  expect(await inProcess(['init', cwd])).toMatchObject({ code: 1, stderr: expect.stringContaining(cause) });
  expect(contents(cwd)).toEqual(before);
});

test("a file, and Lockstep's own folder, are no place for a project", async () => {
  expect(await inProcess(['init', join(folder({ a: '' }), 'a')])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('not a folder'),
  });
  expect(await lockstep(['init'], ROOT)).toMatchObject({ code: 2 });
});
