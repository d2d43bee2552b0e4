import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { folder, ROOT } from '../support/files.js';
import { launch } from '../support/process.js';
import { SOAK } from '../support/scale.js';

const npm = (cwd: string, ...args: string[]) =>
  execFileSync('npm', args, { cwd, encoding: 'utf8', stdio: 'pipe' }).trim();

// These fetch the dependencies again, and the second builds what is committed.
test.runIf(SOAK).each([
  ['npm pack', (cwd: string) => join(cwd, npm(ROOT, 'pack', '--silent', '--pack-destination', cwd))],
  ['a git URL', () => `git+${pathToFileURL(ROOT)}`],
])("installed from %s, the package runs a user's file", async (_, source) => {
  const cwd = folder({
    'package.json': '{ "type": "module" }',
    'doors.ts': `import { EventEmitter } from 'node:events';
      import { Mutex } from 'lockstep/service';
      export default class extends EventEmitter {
        open(url: string) { return new Mutex().runExclusive(() => new URL(url).host); }
      }`,
    'main.js': `import { connect } from 'lockstep/client';
      console.log(await connect(process.argv[2]).group('doors').open('http://front/'));`,
  });
  npm(cwd, 'install', source(cwd));
  const node = launch([join(cwd, 'node_modules/.bin/lockstep'), 'run', 'doors.ts', '--port', '0'], cwd);
  const client = launch(['main.js', await node.printed(/serving on (\S+),/)], cwd);
  expect([await client.exited, client.output]).toEqual([0, 'front\n']);
  expect(await node.stop('SIGTERM')).toBe(0);
});
