import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import type { Program } from '../../../src/realm/bundle/bundle.js';
import { folder, project, ROOT } from '../../support/files.js';
import { solo } from '../../support/realm.js';

const NEUTRAL = { TZ: 'UTC', LANG: 'en_US.UTF-8', LC_ALL: 'en_US.UTF-8' };

/** One case a line. */
export const lines = (text: string) =>
  text
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);

/** A service whose `run` gives, as JSON, each case's value, or the name and code of what it threw. */
export function serviceOf(cases: string[], setup = '') {
  return `${setup}
    const cases = [${cases.map((each) => `[${JSON.stringify(each)}, async () => ${each}\n]`).join(',\n')}];
    const exact = (_, value) =>
      value === undefined || typeof value === 'bigint' || Number.isNaN(value) ? typeof value + ' ' + value : value;
    export default { async run() {
      const results = {};
      for (const [name, run] of cases) results[name] = await run().catch((error) => ({ threw: error.name, code: error.code }));
      return JSON.stringify(results, exact);
    } };`;
}

async function runNode(file: string, env: object) {
  const options = { env: { ...process.env, ...NEUTRAL, ...env }, maxBuffer: 2 ** 28 };
  const { stdout } = await promisify(execFile)(process.execPath, [file], options);
  return JSON.parse(stdout) as Record<string, unknown>;
}

/** The results on plain Node, by default in UTC and en-US. */
export function onNode(source: string, env = {}) {
  const main = `import service from './service.mjs'; process.stdout.write(await service.run());`;
  return runNode(join(project({ 'service.mjs': source, 'main.mjs': main }), 'main.mjs'), env);
}

export async function inRealm(source: string) {
  return JSON.parse((await solo(source)).call('run') as string) as Record<string, unknown>;
}

/** The results in a realm of another process. */
export async function inRealmWith(program: Program, env: object) {
  const outfile = join(project({}), 'child.mjs');
  const input = join(folder(), 'program.json');
  writeFileSync(input, JSON.stringify(program));
  const entryPoints = [join(ROOT, 'test/realm/support/child.ts')];
  await build({ entryPoints, outfile, bundle: true, format: 'esm', platform: 'node', packages: 'external' });
  return runNode(outfile, { ...env, PROGRAM: input });
}

/** The cases on which a realm and Node differ. */
export async function differences(cases: string[], setup = '') {
  const source = serviceOf(cases, setup);
  const [node, realm] = await Promise.all([onNode(source), inRealm(source)]);
  return cases
    .map((each) => ({ case: each, node: JSON.stringify(node[each]), realm: JSON.stringify(realm[each]) }))
    .filter((each) => each.node !== each.realm || each.node.includes('"threw":"ReferenceError"'));
}
