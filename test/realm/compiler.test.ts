import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { ROOT } from '../support/files.js';

const SCRIPT = `
  import { readdirSync, readFileSync } from 'node:fs';
  import { setTimeout } from 'node:timers/promises';
  import { context } from 'esbuild';
  import { transform, transformSync } from './dist/realm/bundle/compiler.js';
  const stateOf = (id) => {
    try { return readFileSync('/proc/' + id + '/stat', 'utf8').split(' '); } catch { return []; }
  };
  const running = () =>
    readdirSync('/proc').map(stateOf).filter(([, , state, parent]) => +parent === process.pid && state !== 'Z').length;
  const own = await context({ stdin: { contents: 'let own' }, write: false });
  await transform('1');
  transformSync('1');
  const before = running();
  for (let tries = 0; tries < 3000 && running() > 1; tries++) await setTimeout(10);
  console.log(JSON.stringify([before, running(), (await own.rebuild()).outputFiles[0].text, (await transform('a=1')).code]));
  await own.dispose();`;

test.runIf(process.platform === 'linux')(
  "esbuild's processes end after the last build and come back for the next, and an embedding program's own goes on",
  async () => {
    const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', SCRIPT], {
      cwd: ROOT,
    });
    expect(JSON.parse(stdout)).toEqual([3, 1, 'let own;\n', 'a = 1;\n']);
  },
);
